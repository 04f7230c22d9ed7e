// A choice is made from a snapshot that may be stale by the time it is written. So the reserving
// transaction reads a new snapshot, and runs `check` and `assume` for each member of the batch.
import { banningGroup, domainOf, groupsOf, unmetRequirement } from './affinity.js';
import { failedFilter } from './filters.js';
import {
  type Choice,
  type Group,
  growthMiB,
  type Pool,
  growthInStoreMiB,
  reservedMemoryMiB,
  type SledLoad,
  type SledRequest,
  type Snapshot,
} from './model.js';
import { chargeQuota, explainQuota } from './quota.js';
import { chargeOwnRoom, ownSpaceIn, sledOf, withOwnRoomFree } from './own-room.js';

/** Which check failed: a quota, a filter on the sled, anti-affinity, affinity, or pool space. */
export type FailedCheck = 'quota' | 'sled' | 'banned' | 'required' | 'pool';

/** Pools are checked last, so a `pool` refusal means that the sled is otherwise still good. */
export function check(
  snapshot: Snapshot,
  request: SledRequest,
  choice: Choice,
): FailedCheck | undefined {
  if (explainQuota(snapshot, request)) return 'quota';
  return withOwnRoomFree(snapshot, request.own, () => firstFailure(snapshot, request, choice));
}

function firstFailure(
  snapshot: Snapshot,
  request: SledRequest,
  choice: Choice,
): FailedCheck | undefined {
  const sled = snapshot.sledById(choice.sledId);
  const { groups, missing } = groupsOf(
    snapshot,
    request.isSecured ? { ...request, groups: [] } : request,
  );
  if (!sled || failedFilter(sled, request, groups)) return 'sled';
  if (banningGroup(sled, groups)) return 'banned';
  if (missing.length > 0 || unmetRequirement(sled, groups)) return 'required';

  for (const name of choice.pools.values()) {
    const pool = sled.pools.find((candidate) => candidate.name === name);
    if (!pool || pool.sizeMiB === 0) return 'pool';
    if (growthIn(pool, request, choice) > Math.max(0, pool.sizeMiB - pool.usedMiB)) return 'pool';
  }
  return undefined;
}

/** Adds a choice to the snapshot, so that the rest of the batch sees it. Returns the sled. */
export function assume(snapshot: Snapshot, request: SledRequest, choice: Choice): SledLoad {
  const sled = snapshot.sledById(choice.sledId);
  if (!sled) throw new Error(`sled ${choice.sledId} is not in the snapshot`);
  const { own, namespace, groups } = request;
  const ownSled = sledOf(snapshot, own);
  // A hold tops up the VMM on its sled. A start replaces its hold, wherever that is.
  const beside = own?.isInUse && ownSled === sled ? own : undefined;
  const left = own?.isInUse ? undefined : ownSled;
  if (left) chargeOwnRoom(snapshot, own, -1);

  const more = (needed: number, has = 0): number => Math.max(0, needed - has);
  snapshot.setLoad(sled, {
    usedCpus: sled.usedCpus + more(request.cpus, beside?.cpus),
    usedMemoryMiB: sled.usedMemoryMiB + more(reservedMemoryMiB(sled, request), beside?.memoryMiB),
  });
  if (sled.storeLoad) sled.storeLoad.usedMiB += growthInStoreMiB(sled, request);
  chargeQuota(snapshot, request);
  for (const pool of sled.pools)
    pool.usedMiB += more(growthIn(pool, request, choice), ownSpaceIn(beside, pool.name));
  for (const group of groupsOf(snapshot, { namespace, groups }).groups) {
    if (left) countPeer(group, left, -1);
    if (!beside) countPeer(group, sled, 1);
  }
  return sled;
}

function countPeer(group: Group, sled: SledLoad, change: 1 | -1): void {
  const domain = domainOf(sled, group);
  if (domain === undefined) return;
  const peers = (group.peers.get(domain) ?? 0) + change;
  if (peers > 0) group.peers.set(domain, peers);
  else group.peers.delete(domain);
}

function growthIn(pool: Pool, request: SledRequest, choice: Choice): number {
  return request.disks
    .filter((disk) => choice.pools.get(disk.name) === pool.name)
    .reduce((sum, disk) => sum + growthMiB(disk), 0);
}
