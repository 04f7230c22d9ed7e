// Disks, and the pool space that Local ones hold from their first start until they are destroyed.
import { z } from 'zod';
import type { InstanceSpec } from '../../api/instance/instance.js';
import { checksumOf } from '../../api/schema/checksum.js';
import type { VmmConfig } from '../../api/vmm.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { keyBy } from '../../util/collections.js';
import { type Session, sql } from '../db/sql.js';
import { bumpVersions } from '../instances/records.js';
import { changePoolUse } from '../scheduling/usage.js';

export interface DiskReservation {
  readonly vmmId: string;
  readonly record: Pick<InstanceRecord, 'disks'>;
  readonly spec: Pick<InstanceSpec, 'discardDisks'>;
  readonly config: Pick<VmmConfig, 'instance' | 'disks'>;
  readonly sled: { readonly id: string; readonly name: string };
}

/** Adds the disks that new VMMs bring, and grows those that they enlarge. */
export async function writeDisks(
  tx: Session,
  reservations: readonly DiskReservation[],
): Promise<void> {
  const changed = reservations
    .flatMap(({ vmmId, record, spec, config, sled }) => {
      const held = keyBy(record.disks, ({ id }) => id);
      return config.disks.map((disk) => ({
        ...disk,
        vmmId,
        discardable: !spec.discardDisks.includes(disk.name),
        instance: config.instance,
        sledId: disk.shared ? null : sled.id,
        sledName: disk.shared ? '' : sled.name,
        deltaMiB: disk.sizeMiB - (held.get(disk.id)?.sizeMiB ?? 0),
      }));
    })
    .filter(({ deltaMiB }) => deltaMiB > 0);
  if (changed.length === 0) return;

  await changePoolUse(tx, changed, 'new');
  await tx.run(sql`
    INSERT INTO disks (id, instance_id, owner, name, size_mib, sled_id, sled_name, pool, shared, state,
      first_vmm, discardable, image_sum)
    SELECT w.id, w.instance_id, w.owner, w.name, w.size_mib, w.sled_id, w.sled_name, w.pool,
      w.sled_id IS NULL, 'attached', w.vmm_id, w.discardable, w.image_sum
    FROM unnest(
      ${changed.map(({ id }) => id)}::UUID[],
      ${changed.map(({ instance }) => instance.id)}::UUID[],
      ${changed.map(({ instance }) => `${instance.namespace}/${instance.name}`)}::TEXT[],
      ${changed.map(({ name }) => name)}::TEXT[],
      ${changed.map(({ sizeMiB }) => sizeMiB)}::INT8[],
      ${changed.map(({ sledId }) => sledId)}::UUID[],
      ${changed.map(({ sledName }) => sledName)}::TEXT[],
      ${changed.map(({ pool }) => pool)}::TEXT[],
      ${changed.map(({ vmmId }) => vmmId)}::UUID[],
      ${changed.map(({ discardable }) => discardable)}::BOOL[],
      ${changed.map(({ image }) => (image ? checksumOf(image) : ''))}::TEXT[]
    ) AS w (id, instance_id, owner, name, size_mib, sled_id, sled_name, pool, vmm_id, discardable,
      image_sum)
    ON CONFLICT (id) DO UPDATE SET size_mib = excluded.size_mib`);
}

/** Records that a guest has run on the disks, so that an agent which lacks one never recreates it. */
export async function markDisksUsed(tx: Session, ids: readonly string[]): Promise<void> {
  if (ids.length === 0) return;
  await tx.run(sql`UPDATE disks SET used = true WHERE id = ANY (${ids}::UUID[]) AND NOT used`);
}

/** Gives up the disks that were made for VMMs whose guest never executed, so that they pin nothing. */
export async function discardDisksMadeFor(
  tx: Session,
  vmms: readonly { id: string; instanceId: string }[],
): Promise<void> {
  if (vmms.length === 0) return;
  await tx.run(sql`
    UPDATE disks SET state = 'discarded'
    WHERE instance_id = ANY (${vmms.map(({ instanceId }) => instanceId)}::UUID[])
      AND first_vmm = ANY (${vmms.map(({ id }) => id)}::UUID[]) AND NOT used`);
}

/** Frees the space of disks that have been destroyed. */
export async function releaseDisks(tx: Session, ids: readonly string[]): Promise<void> {
  if (ids.length === 0) return;
  const gone = await tx.rows(
    z.object({
      instanceId: z.string().nullable(),
      sledId: z.string().nullable(),
      pool: z.string(),
      sizeMiB: z.coerce.number(),
    }),
    sql`
    DELETE FROM disks WHERE id = ANY (${ids}::UUID[])
    RETURNING instance_id AS "instanceId", sled_id AS "sledId", pool, size_mib AS "sizeMiB"`,
  );
  await changePoolUse(
    tx,
    gone.map(({ sledId, pool, sizeMiB }) => ({ sledId, pool, deltaMiB: -sizeMiB })),
    'transfer',
  );
  await bumpVersions(
    tx,
    gone.flatMap(({ instanceId }) => instanceId ?? []),
  );
}

/** Lets disks outlive their instance. They keep their pool space. */
export async function retainDisks(tx: Session, ids: readonly string[]): Promise<void> {
  if (ids.length === 0) return;
  await tx.run(
    sql`UPDATE disks SET state = 'kept', instance_id = NULL WHERE id = ANY (${ids}::UUID[])`,
  );
}
