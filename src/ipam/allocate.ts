import { InstanceReason } from '../api/instance/reasons.js';
import { FAMILIES, type Family, parseAddress } from '../api/schema/address.js';
import type { VmmInterface } from '../api/vmm.js';
import { type AddressRefusal, type BlockAllocator, refuse, type Undo } from './block-allocator.js';
import {
  type AllocatedInterface,
  covers,
  fixedAddress,
  isFixed,
  isSatisfied,
  pair,
  type WantedInterface,
  without,
} from './interfaces.js';

export interface OpenSubnet {
  readonly id: string;
  /** Why the subnet allocates no addresses now, if so. Earlier allocations stay valid. */
  readonly closed?: string;
  readonly allocators: Partial<Record<Family, BlockAllocator>>;
}

export interface AddressRequest {
  /** `subnetId` is that of the Subnet which has the name now, if there is one. */
  readonly wanted: readonly (WantedInterface & { readonly subnetId?: string })[];
  readonly held: readonly AllocatedInterface[];
  /** What a live VMM uses. None of it may be released. */
  readonly inUse: readonly VmmInterface[];
  /** What an earlier allocation holds for the next VMM. */
  readonly next?: readonly AllocatedInterface[];
  /** The VMM is to be replaced, so what cannot be applied now is held for the next one. */
  readonly isRestarting?: boolean;
}

export type Allocation =
  /** All that the instance holds from now on. */
  | {
      readonly kind: 'allocated';
      readonly interfaces: readonly VmmInterface[];
      readonly next?: readonly VmmInterface[];
    }
  /** The request could be met, but only by releasing an address that the running guest uses. */
  | { readonly kind: 'deferred' }
  | AddressRefusal;

/**
 * Gives each request all of its interfaces or leaves it as it was. Requests with a fixed address go
 * first; the others take the lowest free addresses in the order given.
 *
 * Each interface takes at most one address from a block. So with n interfaces in the batch, a
 * block's allocator needs only the n lowest free ranges, and those that contain or touch a fixed or
 * an allocated address.
 */
export function allocate<R extends AddressRequest>(
  requests: readonly R[],
  subnets: ReadonlyMap<string, OpenSubnet>,
  newMac: () => string,
): Map<R, Allocation> {
  const hasFixed = (request: R): boolean => request.wanted.some(isFixed);
  const fixed = requests.filter(hasFixed);
  const allocations = new Map<R, Allocation>();
  const serve = (request: R): void => {
    allocations.set(request, settle(request, subnets, newMac));
  };

  for (const wanted of fixed.flatMap((request) => request.wanted)) {
    for (const family of FAMILIES) {
      const allocator = subnets.get(wanted.subnetId ?? '')?.allocators[family];
      if (wanted[family]) allocator?.requested.add(parseAddress(wanted[family]).value);
    }
  }
  fixed.forEach(serve);
  for (const { allocators } of subnets.values())
    for (const family of FAMILIES) allocators[family]?.requested.clear();
  // Retry those that found only addresses which another request had asked for, and then not taken.
  fixed.filter((request) => isExhausted(allocations.get(request))).forEach(serve);
  requests.filter((request) => !hasFixed(request)).forEach(serve);
  return allocations;
}

function isExhausted(allocation: Allocation | undefined): boolean {
  return allocation?.kind === 'refused' && allocation.reason === InstanceReason.SubnetExhausted;
}

function settle(
  request: AddressRequest,
  subnets: ReadonlyMap<string, OpenSubnet>,
  newMac: () => string,
): Allocation {
  const { wanted, held, next, inUse, isRestarting } = request;
  if (next && isSatisfied(wanted, next)) {
    if (!covers(next, inUse)) return { kind: 'deferred' };
    for (const one of without(held, next)) release(one, [], subnets, []);
    return { kind: 'allocated', interfaces: next };
  }
  for (const one of without(next ?? [], held)) release(one, [], subnets, []);

  const undo: Undo[] = [];
  const result = attempt(request, subnets, newMac, undo);
  if (result.kind === 'allocated' && covers(result.interfaces, inUse)) return result;
  for (const step of undo.reverse()) step();

  if (result.kind === 'allocated' && isRestarting) {
    for (const one of without(result.interfaces, held)) retake(one, subnets);
    return { kind: 'allocated', interfaces: held, next: result.interfaces };
  }
  // The release of the outdated `next` must be stored. The caller then asks again.
  if (next) return { kind: 'allocated', interfaces: held };
  return result.kind === 'allocated' ? { kind: 'deferred' } : result;
}

function retake(one: VmmInterface, subnets: ReadonlyMap<string, OpenSubnet>): void {
  for (const family of FAMILIES)
    if (one[family]) subnets.get(one.subnetId)?.allocators[family]?.takeFixed(one[family], []);
}

/** An interface being allocated. It starts with what it keeps from the interface that it replaces. */
interface Draft {
  readonly wanted: WantedInterface;
  readonly subnet: OpenSubnet;
  readonly result: VmmInterface;
}

function attempt(
  request: AddressRequest,
  subnets: ReadonlyMap<string, OpenSubnet>,
  newMac: () => string,
  undo: Undo[],
): Exclude<Allocation, { kind: 'deferred' }> {
  const pairs = pair(request.wanted, request.held);
  const drafts: Draft[] = [];
  for (const [index, wanted] of request.wanted.entries()) {
    const held = pairs[index];
    const subnetId = held?.subnetId ?? wanted.subnetId;
    const subnet = subnets.get(subnetId ?? '');
    if (!subnet || (!held && subnet.closed)) return refuseSubnet(wanted.subnet, subnetId, subnet);
    drafts.push({
      wanted,
      subnet,
      result: { subnetId: subnet.id, mac: held?.mac ?? newMac(), ...kept(wanted, held) },
    });
  }
  const interfaces = drafts.map(({ result }) => result);

  // Releasing first lets an address move between two interfaces of one instance.
  for (const held of request.held) release(held, interfaces, subnets, undo);
  const refusal = fill(drafts, 'fixed', undo) ?? fill(drafts, 'automatic', undo);
  return refusal ?? { kind: 'allocated', interfaces };
}

function kept(
  wanted: WantedInterface,
  held: AllocatedInterface | undefined,
): Partial<Record<Family, string>> {
  const addresses: Partial<Record<Family, string>> = {};
  for (const family of FAMILIES) {
    const address = held?.[family];
    if (address && (fixedAddress(wanted, family) ?? address) === address)
      addresses[family] = address;
  }
  return addresses;
}

function release(
  held: AllocatedInterface,
  next: readonly VmmInterface[],
  subnets: ReadonlyMap<string, OpenSubnet>,
  undo: Undo[],
): void {
  const successor = next.find(({ mac }) => mac === held.mac);
  for (const family of FAMILIES) {
    const address = held[family];
    if (address && address !== successor?.[family]) {
      subnets.get(held.subnetId)?.allocators[family]?.release(address, undo);
    }
  }
}

function fill(
  drafts: readonly Draft[],
  which: 'fixed' | 'automatic',
  undo: Undo[],
): AddressRefusal | undefined {
  for (const draft of drafts) {
    for (const family of FAMILIES) {
      const isNamed = draft.wanted[family] !== undefined;
      if (draft.result[family] || isNamed !== (which === 'fixed')) continue;
      const address = take(draft, family, undo);
      if (typeof address === 'object') return address;
      if (address) draft.result[family] = address;
    }
  }
  return undefined;
}

function take(
  { wanted, subnet }: Draft,
  family: Family,
  undo: Undo[],
): string | AddressRefusal | undefined {
  const allocator = subnet.allocators[family];
  const fixed = fixedAddress(wanted, family);
  if (!allocator && !fixed) return undefined;
  if (subnet.closed) return refuseSubnet(wanted.subnet, subnet.id, subnet);
  if (allocator) return fixed ? allocator.takeFixed(fixed, undo) : allocator.takeLowest(undo);
  return refuse(
    InstanceReason.AddressNotAllowed,
    `Subnet ${wanted.subnet} has no ${family} block. Add one, or leave ${family} out of the interface.`,
  );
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
