import { createHash, randomUUID } from 'node:crypto';
import { afterEach, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { Database } from '../../src/store/db/database.js';
import { claimFleet, createFleet, readFleet } from '../../src/store/db/fleet.js';
import { migrate } from '../../src/store/db/migrate.js';
import { MIGRATIONS } from '../../src/store/db/migrations.js';
import { sql, type Statement } from '../../src/store/db/sql.js';
import { UserError } from '../../src/util/errors.js';
import { startDatabaseProxy } from '../support/database-proxy.js';
import { createTestDatabase, type TestDatabase } from '../support/database.js';
import { eventually } from '../support/wait.js';

describe('released steps', () => {
  // Databases out there have run these, and will not run them again. To change the schema, append a
  // step. At a release, raise the count to take in the new ones.
  const RELEASED = {
    count: 27,
    sha256: '8f29f181c30ef91b722c9cfa25f691c938222a863663467fc76df4b90221653b',
  };

  function checksum(steps: readonly Statement[]) {
    const texts = steps.slice(0, RELEASED.count).map(({ text }) => text.replace(/\s+/g, ' '));
    return createHash('sha256').update(texts.join(';')).digest('hex');
  }

  test('are as they were released', () => {
    expect(checksum(MIGRATIONS)).toBe(RELEASED.sha256);
  });

  test('may be followed by new ones, but not edited, moved or removed', () => {
    const step = sql`CREATE TABLE IF NOT EXISTS other (id UUID PRIMARY KEY)`;
    const pinned = checksum(MIGRATIONS);
    expect(checksum([...MIGRATIONS, step])).toBe(pinned);
    expect(checksum(MIGRATIONS.with(3, step))).not.toBe(pinned);
    expect(checksum(MIGRATIONS.toReversed())).not.toBe(pinned);
    expect(checksum(MIGRATIONS.slice(1))).not.toBe(pinned);
  });
});

describe('on an empty database', () => {
  const never = new AbortController().signal;
  let database: TestDatabase;
  let db: Database;

  beforeEach(async () => {
    database = await createTestDatabase();
    db = new Database({ url: database.url, timeoutMs: 120_000 });
  });
  afterEach(() => db.close().then(database.drop));

  const run = (steps = MIGRATIONS) => migrate(database.url, never, steps);
  const state = () =>
    db.rows(z.unknown(), sql`SELECT steps_done AS done, lease_holder AS holder FROM schema_state`);
  const finished = (done = MIGRATIONS.length) => [{ done, holder: null }];
  const holdLease = (holder: string, lasting: string) =>
    db.run(sql`
      UPDATE schema_state
      SET lease_holder = ${holder}::UUID, lease_expires = now() + ${lasting}::INTERVAL`);

  /** Unlike real steps, these show how often they ran, and in which order. */
  const tally = [
    sql`CREATE TABLE IF NOT EXISTS runs (step INT4, after INT8)`,
    ...[1, 2, 3].map((step) => sql`INSERT INTO runs SELECT ${step}::INT4, count(*) FROM runs`),
  ];
  const runs = async () =>
    (await db.rows(z.object({ step: z.number() }), sql`SELECT step FROM runs ORDER BY after`)).map(
      ({ step }) => step,
    );

  test('several replicas migrate at once', async () => {
    await Promise.all(Array.from({ length: 5 }, () => run()));
    expect(await state()).toEqual(finished());
  });

  test('of several replicas, one runs each step, in order', async () => {
    await Promise.all(Array.from({ length: 5 }, () => run(tally)));
    expect(await runs()).toEqual([1, 2, 3]);
  });

  test('an upgrade runs only the new steps', async () => {
    await run(tally.slice(0, 2));
    await run(tally);
    expect(await runs()).toEqual([1, 2, 3]);
  });

  test('a migrator that died holding the lease is waited for, until the lease expires', async () => {
    await run(tally.slice(0, 1));
    const dead = randomUUID();
    await holdLease(dead, '1 hour');
    const proxy = await startDatabaseProxy(database.url);
    onTestFinished(proxy.stop);

    // Each try for the lease is one transaction, so these faults count the tries.
    const successor = migrate(proxy.url, never, tally);
    for (const tries of [1, 2, 3]) {
      proxy.failNext(1, { code: '40001', at: 'commit' });
      await eventually(() => expect(proxy.injected['40001']).toBe(tries));
    }
    expect(await state()).toEqual([{ done: 1, holder: dead }]);

    await holdLease(dead, '-1 second');
    await successor;
    expect(await runs()).toEqual([1, 2, 3]);
  });

  test('a migrator that waits for the lease can be stopped', async () => {
    await run(tally.slice(0, 1));
    await holdLease(randomUUID(), '1 hour');
    const stopping = new AbortController();
    const waiting = migrate(database.url, stopping.signal, tally);
    stopping.abort(new Error('shutting down'));
    await expect(waiting).rejects.toThrow('shutting down');
  });

  test('every step survives a migrator that died between running it and recording it', async () => {
    await run(MIGRATIONS.slice(0, 1));
    await db.run(sql`UPDATE schema_state SET steps_done = 0`);
    for (const [index, step] of MIGRATIONS.entries()) {
      await holdLease(randomUUID(), '-1 second');
      await db.run(step);
      await run(MIGRATIONS.slice(0, index + 1));
      expect(await state()).toEqual(finished(index + 1));
    }
  });

  test('a step that fails is not recorded, and is the next to run', async () => {
    await expect(run(tally.with(2, sql`SELECT 1 / 0`))).rejects.toThrow('division by zero');
    await holdLease(randomUUID(), '-1 second');
    await run(tally);
    expect(await runs()).toEqual([1, 2, 3]);
  });

  test('a lease is taken although the reply to its commit is lost', async () => {
    await run(tally.slice(0, 1));
    const proxy = await startDatabaseProxy(database.url);
    onTestFinished(proxy.stop);
    proxy.loseCommitReply(2);
    await migrate(proxy.url, never, tally);
    expect(proxy.injected.lostCommitReply).toBe(2);
    expect(await runs()).toEqual([1, 2, 3]);
  });

  test('a schema of a newer release is refused, and left as it is', async () => {
    await run(tally);
    const older = run(tally.slice(0, 2));
    await expect(older).rejects.toThrow(UserError);
    await expect(older).rejects.toThrow('at step 4, and this release knows only 2');
    expect(await state()).toEqual(finished(4));
  });

  test('the first fleet id stays, however many replicas bring one', async () => {
    expect(await readFleet(db)).toBeUndefined();
    await run();
    await createFleet(db);
    const created = await readFleet(db);
    await createFleet(db);
    await claimFleet(db);
    expect(created?.claimed).toBe(false);
    expect(await readFleet(db)).toEqual({ id: created!.id, claimed: true });
  });
});
