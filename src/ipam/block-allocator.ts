import { InstanceReason } from '../api/instance/reasons.js';
import {
  type Family,
  formatAddress,
  parseAddress,
  parseRange,
  type Range,
} from '../api/schema/address.js';
import type { SubnetSpec } from '../api/subnet/subnet.js';
import { type BlockDemand, NO_DEMAND } from './demand.js';
import { contains, FreeRanges, sizeOf } from './free-ranges.js';
import { allowedRanges, LEADING_RESERVED, usableRanges } from './layout.js';

export interface AddressRefusal {
  readonly kind: 'refused';
  readonly reason: InstanceReason;
  readonly message: string;
}

export function refuse(reason: InstanceReason, message: string): AddressRefusal {
  return { kind: 'refused', reason, message };
}

/** Reverses one change to an allocator. */
export type Undo = () => void;

/** What a batch knows of a block. It need know only what it can reach: see `allocate`. */
export interface BlockState {
  readonly free: readonly Range[];
  /** The instance that holds each address, by name. One that must not be named has `undefined`. */
  readonly holders?: ReadonlyMap<bigint, string | undefined>;
  readonly demand?: BlockDemand;
}

const CHOOSE_ANOTHER = 'Choose another, or leave it out to get the lowest free one.';

/**
 * Allocates from one block of one subnet during one batch, and tracks what the batch has changed.
 *
 * The free ranges cover the addresses that can be chosen automatically. One that goes only to those
 * who ask for it is in no range, and is free if it has no holder.
 */
export class BlockAllocator {
  readonly free: FreeRanges;
  /** Addresses taken, less addresses released. */
  allocated = 0;
  readonly #freeAtFirst: bigint;
  readonly #block: string;
  readonly #usable: readonly Range[];
  readonly #allowed: readonly Range[];
  readonly #holders: Map<bigint, string | undefined>;
  readonly #demand: BlockDemand;
  readonly #requested: Set<bigint>;

  constructor(
    readonly subnet: string,
    readonly family: Family,
    spec: SubnetSpec,
    { free, holders, demand = NO_DEMAND }: BlockState,
  ) {
    this.free = new FreeRanges(free);
    this.#freeAtFirst = sizeOf(free);
    this.#block = spec[family] ?? '';
    this.#usable = usableRanges(spec, family);
    this.#allowed = allowedRanges(spec, family);
    this.#holders = new Map(holders);
    this.#demand = demand;
    this.#requested = new Set(demand.requested);
  }

  /** How many more addresses are free than before the batch. */
  get freed(): bigint {
    return sizeOf(this.free.ranges) - this.#freeAtFirst;
  }

  /** A member of the batch asks for this address, so automatic choices skip it. */
  request(text: string): void {
    this.#requested.add(parseAddress(text).value);
  }

  takeLowest(undo: Undo[]): string | AddressRefusal {
    const address = this.#lowestUnwanted() ?? this.free.lowest((one) => this.#requested.has(one));
    if (address !== undefined) return this.#take(address, undefined, undo);
    const state = this.free.ranges.length > 0 ? 'in use, or asked for by an instance' : 'in use';
    return refuse(
      InstanceReason.SubnetExhausted,
      `Subnet ${this.subnet} has no free address: all ${sizeOf(this.#usable).toString()} of ` +
        `${this.#block} are ${state}. Widen the block, delete an instance, reserve fewer, or use another subnet.`,
    );
  }

  /** Takes an address in place of an automatic choice, if it could be one. */
  takePreferred(text: string | undefined, undo: Undo[]): string | undefined {
    if (text === undefined) return undefined;
    const address = parseAddress(text).value;
    return this.free.has(address) && !this.#requested.has(address)
      ? this.#take(address, undefined, undo)
      : undefined;
  }

  /** Takes a substitute for an address that some instance prefers, if there is one. */
  takeSubstitute(text: string, undo: Undo[]): string | undefined {
    if (!this.#demand.preferred.has(parseAddress(text).value)) return undefined;
    const address = this.#lowestUnwanted();
    return address === undefined ? undefined : this.#take(address, undefined, undo);
  }

  takeFixed(text: string, holder: string | undefined, undo: Undo[]): string | AddressRefusal {
    const address = parseAddress(text).value;
    if (!isAmong(this.#allowed, address)) {
      return refuse(
        InstanceReason.AddressNotAllowed,
        `Address ${text} ${this.#whyNotAllowed(address)}. ${CHOOSE_ANOTHER}`,
      );
    }
    const isFree = isAmong(this.#usable, address)
      ? this.free.has(address)
      : !this.#holders.has(address);
    return isFree ? this.#take(address, holder, undo) : this.#refuseInUse(text, address);
  }

  /** An address that would do once its holder has let go of it, other than those in `except`. */
  findOutgoing(fixed: string | undefined, except: readonly string[]): string | undefined {
    const { outgoing } = this.#demand;
    if (fixed !== undefined) {
      const address = parseAddress(fixed).value;
      return outgoing.has(address) && isAmong(this.#allowed, address) ? fixed : undefined;
    }
    for (const address of outgoing) {
      if (this.#requested.has(address) || !isAmong(this.#usable, address)) continue;
      const text = formatAddress(this.family, address);
      if (!except.includes(text)) return text;
    }
    return undefined;
  }

  release(text: string, undo: Undo[]): void {
    const address = parseAddress(text).value;
    const holder = this.#holders.get(address);
    this.#give(address);
    undo.push(() => this.#take(address, holder, []));
  }

  #take(address: bigint, holder: string | undefined, undo: Undo[]): string {
    this.free.take(address);
    this.#holders.set(address, holder);
    this.allocated++;
    undo.push(() => this.#give(address));
    return formatAddress(this.family, address);
  }

  #give(address: bigint): void {
    // An address that spec.reserved took in while it was allocated does not become free.
    if (isAmong(this.#usable, address)) this.free.give(address);
    this.#holders.delete(address);
    this.allocated--;
  }

  #lowestUnwanted(): bigint | undefined {
    return this.free.lowest((one) => this.#requested.has(one) || this.#demand.preferred.has(one));
  }

  #refuseInUse(text: string, address: bigint): AddressRefusal {
    const holder = this.#holders.get(address);
    const by = holder === undefined ? '' : ` by instance ${holder}`;
    const outlook = this.#demand.outgoing.has(address)
      ? "That instance's spec no longer names it. It is freed once that guest has stopped and its new " +
        'addresses can be had. If running guests wait for each other, stop one of them.'
      : CHOOSE_ANOTHER;
    return refuse(
      InstanceReason.AddressInUse,
      `Address ${text} of subnet ${this.subnet} is in use${by}. ${outlook}`,
    );
  }

  #whyNotAllowed(address: bigint): string {
    const block = parseRange(this.#block);
    if (!contains(block, address))
      return `is outside ${this.#block}, the block of subnet ${this.subnet}`;
    if (address < block.first + LEADING_RESERVED || address === block.last) {
      return `is among the first five or the last of ${this.#block}, which are never given out`;
    }
    return `is reserved in subnet ${this.subnet}, or is one of its gateways`;
  }
}

function isAmong(ranges: readonly Range[], address: bigint): boolean {
  return ranges.some((range) => contains(range, address));
}
