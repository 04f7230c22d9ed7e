// The scheduling queue on a real database. The tests take the place of the instances' reconciles.
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import type { Instance } from '../../src/api/instance/instance.js';
import {
  type PlacementRequest,
  SchedulingQueue,
  type SchedulingQueueOptions,
} from '../../src/controllers/scheduler/scheduler.js';
import { choose } from '../../src/placement/choose.js';
import { quotaOf } from '../../src/placement/quota.js';
import { instanceObject, useStores } from '../support/store.js';

const { ours } = useStores();
const reserved = { kind: 'reserved' };
const noRoom = { reason: 'NoSledFits' };

let arrivals = 0;
/** Each is younger than those before it. */
async function add(...args: Parameters<typeof instanceObject>) {
  const instance = instanceObject(...args);
  await ours.store.instances.recordIntent({ instance, aliveAt: 1n, arrival: `${++arrivals}` });
  return instance;
}

function newQueue(options: Partial<SchedulingQueueOptions> = {}) {
  const counts = { searches: 0, reviews: 0 };
  const queue = new SchedulingQueue({
    store: ours.store.vmms,
    strategy: 'spread',
    ...options,
    requestReview: () => counts.reviews++,
    onSearches: (searches) => (counts.searches += searches),
  });
  const names = new Map<string, string>();
  const woken: string[] = [];
  queue.woken.subscribe((uid) => woken.push(names.get(uid)!));
  return {
    queue,
    counts,
    reconcile: async (instance: Instance, rest: Partial<PlacementRequest> = {}) => {
      const { uid, name } = instance.metadata;
      names.set(uid, name);
      const placement = await queue.schedule({ ...(await ours.request(instance)), ...rest });
      queue.reconciled(uid, false);
      return placement;
    },
    /** Who has been woken, by this review or since the last. */
    review: async () => {
      await queue.review();
      return woken.splice(0);
    },
  };
}

/** A sled that one instance fills. */
async function fullSled(cpus = 1) {
  await ours.addSled('a', { cpus });
  const holder = await add('holder', { cpus });
  await ours.place(holder);
  return holder;
}

describe('freed room', () => {
  test('goes to one that lost its VMM, then by priority, then by age, whoever asked first', async () => {
    let holder = await fullSled();
    const [old, young, urgent, failed] = [
      await add('old', {}, 'blue'),
      await add('young'),
      await add('urgent', { priority: 5 }, 'blue'),
      await add('failed'),
    ];
    const { reconcile, review } = newQueue();
    const ask = (one: Instance) =>
      reconcile(one, one === failed ? { restartTime: new Date() } : {});
    for (const one of [young, old, urgent, failed]) expect(await ask(one)).toMatchObject(noRoom);

    for (const next of [failed, urgent, old, young]) {
      await ours.release(holder);
      expect(await review()).toEqual([next.metadata.name]);
      expect(await ask(next)).toEqual(reserved);
      holder = next;
    }
  });

  test('goes by the time of creation before the order in which objects were first seen', async () => {
    const holder = await fullSled();
    const [young, old] = [await add('young'), await add('old')];
    const { reconcile, review } = newQueue({
      createdAt: (uid) =>
        uid === old.metadata.uid ? '2026-01-01T00:00:00Z' : '2026-01-01T00:00:01Z',
    });
    await Promise.all([reconcile(young), reconcile(old)]);
    await ours.release(holder);
    expect(await review()).toEqual(['old']);
  });

  test('is not taken by a newcomer, even before the queue has been told of it', async () => {
    const holder = await fullSled();
    const waiter = await add('waiter');
    const { reconcile, review } = newQueue();
    await reconcile(waiter);
    await ours.release(holder);

    expect(await reconcile(await add('first', {}, 'blue'))).toMatchObject(noRoom);
    expect(await reconcile(await add('second'))).toMatchObject(noRoom);
    expect(await review()).toEqual(['waiter']);
    expect(await reconcile(waiter)).toEqual(reserved);
  });

  test('passes over a waiter that it does not fit', async () => {
    const holder = await fullSled(2);
    const { reconcile, review } = newQueue();
    await reconcile(await add('huge', { cpus: 3, priority: 1000 }));
    for (const name of ['a', 'b', 'c']) await reconcile(await add(name));
    await ours.release(holder);
    expect(await review()).toEqual(['a', 'b']);
  });

  test.each([false, true])(
    'goes to the next once a woken waiter has not asked for it (its reconcile failed: %s)',
    async (hasFailed) => {
      const holder = await fullSled();
      const first = await add('first');
      const { queue, counts, reconcile, review } = newQueue();
      await reconcile(first);
      await reconcile(await add('second'));
      await ours.release(holder);
      expect(await review()).toEqual(['first']);

      queue.reconciled(first.metadata.uid, hasFailed);
      expect(counts.reviews).toBe(1);
      expect(await review()).toEqual(['second']);
      expect((await ours.record(first)).vmm).toBeUndefined();
    },
  );

  test('still goes to a waiter whose reconcile failed while there was none', async () => {
    const holder = await fullSled();
    const first = await add('first');
    const { queue, reconcile, review } = newQueue();
    await reconcile(first);
    await reconcile(await add('second'));
    queue.reconciled(first.metadata.uid, true);
    await ours.release(holder);
    expect(await review()).toEqual(['first']);
  });

  test('wakes a member whose domain was left, although its own sled gained nothing', async () => {
    await ours.addSled('a', { cpus: 1, labels: { zone: 'east' } });
    await ours.addSled('b', { cpus: 2, labels: { zone: 'east' } });
    await ours.addGroup('apart', { type: 'AntiAffinity', policy: 'Fail', topologyKey: 'zone' });
    const member = await add('member', { affinityGroups: ['apart'] });
    await ours.place(member);
    const { reconcile, review } = newQueue();
    await reconcile(await add('waiter', { cpus: 2, affinityGroups: ['apart'] }));
    await ours.release(member);
    expect(await review()).toEqual(['waiter']);
  });

  test('includes pool space', async () => {
    await ours.addSled('a', { pools: [{ name: 'nvme', sizeMiB: 1024 }] });
    const spec = { disks: [{ name: 'root', size: '1Gi' }] };
    const holder = await add('holder', spec);
    await ours.place(holder);
    await ours.release(holder);
    const { reconcile, review } = newQueue();
    expect(await reconcile(await add('waiter', spec))).toMatchObject(noRoom);
    await ours.remove(holder);
    expect(await review()).toEqual(['waiter']);
  });
});

describe('under a quota', () => {
  const limit = (cpus: number) => [quotaOf('limit', { cpus })];

  test('a raise counts for the older waiter, although the younger asks again first', async () => {
    await ours.addSled('a');
    let quotas = limit(0);
    const { reconcile, review } = newQueue({ quotasOf: () => quotas });
    const [old, young] = [await add('old'), await add('young')];
    await Promise.all([reconcile(old), reconcile(young)]);
    quotas = limit(1);
    expect(await reconcile(young)).toMatchObject({ reason: 'QuotaExceeded' });
    expect(await review()).toEqual(['old']);
  });

  test('a priority above maxPriority gains a restart nothing', async () => {
    const holder = await fullSled();
    const [modest, eager] = [
      await add('modest', { priority: 20 }, 'blue'),
      await add('eager', { priority: 1000 }),
    ];
    const quotas = [quotaOf('limit', { maxPriority: 10 })];
    const { reconcile, review } = newQueue({
      quotasOf: (namespace) => (namespace === 'default' ? quotas : []),
    });
    const { request } = await ours.request(eager);
    expect(await reconcile(eager, { request: { ...request, charged: request } })).toMatchObject(
      noRoom,
    );
    expect(await reconcile(modest)).toMatchObject(noRoom);
    await ours.release(holder);
    expect(await review()).toEqual(['modest']);
  });

  test('a waiter for which room came while the quota was full is told so, and woken later', async () => {
    await ours.addSled('a', { cpus: 2 });
    await ours.addSled('b', { cpus: 1 });
    const holder = await add('holder', { cpus: 2 }, 'blue');
    await ours.place(holder);
    const quotas = limit(2);
    const { reconcile, review } = newQueue({ quotasOf: () => quotas });
    const [large, small] = [await add('large', { cpus: 2 }), await add('small')];
    expect(await reconcile(large)).toMatchObject(noRoom);
    expect(await reconcile(small)).toEqual(reserved);

    await ours.release(holder);
    expect(await review()).toEqual(['large']);
    expect(await reconcile(large)).toMatchObject({ reason: 'QuotaExceeded' });
    await ours.release(small);
    expect(await review()).toEqual(['large']);
  });
});

test('a waiter is woken when its group appears, and the others are not', async () => {
  await fullSled();
  const { reconcile, review } = newQueue();
  await reconcile(await add('member', { affinityGroups: ['web'] }));
  await reconcile(await add('namesake', { affinityGroups: ['web'] }, 'blue'));
  await reconcile(await add('other'));
  await ours.addGroup('web', { type: 'AntiAffinity', policy: 'Fail' });
  expect(await review()).toEqual(['member']);
});

test('alike requests cost one search, and waiters none until something is freed', async () => {
  const holder = await fullSled();
  const alike = await ours.addInstances(200, { cpus: 2 });
  const { counts, reconcile, review } = newQueue();
  await Promise.all(alike.map((one) => reconcile(one)));
  expect(counts.searches).toBe(1);

  for (const cpus of [3, 4, 5]) await reconcile(await add(`large-${cpus}`, { cpus }));
  expect(await review()).toEqual([]);
  expect(counts.searches).toBe(4);

  await ours.release(holder);
  expect(await review()).toEqual([]);
  expect(counts.searches).toBe(8);
});

test("after a refusal a namespace's calls share a pass, though they come one by one", async () => {
  await fullSled();
  const [first, ...later] = await ours.addInstances(6, { cpus: 2 });
  const requests = await Promise.all(later.map((one) => ours.request(one)));
  const snapshot = vi.fn(ours.store.vmms.snapshot);
  const { queue, reconcile } = newQueue({ store: { ...ours.store.vmms, snapshot } });
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  await reconcile(first!);

  const calls = [];
  for (const request of requests) {
    calls.push(queue.schedule(request));
    await ours.store.instances.read(request.record.id);
  }
  await vi.advanceTimersByTimeAsync(1000);
  expect(await Promise.all(calls)).toMatchObject(later.map(() => noRoom));
  expect(snapshot).toHaveBeenCalledTimes(2);
});

test('whatever happens, the first waiter that fits is served, and none that fits is left asleep', async () => {
  const anyStep = fc.oneof(
    {
      weight: 4,
      arbitrary: fc.record({
        cpus: fc.integer({ min: 1, max: 3 }),
        affinityGroups: fc.subarray(['team']),
        disks: fc.subarray([{ name: 'root', size: '1Gi' }]),
      }),
    },
    { weight: 3, arbitrary: fc.record({ remove: fc.nat() }) },
    {
      weight: 1,
      arbitrary: fc.record({
        type: fc.constantFrom('Affinity', 'AntiAffinity'),
        policy: fc.constantFrom('Fail', 'Allow'),
      }),
    },
    {
      weight: 1,
      arbitrary: fc.record({ sled: fc.constantFrom('a', 'b'), cordoned: fc.boolean() }),
    },
  );
  const fits = async (instance: Instance) => {
    const { request } = await ours.request(instance);
    return choose(await ours.store.vmms.snapshot([request]), request, 'spread').kind === 'chosen';
  };

  const property = fc.asyncProperty(
    fc.array(anyStep, { minLength: 25, maxLength: 25 }),
    async (steps) => {
      await ours.clear();
      for (const name of ['a', 'b'])
        await ours.addSled(name, { cpus: 3, pools: [{ name: 'nvme', sizeMiB: 1024 }] });
      const { reconcile, review } = newQueue();
      const placed: Instance[] = [];
      const waiting = new Map<string, Instance>();
      const ask = async (instance: Instance) => {
        if ((await reconcile(instance)).kind !== 'reserved')
          return void waiting.set(instance.metadata.name, instance);
        waiting.delete(instance.metadata.name);
        placed.push(instance);
      };
      const fitting = async () => {
        const verdicts = await Promise.all([...waiting.values()].map(fits));
        return [...waiting.keys()].filter((_, n) => verdicts[n]);
      };

      for (const [n, step] of steps.entries()) {
        if ('cpus' in step) await ask(await add(`vm-${n}`, step));
        else if ('type' in step) await ours.addGroup('team', step);
        else if ('sled' in step)
          await ours.editSled(step.sled, { cordoned: step.cordoned || undefined });
        else
          for (const gone of placed.splice(step.remove % placed.length, 1)) {
            await ours.release(gone);
            await ours.remove(gone);
          }

        const [first = ''] = await fitting();
        for (let woken = await review(); woken.length > 0; woken = await review())
          for (const name of woken.toReversed()) await ask(waiting.get(name)!);
        expect([...waiting.keys()]).not.toContain(first);
        expect(await fitting()).toEqual([]);
      }
    },
  );
  await fc.assert(property, { numRuns: 8, endOnFailure: true });
}, 120_000);
