// A choice is made from a snapshot that may be stale by the time it is written. So the reserving
// transaction reads a new snapshot, and runs `check` and `assume` for each member of the batch.
import { banningGroup, domainOf, groupsOf, unmetRequirement } from './affinity.js';
import { failedFilter } from './filters.js';
import {
  type Choice,
  growthMiB,
  type Pool,
  reservedMemoryMiB,
  sharedGrowthMiB,
  type SledLoad,
  type SledRequest,
  type Snapshot,
} from './model.js';
import { chargeQuota, explainQuota } from './quota.js';

/** Which check failed: a quota, a filter on the sled, anti-affinity, affinity, or pool space. */
export type FailedCheck = 'quota' | 'sled' | 'banned' | 'required' | 'pool';

/** Pools are checked last, so a `pool` refusal means that the sled is otherwise still good. */
export function check(
  snapshot: Snapshot,
  request: SledRequest,
  choice: Choice,
): FailedCheck | undefined {
  if (explainQuota(snapshot, request)) return 'quota';
  const sled = snapshot.sledById(choice.sledId);
  const { groups, missing } = groupsOf(snapshot, request);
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
  snapshot.setLoad(sled, {
    usedCpus: sled.usedCpus + request.cpus,
    usedMemoryMiB: sled.usedMemoryMiB + reservedMemoryMiB(sled, request),
  });
  for (const pool of sled.pools) pool.usedMiB += growthIn(pool, request, choice);
  if (sled.storeLoad) sled.storeLoad.usedMiB += sharedGrowthMiB(request);
  chargeQuota(snapshot, request);
  for (const group of groupsOf(snapshot, { namespace: request.namespace, groups: request.groups })
    .groups) {
    const domain = domainOf(sled, group);
    if (domain !== undefined) group.peers.set(domain, (group.peers.get(domain) ?? 0) + 1);
  }
  return sled;
}

function growthIn(pool: Pool, request: SledRequest, choice: Choice): number {
  return request.disks
    .filter((disk) => choice.pools.get(disk.name) === pool.name)
    .reduce((sum, disk) => sum + growthMiB(disk), 0);
}
