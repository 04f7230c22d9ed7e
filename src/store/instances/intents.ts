// What users want of their instances, copied from the objects. Allocation reads only this copy.
import { z } from 'zod';
import { LATEST_HARDWARE_VERSION } from '../../api/hardware.js';
import type { Instance } from '../../api/instance/instance.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { keyBy } from '../../util/collections.js';
import { type Session, sql, type Written } from '../db/sql.js';
import { renewHolds } from '../scheduling/holds.js';
import { stillCurrent, VersionRow } from './records.js';

export interface Intent {
  readonly instance: Instance;
  /** A resource version at which the instance is known to have existed, not being deleted. */
  readonly aliveAt: bigint;
  /** The first resource version at which it was seen, if that is not the one that it has now. */
  readonly arrival?: string;
}

const WatermarkRow = z.object({ watermark: z.coerce.bigint() });

export type IntentOutcome =
  | { readonly kind: 'recorded' | 'superseded' }
  /** The instance may have been deleted. Show that it exists at `watermark` or later, and retry. */
  | { readonly kind: 'unproven'; readonly watermark: bigint };

/**
 * Records each intent unless a newer one is stored.
 *
 * A deleted instance leaves no row, so an operator with an old cache could record it again, and run
 * it. The deletion watermark closes that race: a new row needs proof that the object existed after
 * the latest deletion.
 */
export async function recordIntents(
  tx: Session,
  intents: readonly Intent[],
): Promise<IntentOutcome[]> {
  const [stored] = await tx.rows(
    WatermarkRow,
    sql`SELECT resource_version::TEXT AS watermark FROM deletion_mark`,
  );
  const watermark = stored?.watermark ?? 0n;
  // Of several intents for one instance, keep the newest.
  const byAge = intents.toSorted(
    (a, b) => a.instance.metadata.generation - b.instance.metadata.generation,
  );
  const newest = keyBy(byAge, ({ instance }) => instance.metadata.uid);
  const batch = [...newest.values()];
  const objects = batch.map(({ instance }) => instance);
  const own = intentColumns(objects);

  const rows = await tx.rows(
    VersionRow,
    sql`
    INSERT INTO instances
      (id, namespace, name, generation, intent, restart_generation, version, start_requested,
        hardware_version, restarted_at, arrival)
    SELECT w.id, w.namespace, w.name, w.generation, w.intent, w.restart_generation, 1, true,
      w.hardware_version, w.restarted_at, w.arrival
    FROM unnest(
      ${own.ids}::UUID[], ${own.namespaces}::TEXT[], ${own.names}::TEXT[],
      ${own.generations}::INT8[], ${own.intents}::TEXT[], ${own.restartGenerations}::INT8[],
      ${objects.map(({ spec }) => spec.hardwareVersion ?? LATEST_HARDWARE_VERSION)}::INT4[],
      ${own.restartedAts}::TEXT[],
      ${batch.map(({ arrival, instance }) => arrival ?? instance.metadata.resourceVersion)}::INT8[],
      ${batch.map(({ aliveAt }) => aliveAt >= watermark)}::BOOL[]
    ) AS w (id, namespace, name, generation, intent, restart_generation, hardware_version,
      restarted_at, arrival, proven)
    WHERE w.proven OR EXISTS (SELECT 1 FROM instances AS i WHERE i.id = w.id)
    ON CONFLICT (id) DO UPDATE SET
      version = instances.version + 1,
      generation = excluded.generation,
      intent = excluded.intent,
      lost_guest = CASE WHEN excluded.intent = 'run' THEN instances.lost_guest END,
      restart_generation = excluded.restart_generation,
      restarted_at = coalesce(excluded.restarted_at, instances.restarted_at),
      start_requested = instances.start_requested
        OR instances.intent = 'stop'
        OR instances.restart_generation <> excluded.restart_generation
        OR coalesce(excluded.restarted_at <> coalesce(instances.restarted_at, ''), false)
    WHERE instances.generation < excluded.generation AND instances.intent <> 'delete'
    RETURNING id, version`,
  );
  const versions = keyBy(rows, ({ id }) => id);

  const edited = rows.filter(({ version }) => version > 1).map(({ id }) => id);
  await renewHolds(
    tx,
    objects.filter(({ metadata }) => (versions.get(metadata.uid)?.version ?? 0) > 1),
  );
  await leaveGroups(tx, edited);
  await joinGroups(
    tx,
    objects.filter(({ metadata }) => versions.has(metadata.uid)),
  );

  return intents.map(({ instance, aliveAt }) => {
    if (versions.has(instance.metadata.uid)) return { kind: 'recorded' };
    return aliveAt < watermark ? { kind: 'unproven', watermark } : { kind: 'superseded' };
  });
}

type IntentColumn =
  | 'ids'
  | 'namespaces'
  | 'names'
  | 'generations'
  | 'intents'
  | 'restartGenerations'
  | 'restartedAts';

/** The columns of `instances` that are copied from the objects, as arrays for `unnest`. */
export function intentColumns(objects: readonly Instance[]): Record<IntentColumn, unknown[]> {
  return {
    ids: objects.map(({ metadata }) => metadata.uid),
    namespaces: objects.map(({ metadata }) => metadata.namespace),
    names: objects.map(({ metadata }) => metadata.name),
    generations: objects.map(({ metadata }) => metadata.generation),
    intents: objects.map(({ spec }) => (spec.runState === 'Running' ? 'run' : 'stop')),
    restartGenerations: objects.map(({ spec }) => spec.restartGeneration),
    restartedAts: objects.map(({ spec }) => spec.restartedAt ?? null),
  };
}

export async function leaveGroups(tx: Session, ids: readonly string[]): Promise<void> {
  if (ids.length > 0)
    await tx.run(sql`DELETE FROM group_members WHERE instance_id = ANY (${ids}::UUID[])`);
}

export async function joinGroups(tx: Session, instances: readonly Instance[]): Promise<void> {
  const members = instances.flatMap(({ metadata, spec }) =>
    spec.affinityGroups.map((group) => ({ ...metadata, group })),
  );
  if (members.length === 0) return;
  await tx.run(sql`
    INSERT INTO group_members (instance_id, namespace, group_name)
    SELECT w.id, w.namespace, w.group_name FROM unnest(
      ${members.map(({ uid }) => uid)}::UUID[],
      ${members.map(({ namespace }) => namespace)}::TEXT[],
      ${members.map(({ group }) => group)}::TEXT[]
    ) AS w (id, namespace, group_name)`);
}

/** As if their users had asked for a restart. For guests that a drain shuts down. */
export async function requestRestarts(
  tx: Session,
  requests: readonly { readonly record: InstanceRecord }[],
): Promise<Written[]> {
  const current = await stillCurrent(tx, requests);
  await tx.run(sql`
    UPDATE instances SET start_requested = true, version = version + 1
    WHERE id = ANY (${current.map(({ record }) => record.id)}::UUID[])`);
  return requests.map((request) => (current.includes(request) ? 'written' : 'stale'));
}

/** After this the instances start no VMM and take no address, whatever an old cache says. */
export async function recordDeletions(tx: Session, ids: readonly string[]): Promise<void> {
  await tx.run(sql`
    UPDATE instances SET intent = 'delete', version = version + 1
    WHERE id = ANY (${ids}::UUID[]) AND intent <> 'delete'`);
}

export async function raiseDeletionWatermark(tx: Session, deletedAt: bigint): Promise<void> {
  await tx.run(sql`
    INSERT INTO deletion_mark (singleton, resource_version)
    VALUES (true, ${deletedAt.toString()}::DECIMAL)
    ON CONFLICT (singleton) DO UPDATE SET resource_version = excluded.resource_version
    WHERE deletion_mark.resource_version < excluded.resource_version`);
}

/**
 * Accepts an object that a restore of the cluster has set back to an older generation. That
 * requests no restart, and is no consent to destroy the disks that were added since.
 */
export async function rewindIntent(
  tx: Session,
  record: InstanceRecord,
  { metadata, spec }: Instance,
): Promise<void> {
  if ((await stillCurrent(tx, [{ record }])).length === 0) return;
  await tx.run(sql`
    UPDATE instances SET version = version + 1, generation = ${metadata.generation - 1}::INT8,
      restart_generation = ${spec.restartGeneration}::INT8,
      restarted_at = ${spec.restartedAt ?? null}::TEXT
    WHERE id = ${record.id}::UUID`);
  await tx.run(sql`
    UPDATE disks SET spared = true
    WHERE instance_id = ${record.id}::UUID AND NOT (name = ANY (${spec.disks.map(({ name }) => name)}::TEXT[]))`);
  // The restored entries may be older than the disks that now have their names.
  await tx.run(sql`
    UPDATE disks SET discardable = false
    WHERE instance_id = ${record.id}::UUID AND name = ANY (${spec.discardDisks}::TEXT[])`);
}
