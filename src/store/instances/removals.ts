import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { Id, type Session, sql, type Written } from '../db/sql.js';
import { releaseDisks, retainDisks } from '../disks/disks.js';
import { allocateAddresses } from '../networks/addresses.js';
import { leaveGroups, raiseDeletionWatermark } from './intents.js';
import { giveUpLocks, type Lock } from './locks.js';
import { stillCurrent } from './records.js';

export interface Removal {
  readonly id: string;
  /** A resource version at which its object was deleted or being deleted. */
  readonly deletedAt: bigint;
  /** Absent for an instance that was never recorded, or has been removed. */
  readonly held?: {
    readonly record: InstanceRecord;
    readonly lock: Lock;
    readonly disks: 'destroyed' | 'keep';
  };
}

/** Releases what instances without a VMM still hold, and removes their records. */
export async function removeInstances(
  tx: Session,
  removals: readonly Removal[],
): Promise<Written[]> {
  const locked = removals.flatMap(({ held }) => held ?? []);
  const stillLocked = await giveUpLocks(
    tx,
    locked.map(({ lock }) => lock),
  );
  const removable = await stillCurrent(
    tx,
    locked.filter((_, index) => stillLocked[index]),
  );

  const addressed = removable.filter(({ record }) => record.interfaces.length > 0);
  if (addressed.length > 0)
    await allocateAddresses(
      tx,
      addressed.map(({ record }) => ({ record, wanted: [] })),
    );

  const disks = removable.flatMap(({ record, disks: outcome }) =>
    record.disks.map((disk) => ({ id: disk.id, keep: outcome === 'keep' })),
  );
  await retainDisks(
    tx,
    disks.filter(({ keep }) => keep).map(({ id }) => id),
  );
  await releaseDisks(
    tx,
    disks.filter(({ keep }) => !keep).map(({ id }) => id),
  );

  const ids = removable.map(({ record }) => record.id);
  await leaveGroups(tx, ids);
  // The foreign keys refuse this while a VMM, an address or a disk is left.
  await tx.run(sql`DELETE FROM instances WHERE id = ANY (${ids}::UUID[])`);
  await raiseDeletionWatermark(
    tx,
    removals.reduce((newest, { deletedAt }) => (deletedAt > newest ? deletedAt : newest), 0n),
  );

  // Another operator may have recorded an instance since this operator found no record of it.
  const left = await tx.rows(
    Id,
    sql`SELECT id FROM instances WHERE id = ANY (${removals.map(({ id }) => id)}::UUID[])`,
  );
  const remaining = new Set(left);
  return removals.map(({ id }) => (remaining.has(id) ? 'stale' : 'written'));
}
