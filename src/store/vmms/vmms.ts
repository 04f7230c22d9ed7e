// A VMM's state after it is reserved: what agents report of it.
import { z } from 'zod';
import type { VmmReport } from '../../api/vmm.js';
import { keyBy } from '../../util/collections.js';
import { type Session, sql, storableJson } from '../db/sql.js';
import { markDisksUsed } from '../disks/disks.js';

export interface Observation {
  /** The sled whose agent reported. A report counts only for a VMM that is reserved on that sled. */
  readonly sled: string;
  readonly report: VmmReport;
}

/** For an observation of a VMM that has a reservation: its instance, and whether it was stored. */
export type ObservationOutcome =
  | {
      readonly instanceId: string;
      readonly role: string;
      readonly isNewer: boolean;
    }
  | undefined;

const StoredVmm = z.object({
  id: z.string(),
  instanceId: z.string(),
  sled: z.string(),
  role: z.string(),
  hasPlatform: z.boolean(),
  state: z.string(),
  generation: z.coerce.number(),
  disks: z.array(z.object({ id: z.string() })).nullable(),
});

interface Update extends z.infer<typeof StoredVmm> {
  readonly report: VmmReport;
}

interface Known {
  readonly state: string;
  readonly generation: number;
  readonly hasPlatform?: boolean;
}

/** An end is always stored, and is final. Any other state must be newer than the stored one. */
export function isNewer(stored: Known, report: VmmReport): boolean {
  if (stored.state === 'ended') return false;
  if (report.state === 'ended' || report.generation > stored.generation) return true;
  // An earlier release stored this same report without its platform.
  return (
    report.generation === stored.generation &&
    report.platform !== undefined &&
    stored.hasPlatform === false
  );
}

export async function recordObservations(
  tx: Session,
  observations: readonly Observation[],
): Promise<ObservationOutcome[]> {
  const rows = await tx.rows(
    StoredVmm,
    sql`
    SELECT v.id, v.instance_id AS "instanceId", s.name AS sled, v.state, v.generation,
      v.role, (v.details -> 'platform') IS NOT NULL AS "hasPlatform", v.config -> 'disks' AS disks
    FROM vmms AS v JOIN sleds AS s ON s.id = v.sled_id
    WHERE v.id = ANY (${observations.map(({ report }) => report.id)}::UUID[])`,
  );
  const stored = keyBy(rows, ({ id }) => id);
  const updates = new Map<string, Update>();
  const outcomes = observations.map(({ sled, report }) => {
    const vmm = stored.get(report.id);
    if (vmm?.sled !== sled) return undefined;
    const outcome = {
      instanceId: vmm.instanceId,
      role: vmm.role,
      isNewer: isNewer(updates.get(vmm.id)?.report ?? vmm, report),
    };
    if (outcome.isNewer) updates.set(vmm.id, { ...vmm, report });
    return outcome;
  });
  if (updates.size === 0) return outcomes;

  const all = [...updates.values()];
  await Promise.all([
    writeReports(
      tx,
      all.map(({ report }) => report),
    ),
    updateInstances(tx, all),
    markDisksUsed(
      tx,
      // A guest that returns as it was may lack some of its instance's disks.
      all.flatMap(({ disks, report }) => (hasRun(report) ? (disks ?? []).map(({ id }) => id) : [])),
    ),
  ]);
  return outcomes;
}

async function writeReports(tx: Session, reports: readonly VmmReport[]): Promise<void> {
  await tx.run(sql`
    UPDATE vmms AS v SET state = w.state, generation = w.generation, progress = w.progress,
      details = coalesce(v.details, '{}'::JSONB) || w.details::JSONB
    FROM unnest(
      ${reports.map(({ id }) => id)}::UUID[],
      ${reports.map(({ state }) => state)}::TEXT[],
      ${reports.map(({ generation }) => generation)}::INT8[],
      ${reports.map((report) => (report.state === 'ended' ? null : (report.progress ?? null)))}::TEXT[],
      ${reports.map(detailsJson)}::TEXT[]
    ) AS w (id, state, generation, progress, details)
    WHERE v.id = w.id`);
}

async function updateInstances(tx: Session, updates: readonly Update[]): Promise<void> {
  // Only the active VMM's exit becomes the instance's last exit.
  const exits = new Map<string, string | null>(updates.map(({ instanceId }) => [instanceId, null]));
  for (const { instanceId, role, report } of updates) {
    if (role === 'active' && report.state === 'ended')
      exits.set(instanceId, storableJson(report.exit));
  }
  await tx.run(sql`
    UPDATE instances AS i
    SET version = i.version + 1, last_exit = coalesce(w.vmm_exit::JSONB, i.last_exit)
    FROM unnest(${[...exits.keys()]}::UUID[], ${[...exits.values()]}::TEXT[]) AS w (id, vmm_exit)
    WHERE i.id = w.id`);
}

function hasRun(report: VmmReport): boolean {
  return report.state === 'ended'
    ? report.exit.reason === 'GuestShutdown'
    : report.state === 'running';
}

function detailsJson(report: VmmReport): string {
  const own = report.state === 'ended' ? { exit: report.exit } : { platform: report.platform };
  return storableJson({ ...own, outgoing: report.outgoing });
}
