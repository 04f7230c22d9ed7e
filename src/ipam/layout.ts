import {
  FAMILIES,
  type Family,
  formatAddress,
  parseAddress,
  parseRange,
  type Range,
} from '../api/schema/address.js';
import { conditionOf } from '../api/schema/conditions.js';
import type { Subnet, SubnetSpec } from '../api/subnet/subnet.js';
import type { VmmNetwork } from '../api/vmm.js';
import { difference } from './free-ranges.js';

/** How many addresses at the start of each block are never given out. The last is not either. */
export const LEADING_RESERVED = 5n;

/** The block without its first five addresses and its last. A subnet without that family has none. */
export function interiorOf(spec: SubnetSpec, family: Family): Range[] {
  const block = spec[family];
  if (block === undefined) return [];
  const { first, last } = parseRange(block);
  return [{ first: first + LEADING_RESERVED, last: last - 1n }];
}

/** The addresses of one family that an instance may ask for. */
export function allowedRanges(spec: SubnetSpec, family: Family): Range[] {
  const setAside = rangesOf([...spec.reserved, ...spec.gateways], family);
  return difference(interiorOf(spec, family), setAside);
}

/** The addresses of one family that a subnet may choose by itself, less those in `held`. */
export function usableRanges(
  spec: SubnetSpec,
  family: Family,
  held: readonly bigint[] = [],
): Range[] {
  return difference(allowedRanges(spec, family), [
    ...rangesOf([...(spec.fixedOnly ?? []), ...spec.dnsServers], family),
    ...held.map((address) => ({ first: address, last: address })),
  ]);
}

function rangesOf(entries: readonly string[], family: Family): Range[] {
  return entries.map((text) => parseRange(text)).filter((range) => range.family === family);
}

/** Whether every address that could be held under `before` could be under `after`. */
export function containsBlocks(after: SubnetSpec, before: SubnetSpec): boolean {
  return FAMILIES.every(
    (family) => difference(interiorOf(before, family), interiorOf(after, family)).length === 0,
  );
}

/** The Subnet without an edit of its blocks that the operator has refused, as its status tells. */
export function withBlocksInForce(subnet: Subnet): Subnet {
  const { spec, status } = subnet;
  if (conditionOf(subnet, 'Ready')?.status !== 'False' || !(status.ipv4 ?? status.ipv6))
    return subnet;
  const [ipv4, ipv6] = FAMILIES.map(
    (family) => status[family] && (status[family].block ?? spec[family]),
  );
  return { ...subnet, spec: { ...spec, ipv4, ipv6 } };
}

export function familiesOf(spec: SubnetSpec): Family[] {
  return FAMILIES.filter((family) => spec[family] !== undefined);
}

/** What a guest on the subnet is told. `vni` is that of a private subnet's segment. */
export function networkOf(spec: SubnetSpec, vni: number): VmmNetwork {
  const prefixOf = (block: string | undefined): number | undefined =>
    block === undefined ? undefined : Number(block.split('/')[1]);
  const canonical = (text: string): string => {
    const { family, value } = parseAddress(text);
    return formatAddress(family, value);
  };
  return {
    segment:
      spec.bridge === undefined
        ? { kind: 'private', vni }
        : { kind: 'bridge', bridge: spec.bridge },
    ipv4Prefix: prefixOf(spec.ipv4),
    ipv6Prefix: prefixOf(spec.ipv6),
    gateways: spec.gateways.map(canonical),
    dnsServers: spec.dnsServers.map(canonical),
  };
}

/** The first pair of blocks, one from each subnet, that share an address. */
export function overlap(a: SubnetSpec, b: SubnetSpec): readonly [string, string] | undefined {
  for (const family of FAMILIES) {
    const [blockA, blockB] = [a[family], b[family]];
    if (blockA === undefined || blockB === undefined) continue;
    const [rangeA, rangeB] = [parseRange(blockA), parseRange(blockB)];
    if (rangeA.first <= rangeB.last && rangeB.first <= rangeA.last) return [blockA, blockB];
  }
  return undefined;
}
