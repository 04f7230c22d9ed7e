// Decides what each instance of a batch holds from now on.
//
// An instance gets all of its interfaces or keeps what it has, with two exceptions. A restart holds
// the new addresses beside those that its guest uses. And a stopped instance yields the addresses
// that its spec no longer names, if only other such addresses stand in its way: were each of those
// instances to wait for the others, a swap would never end.
import { FAMILIES } from '../api/schema/address.js';
import type { VmmInterface } from '../api/vmm.js';
import { type Attempt, attempt, release, type Subnets, type Wanted } from './attempt.js';
import type { AddressRefusal, Undo } from './block-allocator.js';
import {
  type AllocatedInterface,
  covers,
  isFixed,
  isSatisfied,
  outgoing,
  without,
} from './interfaces.js';

export interface AddressRequest extends Omit<Attempt, 'isTrial'> {
  /** What a live VMM uses. None of it may be released. */
  readonly inUse: readonly VmmInterface[];
  /** What an earlier allocation holds for the next VMM. */
  readonly next?: readonly AllocatedInterface[];
  /** The VMM is to be replaced, so what cannot be applied now is held for the next one. */
  readonly isRestarting?: boolean;
  /** It has no VMM, and will not get one before it has all that it wants. */
  readonly mayYield?: boolean;
}

export type Allocation =
  /** All that the instance holds from now on. If that is not what it wants, it must ask again. */
  | {
      readonly kind: 'allocated';
      readonly interfaces: readonly VmmInterface[];
      readonly next?: readonly VmmInterface[];
      readonly hasYielded?: boolean;
    }
  /** Nothing stands in its way, and nothing is to change yet: its guest uses what it would release. */
  | { readonly kind: 'deferred' }
  | AddressRefusal;

/**
 * Requests with a fixed address go first; the others take the lowest free addresses in the order given.
 *
 * Each interface takes at most one address from a block. So with n interfaces in the batch, a
 * block's allocator needs only the ranges with the n lowest addresses that nobody asks for or
 * prefers, those that contain or touch an address that the batch names, and the holders of its
 * fixed addresses.
 */
export function allocate<R extends AddressRequest>(
  requests: readonly R[],
  subnets: Subnets,
  newMac: () => string,
): Map<R, Allocation> {
  for (const wanted of requests.flatMap((request) => request.wanted)) {
    for (const family of FAMILIES) {
      if (wanted[family])
        subnets.get(wanted.subnetId ?? '')?.allocators[family]?.request(wanted[family]);
    }
  }
  const hasFixed = (request: R): boolean => request.wanted.some(isFixed);
  const inOrder = [...requests.filter(hasFixed), ...requests.filter((one) => !hasFixed(one))];
  return new Map(inOrder.map((request) => [request, settle(request, subnets, newMac)]));
}

function settle(request: AddressRequest, subnets: Subnets, newMac: () => string): Allocation {
  const { wanted, held, next, inUse } = request;
  if (next && isSatisfied(wanted, next)) {
    if (!covers(next, inUse)) return { kind: 'deferred' };
    release(without(held, next), subnets);
    return { kind: 'allocated', interfaces: next };
  }
  release(without(next ?? [], held), subnets);

  const undo: Undo[] = [];
  const result = attempt(request, subnets, newMac, undo);
  const isMet = Array.isArray(result);
  if (isMet && covers(result, inUse) && !isNoBetter(request, result))
    return { kind: 'allocated', interfaces: result };
  revert(undo);

  if (isMet && inUse.length > 0 && request.isRestarting) {
    retake(without(result, held), request.name, subnets);
    return { kind: 'allocated', interfaces: held, next: result };
  }
  // The release of the outdated `next` must be stored.
  if (next) return { kind: 'allocated', interfaces: held };
  return isMet ? { kind: 'deferred' } : (yieldIfInTheWay(request, subnets) ?? result);
}

/** A provisional instance that has all that it wants asks only to get closer to its preferences. */
function isNoBetter(
  { isProvisional, wanted, held }: AddressRequest,
  result: readonly VmmInterface[],
): boolean {
  return isProvisional === true && isSatisfied(wanted, held) && covers(result, held);
}

function yieldIfInTheWay(request: AddressRequest, subnets: Subnets): Allocation | undefined {
  const { held, mayYield } = request;
  const unnamed = mayYield ? outgoing(request.wanted, held) : [];
  if (unnamed.length === 0) return undefined;

  // A Subnet that replaces one with the same block waits for that one's addresses to be released.
  const opensLater = ({ subnetId = '' }: Wanted): boolean => {
    const { blockedBy = '' } = subnets.get(subnetId) ?? {};
    return (
      subnets.get(blockedBy)?.isAbandoned === true &&
      unnamed.some((one) => one.subnetId === blockedBy)
    );
  };
  const wanted = request.wanted.filter((one) => !opensLater(one));
  const undo: Undo[] = [];
  const trial = attempt({ wanted, held, isTrial: true }, subnets, () => '', undo);
  revert(undo);
  if (!Array.isArray(trial)) return undefined;

  release(unnamed, subnets);
  return { kind: 'allocated', interfaces: without(held, unnamed), hasYielded: true };
}

function revert(undo: readonly Undo[]): void {
  for (const step of undo.toReversed()) step();
}

function retake(
  interfaces: readonly VmmInterface[],
  holder: string | undefined,
  subnets: Subnets,
): void {
  for (const one of interfaces) {
    for (const family of FAMILIES) {
      if (one[family])
        subnets.get(one.subnetId)?.allocators[family]?.takeFixed(one[family], holder, []);
    }
  }
}
