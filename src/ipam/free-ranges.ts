import type { Range } from '../api/schema/address.js';

export function sizeOf(ranges: readonly Range[]): bigint {
  return ranges.reduce((sum, { first, last }) => sum + last - first + 1n, 0n);
}

export function contains({ first, last }: Range, address: bigint): boolean {
  return first <= address && address <= last;
}

/** What is left of `whole` without the `holes`, which may overlap and reach outside it. */
export function subtract(whole: Range, holes: readonly Range[]): Range[] {
  const left: Range[] = [];
  let next = whole.first;
  for (const hole of holes.toSorted(byFirst)) {
    if (hole.first > whole.last) break;
    if (hole.first > next) left.push({ first: next, last: hole.first - 1n });
    if (hole.last >= next) next = hole.last + 1n;
  }
  if (next <= whole.last) left.push({ first: next, last: whole.last });
  return left;
}

/** What is left of disjoint `ranges` without the `holes`. */
export function difference(ranges: readonly Range[], holes: readonly Range[]): Range[] {
  const sorted = holes.toSorted(byFirst);
  return ranges.flatMap((range) => subtract(range, sorted));
}

/** Disjoint ranges in order, with those that touch joined. */
export function union(ranges: readonly Range[]): Range[] {
  const joined: Range[] = [];
  for (const { first, last } of ranges.toSorted(byFirst)) {
    const previous = joined.at(-1);
    if (previous?.last === first - 1n) previous.last = last;
    else joined.push({ first, last });
  }
  return joined;
}

function byFirst(a: Range, b: Range): number {
  return Number(a.first > b.first) - Number(a.first < b.first);
}

/**
 * Free addresses, as ranges that neither overlap nor touch. No operation enumerates addresses,
 * so a /48 costs what a /29 does.
 */
export class FreeRanges {
  readonly #ranges: Range[];

  constructor(ranges: readonly Range[]) {
    this.#ranges = ranges.toSorted(byFirst);
  }

  get ranges(): readonly Range[] {
    return this.#ranges;
  }

  /** The lowest free address that is not to be avoided. */
  lowest(isAvoided: (address: bigint) => boolean): bigint | undefined {
    for (const { first, last } of this.#ranges) {
      let address = first;
      while (address <= last && isAvoided(address)) address++;
      if (address <= last) return address;
    }
    return undefined;
  }

  has(address: bigint): boolean {
    const range = this.#ranges[this.#firstEndingFrom(address)];
    return range !== undefined && contains(range, address);
  }

  /** Returns false if the address was not free. */
  take(address: bigint): boolean {
    const index = this.#firstEndingFrom(address);
    const range = this.#ranges[index];
    if (!range || !contains(range, address)) return false;
    this.#ranges.splice(index, 1, ...subtract(range, [{ first: address, last: address }]));
    return true;
  }

  /** Frees an address that was taken, joining it to its neighbours. */
  give(address: bigint): void {
    const index = this.#firstEndingFrom(address - 1n);
    const touching = this.#ranges
      .slice(index, index + 2)
      .filter(({ first }) => first <= address + 1n);
    if (touching.some((range) => contains(range, address))) {
      throw new Error(`address ${address.toString()} is free already`);
    }
    this.#ranges.splice(index, touching.length, {
      first: touching.find(({ last }) => last < address)?.first ?? address,
      last: touching.find(({ first }) => first > address)?.last ?? address,
    });
  }

  #firstEndingFrom(address: bigint): number {
    let low = 0;
    let high = this.#ranges.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.#ranges[middle]?.last ?? address) < address) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
