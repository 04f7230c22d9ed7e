// Holds, which lifecycle/instance/hold.ts explains. Callers raise the records' versions.
import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import type { Instance } from '../../api/instance/instance.js';
import { type Charge, needsDigest } from '../../lifecycle/instance/hold.js';
import type { HoldRecord, InstanceRecord } from '../../lifecycle/instance/record.js';
import { type Session, sql, type Written } from '../db/sql.js';
import { bumpVersions, stillCurrent } from '../instances/records.js';
import { changePoolUse, changeSledUse, refund } from './usage.js';

export interface NewHold extends Charge, Pick<HoldRecord, 'id' | 'sledId' | 'guest' | 'prepared'> {
  readonly record: Pick<InstanceRecord, 'id' | 'namespace' | 'name'>;
  /** Needed only with `space`. */
  readonly host?: { readonly name: string };
}

/** Always a transfer: a hold for a smaller guest must be possible on a sled that is overcommitted. */
export async function writeHolds(tx: Session, holds: readonly NewHold[]): Promise<void> {
  if (holds.length === 0) return;
  await Promise.all([
    changeSledUse(tx, holds, 'transfer'),
    tx.run(sql`
      INSERT INTO holds (instance_id, id, sled_id, guest_cpus, guest_memory_mib, needed_mib, cpus,
        memory_mib, generation, needs, config)
      SELECT w.instance_id, w.id, w.sled_id, w.guest_cpus, w.guest_memory_mib, w.needed_mib, w.cpus,
        w.memory_mib, w.generation, w.needs, w.config::JSONB
      FROM unnest(
        ${holds.map(({ record }) => record.id)}::UUID[],
        ${holds.map(({ id }) => id)}::UUID[],
        ${holds.map(({ sledId }) => sledId)}::UUID[],
        ${holds.map(({ guest }) => guest.cpus)}::INT4[],
        ${holds.map(({ guest }) => guest.memoryMiB)}::INT8[],
        ${holds.map(({ guest }) => guest.reservedMiB)}::INT8[],
        ${holds.map(({ cpus }) => cpus)}::INT4[],
        ${holds.map(({ memoryMiB }) => memoryMiB)}::INT8[],
        ${holds.map(({ prepared }) => prepared?.generation ?? null)}::INT8[],
        ${holds.map(({ prepared }) => prepared?.needs ?? null)}::TEXT[],
        ${holds.map(({ prepared }) => (prepared ? JSON.stringify(prepared.config) : null))}::TEXT[]
      ) AS w (instance_id, id, sled_id, guest_cpus, guest_memory_mib, needed_mib, cpus, memory_mib,
        generation, needs, config)`),
    writeSpace(tx, holds),
  ]);
}

/** Held space is rows of `disks`, so that whatever counts disks' space counts it too. */
async function writeSpace(tx: Session, holds: readonly NewHold[]): Promise<void> {
  const rows = holds.flatMap(({ record, sledId, host, space }) =>
    space.map(({ pool, shared, sizeMiB }) => ({
      record,
      pool,
      deltaMiB: sizeMiB,
      sledId: shared ? null : sledId,
      sledName: shared ? '' : (host?.name ?? ''),
      // No disk of a spec can have a name with a space in it.
      name: `held in ${shared ? 'store' : 'pool'} ${pool}`,
    })),
  );
  if (rows.length === 0) return;
  await changePoolUse(tx, rows, 'transfer');
  await tx.run(sql`
    INSERT INTO disks (id, instance_id, owner, name, size_mib, sled_id, sled_name, pool, shared, state, held)
    SELECT w.id, w.instance_id, w.owner, w.name, w.size_mib, w.sled_id, w.sled_name, w.pool,
      w.sled_id IS NULL, 'attached', true
    FROM unnest(
      ${rows.map(() => randomUUID())}::UUID[],
      ${rows.map(({ record }) => record.id)}::UUID[],
      ${rows.map(({ record }) => `${record.namespace}/${record.name}`)}::TEXT[],
      ${rows.map(({ name }) => name)}::TEXT[],
      ${rows.map(({ deltaMiB }) => deltaMiB)}::INT8[],
      ${rows.map(({ sledId }) => sledId)}::UUID[],
      ${rows.map(({ sledName }) => sledName)}::TEXT[],
      ${rows.map(({ pool }) => pool)}::TEXT[]
    ) AS w (id, instance_id, owner, name, size_mib, sled_id, sled_name, pool)`);
}

/** Makes each prepared hold good for the instance's new generation, if that has the same needs. */
export async function renewHolds(tx: Session, edited: readonly Instance[]): Promise<void> {
  if (edited.length === 0) return;
  await tx.run(sql`
    UPDATE holds AS h SET generation = w.generation
    FROM unnest(
      ${edited.map(({ metadata }) => metadata.uid)}::UUID[],
      ${edited.map(({ metadata }) => metadata.generation)}::INT8[],
      ${edited.map(({ spec }) => needsDigest(spec))}::TEXT[]
    ) AS w (id, generation, needs)
    WHERE h.instance_id = w.id AND h.needs = w.needs`);
}

/** Deletes the instances' holds, and gives back all that they were charged. */
export async function deleteHolds(tx: Session, instanceIds: readonly string[]): Promise<void> {
  if (instanceIds.length === 0) return;
  const [holds, space] = await Promise.all([
    tx.rows(
      z.object({ sledId: z.string(), cpus: z.number(), memoryMiB: z.coerce.number() }),
      sql`
      DELETE FROM holds WHERE instance_id = ANY (${instanceIds}::UUID[])
      RETURNING sled_id AS "sledId", cpus, memory_mib AS "memoryMiB"`,
    ),
    tx.rows(
      z.object({ sledId: z.string().nullable(), pool: z.string(), sizeMiB: z.coerce.number() }),
      sql`
      DELETE FROM disks WHERE instance_id = ANY (${instanceIds}::UUID[]) AND held
      RETURNING sled_id AS "sledId", pool, size_mib AS "sizeMiB"`,
    ),
  ]);
  await Promise.all([
    changeSledUse(tx, holds.map(refund), 'transfer'),
    changePoolUse(
      tx,
      space.map(({ sizeMiB, ...place }) => ({ ...place, deltaMiB: -sizeMiB })),
      'transfer',
    ),
  ]);
}

/** Gives up the holds of instances that will not start soon. */
export async function releaseHolds(
  tx: Session,
  releases: readonly { readonly record: InstanceRecord }[],
): Promise<Written[]> {
  const current = await stillCurrent(tx, releases);
  const ids = current.map(({ record }) => record.id);
  await deleteHolds(tx, ids);
  await bumpVersions(tx, ids);
  return releases.map((release) => (current.includes(release) ? 'written' : 'stale'));
}
