import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { afterEach, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { setUpDatabase } from '../../src/cli/fleet-database.js';
import { checkDatabase, type CheckOptions } from '../../src/diagnostics/database-check/check.js';
import { identifyServer } from '../../src/diagnostics/database-check/version.js';
import { Database } from '../../src/store/db/database.js';
import { DatabaseUnavailable } from '../../src/store/db/errors.js';
import { claimFleet, readFleet } from '../../src/store/db/fleet.js';
import { migrate } from '../../src/store/db/migrate.js';
import { MIGRATIONS } from '../../src/store/db/migrations.js';
import {
  borrowDatabase,
  DatabaseBeingChecked,
  dropAllTables,
  listRelations,
} from '../../src/store/db/scratch.js';
import { sql } from '../../src/store/db/sql.js';
import { templates } from '../dialect/source.js';
import { type DatabaseProxy, startDatabaseProxy } from '../support/database-proxy.js';
import { createTestDatabase, type TestDatabase } from '../support/database.js';
import { eventually } from '../support/wait.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const { signal } = new AbortController();

let database: TestDatabase;
let proxy: DatabaseProxy;
let db: Database;

beforeEach(async () => {
  database = await createTestDatabase();
  proxy = await startDatabaseProxy(database.url);
  db = new Database({ url: database.url, timeoutMs: 120_000 });
});
afterEach(async () => {
  await Promise.all([proxy.stop(), db.close()]);
  await database.drop();
});

const check = (options: Partial<CheckOptions> = {}) =>
  checkDatabase({ url: proxy.url, signal, ...options });

function startDoctor(...args: string[]) {
  const child = spawn(process.execPath, [MAIN, 'doctor', '--database', proxy.url, ...args]);
  const printed = { out: '' };
  for (const stream of [child.stdout, child.stderr])
    stream.setEncoding('utf8').on('data', (text: string) => (printed.out += text));
  return { child, printed, ended: once(child, 'close').then(([code]) => ({ code, ...printed })) };
}

const expectEmpty = async () => expect(await listRelations(db)).toEqual([]);

/** What an operator does first. */
async function startOperator() {
  await setUpDatabase(db, database.url, signal);
  await claimFleet(db);
}

test('it sends every statement that the store has, passes, and leaves the database empty', async () => {
  const { code, out } = await startDoctor().ended;
  expect(out).toMatch(/^Server: (PostgreSQL|CockroachDB) \d+\.\d+/);
  expect(out).toContain('Every statement that the operator can send works on this server.');
  expect(code).toBe(0);
  expect(templates.length).toBeGreaterThan(100);
  const unsent = templates.filter(({ text }) => !proxy.sent.has(text));
  expect(
    unsent.map(({ where }) => where),
    'add these to a step of the check',
  ).toEqual([]);
  await expectEmpty();
});

describe('it fails, and cleans up, on a server that', () => {
  test('refuses a statement, and prints the step, the statement and the error', async () => {
    proxy.rewrite('AS w (id, more_cpus, more_mib)', 'AS w (id, more_cpus, more_cpus)');
    const { code, out } = await startDoctor().ended;
    expect(out).toMatch(
      /FAILED +Reserve sleds and start guests\n +Error 42\w+: .*more_cpus.*\n +Statement: UPDATE sleds AS s\s+SET used_cpus/,
    );
    expect(out).toContain('The check failed. The database is empty again.');
    expect(code).toBe(1);
    await expectEmpty();
  });

  test.for([
    ['refuses a migration', 'ALTER TABLE vmms', 'ALTER TABLE nowhere', /migrations/, /nowhere/],
    [
      'rounds large numbers',
      'last_address::TEXT',
      'last_address::FLOAT8::DECIMAL::TEXT',
      /addresses/,
      /./,
    ],
    ['returns a number as text', 'count(*)::INT4', 'count(*)::INT8', /Migrate/, /expected number/],
    [
      'ignores a constraint',
      'shrunk OR used_mib <= size_mib',
      'true',
      /constraints/,
      /accepted disks/,
    ],
    [
      'miscounts',
      's.used_cpus + w.more_cpus',
      's.used_cpus + abs(w.more_cpus)',
      /Migrate/,
      /Wrong result for the CPUs/,
    ],
    [
      'isolates less than it is asked to',
      'SERIALIZABLE',
      'READ COMMITTED',
      /serializable/,
      /write skew/,
    ],
  ] as const)('%s', async ([, from, to, step, error]) => {
    proxy.rewrite(from, to);
    const { verdict, steps } = await check();
    expect(steps.filter(({ failure }) => failure)).toMatchObject([
      { step: expect.stringMatching(step), failure: { error: expect.stringMatching(error) } },
    ]);
    expect(verdict).toBe('failed');
    await expectEmpty();
  });
});

test.for(['Reserve the database', 'Record sleds'])('Ctrl-C after "%s" cleans up', async (step) => {
  const { child, printed, ended } = startDoctor();
  // Only once: a signal that meets Node.js as it exits would replace the exit code.
  child.stdout.on(
    'data',
    () => printed.out.includes(step) && !child.killed && child.kill('SIGINT'),
  );
  expect(await ended).toEqual({ code: 2, out: expect.stringContaining('was interrupted') });
  await expectEmpty();
});

test('it says so when it cannot clean up, and the next check explains the tables', async () => {
  const cutOff = await check({ onStep: ({ step }) => step.includes('sleds') && proxy.cut() });
  expect(cutOff).toMatchObject({ verdict: 'failed', leftTables: true });
  expect(await check()).toMatchObject({ verdict: 'unreachable' });
  proxy.restore();
  expect(await check()).toMatchObject({
    verdict: 'refused',
    reason: expect.stringContaining('killed before it could clean up'),
  });
});

describe('it refuses, and sends nothing but reads to, a database with', () => {
  test.for([
    ['a fleet', startOperator, /holds fleet [0-9a-f-]{36}/],
    [
      'half of the migrations',
      () => migrate(database.url, signal, MIGRATIONS.slice(0, 2)),
      /public.fleet, /,
    ],
    [`another program's table`, () => db.run(sql`CREATE TABLE orders (id UUID)`), /public.orders/],
    [
      'a view that has the name of one of our tables',
      () => db.run(sql`CREATE VIEW disks AS SELECT 1 AS a`),
      /public.disks/,
    ],
    [
      'a table in another schema',
      () => db.run(sql`CREATE SCHEMA app`).then(() => db.run(sql`CREATE TABLE app.t (id UUID)`)),
      /app\.t/,
    ],
  ] as const)('%s', async ([, fill, reason]) => {
    await fill();
    expect(await check()).toMatchObject({
      verdict: 'refused',
      reason: expect.stringMatching(reason),
    });
    expect([...proxy.sent].filter((text) => !/^\s*SELECT/.test(text))).toEqual([]);
  });
});

describe('when it is not alone', () => {
  /** Makes the check see an empty database, as if the other had come just after it looked. */
  const lookTooEarly = () => proxy.rewrite(`IN ('r', 'p', 'f', 'm', 'v')`, `IN ('')`);

  test.for([
    ['an operator', startOperator],
    ['another check', () => borrowDatabase(db, randomUUID())],
  ] as const)('it gives way to %s that began a moment before', async ([, begin]) => {
    await begin();
    const state = () =>
      Promise.all([listRelations(db), db.rows(z.unknown(), sql`SELECT * FROM schema_state`)]);
    const before = await state();
    lookTooEarly();
    expect(await check()).toMatchObject({
      verdict: 'refused',
      reason: expect.stringContaining('just begun'),
    });
    expect(await state()).toEqual(before);
  });

  test.for(['Reserve the database', 'Record sleds'])(
    'an operator that starts after "%s" waits, and then has the database to itself',
    async (after) => {
      let isHeld = false;
      const checking = check({
        onStep({ step }) {
          if (!step.startsWith(after)) return;
          proxy.hang();
          isHeld = true;
        },
      });
      await eventually(() => expect(isHeld).toBe(true), 120_000);
      const refusal = await startOperator().catch((error: unknown) => error);
      proxy.restore();
      expect(refusal).toBeInstanceOf(DatabaseBeingChecked);
      expect(await checking).toMatchObject({ verdict: 'passed' });

      await startOperator();
      expect((await readFleet(db))?.id).toMatch(/[1-9a-f]/);
    },
  );

  test('a drop that got no reply is not sent again, to what an operator has made since', async () => {
    const checker = new Database({ url: proxy.url, timeoutMs: 120_000 });
    onTestFinished(() => checker.close());
    await listRelations(checker);
    proxy.hang();
    const dropping = dropAllTables(checker).catch((error: unknown) => error);
    await startOperator();
    proxy.cut();
    proxy.restore();
    expect(await dropping).toBeInstanceOf(DatabaseUnavailable);
    expect(await readFleet(db)).toMatchObject({ claimed: true });
  });

  test('it drops nothing if a backup was restored over its tables', async () => {
    const stop = new AbortController();
    let restoring: Promise<void> | undefined;
    const { leftTables } = await check({
      signal: stop.signal,
      onStep() {
        stop.abort();
        if (restoring) return;
        proxy.hang();
        restoring = db
          .run(sql`DROP TABLE schema_state`)
          .then(startOperator)
          .finally(proxy.restore);
      },
    });
    await restoring;
    expect(leftTables).toBe(true);
    expect(await readFleet(db)).toMatchObject({ claimed: true });
  });
});

test('--database cannot be combined with --repair', async () => {
  expect(await startDoctor('--repair').ended).toEqual({
    code: 1,
    out: expect.stringContaining('cannot be used with'),
  });
  expect(proxy.sent.size).toBe(0);
});

test.for([
  ['CockroachDB CCL v25.2.20 (x86_64-pc-linux-gnu)', 'CockroachDB 25.2.20', '25.4.9'],
  ['CockroachDB CCL v25.4.0 (x86_64-pc-linux-gnu)', 'CockroachDB 25.4.0', '25.4.9'],
  ['CockroachDB CCL v25.4.9 (x86_64-pc-linux-gnu)', 'CockroachDB 25.4.9', undefined],
  ['CockroachDB CCL v25.4.10 (x86_64-pc-linux-gnu)', 'CockroachDB 25.4.10', undefined],
  ['CockroachDB CCL v26.1.2 (x86_64-pc-linux-gnu)', 'CockroachDB 26.1.2', '26.1.3'],
  ['CockroachDB CCL v26.2.0-beta.1 (x86_64)', 'CockroachDB 26.2.0-beta.1', 'testing release'],
  ['CockroachDB CCL v26.2.0 (x86_64-pc-linux-gnu)', 'CockroachDB 26.2.0', undefined],
  ['PostgreSQL 14.9 on x86_64-pc-linux-gnu', 'PostgreSQL 14.9', 'Upgrade to 15'],
  ['PostgreSQL 15.1 (Debian 15.1-1) on x86_64', 'PostgreSQL 15.1', undefined],
  ['Another 1.0', 'Another 1.0', 'supports only'],
] as const)('the version %s', ([text, name, warning]) => {
  expect(identifyServer(text)).toEqual({
    name,
    warning: warning && expect.stringContaining(warning),
  });
});
