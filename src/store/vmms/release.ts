// The end of a VMM's reservation, and what the instance keeps of it.
import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import { chargeOf } from '../../lifecycle/instance/hold.js';
import type { FailedStarts, LastRun } from '../../lifecycle/instance/record.js';
import { keyBy } from '../../util/collections.js';
import { type Session, sql, type Written } from '../db/sql.js';
import { discardDisksMadeFor } from '../disks/disks.js';
import { giveUpLocks, type Lock } from '../instances/locks.js';
import { bumpVersions, readRecords } from '../instances/records.js';
import { deleteHolds, type NewHold, writeHolds } from '../scheduling/holds.js';
import { changeSledUse, refund } from '../scheduling/usage.js';

export interface Release {
  readonly lock: Lock;
  /** An ended or retired VMM, which its agent has tombstoned or which is abandoned. */
  readonly vmmId: string;
  /** Given for the instance's active VMM. */
  readonly outcome?: {
    /** The instance starts again soon, so a hold takes over the room. */
    readonly keepsRoom: boolean;
    readonly failedStarts: FailedStarts | undefined;
    /** Absent if the guest never executed. The disks that were made for the VMM then hold no data. */
    readonly run: LastRun | undefined;
  };
}

const Released = z.object({
  id: z.string(),
  instanceId: z.string(),
  sledId: z.string(),
  cpus: z.number(),
  memoryMiB: z.coerce.number(),
  guestMemoryMiB: z.coerce.number(),
});
type Released = z.infer<typeof Released> & Pick<Release, 'outcome'>;

/** Releases reservations, and gives up the locks. Going by VMM id leaves any successor untouched. */
export async function releaseVmms(tx: Session, releases: readonly Release[]): Promise<Written[]> {
  const held = await giveUpLocks(
    tx,
    releases.map(({ lock }) => lock),
  );
  const allowed = keyBy(
    releases.filter((_, index) => held[index]),
    ({ vmmId }) => vmmId,
  );
  const rows = await tx.rows(
    Released,
    sql`
    DELETE FROM vmms WHERE id = ANY (${[...allowed.keys()]}::UUID[])
      AND (state = 'ended' OR role = 'spent')
    RETURNING id, instance_id AS "instanceId", sled_id AS "sledId", cpus, memory_mib AS "memoryMiB",
      config ->> 'memoryMiB' AS "guestMemoryMiB"`,
  );
  const released = rows.map((row) => ({ ...row, outcome: allowed.get(row.id)?.outcome }));
  await Promise.all([
    changeSledUse(tx, released.map(refund), 'transfer'),
    bumpVersions(
      tx,
      released.flatMap(({ instanceId, outcome }) => (outcome ? [] : instanceId)),
    ),
    recordOutcomes(
      tx,
      released.filter(({ outcome }) => outcome),
    ),
    discardDisksMadeFor(
      tx,
      released.filter(({ outcome }) => outcome && !outcome.run),
    ),
  ]);
  await keepRoom(
    tx,
    released.filter(({ outcome }) => outcome?.keepsRoom),
  );
  const gone = new Set(released.map(({ id }) => id));
  return releases.map(({ vmmId }, index) => (held[index] && gone.has(vmmId) ? 'written' : 'stale'));
}

async function recordOutcomes(tx: Session, released: readonly Released[]): Promise<void> {
  if (released.length === 0) return;
  const json = (value: object | undefined): string | null => (value ? JSON.stringify(value) : null);
  await tx.run(sql`
    UPDATE instances AS i SET version = i.version + 1, failed_starts = w.failures::JSONB,
      last_run = coalesce(w.run::JSONB, i.last_run),
      lost_guest = CASE WHEN i.intent = 'run'
        AND (i.start_requested OR i.last_exit ->> 'reason' <> 'GuestShutdown') THEN w.guest::JSONB END
    FROM unnest(
      ${released.map(({ instanceId }) => instanceId)}::UUID[],
      ${released.map(({ outcome }) => json(outcome?.failedStarts))}::TEXT[],
      ${released.map(({ outcome }) => json(outcome?.run))}::TEXT[],
      ${released.map(({ cpus, guestMemoryMiB: memoryMiB }) => json({ cpus, memoryMiB }))}::TEXT[]
    ) AS w (id, failures, run, guest)
    WHERE i.id = w.id`);
}

/** Gives each VMM's room to the hold that a restart has prepared, or else to a new hold of its size. */
async function keepRoom(tx: Session, released: readonly Released[]): Promise<void> {
  if (released.length === 0) return;
  const ids = released.map(({ instanceId }) => instanceId);
  const records = await readRecords(tx, ids);
  const holds = released.flatMap(
    ({ sledId, cpus, memoryMiB, guestMemoryMiB }, index): NewHold[] => {
      const record = records[index];
      if (!record) return [];
      const { hold } = record;
      if (hold) return [{ ...hold, ...chargeOf(hold, record, []), space: hold.space, record }];
      const guest = { cpus, memoryMiB: guestMemoryMiB, reservedMiB: memoryMiB };
      return [{ id: randomUUID(), record, sledId, guest, cpus, memoryMiB, space: [] }];
    },
  );
  await deleteHolds(tx, ids);
  await writeHolds(tx, holds);
}
