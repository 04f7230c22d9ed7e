// Interfaces have no names in the spec, so an edit is interpreted by pairing wanted interfaces with
// allocated ones. A paired interface keeps its MAC, and each address that still suits.
import type { InstanceSpec } from '../api/instance/instance.js';
import { FAMILIES, type Family, formatAddress, parseAddress } from '../api/schema/address.js';
import type { VmmInterface } from '../api/vmm.js';

export type WantedInterface = InstanceSpec['networkInterfaces'][number];

export interface AllocatedInterface extends VmmInterface {
  readonly subnet: string;
  /** The families that its subnet has now. */
  readonly families: readonly Family[];
}

/** The address that an interface asks for in one family, in canonical spelling. */
export function fixedAddress(wanted: WantedInterface, family: Family): string | undefined {
  const text = wanted[family];
  return text === undefined ? undefined : formatAddress(family, parseAddress(text).value);
}

export function isFixed({ ipv4, ipv6 }: WantedInterface): boolean {
  return ipv4 !== undefined || ipv6 !== undefined;
}

/** For each wanted interface, the allocated one that it continues: by fixed address, else in order. */
export function pair(
  wanted: readonly WantedInterface[],
  held: readonly AllocatedInterface[],
): (AllocatedInterface | undefined)[] {
  const unpaired = [...held];
  const claim = (
    one: WantedInterface,
    suits: (held: AllocatedInterface) => boolean,
  ): AllocatedInterface | undefined => {
    const index = unpaired.findIndex((other) => other.subnet === one.subnet && suits(other));
    return index < 0 ? undefined : unpaired.splice(index, 1)[0];
  };
  const holdsFixed = (one: WantedInterface, other: AllocatedInterface): boolean =>
    other.families.some((family) => one[family] && fixedAddress(one, family) === other[family]);

  const byAddress = wanted.map((one) => claim(one, (other) => holdsFixed(one, other)));
  // When a subnet gains interfaces, those with a fixed address count as the new ones, so that
  // inserting one at the head of the list does not renumber the rest.
  const isNew = (one: WantedInterface, index: number): boolean =>
    isFixed(one) &&
    unpaired.filter(({ subnet }) => subnet === one.subnet).length <=
      wanted.slice(index).filter((later) => later.subnet === one.subnet && !isFixed(later)).length;
  return wanted.map(
    (one, index) => byAddress[index] ?? (isNew(one, index) ? undefined : claim(one, () => true)),
  );
}

/** Whether the allocated interfaces are exactly the wanted ones, so that there is nothing to do. */
export function isSatisfied(
  wanted: readonly WantedInterface[],
  held: readonly AllocatedInterface[],
): boolean {
  const suits = (one: WantedInterface, other: AllocatedInterface, family: Family): boolean =>
    other.families.includes(family)
      ? other[family] !== undefined &&
        other[family] === (fixedAddress(one, family) ?? other[family])
      : one[family] === undefined;
  return (
    wanted.length === held.length &&
    wanted.every((one, index) => {
      const other = held[index];
      return other?.subnet === one.subnet && suits(one, other, 'ipv4') && suits(one, other, 'ipv6');
    })
  );
}

/** Whether a guest that uses `inUse` would still own all of it under `next`. */
export function covers(next: readonly VmmInterface[], inUse: readonly VmmInterface[]): boolean {
  return inUse.every((used) => {
    const kept = next.find(({ mac }) => mac === used.mac);
    return kept && (used.ipv4 ?? kept.ipv4) === kept.ipv4 && (used.ipv6 ?? kept.ipv6) === kept.ipv6;
  });
}

/** The part of `interfaces` whose addresses `others` lack. An interface left with none is dropped. */
export function without<T extends VmmInterface>(
  interfaces: readonly T[],
  others: readonly VmmInterface[],
): T[] {
  return interfaces.flatMap((one) => {
    const rest = { ...one };
    for (const family of FAMILIES) {
      if (others.some((other) => other.subnetId === one.subnetId && other[family] === one[family]))
        rest[family] = undefined;
    }
    return (rest.ipv4 ?? rest.ipv6) ? [rest] : [];
  });
}

/** Every address that an instance holds, once: those of its interfaces, and those for its restart. */
export function holdingsOf<T extends VmmInterface>(record: {
  readonly interfaces: readonly T[];
  readonly nextInterfaces?: readonly T[];
}): T[] {
  return [...record.interfaces, ...without(record.nextInterfaces ?? [], record.interfaces)];
}
