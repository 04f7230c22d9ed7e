import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { type Capacity, lostWithHost } from '../../api/vmm.js';
import { SledRef } from '../../lifecycle/instance/record.js';
import { stillRejected } from '../../lifecycle/sled/fence.js';
import {
  effectiveCapacity,
  SledRecord,
  type SledSettings,
  UNCHECKED,
} from '../../lifecycle/sled/sled.js';
import { compareText, groupBy } from '../../util/collections.js';
import { Id, type Session, sql, type Written } from '../db/sql.js';
import { abandonVmms } from '../vmms/abandoned.js';

const { pools: Pools, vmms: Vmms } = SledRecord.shape;

/** A sled's own row, or that of one of its pools or VMMs. */
const Part = z.compile(
  z.discriminatedUnion('kind', [
    z.object({ kind: z.literal('sled'), name: z.string(), row: SledRecord }),
    z.object({ kind: z.literal('pool'), name: z.string(), row: Pools.unwrap().element }),
    z.object({ kind: z.literal('vmm'), name: z.string(), row: Vmms.unwrap().element }),
  ]),
);

/** One statement of independent branches, for the same reasons as in `readRecords`. */
export async function readSleds(
  db: Session,
  names: readonly string[],
): Promise<(SledRecord | undefined)[]> {
  const rows = await db.rows(
    Part,
    sql`
    SELECT 'sled' AS kind, s.name, jsonb_strip_nulls(jsonb_build_object(
      'id', s.id, 'name', s.name, 'version', s.version,
      'settings', jsonb_build_object(
        'objectUid', s.object_uid, 'address', s.address, 'labels', s.labels, 'policy', s.policy,
        'deleting', s.deleting, 'override', s.capacity_override,
        'nodeUnread', s.node_unread, 'cordoned', s.cordoned, 'marks', s.marks,
        'nodeDraining', s.node_draining, 'bmc', s.bmc_settings),
      'fenced', s.fenced, 'disprovedMarks', s.disproved_marks, 'bmc', s.bmc, 'outage', s.outage,
      'agentId', s.agent_id, 'driver', s.driver, 'reported', s.capacity_reported,
      'problem', CASE WHEN s.problem IS NOT NULL
        THEN jsonb_build_object('kind', s.problem_kind, 'message', s.problem) END,
      'cpus', s.cpus, 'memoryMiB', s.memory_mib,
      'usedCpus', s.used_cpus, 'usedMemoryMiB', s.used_memory_mib)) AS "row"
    FROM sleds AS s WHERE s.name = ANY (${names}::TEXT[])
    UNION ALL
    SELECT 'pool', s.name, jsonb_build_object('name', p.name, 'sizeMiB', p.size_mib, 'usedMiB', p.used_mib)
    FROM sleds AS s JOIN pools AS p ON p.sled_id = s.id WHERE s.name = ANY (${names}::TEXT[])
    UNION ALL
    SELECT 'vmm', s.name, jsonb_build_object(
      'id', v.id, 'instanceId', v.instance_id, 'state', v.state, 'generation', v.generation,
      'role', v.role, 'hasPlatform', (v.details -> 'platform') IS NOT NULL)
    FROM sleds AS s JOIN vmms AS v ON v.sled_id = s.id WHERE s.name = ANY (${names}::TEXT[])`,
  );
  const partsOf = groupBy(rows, ({ name }) => name);
  return names.map((name) => {
    const parts = partsOf.get(name) ?? [];
    const sled = parts.find((part) => part.kind === 'sled');
    if (!sled) return undefined;
    const pools = parts.flatMap(({ kind, row }) => (kind === 'pool' ? row : []));
    const vmms = parts.flatMap(({ kind, row }) => (kind === 'vmm' ? row : []));
    return { ...sled.row, pools: pools.sort((a, b) => compareText(a.name, b.name)), vmms };
  });
}

export async function listSleds(db: Session): Promise<string[]> {
  const rows = await db.rows(z.object({ name: z.string() }), sql`SELECT name FROM sleds`);
  return rows.map(({ name }) => name);
}

/**
 * A sled that offers the store now. It is picked at random, so that retries get past one whose mount
 * has a fault that it does not report.
 */
export async function findSledWithStore(
  db: Session,
  storeId: string,
): Promise<SledRef | undefined> {
  const hosts = await db.rows(
    SledRef,
    sql`
    SELECT name, address, agent_id AS "agentId", policy, labels FROM sleds
    WHERE capacity_reported ->> 'sharedStore' = ${storeId}::TEXT AND problem IS NULL AND policy <> 'Expunged'
    ORDER BY name`,
  );
  return hosts[Math.floor(Math.random() * hosts.length)];
}

const InstanceOnSled = z.object({ id: z.string(), namespace: z.string(), name: z.string() });
export type InstanceOnSled = z.infer<typeof InstanceOnSled>;

/** The instances with a VMM, a hold or a disk on the sled. */
export function readInstancesOnSled(db: Session, sledId: string): Promise<InstanceOnSled[]> {
  return db.rows(
    InstanceOnSled,
    sql`
    SELECT id, namespace, name FROM instances WHERE id IN (
      SELECT instance_id FROM vmms WHERE sled_id = ${sledId}::UUID
      UNION SELECT instance_id FROM holds WHERE sled_id = ${sledId}::UUID
      UNION SELECT instance_id FROM disks WHERE sled_id = ${sledId}::UUID)
    ORDER BY namespace, name`,
  );
}

const StoreUser = InstanceOnSled.extend({ hasDiskToDestroy: z.boolean() });
export type StoreUser = z.infer<typeof StoreUser>;

/** The instances with disks in a shared store, if every sled that could reach it is being deleted. */
export function readUsersOfLeavingStore(db: Session, storeId: string): Promise<StoreUser[]> {
  return db.rows(
    StoreUser,
    sql`
    SELECT i.id, i.namespace, i.name,
      bool_or(i.intent = 'delete' OR d.state = 'discarded') AS "hasDiskToDestroy"
    FROM disks AS d JOIN instances AS i ON i.id = d.instance_id
    WHERE d.sled_id IS NULL AND d.pool = ${storeId}::TEXT AND d.shared AND NOT EXISTS (
      SELECT 1 FROM sleds WHERE capacity_reported ->> 'sharedStore' = ${storeId}::TEXT
        AND problem IS NULL AND policy <> 'Expunged' AND NOT deleting)
    GROUP BY i.id, i.namespace, i.name
    ORDER BY i.namespace, i.name`,
  );
}

export function isSameVersion(a: SledRecord | undefined, b: SledRecord | undefined): boolean {
  return a?.id === b?.id && a?.version === b?.version;
}

/** Stores a sled's settings, provided that its record is still as `seen`. */
export async function writeSled(
  tx: Session,
  name: string,
  seen: SledRecord | undefined,
  settings: SledSettings,
): Promise<Written> {
  const [record] = await readSleds(tx, [name]);
  if (!isSameVersion(record, seen)) return 'stale';
  const id = record?.id ?? settings.objectUid;
  const wasExpunged = record?.settings.policy === 'Expunged';
  const rejected = stillRejected(record, settings);

  await tx.run(sql`
    INSERT INTO sleds (id, name, version, problem_kind, problem,
      object_uid, address, labels, policy, deleting, capacity_override,
      node_unread, cordoned, marks, disproved_marks, node_draining, bmc_settings)
    VALUES (${id}::UUID, ${name}::TEXT, 1, ${UNCHECKED.kind}::TEXT, ${UNCHECKED.message}::TEXT,
      ${settings.objectUid}::UUID, ${settings.address}::TEXT, ${JSON.stringify(settings.labels)}::JSONB,
      ${wasExpunged ? 'Expunged' : settings.policy}::TEXT, ${settings.deleting}::BOOL,
      ${JSON.stringify(settings.override)}::JSONB,
      ${settings.nodeUnread}::BOOL, ${settings.cordoned}::BOOL,
      ${JSON.stringify(settings.marks)}::JSONB, ${JSON.stringify(rejected)}::JSONB,
      ${settings.nodeDraining}::BOOL, ${JSON.stringify(settings.bmc)}::JSONB)
    ON CONFLICT (id) DO UPDATE SET version = sleds.version + 1, object_uid = excluded.object_uid,
      address = excluded.address, labels = excluded.labels, policy = excluded.policy,
      deleting = excluded.deleting, capacity_override = excluded.capacity_override,
      node_unread = excluded.node_unread, cordoned = excluded.cordoned,
      marks = excluded.marks, disproved_marks = excluded.disproved_marks,
      node_draining = excluded.node_draining, bmc_settings = excluded.bmc_settings,
      bmc = CASE WHEN excluded.bmc_settings IS NOT NULL THEN sleds.bmc END,
      outage = CASE WHEN excluded.bmc_settings IS NOT NULL THEN sleds.outage END`);
  if (!isDeepStrictEqual(settings.override, record?.settings.override)) {
    await writeCapacity(tx, id, effectiveCapacity(settings.override, record?.reported));
  }
  if (settings.policy === 'Expunged' && !wasExpunged)
    await abandonVmms(tx, { id, name }, lostWithHost(`sled ${name} was expunged`));
  return 'written';
}

export async function writeCapacity(
  tx: Session,
  id: string,
  { cpus, memoryMiB, vmmOverheadMiB, pools }: Capacity,
): Promise<void> {
  await tx.run(sql`
    UPDATE sleds SET cpus = ${cpus}::INT4, memory_mib = ${memoryMiB}::INT8,
      vmm_overhead_mib = ${vmmOverheadMiB}::INT4,
      shrunk = used_cpus > ${cpus}::INT4 OR used_memory_mib > ${memoryMiB}::INT8
    WHERE id = ${id}::UUID`);
  // A pool that is no longer offered stays, at size zero, for as long as it holds disks.
  await tx.run(sql`DELETE FROM pools WHERE sled_id = ${id}::UUID AND used_mib = 0`);
  await tx.run(sql`UPDATE pools SET size_mib = 0, shrunk = true WHERE sled_id = ${id}::UUID`);
  if (pools.length === 0) return;
  await tx.run(sql`
    INSERT INTO pools (sled_id, name, size_mib)
    SELECT ${id}::UUID, w.name, w.size_mib FROM unnest(
      ${pools.map(({ name }) => name)}::TEXT[],
      ${pools.map(({ sizeMiB }) => sizeMiB)}::INT8[]
    ) AS w (name, size_mib)
    ON CONFLICT (sled_id, name) DO UPDATE
    SET size_mib = excluded.size_mib, shrunk = pools.used_mib > excluded.size_mib`);
}

/**
 * Removes a sled that is being deleted, once no instance has a VMM or a disk on it. An expunged
 * sled's disks do not block that: their rows stay, so that their instances go on reporting the
 * loss. The rows of retained disks stay too, since their files are still on the host.
 */
export async function removeSled(tx: Session, seen: SledRecord): Promise<Written> {
  const [record] = await readSleds(tx, [seen.name]);
  if (!record || !isSameVersion(record, seen) || record.vmms.length > 0) return 'stale';
  if (
    record.settings.policy !== 'Expunged' &&
    (await readInstancesOnSled(tx, record.id)).length > 0
  )
    return 'stale';
  const holds = sql`SELECT instance_id AS id FROM holds WHERE sled_id = ${record.id}::UUID LIMIT 1`;
  if ((await tx.rows(Id, holds)).length > 0) return 'stale';
  await tx.run(sql`UPDATE disks SET sled_id = NULL WHERE sled_id = ${record.id}::UUID`);
  await tx.run(sql`DELETE FROM pools WHERE sled_id = ${record.id}::UUID`);
  await tx.run(sql`DELETE FROM sleds WHERE id = ${record.id}::UUID`);
  return 'written';
}

/** Derives what is in use of each sled and pool from the VMMs, holds and disks there. */
export async function recomputeSledUsage(tx: Session): Promise<void> {
  await tx.run(sql`
    UPDATE sleds SET shrunk = true,
      used_cpus = (SELECT coalesce(sum(v.cpus), 0)::INT4 FROM vmms AS v WHERE v.sled_id = sleds.id)
        + (SELECT coalesce(sum(h.cpus), 0)::INT4 FROM holds AS h WHERE h.sled_id = sleds.id),
      used_memory_mib = (SELECT coalesce(sum(v.memory_mib), 0)::INT8 FROM vmms AS v WHERE v.sled_id = sleds.id)
        + (SELECT coalesce(sum(h.memory_mib), 0)::INT8 FROM holds AS h WHERE h.sled_id = sleds.id)`);
  await tx.run(sql`UPDATE sleds SET shrunk = used_cpus > cpus OR used_memory_mib > memory_mib`);
  await tx.run(sql`
    UPDATE pools SET shrunk = true, used_mib = (
      SELECT coalesce(sum(d.size_mib), 0)::INT8 FROM disks AS d
      WHERE d.sled_id = pools.sled_id AND d.pool = pools.name)`);
  await tx.run(sql`UPDATE pools SET shrunk = used_mib > size_mib`);
}
