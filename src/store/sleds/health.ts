// Stores the result of a sled's health check, which may also fence the sled or lift its fence.
import { isDeepStrictEqual } from 'node:util';
import { type Capacity, lostWithHost } from '../../api/vmm.js';
import { HAS_STRAYS, pendingFenceRequests, RETURNING } from '../../lifecycle/sled/fence.js';
import { effectiveCapacity, holdsAnything, type SledRecord } from '../../lifecycle/sled/sled.js';
import { type Session, sql, storable, type Written } from '../db/sql.js';
import { abandonVmms, detachAbandonedVmms, readAbandonedVmms } from '../vmms/abandoned.js';
import { isSameVersion, readSleds, writeCapacity } from './sleds.js';

type Problem = NonNullable<SledRecord['problem']>;

interface Answer {
  readonly kind: 'answered';
  readonly agentId: string;
  readonly driver: string;
  readonly capacity: Capacity;
  /** The host still runs VMMs that were abandoned under an earlier Sled, so it takes no work yet. */
  readonly isReturning?: boolean;
  /** Likewise for VMMs that the database does not know. */
  readonly hasStrays?: boolean;
}

/** `faulty`: the check failed, but the agent has shown that its host is on. */
export type Health = Answer | { readonly kind: 'silent' | 'faulty'; readonly problem: Problem };

/**
 * Stores what a check found, unless the sled's version has changed since the check began. So a
 * check decides only fence requests that are older than itself, and none that another check has
 * decided.
 */
export async function writeHealth(tx: Session, seen: SledRecord, health: Health): Promise<Written> {
  const [record] = await readSleds(tx, [seen.name]);
  if (!record || !isSameVersion(record, seen)) return 'stale';
  if (health.kind === 'answered') return writeAnswer(tx, record, health);

  await writeProblem(tx, record, health.problem);
  if (pendingFenceRequests(record).length === 0) return 'written';
  if (health.kind === 'faulty') {
    await rejectFenceRequests(tx, record, record.fenced ?? false);
  } else if (!record.fenced) {
    await fenceSled(tx, record);
  }
  return 'written';
}

export async function fenceSled(tx: Session, record: SledRecord): Promise<void> {
  await tx.run(
    sql`UPDATE sleds SET fenced = true, version = version + 1 WHERE id = ${record.id}::UUID`,
  );
  await abandonVmms(tx, record, lostWithHost(`sled ${record.name} was fenced`));
}

async function writeAnswer(tx: Session, record: SledRecord, answer: Answer): Promise<Written> {
  const { agentId, driver, capacity } = answer;
  const isNewHost = record.agentId !== undefined && record.agentId !== agentId;
  // Only the agent that was given the VMMs and disks can report on them.
  if (isNewHost && holdsAnything(record)) return 'stale';
  if (isNewHost) await detachAbandonedVmms(tx, record.id);

  await tx.run(sql`
    UPDATE sleds SET problem_kind = NULL, problem = NULL, agent_id = ${agentId}::TEXT,
      driver = ${driver}::TEXT, capacity_reported = ${JSON.stringify(capacity)}::JSONB,
      outage = NULL, bmc = CASE WHEN ${!isNewHost}::BOOL THEN bmc END
    WHERE id = ${record.id}::UUID`);
  if (!isDeepStrictEqual(capacity, record.reported)) {
    await writeCapacity(tx, record.id, effectiveCapacity(record.settings.override, capacity));
  }

  const staysFenced = record.fenced === true && (await readAbandonedVmms(tx, record.id)).length > 0;
  if (staysFenced || answer.isReturning) await writeProblem(tx, record, RETURNING);
  else if (answer.hasStrays) await writeProblem(tx, record, HAS_STRAYS);
  if (staysFenced !== (record.fenced ?? false) || pendingFenceRequests(record).length > 0) {
    await rejectFenceRequests(tx, record, staysFenced);
  }
  return 'written';
}

async function rejectFenceRequests(
  tx: Session,
  { id }: SledRecord,
  staysFenced: boolean,
): Promise<void> {
  await tx.run(sql`
    UPDATE sleds SET fenced = ${staysFenced || null}::BOOL, disproved_marks = marks, version = version + 1
    WHERE id = ${id}::UUID`);
}

async function writeProblem(
  tx: Session,
  { id }: SledRecord,
  { kind, message }: Problem,
): Promise<void> {
  await tx.run(sql`
    UPDATE sleds SET problem_kind = ${kind}::TEXT, problem = ${storable(message)}::TEXT
    WHERE id = ${id}::UUID`);
}
