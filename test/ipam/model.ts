// Small blocks as plain lists of addresses. It shares no logic with src/.
import fc from 'fast-check';
import { FAMILIES, type Family, type Range } from '../../src/api/schema/address.js';
import type { WantedInterface } from '../../src/ipam/interfaces.js';
import type { AddressOutcome } from '../../src/store/networks/addresses.js';

export function span(first: bigint, last: bigint): bigint[] {
  return Array.from({ length: Number(last - first) + 1 }, (_, n) => first + BigInt(n));
}

/** The fewest ranges that hold exactly these addresses, lowest first. */
export function coalesce(addresses: Iterable<bigint>): Range[] {
  const ranges: { first: bigint; last: bigint }[] = [];
  for (const address of [...addresses].sort((a, b) => (a < b ? -1 : 1))) {
    const previous = ranges.at(-1);
    if (previous?.last === address - 1n) previous.last = address;
    else ranges.push({ first: address, last: address });
  }
  return ranges;
}

export interface Block {
  /** Every address of the block, in order. */
  readonly addresses: readonly string[];
  reserved: readonly string[];
  fixedOnly?: readonly string[];
}

export type Blocks = Record<string, Partial<Record<Family, Block>>>;

export interface Ask {
  readonly owner: string;
  readonly wanted: readonly WantedInterface[];
}

export function ipv4Block(prefix: string, size: number): Block {
  return { addresses: Array.from({ length: size }, (_, n) => `${prefix}${n}`), reserved: [] };
}

export function ipv6Block(prefix: string, size: number): Block {
  return {
    addresses: Array.from({ length: size }, (_, n) => prefix + (n ? n.toString(16) : '')),
    reserved: [],
  };
}

/** An edit continues the interface that is on the same subnet, so owners that edit have one on each. */
export class AddressModel {
  readonly held = new Map<string, WantedInterface[]>();

  constructor(readonly blocks: Blocks) {}

  usable(subnet: string, family: Family) {
    const block = this.blocks[subnet]?.[family];
    return block?.addresses.slice(5, -1).filter((one) => !block.reserved.includes(one)) ?? [];
  }

  free(subnet: string, family: Family) {
    const taken = [...this.held.values()].flat().map((one) => one[family]);
    return this.usable(subnet, family).filter((address) => !taken.includes(address));
  }

  /** The free addresses that go to those who name none. */
  automatic(subnet: string, family: Family) {
    const fixedOnly = this.blocks[subnet]?.[family]?.fixedOnly ?? [];
    return this.free(subnet, family).filter((address) => !fixedOnly.includes(address));
  }

  /** What each ask gets: its interfaces, or the reason why it stays as it was. */
  serve(batch: readonly Ask[], waiting: readonly Ask[] = []) {
    const namedBy = ({ wanted }: Ask) =>
      wanted.flatMap((one) =>
        FAMILIES.flatMap((family) => (one[family] ? `${one.subnet} ${one[family]}` : [])),
      );
    const fixed = batch.filter((ask) => namedBy(ask).length > 0);
    const askedFor = [...batch, ...waiting].flatMap(namedBy);
    const inOrder = [...fixed, ...batch.filter((one) => !fixed.includes(one))];
    const results = new Map(inOrder.map((ask) => [ask, this.#attempt(ask, askedFor)]));
    return batch.map((ask) => results.get(ask));
  }

  #attempt({ owner, wanted }: Ask, askedFor: string[]) {
    const before = this.held.get(owner) ?? [];
    const next = wanted.map((one) => {
      const kept = { ...before.find(({ subnet }) => subnet === one.subnet), subnet: one.subnet };
      for (const family of FAMILIES)
        if (one[family] && one[family] !== kept[family]) kept[family] = undefined;
      return kept;
    });
    this.held.set(owner, next);
    const refusal = this.#fillFixed(wanted, next) ?? this.#fillRest(next, askedFor);
    if (refusal) this.held.set(owner, before);
    return refusal ?? next;
  }

  #fillFixed(wanted: Ask['wanted'], next: WantedInterface[]) {
    for (const [index, one] of next.entries()) {
      for (const family of FAMILIES) {
        const address = wanted[index]![family];
        if (!address || one[family]) continue;
        if (!this.usable(one.subnet, family).includes(address)) return 'AddressNotAllowed';
        if (!this.free(one.subnet, family).includes(address)) return 'AddressInUse';
        one[family] = address;
      }
    }
    return undefined;
  }

  #fillRest(next: WantedInterface[], askedFor: string[]) {
    for (const one of next) {
      for (const family of FAMILIES) {
        if (one[family] || !this.blocks[one.subnet]?.[family]) continue;
        one[family] = this.automatic(one.subnet, family).find(
          (address) => !askedFor.includes(`${one.subnet} ${address}`),
        );
        if (!one[family]) return 'SubnetExhausted';
      }
    }
    return undefined;
  }
}

/** An interface on `subnet`. Now and then it names an address, which need not be one it may have. */
export function anyInterface(blocks: Blocks, subnet: string): fc.Arbitrary<WantedInterface> {
  const anyAddress = (family: Family) =>
    fc.oneof(
      { weight: 4, arbitrary: fc.constant(undefined) },
      {
        weight: 1,
        arbitrary: fc.constantFrom(
          ...(blocks[subnet]?.[family]?.addresses.slice(4) ?? [undefined]),
        ),
      },
    );
  return fc.record({
    subnet: fc.constant(subnet),
    ipv4: anyAddress('ipv4'),
    ipv6: anyAddress('ipv6'),
  });
}

/** An allocation in the model's terms. */
export function resultOf(outcome: AddressOutcome, wanted: Ask['wanted']) {
  if (outcome.kind !== 'allocated')
    return outcome.kind === 'refused' ? outcome.reason : outcome.kind;
  return outcome.interfaces.map(({ ipv4, ipv6 }, n) => ({ subnet: wanted[n]?.subnet, ipv4, ipv6 }));
}
