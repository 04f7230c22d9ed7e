// A snapshot's sleds in the order that a strategy favours them. They are sorted once and then kept
// in order, so a choice seldom looks at more than the first few, however large the fleet.
import type { SledLoad, Snapshot, Strategy } from './model.js';

interface Ranking {
  readonly strategy: Strategy;
  readonly sleds: SledLoad[];
}

const rankings = new WeakMap<Snapshot['sleds'], Ranking>();

/** By the load that the strategy favours, and then by name. */
export function ranked({ sleds }: Snapshot, strategy: Strategy): readonly SledLoad[] {
  let ranking = rankings.get(sleds);
  if (ranking?.strategy !== strategy) {
    ranking = { strategy, sleds: sleds.toSorted((a, b) => compare(a, b, strategy)) };
    rankings.set(sleds, ranking);
  }
  return ranking.sleds;
}

/** The one way in which a sled of a snapshot changes its load. */
export function setLoad(
  { sleds }: Snapshot,
  sled: SledLoad,
  load: Pick<SledLoad, 'usedCpus' | 'usedMemoryMiB'>,
): void {
  const ranking = rankings.get(sleds);
  ranking?.sleds.splice(placeOf(sled, ranking), 1);
  Object.assign(sled, load);
  ranking?.sleds.splice(placeOf(sled, ranking), 0, sled);
}

/** How many sleds are ahead of this one. */
function placeOf(sled: SledLoad, { sleds, strategy }: Ranking): number {
  let low = 0;
  let high = sleds.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (compare(sleds[middle] ?? sled, sled, strategy) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

function compare(a: SledLoad, b: SledLoad, strategy: Strategy): number {
  const heavier = loadOf(a) - loadOf(b);
  if (heavier !== 0) return strategy === 'spread' ? heavier : -heavier;
  return Number(a.name > b.name) - Number(a.name < b.name);
}

/** A sled is as loaded as its scarcer resource, and full if it has none of one. */
function loadOf({ usedCpus, cpus, usedMemoryMiB, memoryMiB }: SledLoad): number {
  return cpus > 0 && memoryMiB > 0 ? Math.max(usedCpus / cpus, usedMemoryMiB / memoryMiB) : 1;
}
