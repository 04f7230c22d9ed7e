import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { type ReconcileResult, WorkQueue } from '../../src/kube/runtime/queue.js';
import { freshMetrics, recordingLog, start } from './support.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const advance = (ms = 1) => vi.advanceTimersByTimeAsync(ms);

/** A queue whose reconciles last until the test ends them. */
function manualQueue(
  concurrency: number,
  backpressure?: () => boolean,
  namespaceConcurrency?: number,
) {
  const started: string[] = [];
  const running = new Map<string, (outcome?: ReconcileResult | Error) => void>();
  const { metrics, scrape } = freshMetrics();
  const { log, lines } = recordingLog();
  const queue = new WorkQueue({
    name: 'test',
    concurrency,
    backpressure,
    namespaceConcurrency,
    namespaceOf: (key) => /^(.*)\//.exec(key)?.[1],
    metrics,
    log,
    reconcile: (key) =>
      new Promise((resolve, reject) => {
        started.push(key);
        running.set(key, (outcome) =>
          outcome instanceof Error ? reject(outcome) : resolve(outcome),
        );
      }),
  });
  const controller = new AbortController();
  const done = queue.run(controller.signal);
  const finish = async (key: string, outcome?: ReconcileResult | Error) => {
    running.get(key)!(outcome);
    await advance();
  };
  return { queue, started, finish, controller, done, scrape, lines };
}

test('runs a key once however often it was added, in order, within the concurrency', async () => {
  const { queue, started, finish } = manualQueue(2);
  for (const key of ['a', 'b', 'a', 'c', 'c']) queue.add(key);
  expect(started).toEqual([]);
  await advance();
  expect(started).toEqual(['a', 'b']);
  for (const key of ['a', 'b', 'c']) await finish(key);
  expect(started).toEqual(['a', 'b', 'c']);
});

test('a key added while it runs is run once more, afterwards', async () => {
  const { queue, started, finish } = manualQueue(4);
  queue.add('a');
  await advance();
  queue.add('a');
  queue.add('a');
  await advance();
  expect(started).toEqual(['a']);
  await finish('a');
  await finish('a');
  expect(started).toEqual(['a', 'a']);
});

test('addAfter keeps the earliest deadline', async () => {
  const { queue, started, finish } = manualQueue(1);
  for (const ms of [500, 100, 900]) queue.addAfter('a', ms);
  await advance(99);
  expect(started).toEqual([]);
  await advance(2);
  await finish('a');
  await advance(1000);
  expect(started).toEqual(['a']);
});

test('a reconcile can ask to run again, however far ahead', async () => {
  const { queue, started, finish } = manualQueue(1);
  queue.add('a');
  await advance();
  await finish('a', { requeueAfterMs: 100 });
  expect(started).toEqual(['a']);
  await advance(100);
  await finish('a', { requeueAfterMs: 2 ** 40 });
  await advance(60_000);
  expect(started).toEqual(['a', 'a']);
});

test('background work yields to normal work, and takes half the workers at most', async () => {
  const { queue, started, finish } = manualQueue(4);
  for (const key of ['x', 'y', 'z']) queue.addBackground(key);
  queue.add('a');
  await advance();
  expect(started).toEqual(['a', 'x', 'y']);
  await finish('x');
  expect(started).toEqual(['a', 'x', 'y', 'z']);
});

test('add promotes background work, and addBackground demotes nothing', async () => {
  const { queue, started, finish } = manualQueue(1);
  queue.addBackground('x');
  queue.addBackground('y');
  queue.add('y');
  queue.addBackground('y');
  await advance();
  await finish('y');
  await finish('x');
  expect(started).toEqual(['y', 'x']);
});

test('backpressure holds background work back until it ends, and never normal work', async () => {
  let isOn = true;
  const { queue, started } = manualQueue(4, () => isOn);
  queue.addBackground('x');
  queue.add('a');
  await advance(10_000);
  expect(started).toEqual(['a']);
  isOn = false;
  await advance(200);
  expect(started).toEqual(['a', 'x']);
});

test('backpressure that never ends delays background work by a minute', async () => {
  const { queue, started } = manualQueue(4, () => true);
  queue.addBackground('x');
  await advance(59_000);
  expect(started).toEqual([]);
  await advance(2000);
  expect(started).toEqual(['x']);
});

test('a failing key backs off up to 10 s, and starts afresh after a success', async () => {
  const { log, lines } = recordingLog();
  const times: number[] = [];
  const queue = new WorkQueue({
    name: 'test',
    concurrency: 1,
    log,
    reconcile() {
      if (times.push(performance.now()) !== 14) throw new Error('broken');
      return Promise.resolve({ requeueAfterMs: 0 });
    },
  });
  start(queue);
  queue.add('a');
  await advance(60_000);
  const pauseAfter = (run: number) => times[run]! - times[run - 1]!;
  expect(pauseAfter(1)).toBeLessThan(25);
  expect(pauseAfter(13)).toBeGreaterThanOrEqual(5000);
  expect(pauseAfter(13)).toBeLessThan(10_005);
  expect(pauseAfter(15)).toBeLessThan(25);
  expect(lines[0]).toMatchObject({ level: 'warn', key: 'a', error: 'broken' });
});

test('stopping waits for running work, starts no more and leaves no timer', async () => {
  const { queue, started, finish, controller, done } = manualQueue(1);
  let stopped = false;
  void done.then(() => (stopped = true));
  queue.add('a');
  queue.add('b');
  queue.addAfter('c', 1000);
  await advance();
  controller.abort();
  await advance();
  expect(stopped).toBe(false);
  await finish('a', { requeueAfterMs: 1000 });
  expect([stopped, started, vi.getTimerCount()]).toEqual([true, ['a'], 0]);
});

test("reports under controller-runtime's names", async () => {
  const { queue, finish, scrape } = manualQueue(1);
  for (const key of ['a', 'b', 'c', 'd']) queue.add(key);
  await advance();
  await finish('a');
  await finish('b', new Error('broken'));
  expect(await scrape()).toEqual(
    expect.arrayContaining([
      'controller_runtime_reconcile_total{controller="test",result="success"} 1',
      'controller_runtime_reconcile_errors_total{controller="test"} 1',
      'controller_runtime_reconcile_time_seconds_count{controller="test"} 2',
      'controller_runtime_active_workers{controller="test"} 1',
      'workqueue_adds_total{name="test",controller="test"} 4',
      'workqueue_retries_total{name="test",controller="test"} 1',
      'workqueue_depth{name="test",controller="test"} 1',
    ]),
  );
});

test.each(['add', 'addBackground'] as const)('namespaces take turns after %s', async (add) => {
  const { queue, started, finish } = manualQueue(1);
  for (const key of ['a/1', 'a/2', 'a/3', 'b/1', 'b/2', 'c/1']) queue[add](key);
  await advance();
  for (let n = 0; n < 5; n++) await finish(started.at(-1)!);
  expect(started).toEqual(['a/1', 'b/1', 'c/1', 'a/2', 'b/2', 'a/3']);
});

test('a namespace whose reconciles hang leaves workers for both lanes of the others', async () => {
  const { queue, started } = manualQueue(4, undefined, 2);
  for (const key of ['a/1', 'a/2', 'a/3', 'a/4', 'a/5']) queue.add(key);
  await advance();
  queue.add('b/1');
  queue.addBackground('c/1');
  await advance();
  expect(started).toEqual(['a/1', 'a/2', 'b/1', 'c/1']);
  expect(queue.isSaturated).toBe(true);
});
