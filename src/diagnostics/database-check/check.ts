// `sledyard doctor --database`: tries all of the operator's SQL on an empty database.
import { randomUUID } from 'node:crypto';
import { listSome } from '../../api/schema/prose.js';
import { Database, statementOf } from '../../store/db/database.js';
import { DatabaseUnavailable, notesOn } from '../../store/db/errors.js';
import { claimFleet, createFleet, readFleet } from '../../store/db/fleet.js';
import { migrate, SCHEMA_CHANGE_TIMEOUT_MS } from '../../store/db/migrate.js';
import { MIGRATIONS } from '../../store/db/migrations.js';
import type { DoctorHooks } from '../../store/db/part.js';
import {
  borrowDatabase,
  DatabaseBeingChecked,
  dropAllTables,
  isOurTableName,
  listRelations,
  readServerVersion,
  SCRATCH_ID,
} from '../../store/db/scratch.js';
import { codeOf, messageOf } from '../../util/errors.js';
import { expectEqual } from './expect.js';
import { Fixture } from './fixture.js';
import { connectInstances, createInstances, createSleds, createSubnets } from './steps-create.js';
import { checkConstraints, checkIsolation, checkLocks, runFullBatch } from './steps-guarantees.js';
import {
  discardDisks,
  fenceSled,
  migrateGuest,
  removeAll,
  repair,
  startGuests,
  stopAndRestart,
} from './steps-run.js';
import { fenceByPower } from './steps-power.js';
import { rebuild } from './steps-recovery.js';
import { restartWithHold } from './steps-restart.js';
import { identifyServer, type Server } from './version.js';

/**
 * One fleet's life, from its first sled to its last. With the store's own `databaseCheck` hooks, these
 * send every statement: test/diagnostics/database-check.test.ts fails when a new one is left out.
 */
const STEPS: readonly { name: string; run: (fixture: Fixture) => Promise<void> }[] = [
  { name: 'Record sleds and their capacity', run: createSleds },
  { name: 'Record subnets', run: createSubnets },
  { name: 'Record instances', run: createInstances },
  { name: 'Allocate addresses', run: connectInstances },
  { name: 'Reserve sleds and start guests', run: startGuests },
  { name: 'Enforce constraints', run: checkConstraints },
  { name: 'Keep transactions serializable', run: checkIsolation },
  { name: 'Take and give up locks', run: checkLocks },
  { name: 'Migrate a guest', run: migrateGuest },
  { name: 'Stop and restart a guest', run: stopAndRestart },
  { name: 'Keep room for a restart', run: restartWithHold },
  { name: 'Fence a sled', run: fenceSled },
  { name: 'Fence a sled by its power', run: fenceByPower },
  { name: 'Discard and keep disks', run: discardDisks },
  { name: 'Audit and repair', run: repair },
  { name: 'Rebuild a lost database', run: rebuild },
  { name: 'Start and delete a full batch of instances', run: runFullBatch },
  { name: 'Delete everything', run: removeAll },
];

export interface Failure {
  readonly error: string;
  readonly code?: string;
  /** Absent if every statement ran, and a result was wrong. */
  readonly statement?: string;
}

export interface StepResult {
  readonly step: string;
  readonly durationMs: number;
  readonly failure?: Failure;
}

export interface DatabaseCheck {
  /** After `refused` and `unreachable`, nothing has been changed. */
  readonly verdict: 'passed' | 'failed' | 'refused' | 'unreachable' | 'interrupted';
  readonly reason?: string;
  readonly server?: Server;
  readonly steps: readonly StepResult[];
  /** The check could not drop its tables. */
  readonly leftTables?: boolean;
}

export interface CheckOptions {
  readonly url: string;
  /** Ends the check after the step that is under way. It still cleans up. */
  readonly signal: AbortSignal;
  readonly onServer?: (server: Server) => void;
  readonly onStep?: (result: StepResult) => void;
}

type Step = [name: string, work: () => Promise<void>];

/** The database is not empty, or is in use. */
class DatabaseInUse extends Error {}

export async function checkDatabase(options: CheckOptions): Promise<DatabaseCheck> {
  const db = new Database({ url: options.url });
  let server: Server | undefined;
  try {
    server = identifyServer(await readServerVersion(db));
    options.onServer?.(server);
    await requireEmpty(db);
    return { ...(await runSteps(db, options)), server };
  } catch (error) {
    const verdict = error instanceof DatabaseInUse ? 'refused' : 'unreachable';
    return { verdict, reason: messageOf(error), server, steps: [] };
  } finally {
    await db.close();
  }
}

async function requireEmpty(db: Database): Promise<void> {
  // Extensions bring views of their own, which are in nobody's way.
  const found = (await listRelations(db)).filter(
    ({ isView, name }) => !isView || isOurTableName(name),
  );
  if (found.length === 0) return;
  const fleet = await readFleet(db).catch(() => undefined);
  if (fleet?.id === SCRATCH_ID) throw new DatabaseInUse(new DatabaseBeingChecked().message);
  if (fleet) throw new DatabaseInUse(`The database holds fleet ${fleet.id}.`);
  const names = found.map(({ schema, name }) => `${schema}.${name}`);
  throw new DatabaseInUse(`The database is not empty: it has ${listSome(names, 3)}.`);
}

async function runSteps(db: Database, options: CheckOptions): Promise<DatabaseCheck> {
  const { url, signal, onStep } = options;
  // For schema changes, and as the other side of a race.
  const other = new Database({ url, timeoutMs: SCHEMA_CHANGE_TIMEOUT_MS });
  const borrower = randomUUID();
  const fixture = new Fixture(db, other);
  const plan: Step[] = [
    ['Reserve the database for this check', () => borrow(other, borrower)],
    [`Run the ${MIGRATIONS.length} migrations`, () => migrateAndCreateFleet(db, options)],
    ...Object.values<{ doctor: DoctorHooks }>(fixture.store)
      .flatMap(({ doctor }) => doctor.databaseCheck ?? [])
      .map(({ name, run }): Step => [name, () => run(expectEqual)]),
    ...STEPS.map(({ name, run }): Step => [name, () => run(fixture)]),
  ];

  const steps: StepResult[] = [];
  const passes = async (step: string, work: () => Promise<void>): Promise<boolean> => {
    const result = await attempt(step, work, signal);
    if (!result) return false;
    steps.push(result);
    onStep?.(result);
    return !result.failure;
  };

  try {
    // Each step builds on those before it.
    for (const [step, work] of plan) if (signal.aborted || !(await passes(step, work))) break;
    const isComplete = steps.length === plan.length;
    const isClean = await passes('Drop the tables', () => cleanUp(other, borrower));
    const hasFailed = steps.some(({ failure }) => failure);
    const verdict = hasFailed ? 'failed' : isComplete ? 'passed' : 'interrupted';
    return { verdict, steps, ...(!isClean && { leftTables: true }) };
  } finally {
    await other.close();
  }
}

/** Gives nothing for a step that was interrupted. */
async function attempt(
  step: string,
  work: () => Promise<void>,
  signal: AbortSignal,
): Promise<StepResult | undefined> {
  const started = performance.now();
  let failure: Failure | undefined;
  try {
    await work();
  } catch (error) {
    if (error instanceof DatabaseInUse) throw error;
    if (signal.aborted && error === signal.reason) return undefined;
    failure = describe(error);
  }
  return { step, durationMs: Math.round(performance.now() - started), failure };
}

async function borrow(db: Database, borrower: string): Promise<void> {
  if (await borrowDatabase(db, borrower)) return;
  throw new DatabaseInUse('An operator or another check has just begun to use the database.');
}

/**
 * Sets the fleet id after the first step, so that no operator finds the schema complete and
 * unowned.
 */
async function migrateAndCreateFleet(db: Database, { url, signal }: CheckOptions): Promise<void> {
  await migrate(url, signal, MIGRATIONS.slice(0, 1), SCRATCH_ID);
  await createFleet(db, SCRATCH_ID);
  await claimFleet(db);
  expectEqual('the fleet', await readFleet(db), { id: SCRATCH_ID, claimed: true });
  await migrate(url, signal, MIGRATIONS, SCRATCH_ID);
}

async function cleanUp(db: Database, borrower: string): Promise<void> {
  const ours = (await listRelations(db)).filter(({ name }) => isOurTableName(name));
  if (ours.length === 0) return;
  // Borrow again, because the first answer may have been lost, or a backup restored since.
  if (!(await borrowDatabase(db, borrower)))
    throw new Error('Something else has taken the database over, so no table was dropped.');
  await dropAllTables(db);
}

function describe(error: unknown): Failure {
  const cause = error instanceof DatabaseUnavailable ? error.cause : error;
  return {
    error: [messageOf(error), ...notesOn(cause)].join('\n'),
    code: codeOf(cause),
    statement: statementOf(error)?.text.trim(),
  };
}
