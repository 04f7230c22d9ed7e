// Matches an instance's disks to one sled's pools.
//
// Disks that exist stay where they are. The others go largest first to the pool with the most free
// space, which spreads load and is exact when each disk needs a pool of its own. Otherwise this is
// bin packing, and when that first try fails a depth-first search packs tightly. The search is
// bounded for each sled and for each request, so a very tight fit may be missed.
import { type DiskRequest, growthMiB, type Pool, type SledRequest } from './model.js';

export const SEARCH_STEPS = 2000;
/** Over all sleds. Once they are used up, each further sled gets one descent, which is best fit. */
export const REQUEST_STEPS = 4 * SEARCH_STEPS;

type Needs = Pick<SledRequest, 'disks' | 'spreadDisks'>;

interface Bin {
  readonly name: string;
  free: number;
}

/** The pool for each disk, by the disk's name, or nothing if they do not fit. */
export function matchPools(pools: readonly Pool[], needs: Needs): Map<string, string> | undefined {
  return new PoolMatcher(needs).match(pools);
}

/** Matches one request to many sleds. Sleds with the same free space fail alike, and are tried once. */
export class PoolMatcher {
  private readonly fresh: DiskRequest[];
  private readonly tooTight = new Set<string>();
  private stepsLeft = REQUEST_STEPS;

  constructor(private readonly needs: Needs) {
    this.fresh = needs.disks.filter((disk) => !disk.existing).sort((a, b) => b.sizeMiB - a.sizeMiB);
  }

  match(pools: readonly Pool[]): Map<string, string> | undefined {
    const { disks, spreadDisks } = this.needs;
    const match = new Map<string, string>();
    if (disks.length === 0) return match;

    let bins = pools.map((pool) => ({ name: pool.name, free: pool.sizeMiB - pool.usedMiB }));
    for (const disk of disks) {
      if (!disk.existing) continue;
      const bin = bins.find(({ name }) => name === disk.existing?.pool);
      if (!bin || growthMiB(disk) > Math.max(0, bin.free)) return undefined;
      bin.free -= growthMiB(disk);
      match.set(disk.name, bin.name);
    }
    const taken = new Set(spreadDisks ? match.values() : []);
    bins = bins.filter((bin) => bin.free > 0 && !taken.has(bin.name));
    if (this.tooTight.size > 0 && this.tooTight.has(freeSpaceOf(bins))) return undefined;
    bins.sort((a, b) => (a.name < b.name ? -1 : 1));

    const chosen =
      mostFreeFirst(this.fresh, bins, spreadDisks) ?? (spreadDisks ? undefined : this.search(bins));
    if (!chosen) this.tooTight.add(freeSpaceOf(bins));
    return chosen && new Map([...match, ...chosen]);
  }

  private search(bins: readonly Bin[]): Map<string, string> | undefined {
    const limit = Math.max(this.fresh.length, Math.min(SEARCH_STEPS, this.stepsLeft));
    const budget = { steps: limit };
    const chosen = search(
      this.fresh,
      bins.map((bin) => ({ ...bin })),
      budget,
    );
    this.stepsLeft -= limit - budget.steps;
    return chosen;
  }
}

function freeSpaceOf(bins: readonly Bin[]): string {
  return bins
    .map(({ free }) => free)
    .sort((a, b) => a - b)
    .join();
}

function mostFreeFirst(
  disks: readonly DiskRequest[],
  start: readonly Bin[],
  spread: boolean,
): Map<string, string> | undefined {
  const bins = start.map((bin) => ({ ...bin }));
  const chosen = new Map<string, string>();
  for (const disk of disks) {
    const [bin] = bins.toSorted((a, b) => b.free - a.free);
    if (!bin || bin.free < disk.sizeMiB) return undefined;
    bin.free = spread ? 0 : bin.free - disk.sizeMiB;
    chosen.set(disk.name, bin.name);
  }
  return chosen;
}

function search(
  disks: readonly DiskRequest[],
  bins: Bin[],
  budget: { steps: number },
): Map<string, string> | undefined {
  const needed = disks.reduce((sum, disk) => sum + disk.sizeMiB, 0);
  if (needed > bins.reduce((sum, bin) => sum + bin.free, 0)) return undefined;

  const chosen = new Map<string, string>();
  const placeFrom = (index: number): boolean => {
    const disk = disks[index];
    if (!disk) return true;
    let tried = -1;
    for (const bin of bins.toSorted((a, b) => a.free - b.free)) {
      // Pools with equal free space lead to equal outcomes, so one stands for all.
      if (bin.free < disk.sizeMiB || bin.free === tried) continue;
      if (budget.steps === 0) return false;
      budget.steps--;
      tried = bin.free;
      bin.free -= disk.sizeMiB;
      chosen.set(disk.name, bin.name);
      if (placeFrom(index + 1)) return true;
      bin.free += disk.sizeMiB;
    }
    return false;
  };
  return placeFrom(0) ? chosen : undefined;
}
