// One try at giving an instance all of its interfaces.
import { InstanceReason } from '../api/instance/reasons.js';
import { FAMILIES, type Family } from '../api/schema/address.js';
import type { VmmInterface } from '../api/vmm.js';
import { type AddressRefusal, type BlockAllocator, refuse, type Undo } from './block-allocator.js';
import {
  type AllocatedInterface,
  fixedAddress,
  kept,
  pair,
  type Preference,
  type WantedInterface,
  without,
} from './interfaces.js';

export interface OpenSubnet {
  readonly id: string;
  /** Why the subnet allocates no addresses now, if so. Earlier allocations stay valid. */
  readonly closed?: string;
  /** The id of the subnet that it overlaps, if that is why. */
  readonly blockedBy?: string;
  /** It is being deleted, and no spec names any address that is still held in it. */
  readonly isAbandoned?: boolean;
  readonly allocators: Partial<Record<Family, BlockAllocator>>;
}

export type Subnets = ReadonlyMap<string, OpenSubnet>;

export interface Wanted extends WantedInterface {
  /** That of the Subnet which has the name now, if there is one. */
  readonly subnetId?: string;
  readonly preferred?: Preference;
}

export interface Attempt {
  /** The instance's name, for those who find its addresses taken. */
  readonly name?: string;
  readonly wanted: readonly Wanted[];
  readonly held: readonly AllocatedInterface[];
  /** No guest has used the automatic addresses that it holds, so they give way to preferences. */
  readonly isProvisional?: boolean;
  /** Only asks whether it would succeed, were the addresses that no spec names released. */
  readonly isTrial?: boolean;
}

/** An interface being allocated. It starts with what it keeps from the interface that it replaces. */
interface Draft {
  readonly wanted: Wanted;
  readonly subnet: OpenSubnet;
  readonly result: VmmInterface;
}

/** Changes the allocators, even if it is refused. `undo` gains what reverses that. */
export function attempt(
  request: Attempt,
  subnets: Subnets,
  newMac: () => string,
  undo: Undo[],
): VmmInterface[] | AddressRefusal {
  const drafts = draftsOf(request, subnets, newMac);
  if (!Array.isArray(drafts)) return drafts;
  const interfaces = drafts.map(({ result }) => result);

  // Releasing first lets an address move between two interfaces of one instance.
  release(without(request.held, interfaces), subnets, undo);
  const refusal = fill(request, drafts, 'fixed', undo) ?? fill(request, drafts, 'automatic', undo);
  if (refusal) return refusal;
  if (request.isProvisional) for (const draft of drafts) followPreferences(draft, undo);
  return interfaces;
}

export function release(
  interfaces: readonly VmmInterface[],
  subnets: Subnets,
  undo: Undo[] = [],
): void {
  for (const one of interfaces) {
    for (const family of FAMILIES)
      if (one[family]) subnets.get(one.subnetId)?.allocators[family]?.release(one[family], undo);
  }
}

function draftsOf(
  request: Attempt,
  subnets: Subnets,
  newMac: () => string,
): Draft[] | AddressRefusal {
  const pairs = pair(request.wanted, request.held);
  const unusedMac = (mac: string | undefined): string =>
    mac === undefined || request.held.some((one) => one.mac === mac) ? newMac() : mac;
  const drafts: Draft[] = [];
  for (const [index, wanted] of request.wanted.entries()) {
    const held = pairs[index];
    const subnetId = held?.subnetId ?? wanted.subnetId;
    const subnet = subnets.get(subnetId ?? '');
    if (!subnet || (!held && subnet.closed)) return refuseSubnet(wanted.subnet, subnetId, subnet);
    const mac = held?.mac ?? unusedMac(wanted.preferred?.mac);
    drafts.push({ wanted, subnet, result: { subnetId: subnet.id, mac, ...kept(wanted, held) } });
  }
  return drafts;
}

function fill(
  request: Attempt,
  drafts: readonly Draft[],
  which: 'fixed' | 'automatic',
  undo: Undo[],
): AddressRefusal | undefined {
  for (const draft of drafts) {
    for (const family of FAMILIES) {
      const isNamed = draft.wanted[family] !== undefined;
      if (draft.result[family] || isNamed !== (which === 'fixed')) continue;
      let address = take(draft, family, request.name, undo);
      if (typeof address === 'object' && request.isTrial)
        address = findOutgoing(draft, drafts, family) ?? address;
      if (typeof address === 'object') return address;
      if (address) draft.result[family] = address;
    }
  }
  return undefined;
}

function take(
  { wanted, subnet }: Draft,
  family: Family,
  holder: string | undefined,
  undo: Undo[],
): string | AddressRefusal | undefined {
  const allocator = subnet.allocators[family];
  const fixed = fixedAddress(wanted, family);
  if (!allocator && !fixed) return undefined;
  if (subnet.closed) return refuseSubnet(wanted.subnet, subnet.id, subnet);
  if (!allocator) {
    return refuse(
      InstanceReason.AddressNotAllowed,
      `Subnet ${wanted.subnet} has no ${family} block. Add one, or leave ${family} out of the interface.`,
    );
  }
  if (fixed) return allocator.takeFixed(fixed, holder, undo);
  return allocator.takePreferred(wanted.preferred?.[family], undo) ?? allocator.takeLowest(undo);
}

function findOutgoing(
  { wanted, subnet }: Draft,
  drafts: readonly Draft[],
  family: Family,
): string | undefined {
  if (subnet.closed) return undefined;
  const taken = drafts.flatMap((one) => (one.subnet === subnet && one.result[family]) || []);
  return subnet.allocators[family]?.findOutgoing(fixedAddress(wanted, family), taken);
}

/**
 * Moves to the preferred address, or else off one that another instance prefers. The second lets
 * instances that were given each other's addresses sort themselves out.
 */
function followPreferences({ wanted, subnet, result }: Draft, undo: Undo[]): void {
  for (const family of FAMILIES) {
    const [allocator, address] = [subnet.allocators[family], result[family]];
    const preferred = wanted.preferred?.[family];
    if (!allocator || !address || subnet.closed || wanted[family] || address === preferred)
      continue;
    const better =
      allocator.takePreferred(preferred, undo) ?? allocator.takeSubstitute(address, undo);
    if (better === undefined) continue;
    allocator.release(address, undo);
    result[family] = better;
  }
}

function refuseSubnet(
  name: string,
  id: string | undefined,
  subnet: OpenSubnet | undefined,
): AddressRefusal {
  return id === undefined
    ? refuse(
        InstanceReason.SubnetNotFound,
        `Subnet ${name} does not exist in this namespace. Create it, or name another.`,
      )
    : refuse(
        InstanceReason.SubnetNotReady,
        `Subnet ${name} is not ready. ${subnet?.closed ?? 'It is being set up.'}`,
      );
}
