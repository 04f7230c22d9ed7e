import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { z } from 'zod';
import { Database, type DatabaseOptions } from '../../src/store/db/database.js';
import { DatabaseUnavailable, failsAll } from '../../src/store/db/errors.js';
import { type Session, sql } from '../../src/store/db/sql.js';
import { batched } from '../../src/util/batch.js';
import { UserError } from '../../src/util/errors.js';
import { sleep } from '../../src/util/time.js';
import { type DatabaseProxy, startDatabaseProxy } from '../support/database-proxy.js';
import { createTestDatabase, type TestDatabase } from '../support/database.js';
import { eventually } from '../support/wait.js';

let database: TestDatabase;
let proxy: DatabaseProxy;
/** One goes through the proxy, and the other straight to the database. */
let db: Database;
let direct: Database;
let retries: string[];
const opened: Database[] = [];

function open(options: Partial<DatabaseOptions> = {}) {
  const onRetry = (code: string) => retries.push(code);
  const one = new Database({ url: proxy.url, timeoutMs: 120_000, onRetry, ...options });
  opened.push(one);
  return one;
}

beforeAll(async () => {
  database = await createTestDatabase();
});
afterAll(() => database.drop());
beforeEach(async () => {
  retries = [];
  proxy = await startDatabaseProxy(database.url);
  [db, direct] = [open(), open({ url: database.url })];
  await direct.run(sql`CREATE TABLE IF NOT EXISTS counts (name TEXT PRIMARY KEY, n INT4 NOT NULL)`);
  await direct.run(sql`DELETE FROM counts`);
  await direct.run(sql`INSERT INTO counts VALUES ('a', 0), ('b', 0)`);
});
afterEach(async () => {
  await proxy.stop();
  await Promise.all(opened.splice(0).map((one) => one.close()));
});

async function total(session: Session) {
  const rows = await session.rows(z.object({ n: z.number() }), sql`SELECT n FROM counts`);
  return rows.reduce((sum, { n }) => sum + n, 0);
}

const add = (tx: Session, name = 'a') =>
  tx.run(sql`UPDATE counts SET n = n + 1 WHERE name = ${name}::TEXT`);

/** Reads before it writes, as the store's transactions do. */
async function addOnce(tx: Session, name = 'a') {
  if ((await total(tx)) === 0) await add(tx, name);
}

describe('retries', () => {
  test.for([
    { code: '40001', at: 'statement' },
    { code: '40001', at: 'commit' },
    { code: '40P01', at: 'statement' },
    { code: '40003', at: 'statement' },
  ] as const)('$code at a $at reruns the transaction, which counts once', async (fault) => {
    proxy.failNext(2, fault);
    await db.transaction(add);
    expect(proxy.injected[fault.code]).toBe(2);
    expect(retries).toHaveLength(2);
    expect(await total(direct)).toBe(1);
  });

  test('a conflict in mid-transaction undoes the statements before it', async () => {
    await db.transaction(async (tx) => {
      await add(tx);
      if (retries.length === 0) proxy.failNext(1, { code: '40001', at: 'statement' });
      await add(tx, 'b');
    });
    expect(retries).toEqual(['40001']);
    expect(await total(direct)).toBe(2);
  });

  test.for([
    ['40003', () => proxy.failNext(1, { code: '40003', at: 'commit' })],
    ['a lost reply', () => proxy.loseCommitReply(1)],
  ] as const)('after %s at COMMIT, the rerun finds what was committed', async ([, inject]) => {
    inject();
    const seen: number[] = [];
    await db.transaction(async (tx) => {
      seen.push(await total(tx));
      await addOnce(tx);
    });
    expect(seen).toEqual([0, 1]);
    expect(await total(direct)).toBe(1);
  });

  test('the proxy refuses a ROLLBACK outside a transaction, as CockroachDB can', async () => {
    await expect(db.run(sql`ROLLBACK`)).rejects.toMatchObject({ code: '25P01' });
    expect(await total(db)).toBe(0);
  });

  test('a read outside a transaction is retried too', async () => {
    proxy.failNext(1, { code: '40001', at: 'read' });
    expect(await total(db)).toBe(0);
    expect(retries).toEqual(['40001']);
  });

  test('a commit that never gets an answer ends as an outage', async () => {
    proxy.loseCommitReply(100);
    await expect(db.transaction(addOnce)).rejects.toThrow(DatabaseUnavailable);
    expect(proxy.injected.lostCommitReply).toBe(3);
  });

  test('endless contention ends in its error', async () => {
    proxy.failNext(100, { code: '40001', at: 'commit' });
    await expect(db.transaction(add)).rejects.toMatchObject({ code: '40001' });
    expect(await total(direct)).toBe(0);
  });

  test('any other error rolls back, is not retried, and leaves the connection usable', async () => {
    const failing = db.transaction((tx) => add(tx).then(() => Promise.reject(new Error('a bug'))));
    await expect(failing).rejects.toThrow('a bug');
    await expect(db.transaction((tx) => tx.run(sql`SELECT 1 / 0`))).rejects.toThrow('by zero');
    await db.transaction(add);
    expect(retries).toEqual([]);
    expect(await total(direct)).toBe(1);
  });

  test('two transactions cannot both act on what neither has written yet', async () => {
    let rival: Promise<void> | undefined;
    await db.transaction(async (tx) => {
      const isFirst = (await total(tx)) === 0;
      await (rival ??= direct.transaction((other) => addOnce(other, 'b')));
      if (isFirst) await add(tx);
    });
    expect(await total(direct)).toBe(1);
  });
});

describe('statements that are sent together', () => {
  const FAILING = sql`SELECT 1 / 0`;

  test('run in the order sent', async () => {
    const totals = await direct.transaction((tx) =>
      Promise.all([total(tx), add(tx), total(tx), add(tx, 'b'), total(tx)]),
    );
    expect(totals).toEqual([0, 1, 1, 1, 2]);
  });

  test('all fail with the error of the first, which alone says whether to try again', async () => {
    const failing = direct.transaction((tx) =>
      Promise.all([tx.run(FAILING).catch(() => undefined), add(tx)]),
    );
    await expect(failing).rejects.toThrow('by zero');
  });

  test('count once after a conflict in the first of them', async () => {
    proxy.failNext(2, { code: '40001', at: 'statement' });
    await db.transaction((tx) => Promise.all([add(tx), add(tx, 'b')]));
    expect(retries).toEqual(['40001', '40001']);
    expect(await total(direct)).toBe(2);
  });

  test('are not taken for committed if the work ignores a failure', async () => {
    const failing = direct.transaction((tx) => Promise.allSettled([add(tx), tx.run(FAILING)]));
    await expect(failing).rejects.toThrow('by zero');
    expect(await total(direct)).toBe(0);
  });

  test.for([
    ['committed', () => Promise.resolve(0)],
    ['failed by a statement', (tx: Session) => tx.run(FAILING)],
    ['failed by itself', () => Promise.reject(new Error('a bug'))],
  ] as const)('leave no straggler to write once the work has %s', async ([, work]) => {
    let kept: Session | undefined;
    await direct.transaction((tx) => work((kept = tx))).catch(() => undefined);
    await expect(add(kept!)).rejects.toThrow('after the end of its transaction');
    expect(await total(direct)).toBe(0);
  });

  test('count once if the connection breaks before any is answered', async () => {
    await db.transaction(async (tx) => {
      const isFirstTry = retries.length === 0;
      if (isFirstTry) proxy.hang();
      const both = Promise.all([add(tx), add(tx, 'b')]);
      if (isFirstTry) proxy.cut();
      proxy.restore();
      await both;
    });
    expect(retries).toHaveLength(1);
    expect(await total(direct)).toBe(2);
  });

  test('end by their deadline behind one that waits for a lock, and write nothing', async () => {
    const hasty = open({ url: database.url, timeoutMs: 500 });
    await eventually(() => total(hasty));
    await direct.transaction(async (holder) => {
      await add(holder, 'b');
      const blocked = hasty.transaction((tx) => Promise.all([add(tx), add(tx, 'b'), add(tx)]));
      await expect(blocked).rejects.toThrow(DatabaseUnavailable);
    });
    await direct.transaction(add);
    expect(await total(direct)).toBe(2);
  });
});

describe('a batch', () => {
  const addEight = () => {
    const addOne = batched(
      (names: string[]) => db.transaction((tx) => Promise.all(names.map((name) => add(tx, name)))),
      { failsAll },
    );
    return Promise.allSettled(Array.from({ length: 8 }, () => addOne('a')));
  };

  test.for([
    ['a lost quorum', 'XXUUU'],
    ['throttling for want of a licence key', 'XXC02'],
  ] as const)('fails as a whole, after one try, on %s', async ([, code]) => {
    proxy.failNext(100, { code, at: 'statement' });
    const outage = { status: 'rejected', reason: expect.any(DatabaseUnavailable) };
    expect(await addEight()).toEqual(Array(8).fill(outage));
    expect(proxy.injected[code]).toBe(1);
  });

  test(`that exceeds the server's memory budget is written in halves`, async () => {
    proxy.failNext(1, { code: '53200', at: 'statement' });
    await addEight();
    expect(proxy.injected['53200']).toBe(1);
    expect(await total(direct)).toBe(8);
  });

  test('that outlasts the idle timeout on a slow CPU is halved, and fails no transaction behind it', async () => {
    const errors: unknown[] = [];
    let behind: Promise<number> | undefined;
    const addOne = batched(
      (names: string[]) =>
        db.transaction(async (tx) => {
          await total(tx);
          behind ??= db.transaction(add);
          if (names.length > 1) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 6000);
          return Promise.all(names.map((name) => add(tx, name)));
        }),
      { failsAll: (error, size) => (errors.push(error), failsAll(error, size)) },
    );
    expect(await Promise.all([addOne('a'), addOne('b')])).toEqual([1, 1]);
    expect(await behind).toBe(1);
    expect(await total(direct)).toBe(3);
    expect(errors.map(String)).toEqual([expect.stringContaining('Give the process more CPU')]);
    expect(failsAll(errors[0], 1), 'with nothing left to halve').toBe(true);
  });

  test('whose connections are cut while it merely waits fails as a whole', async () => {
    const sizes: number[] = [];
    const addOne = batched(
      (names: string[]) =>
        db.transaction(async (tx) => {
          sizes.push(names.length);
          await total(tx);
          if (sizes.length === 3) await sleep(3000);
          proxy.cut();
          proxy.restore();
          return Promise.all(names.map((name) => add(tx, name)));
        }),
      { failsAll },
    );
    const outage = { status: 'rejected', reason: expect.any(DatabaseUnavailable) };
    expect(await Promise.allSettled([addOne('a'), addOne('b')])).toEqual([outage, outage]);
    expect(sizes).toEqual([2, 2, 2]);
  });
});

describe('outages', () => {
  test(`a user's text that an error quotes cannot pass for one`, async () => {
    const failing = direct.run(sql`SELECT ${'replica unavailable'}::UUID`);
    await expect(failing).rejects.toThrow('replica unavailable');
    await expect(failing).rejects.not.toThrow(DatabaseUnavailable);
  });

  test('a hung database fails statements and new connections by their deadline', async () => {
    const hasty = open({ timeoutMs: 500 });
    await eventually(() => total(hasty));
    proxy.hang();
    await expect(total(hasty)).rejects.toThrow(/unavailable: Query read timeout/);
    await expect(total(hasty)).rejects.toThrow(/unavailable: .*connection timeout/);
    proxy.restore();
    expect(await eventually(() => total(hasty))).toBe(0);
  });

  test('transactions queued behind a hung one share its deadline', async () => {
    const hasty = open({ timeoutMs: 500 });
    proxy.hang();
    const errors = await Promise.all(
      Array.from({ length: 5 }, () => hasty.transaction(add).catch((error: unknown) => error)),
    );
    expect(errors[0]).toBeInstanceOf(DatabaseUnavailable);
    expect(new Set(errors).size).toBe(1);
    proxy.restore();
    await eventually(() => hasty.transaction(addOnce));
    expect(await total(direct)).toBe(1);
  });

  test('after a cut, all works again unaided', async () => {
    await Promise.all([total(db), total(db), total(db)]);
    proxy.cut();
    await expect(db.transaction(add)).rejects.toThrow(DatabaseUnavailable);
    await expect(total(db)).rejects.toThrow(DatabaseUnavailable);
    proxy.restore();
    await db.transaction(add);
    expect(await total(db)).toBe(1);
  });

  test('a connection that breaks in mid-transaction is replaced, and the work counts once', async () => {
    await db.transaction(async (tx) => {
      await add(tx);
      if (retries.length > 0) return;
      proxy.cut();
      proxy.restore();
    });
    expect(retries).toHaveLength(1);
    expect(await total(direct)).toBe(1);
  });

  test('a process that is paused in mid-transaction loses its row locks, and starts over', async () => {
    let rival: Promise<number> | undefined;
    await db.transaction(async (tx) => {
      await add(tx);
      await (rival ??= direct.transaction(add));
    });
    expect(await total(direct)).toBe(2);
  });
});

describe('connecting', () => {
  test('each new connection is vetted before it is used', async () => {
    let isWelcome = true;
    const vetted = open({
      checkConnection: () =>
        isWelcome ? Promise.resolve() : Promise.reject(new Error('another database')),
    });
    await vetted.transaction(add);
    isWelcome = false;
    proxy.cut();
    proxy.restore();
    await expect(vetted.transaction(add)).rejects.toThrow('another database');
    await expect(vetted.transaction(add)).rejects.toThrow('another database');
    expect(await total(direct)).toBe(1);
  });

  test.for([
    ['mysql://me:secret@127.0.0.1/db', 'must look like postgresql://'],
    ['postgresql://me:secret@127.0.0.1:port/db', 'must look like postgresql://'],
    ['postgresql://me:secret#1@127.0.0.1/db', 'percent-encoded'],
    ['postgresql://me:secret@127.0.0.1/db?sslrootcert=missing.crt', 'missing.crt'],
  ] as const)('%s is refused at once, without showing its password', ([url, advice]) => {
    const opening = () => open({ url });
    expect(opening).toThrow(UserError);
    expect(opening).toThrow(advice);
    expect(opening).not.toThrow('secret');
  });
});

describe('turns', () => {
  test("a caller waits for one of another's many transactions", async () => {
    const order: string[] = [];
    const run = (caller: string) => db.transaction((tx) => (order.push(caller), total(tx)), caller);
    await Promise.all([...Array.from({ length: 20 }, () => run('tenant')), run('fence')]);
    expect(order.indexOf('fence')).toBeLessThanOrEqual(2);
  });

  test('others write while a transaction waits for a lock', async () => {
    let [taken, unlock] = [(): void => undefined, (): void => undefined];
    const locked = new Promise<void>((resolve) => (taken = resolve));
    const unlocked = new Promise<void>((resolve) => (unlock = resolve));
    // It may lose to the other writers and run again, so its write counts only once it has ended.
    const holder = direct.transaction(async (tx) => {
      await add(tx, 'a');
      taken();
      await unlocked;
    });
    await locked;
    let ended = 0;
    const blocked = Array.from({ length: 5 }, () =>
      db.transaction(add, 'tenant').then(() => ended++),
    );
    await db.transaction((tx) => add(tx, 'b'), 'fence');
    expect(ended).toBe(0);
    unlock();
    await Promise.all([holder, ...blocked]);
    expect(await total(direct)).toBe(7);
  });

  test('others write between the attempts of a contended transaction', async () => {
    const order: string[] = [];
    const contended = db.transaction((tx) => {
      if (order.push('contended') === 1) proxy.failNext(1, { code: '40001', at: 'statement' });
      return add(tx);
    });
    await Promise.all([contended, db.transaction((tx) => (order.push('other'), add(tx, 'b')))]);
    expect(order).toEqual(['contended', 'other', 'contended']);
  });
});
