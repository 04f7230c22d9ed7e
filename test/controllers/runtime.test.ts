// The parts of the controllers' runtime that need no server. Time is faked, so nothing is timed.
import { afterEach, describe, expect, test, vi } from 'vitest';
import { SyncBarrier } from '../../src/controllers/runtime/barrier.js';
import { combine, DONE, REREAD, wait } from '../../src/controllers/runtime/result.js';
import { Waitlist } from '../../src/controllers/runtime/waitlist.js';

afterEach(() => void vi.useRealTimers());

describe('the result of two steps', () => {
  const error = new Error('no answer');
  const first = wait<object>({ afterMs: 500, on: ['a'], blockers: { addresses: 1 }, error });

  test.each([
    [DONE, DONE, DONE],
    [DONE, first, first],
    [first, DONE, first],
    [first, REREAD, REREAD],
    [REREAD, first, REREAD],
  ])('%j, then %j', (a, b, expected) => expect(combine(a, b)).toBe(expected));

  test('ends when either wait would, and has the blockers of both', () => {
    const second = wait<object>({ afterMs: 100, on: ['b'], blockers: { start: 2 } });
    expect(combine(first, second)).toEqual(
      wait({ afterMs: 100, on: ['a', 'b'], blockers: { addresses: 1, start: 2 }, error }),
    );
    expect(combine(first, wait())).toEqual(first);
  });
});

describe('a waiting object', () => {
  function setUp() {
    const queued: string[] = [];
    return { queued, waitlist: new Waitlist(), enqueue: () => void queued.push('vm') };
  }

  test('is queued once, and only by one of its own keys', () => {
    const { queued, waitlist, enqueue } = setUp();
    waitlist.wake('subnet');
    waitlist.leave('vm')(['subnet'], enqueue);
    waitlist.wake('capacity');
    expect(queued).toEqual([]);
    waitlist.wake('subnet');
    waitlist.wake('subnet');
    expect(queued).toEqual(['vm']);
  });

  test('stops waiting when its next reconcile begins', () => {
    const { queued, waitlist, enqueue } = setUp();
    waitlist.leave('vm')(['capacity'], enqueue);
    waitlist.leave('vm');
    waitlist.wakeAll();
    expect(queued).toEqual([]);
  });

  test.each([
    ['its key', (waitlist: Waitlist) => waitlist.wake('capacity')],
    ['every key', (waitlist: Waitlist) => waitlist.wakeAll()],
  ])('does not miss a wake-up of %s during its reconcile', (_, wake) => {
    const { queued, waitlist, enqueue } = setUp();
    const waitOn = waitlist.leave('vm');
    wake(waitlist);
    waitOn(['capacity'], enqueue);
    expect(queued).toEqual(['vm']);
  });
});

describe('an edit that is never stored', () => {
  /** `each` is called once a second. */
  async function secondsWaited(each: (barrier: SyncBarrier, second: number) => void) {
    vi.useFakeTimers();
    const barrier = new SyncBarrier();
    barrier.add('broken');
    const state = { isOpen: false };
    void barrier.wait().then(() => (state.isOpen = true));
    let seconds = 0;
    for (; !state.isOpen; seconds++) {
      each(barrier, seconds);
      await vi.advanceTimersByTimeAsync(1000);
    }
    return seconds;
  }

  test('holds allocation up briefly, however many later edits are stored', async () => {
    const seconds = await secondsWaited((barrier) => {
      barrier.add('later');
      barrier.claim('later')();
    });
    expect(seconds).toBeLessThanOrEqual(4);
  });

  test('and for longer, but not for good, while those that came with it are', async () => {
    const seconds = await secondsWaited((barrier, second) => {
      for (let n = 0; second === 0 && n < 100; n++) barrier.add(`sled-${n}`);
      barrier.claim(`sled-${second}`)();
    });
    expect(seconds).toBe(30);
  });
});

test('a request that names objects waits for their edits alone', async () => {
  vi.useFakeTimers();
  const barrier = new SyncBarrier();
  barrier.add('ours');
  barrier.add('theirs');
  const opened = vi.fn();
  void barrier.waitFor(['ours']).then(opened);
  await vi.advanceTimersByTimeAsync(1);
  expect(opened).not.toHaveBeenCalled();

  barrier.claim('ours')();
  await vi.advanceTimersByTimeAsync(1);
  expect(opened).toHaveBeenCalled();
});
