// What has changed for the better between two snapshots. A request that fitted no sled of the earlier
// one can fit only a sled that has gained since, unless one of its groups has changed.
import { isDeepStrictEqual } from 'node:util';
import { freeInStoreMiB } from './filters.js';
import { groupKey, type SledLoad, type SledRequest, type Snapshot } from './model.js';

/** Any other field counts, so that a new filter needs no line here. Only some snapshots have `accepts`. */
const IGNORED_FIELDS = new Set(['usedCpus', 'usedMemoryMiB', 'pools', 'storeLoad', 'accepts']);

/** A group's `rule` has changed if it was created, edited or deleted. */
type GroupChange = 'rule' | 'members' | 'none';

export interface Earlier {
  readonly snapshot: Snapshot;
  /** The requests that gave up a hold as they were assumed. The snapshot shows that room as free already. */
  readonly vacating: readonly SledRequest[];
}

export class Gains {
  private readonly forAll: SledLoad[] = [];
  private readonly forDisks: SledLoad[] = [];
  private readonly groupChanges = new Map<string, GroupChange>();

  /** Call it before anything is assumed in `now`. */
  constructor({ snapshot: before, vacating }: Earlier, now: Snapshot) {
    const vacated = new Set(vacating.map(({ own }) => own?.sled));
    for (const { namespace, groups } of vacating)
      for (const name of groups) this.groupChanges.set(groupKey(namespace, name), 'members');
    for (const sled of now.sleds) {
      const earlier = before.sledById(sled.id);
      const hasGained =
        !earlier ||
        vacated.has(sled.name) ||
        hasMoreRoom(sled, earlier) ||
        hasNewSettings(sled, earlier);
      if (hasGained) this.forAll.push(sled);
      if (hasGained || hasMoreDiskSpace(sled, earlier)) this.forDisks.push(sled);
    }
    for (const key of new Set([...before.groups.keys(), ...now.groups.keys()])) {
      const [old, current] = [before.groups.get(key), now.groups.get(key)];
      if (!isDeepStrictEqual({ ...old, peers: undefined }, { ...current, peers: undefined }))
        this.groupChanges.set(key, 'rule');
      else if (!isDeepStrictEqual(old?.peers, current?.peers))
        this.groupChanges.set(key, 'members');
    }
  }

  sledsFor({ disks, sharedStore }: SledRequest): readonly SledLoad[] {
    return disks.length > 0 || sharedStore ? this.forDisks : this.forAll;
  }

  /** The greatest change among the request's groups. */
  groupChangeFor({ namespace, groups }: SledRequest): GroupChange {
    const changes = groups.map((name) => this.groupChanges.get(groupKey(namespace, name)));
    if (changes.includes('rule')) return 'rule';
    return changes.includes('members') ? 'members' : 'none';
  }
}

function hasMoreRoom(sled: SledLoad, earlier: SledLoad): boolean {
  return sled.usedCpus < earlier.usedCpus || sled.usedMemoryMiB < earlier.usedMemoryMiB;
}

function hasMoreDiskSpace(sled: SledLoad, earlier: SledLoad): boolean {
  if (freeInStoreMiB(sled) > freeInStoreMiB(earlier)) return true;
  return sled.pools.some(({ name, sizeMiB, usedMiB }) => {
    const pool = earlier.pools.find((candidate) => candidate.name === name);
    return !pool || sizeMiB > pool.sizeMiB || usedMiB < pool.usedMiB;
  });
}

function hasNewSettings(sled: SledLoad, earlier: SledLoad): boolean {
  for (const field in sled) {
    if (IGNORED_FIELDS.has(field)) continue;
    const now: unknown = Reflect.get(sled, field);
    const before: unknown = Reflect.get(earlier, field);
    if (now !== before && JSON.stringify(now) !== JSON.stringify(before)) return true;
  }
  return false;
}
