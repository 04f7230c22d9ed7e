// Writes for `sledyard doctor --repair`. All of a repair is one transaction.
import { z } from 'zod';
import type { Instance } from '../../api/instance/instance.js';
import type { VmmConfig, VmmDisk, VmmExit, VmmInterface, VmmReport } from '../../api/vmm.js';
import type { DiskRecord, InstanceRecord } from '../../lifecycle/instance/record.js';
import { inBatches } from '../../util/batch.js';
import { type Session, sql, type Written } from '../db/sql.js';
import { doctorHooks } from '../index.js';
import { intentColumns, joinGroups, leaveGroups } from '../instances/intents.js';
import { bumpVersions, readVersions } from '../instances/records.js';
import { deleteInterfaces, writeInterfaces } from '../networks/addresses.js';
import { type Reservation, writeVmms } from '../scheduling/reservations.js';
import { writeAbandonedVmms } from '../vmms/abandoned.js';
import { recordObservations } from '../vmms/vmms.js';
import type { AbandonedVmm } from './audit.js';
import { restoreSegments, type Segment } from './segments.js';

/** An instance's record, made anew from its object and from what the agents have. */
export interface Rebuild {
  readonly instance: Instance;
  /** The record that it replaces. */
  readonly seen: InstanceRecord | undefined;
  readonly startRequested: boolean;
  readonly hardwareVersion: number;
  readonly lastExit: VmmExit | undefined;
  readonly interfaces: readonly VmmInterface[];
  readonly vmm: Reservation | undefined;
  /** What its agent says of `vmm`. */
  readonly report?: VmmReport;
}

export interface FoundDisk
  extends VmmDisk, Pick<DiskRecord, 'discardable' | 'spared' | 'imageSum'> {
  readonly instance: VmmConfig['instance'];
  readonly state: 'attached' | 'kept';
  readonly sledName: string;
  /** Absent for a Shared disk, and for one that went with an expunged sled. */
  readonly sledId: string | undefined;
}

export interface Repair {
  readonly rebuilds: readonly Rebuild[];
  /** Records of deleted instances that run nowhere. Other instances may have their addresses now. */
  readonly obsolete: readonly InstanceRecord[];
  readonly foundDisks: readonly FoundDisk[];
  /** Disks that the database lists, and their agent does not have. */
  readonly vanishedDisks: readonly string[];
  /** VMMs that must not keep running. The operator stops them. */
  readonly abandonedVmms: readonly AbandonedVmm[];
  readonly segments?: readonly Segment[];
}

/**
 * Applies the repair and recomputes all usage, unless a record that it was planned from has
 * changed.
 */
export async function applyRepair(tx: Session, repair: Repair): Promise<Written> {
  const { rebuilds, obsolete } = repair;
  const versions = await readVersions(tx);
  const isCurrent =
    rebuilds.every(({ instance, seen }) => versions.get(instance.metadata.uid) === seen?.version) &&
    obsolete.every(({ id, version }) => versions.get(id) === version);
  if (!isCurrent) return 'stale';

  const ids = rebuilds.map(({ instance }) => instance.metadata.uid);
  // A VMM may have been reserved and launched between the reading of the database and of its agent.
  const rebuilt = new Set(ids);
  for (const batch of inBatches(repair.abandonedVmms.map(({ vmmId }) => vmmId))) {
    const reserved = await tx.rows(
      z.object({ id: z.string() }),
      sql`SELECT instance_id AS id FROM vmms WHERE id = ANY (${batch}::UUID[])`,
    );
    if (reserved.some(({ id }) => !rebuilt.has(id))) return 'stale';
  }

  // Write in batches: a database that is far behind needs more than one statement can carry in
  // time. All deletions come first, since an address may have passed from one instance to another.
  for (const batch of inBatches(obsolete.map(({ id }) => id))) {
    await deleteInterfaces(tx, batch);
    await bumpVersions(tx, batch);
  }
  for (const batch of inBatches(ids)) await emptyRecords(tx, batch);
  for (const batch of inBatches(repair.vanishedDisks))
    await tx.run(sql`DELETE FROM disks WHERE id = ANY (${batch}::UUID[])`);

  for (const batch of inBatches(rebuilds)) await rebuild(tx, batch);
  for (const batch of inBatches(repair.foundDisks)) await writeFoundDisks(tx, batch);
  for (const batch of inBatches(rebuilds)) await writeReports(tx, batch);
  await restoreSegments(tx, repair.segments ?? []);
  for (const batch of inBatches(repair.abandonedVmms)) await writeAbandonedVmms(tx, batch);
  for (const { recomputeUsage } of doctorHooks(tx)) await recomputeUsage?.();
  return 'written';
}

async function emptyRecords(tx: Session, ids: readonly string[]): Promise<void> {
  await deleteInterfaces(tx, ids);
  await tx.run(sql`DELETE FROM holds WHERE instance_id = ANY (${ids}::UUID[])`);
  await tx.run(sql`DELETE FROM vmms WHERE instance_id = ANY (${ids}::UUID[])`);
  await tx.run(sql`DELETE FROM disks WHERE instance_id = ANY (${ids}::UUID[])`);
  await leaveGroups(tx, ids);
}

async function rebuild(tx: Session, rebuilds: readonly Rebuild[]): Promise<void> {
  await writeRecords(tx, rebuilds);
  await joinGroups(
    tx,
    rebuilds.map(({ instance }) => instance),
  );
  await writeInterfaces(
    tx,
    rebuilds.map(({ instance, interfaces }) => ({
      record: { id: instance.metadata.uid, interfaces: [] },
      interfaces,
    })),
  );
  // None is a migration target that still waits, and a migration's other VMMs are abandoned.
  await writeVmms(
    tx,
    rebuilds.flatMap(({ vmm }) => vmm ?? []),
  );
}

/** Without its report a VMM counts as not yet launched, and would wait for all that a launch needs. */
async function writeReports(tx: Session, rebuilds: readonly Rebuild[]): Promise<void> {
  const observations = rebuilds.flatMap(({ vmm, report }) =>
    vmm && report ? { sled: vmm.sled.name, report } : [],
  );
  if (observations.length > 0) await recordObservations(tx, observations);
}

async function writeRecords(tx: Session, rebuilds: readonly Rebuild[]): Promise<void> {
  const objects = rebuilds.map(({ instance }) => instance);
  const own = intentColumns(objects);
  await tx.run(sql`
    INSERT INTO instances (id, namespace, name, generation, intent, restart_generation,
      restarts, last_restart, version, start_requested, last_exit, hardware_version, restarted_at)
    SELECT w.id, w.namespace, w.name, w.generation, w.intent, w.restart_generation,
      w.restarts, w.last_restart::TIMESTAMPTZ, w.version, w.start_requested, w.last_exit::JSONB,
      w.hardware_version, w.restarted_at
    FROM unnest(
      ${own.ids}::UUID[], ${own.namespaces}::TEXT[], ${own.names}::TEXT[],
      ${own.generations}::INT8[], ${own.intents}::TEXT[], ${own.restartGenerations}::INT8[],
      ${objects.map(({ status }) => status.autoRestart?.count ?? 0)}::INT4[],
      ${objects.map(({ status: { autoRestart } }) => (autoRestart?.cooldownExpirationTime && autoRestart.lastRestartTime) ?? null)}::TEXT[],
      ${rebuilds.map(({ instance, seen }) => Math.max(instance.status.recordVersion ?? 0, seen?.version ?? 0) + 1)}::INT8[],
      ${rebuilds.map(({ startRequested }) => startRequested)}::BOOL[],
      ${rebuilds.map(({ lastExit }) => (lastExit ? JSON.stringify(lastExit) : null))}::TEXT[],
      ${rebuilds.map(({ hardwareVersion }) => hardwareVersion)}::INT4[],
      ${own.restartedAts}::TEXT[]
    ) AS w (id, namespace, name, generation, intent, restart_generation,
      restarts, last_restart, version, start_requested, last_exit, hardware_version, restarted_at)
    ON CONFLICT (id) DO UPDATE SET generation = excluded.generation, intent = excluded.intent,
      restart_generation = excluded.restart_generation, restarts = excluded.restarts,
      last_restart = excluded.last_restart, version = excluded.version,
      start_requested = excluded.start_requested, last_exit = excluded.last_exit, lost_guest = NULL,
      hardware_version = excluded.hardware_version, restarted_at = excluded.restarted_at`);
}

async function writeFoundDisks(tx: Session, disks: readonly FoundDisk[]): Promise<void> {
  const housed = disks.filter(({ sledId }) => sledId !== undefined);
  await tx.run(sql`
    INSERT INTO pools (sled_id, name, size_mib)
    SELECT DISTINCT w.sled_id, w.name, 0::INT8 FROM unnest(
      ${housed.map(({ sledId }) => sledId)}::UUID[],
      ${housed.map(({ pool }) => pool)}::TEXT[]
    ) AS w (sled_id, name)
    ON CONFLICT (sled_id, name) DO NOTHING`);
  await tx.run(sql`
    INSERT INTO disks (id, instance_id, owner, name, state, size_mib, sled_id, sled_name, pool,
      shared, used, discardable, spared, image_sum)
    SELECT w.id, w.instance_id, w.owner, w.name, w.state, w.size_mib, w.sled_id, w.sled_name, w.pool,
      w.shared, w.used, w.discardable, w.spared, w.image_sum
    FROM unnest(
      ${disks.map(({ id }) => id)}::UUID[],
      ${disks.map(({ instance, state }) => (state === 'kept' ? null : instance.id))}::UUID[],
      ${disks.map(({ instance }) => `${instance.namespace}/${instance.name}`)}::TEXT[],
      ${disks.map(({ name }) => name)}::TEXT[],
      ${disks.map(({ state }) => state)}::TEXT[],
      ${disks.map(({ sizeMiB }) => sizeMiB)}::INT8[],
      ${disks.map(({ sledId }) => sledId ?? null)}::UUID[],
      ${disks.map(({ sledName }) => sledName)}::TEXT[],
      ${disks.map(({ pool }) => pool)}::TEXT[],
      ${disks.map(({ shared = false }) => shared)}::BOOL[],
      ${disks.map(({ mustExist = false }) => mustExist)}::BOOL[],
      ${disks.map(({ discardable }) => discardable ?? null)}::BOOL[],
      ${disks.map(({ spared = false }) => spared)}::BOOL[],
      ${disks.map(({ imageSum }) => imageSum ?? null)}::TEXT[]
    ) AS w (id, instance_id, owner, name, state, size_mib, sled_id, sled_name, pool, shared, used,
      discardable, spared, image_sum)
    ON CONFLICT (id) DO UPDATE SET sled_id = excluded.sled_id, sled_name = excluded.sled_name
    WHERE disks.state = 'kept' AND disks.sled_id IS NULL AND disks.pool = excluded.pool`);
}
