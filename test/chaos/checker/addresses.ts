// Invariant 2 in one snapshot. The run's subnets are small enough to enumerate.
import ipaddr from 'ipaddr.js';
import { type Breach, breach } from './evidence.js';
import { FAMILIES, type Family, type SubnetRow, type Tables } from './snapshot.js';

export function valueOf(address: string): bigint {
  const bytes = ipaddr.parse(address).toByteArray();
  return bytes.reduce((value, byte) => value * 256n + BigInt(byte), 0n);
}

function span(first: bigint, last: bigint): bigint[] {
  return Array.from({ length: Number(last - first) + 1 }, (_, index) => first + BigInt(index));
}

/** The block without its first five addresses and its last. */
function interiorOf({ spec }: SubnetRow, family: Family): bigint[] {
  const [base, prefix] = spec?.[family]?.split('/') ?? [];
  if (base === undefined) return [];
  const size = 2n ** BigInt((family === 'ipv4' ? 32 : 128) - Number(prefix));
  return span(valueOf(base) + 5n, valueOf(base) + size - 2n);
}

/** What the subnet could give out, were `interfaces` all that is held. */
export function freeIn(subnet: SubnetRow, family: Family, interfaces: Tables['interfaces']) {
  const taken = [
    ...(subnet.spec?.reserved ?? []),
    ...(subnet.spec?.gateways ?? []),
    ...interfaces.flatMap((one) => (one.subnet_id === subnet.id && one[family]) || []),
  ].map(valueOf);
  return interiorOf(subnet, family).filter((address) => !taken.includes(address));
}

/** Names for all that an interface must have to itself. */
export function claimsOf(
  subnetId: string,
  { mac, ipv4, ipv6 }: { mac: string; ipv4?: string | null; ipv6?: string | null },
): string[] {
  const addresses = [ipv4, ipv6].flatMap((text) => (text ? ipaddr.parse(text).toString() : []));
  return [`MAC ${mac}`, ...addresses.map((address) => `${address} of subnet ${subnetId}`)];
}

export function* judgeAddresses(now: Tables): Iterable<Breach> {
  const owners = new Map<string, string>();
  for (const one of now.interfaces) {
    for (const claim of claimsOf(one.subnet_id, one)) {
      if (owners.has(claim)) yield breach(2, `${claim} has two owners`);
      owners.set(claim, one.instance_id);
    }
  }
  const users = now.vmms.filter(({ state, role }) => state !== 'ended' && role !== 'spent');
  for (const { id, instance_id, config } of users) {
    for (const claim of config.interfaces.flatMap((one) => claimsOf(one.subnetId, one))) {
      if (owners.get(claim) !== instance_id)
        yield breach(2, `VMM ${id} uses ${claim}, which its instance does not own`);
    }
  }
  // Exhaustion is reported from the free ranges, so they must be exactly what nobody holds.
  for (const subnet of now.subnets) {
    for (const family of FAMILIES) {
      const free = freeIn(subnet, family, now.interfaces);
      const listed = now.free_ranges
        .filter((range) => range.subnet_id === subnet.id && range.family === family)
        .flatMap(({ first, last }) => span(BigInt(first), BigInt(last)))
        .sort((a, b) => Number(a - b));
      if (listed.join() !== free.join() || subnet[`${family}_available`] !== free.length)
        yield breach(2, `subnet ${subnet.name} is wrong about which ${family} addresses are free`);
    }
  }
}
