import { z } from 'zod';
import { SLED_POLICIES } from '../../api/sled/sled.js';
import { Accepts } from '../../api/vmm.js';
import {
  type Group,
  groupKey,
  sharedGrowthMiB,
  type SledLoad,
  type SledRequest,
  Snapshot,
} from '../../placement/model.js';
import { groupBy, keyBy, unique } from '../../util/collections.js';
import { optional, type Session, sql } from '../db/sql.js';
import { readAccounts } from '../quotas/quotas.js';
import { readGroups } from './groups.js';
import { readSharedStores } from './shared-stores.js';

const LoadRow = z.object({
  id: z.string(),
  name: z.string(),
  labels: z.record(z.string(), z.string()),
  policy: z.enum(SLED_POLICIES),
  deleting: z.boolean(),
  reachable: z.boolean(),
  cordoned: optional(z.boolean()),
  accelerator: optional(z.string()),
  maxHardwareVersion: optional(z.number()),
  features: optional(z.array(z.string())),
  accepts: optional(Accepts),
  hasTunnel: z.boolean(),
  cpus: z.number(),
  memoryMiB: z.coerce.number(),
  vmmOverheadMiB: z.number(),
  bridges: optional(z.array(z.string())),
  sharedStore: optional(z.string()),
  usedCpus: z.number(),
  usedMemoryMiB: z.coerce.number(),
});

const PoolRow = z.object({
  sledId: z.string(),
  name: z.string(),
  sizeMiB: z.coerce.number(),
  usedMiB: z.coerce.number(),
});

/** Reads what placement needs for these requests: all sleds, or `sledIds` and those that the instances are on. */
export async function readSnapshot(
  db: Session,
  requests: readonly SledRequest[],
  sledIds?: readonly string[],
): Promise<Snapshot> {
  const [sleds, accounts] = await Promise.all([
    readLoads(db, requests, sledIds),
    readAccounts(db, requests),
  ]);

  const named = requests.flatMap(({ namespace, groups }) =>
    groups.map((name) => ({ namespace, name })),
  );
  const wanted = keyBy(named, ({ namespace, name }) => groupKey(namespace, name));
  const groups = new Map<string, Group>();
  for (const record of await readGroups(db, [...wanted.values()])) {
    if (!record) continue;
    const { namespace, name, spec, peers, arriving } = record;
    for (const [domain, members] of arriving) peers.set(domain, (peers.get(domain) ?? 0) + members);
    groups.set(groupKey(namespace, name), { ...spec, name, peers });
  }
  return new Snapshot(sleds, groups, accounts);
}

async function readLoads(
  db: Session,
  requests: readonly SledRequest[],
  ids?: readonly string[],
): Promise<SledLoad[]> {
  const withPools = requests.some(({ disks }) => disks.length > 0);
  const isMigrating = requests.some(({ migration }) => migration);
  const sources = requests.flatMap(({ migration, own }) => migration?.from ?? own?.sled ?? []);
  const sleds = await db.rows(
    LoadRow,
    sql`
    SELECT id, name, labels, policy, deleting, problem IS NULL AS reachable, cordoned, cpus,
      memory_mib AS "memoryMiB", vmm_overhead_mib AS "vmmOverheadMiB",
      used_cpus AS "usedCpus", used_memory_mib AS "usedMemoryMiB",
      capacity_reported -> 'bridges' AS bridges, capacity_reported ->> 'sharedStore' AS "sharedStore",
      capacity_reported -> 'features' AS features, capacity_reported ->> 'accelerator' AS accelerator,
      (capacity_reported ->> 'maxHardwareVersion')::INT4 AS "maxHardwareVersion",
      (capacity_reported -> 'tunnelAddress') IS NOT NULL AS "hasTunnel",
      CASE WHEN ${isMigrating}::BOOL THEN capacity_reported -> 'accepts' END AS accepts
    FROM sleds
    WHERE ${!ids}::BOOL OR id = ANY (${ids ?? []}::UUID[]) OR name = ANY (${sources}::TEXT[])`,
  );
  const pools = withPools
    ? await db.rows(
        PoolRow,
        sql`
        SELECT sled_id AS "sledId", name, size_mib AS "sizeMiB", used_mib AS "usedMiB"
        FROM pools WHERE sled_id = ANY (${sleds.map(({ id }) => id)}::UUID[])`,
      )
    : [];
  const poolsOf = groupBy(pools, ({ sledId }) => sledId);
  const storeIds = requests.some((request) => sharedGrowthMiB(request) > 0)
    ? unique(sleds.flatMap(({ sharedStore }) => sharedStore ?? []))
    : [];
  const stores = keyBy(await readSharedStores(db, storeIds), (store) => store?.id);
  // A spread would give each sled its own V8 hidden class, which slows every choice tenfold.
  return sleds.map((sled) =>
    Object.assign(sled, {
      pools: poolsOf.get(sled.id) ?? [],
      storeLoad: stores.get(sled.sharedStore),
    }),
  );
}
