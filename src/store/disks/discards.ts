// The steps by which an edit destroys a disk: consent, the discard, and the release of its space.
import type { Consent } from '../../lifecycle/instance/discards.js';
import { chargeOf } from '../../lifecycle/instance/hold.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { type Session, sql, type Written } from '../db/sql.js';
import { giveUpLocks, type Lock } from '../instances/locks.js';
import { bumpVersions, readRecords, stillCurrent } from '../instances/records.js';
import { deleteHolds, writeHolds } from '../scheduling/holds.js';
import { releaseDisks } from './disks.js';

export interface Consents {
  readonly record: InstanceRecord;
  readonly disks: readonly Consent[];
}

export async function writeConsents(tx: Session, writes: readonly Consents[]): Promise<Written[]> {
  const current = await stillCurrent(tx, writes);
  const disks = current.flatMap((write) => write.disks);
  await tx.run(sql`
    UPDATE disks AS d SET discardable = w.is_discardable, dropped = w.is_dropped
    FROM unnest(
      ${disks.map(({ id }) => id)}::UUID[], ${disks.map(({ discardable }) => discardable)}::BOOL[],
      ${disks.map(({ dropped }) => dropped)}::BOOL[]
    ) AS w (id, is_discardable, is_dropped)
    WHERE d.id = w.id`);
  await bumpVersions(
    tx,
    current.map(({ record }) => record.id),
  );
  return writes.map((write) => (current.includes(write) ? 'written' : 'stale'));
}

/**
 * Detaches disks from their instance for good. Only then may an agent be told to destroy them. A
 * disk that a cluster restore dropped from the spec (column `spared`) is retained instead, unless
 * it is among those `named` with consent.
 */
export async function discardDisks(
  tx: Session,
  record: InstanceRecord,
  ids: readonly string[],
  named: readonly string[] = [],
): Promise<Written> {
  if ((await stillCurrent(tx, [{ record }])).length === 0) return 'stale';
  await tx.run(sql`UPDATE disks SET state = 'discarded' WHERE id = ANY (${ids}::UUID[])`);
  await tx.run(sql`
    UPDATE disks SET state = 'kept', instance_id = NULL
    WHERE id = ANY (${ids}::UUID[]) AND spared AND NOT (name = ANY (${named}::TEXT[]))`);
  await bumpVersions(tx, [record.id]);
  return 'written';
}

/** The last step of a discard, once the agent has destroyed the disks. It gives up the lock. */
export async function releaseDiscardedDisks(
  tx: Session,
  lock: Lock,
  ids: readonly string[],
): Promise<Written> {
  const [held] = await giveUpLocks(tx, [lock]);
  if (!held) return 'stale';
  await releaseDisks(tx, ids);

  // A restart may have counted on the space that the disks leave.
  const [record] = await readRecords(tx, [lock.instanceId]);
  if (record?.hold?.prepared?.generation !== record?.generation || !record?.hold) return 'written';
  if (record.vmm) return 'written';
  const { hold, disks } = record;
  const doomed = disks.filter(({ discarded }) => discarded);
  await deleteHolds(tx, [record.id]);
  await writeHolds(tx, [{ ...hold, record, space: chargeOf(hold, record, doomed).space }]);
  return 'written';
}
