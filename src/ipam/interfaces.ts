// Interfaces have no names in the spec, so an edit is interpreted by pairing wanted interfaces with
// allocated ones. A paired interface keeps its MAC, and each address that still suits.
import type { InstanceSpec } from '../api/instance/instance.js';
import { FAMILIES, type Family, formatAddress, parseAddress } from '../api/schema/address.js';
import type { VmmInterface } from '../api/vmm.js';
import type { Addresses } from './demand.js';

export type WantedInterface = InstanceSpec['networkInterfaces'][number];

export interface AllocatedInterface extends VmmInterface {
  readonly subnet: string;
  /** The families that its subnet has now. */
  readonly families: readonly Family[];
}

/** What an interface had before, and gets again if it can. */
export interface Preference extends Addresses {
  readonly mac?: string;
}

export interface FormerInterface extends Preference {
  readonly subnet: string;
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
export function pair<Held extends FormerInterface>(
  wanted: readonly WantedInterface[],
  held: readonly Held[],
): (Held | undefined)[] {
  const unpaired = [...held];
  const claim = (one: WantedInterface, suits: (held: Held) => boolean): Held | undefined => {
    const index = unpaired.findIndex((other) => other.subnet === one.subnet && suits(other));
    return index < 0 ? undefined : unpaired.splice(index, 1)[0];
  };
  const holdsFixed = (one: WantedInterface, other: Held): boolean =>
    FAMILIES.some((family) => one[family] && fixedAddress(one, family) === other[family]);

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

/** The addresses that a wanted interface keeps of the one that it continues. */
export function kept(wanted: WantedInterface, held: Addresses | undefined): Addresses {
  const addresses: Addresses = {};
  for (const family of FAMILIES) {
    const address = held?.[family];
    if (address && (fixedAddress(wanted, family) ?? address) === address)
      addresses[family] = address;
  }
  return addresses;
}

/** The part of `held` that the wanted interfaces neither keep nor ask for. */
export function outgoing(
  wanted: readonly WantedInterface[],
  held: readonly AllocatedInterface[],
): AllocatedInterface[] {
  const pairs = pair(wanted, held);
  const named = wanted.flatMap((one, index) =>
    held
      .filter(({ subnet }) => subnet === one.subnet)
      .flatMap(({ subnetId, mac }) => [
        { subnetId, mac, ...kept(one, pairs[index]) },
        { subnetId, mac, ipv4: fixedAddress(one, 'ipv4'), ipv6: fixedAddress(one, 'ipv6') },
      ]),
  );
  return without(held, named);
}

/**
 * For each wanted interface, the MAC and the automatic addresses of the former one that it continues.
 * One that has moved to another subnet prefers its addresses too: the block may be the same.
 */
export function preferencesOf(
  wanted: readonly WantedInterface[],
  former: readonly FormerInterface[],
): (Preference | undefined)[] {
  const pairs = pair(wanted, former);
  return wanted.map((one, index) => {
    const inItsPlace = former[index];
    const earlier = pairs[index] ?? (pairs.includes(inItsPlace) ? undefined : inItsPlace);
    if (!earlier) return undefined;
    const [ipv4, ipv6] = FAMILIES.map((family) => (one[family] ? undefined : earlier[family]));
    return { mac: pairs[index]?.mac, ipv4, ipv6 };
  });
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

/** The names of the subnets whose blocks have changed since a guest was given `inUse`. */
export function widenedSubnets(
  inUse: readonly VmmInterface[],
  held: readonly AllocatedInterface[],
): string[] {
  const differs = ({ network: told }: VmmInterface, { network }: VmmInterface): boolean =>
    (['ipv4Prefix', 'ipv6Prefix'] as const).some(
      (key) => told?.[key] !== undefined && told[key] !== network?.[key],
    );
  const widened = held.filter((one) =>
    inUse.some((used) => used.mac === one.mac && differs(used, one)),
  );
  return [...new Set(widened.map(({ subnet }) => subnet))];
}
