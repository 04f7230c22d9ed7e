// The disks that a deleted instance left behind, for a new instance of the same name.
import { z } from 'zod';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import type { RetainedDisk } from '../../lifecycle/instance/retained.js';
import { groupBy } from '../../util/collections.js';
import { type Session, sql, type Written } from '../db/sql.js';
import { bumpVersions, stillCurrent } from '../instances/records.js';

const Row = z.object({
  id: z.string(),
  owner: z.string(),
  instanceId: z.string().nullable(),
  name: z.string(),
  sizeMiB: z.coerce.number(),
});

const ownerOf = ({ namespace, name }: InstanceRecord): string => `${namespace}/${name}`;

/** It includes the disks of an earlier instance whose forced deletion is still being cleaned up. */
export async function readRetainedDisks(
  db: Session,
  records: readonly InstanceRecord[],
): Promise<RetainedDisk[][]> {
  const rows = await db.rows(
    Row,
    sql`
    SELECT id, owner, instance_id AS "instanceId", name, size_mib AS "sizeMiB" FROM disks
    WHERE owner = ANY (${records.map(ownerOf)}::TEXT[]) AND state <> 'discarded' AND held IS NULL
    ORDER BY name, id`,
  );
  const byOwner = groupBy(rows, ({ owner }) => owner);
  return records.map((record) =>
    (byOwner.get(ownerOf(record)) ?? [])
      .filter(({ instanceId }) => instanceId !== record.id)
      .map(({ id, name, sizeMiB, instanceId }) => ({ id, name, sizeMiB, isFree: !instanceId })),
  );
}

/** Gives retained disks to the instance as discarded ones, which it then has destroyed. */
export async function discardRetainedDisks(
  tx: Session,
  record: InstanceRecord,
  ids: readonly string[],
): Promise<Written> {
  if ((await stillCurrent(tx, [{ record }])).length === 0) return 'stale';
  await tx.run(sql`
    UPDATE disks SET state = 'discarded', instance_id = ${record.id}::UUID
    WHERE id = ANY (${ids}::UUID[]) AND state = 'kept' AND owner = ${ownerOf(record)}::TEXT`);
  await bumpVersions(tx, [record.id]);
  return 'written';
}
