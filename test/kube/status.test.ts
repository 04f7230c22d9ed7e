import { expect, test } from 'vitest';
import { WatchCache } from '../../src/kube/runtime/cache.js';
import {
  type StatusDraft,
  StatusWriter,
  type StatusWriterOptions,
} from '../../src/kube/runtime/status.js';
import { eventually } from '../support/wait.js';
import { useCluster, type Widget } from './cluster.js';
import type { Call } from './proxy.js';
import { gate, recordingLog, start } from './support.js';

type Status = Widget['status'];

const cluster = useCluster();
const isWrite = (call: Call) => call.url.pathname.endsWith('/status');
const writes = () => cluster.proxy.calls.filter(isWrite);
const stored = async () => (await cluster.get('a')).status;

function draft(phase: string, status: 'True' | 'False' = 'False'): StatusDraft<Status> {
  const ready = { type: 'Ready', status, reason: phase, message: '', observedGeneration: 1 };
  return { phase, conditions: [ready] };
}

async function setUp(options: Partial<StatusWriterOptions<Widget, Status>> = {}) {
  const { uid } = (await cluster.createWidget('a')).metadata;
  const { log, lines } = recordingLog();
  const cache = new WatchCache(cluster.widgets, log, { silenceMs: 4000 });
  start(cache);
  await eventually(() => expect(cluster.proxy.openWatches).toBe(1));
  const announced: unknown[] = [];
  cache.onChange((current) => announced.push(current));
  const written: unknown[] = [];
  const writer = new StatusWriter<Widget, Status>({
    resource: cluster.widgets,
    cache,
    log,
    concurrency: 2,
    onWritten: ({ status }, previous) => written.push([previous.phase, status.phase]),
    ...options,
  });
  const stop = start(writer);
  const settled = () => eventually(() => expect(writer.pending(uid)).toBeUndefined());
  const write = (status: StatusDraft<Status>) => {
    writer.set(uid, status);
    return settled();
  };
  const cached = (phase: string) =>
    eventually(() => expect(cache.byUid(uid)?.status.phase).toBe(phase));
  return { uid, cache, writer, write, settled, cached, stop, written, announced, lines };
}

/** Holds the next write at the proxy until the returned function is called. */
function holdNextWrite(): () => void {
  const { opened, open } = gate();
  cluster.proxy.inject(isWrite, (call) => opened.then(() => call.forward()), 1);
  return open;
}

test('replaces the whole status and nothing else, and the cache shows it', async () => {
  const { uid, cache, write, written, announced } = await setUp();
  await write({ ...draft('One'), note: 'passing' });
  await write(draft('Two'));
  expect(await stored()).not.toHaveProperty('note');
  expect(await cluster.get('a')).toMatchObject({ spec: { size: 1 }, metadata: { generation: 1 } });
  expect(cache.byUid(uid)).toEqual(await cluster.get('a'));
  expect(written).toEqual([
    [undefined, 'One'],
    ['One', 'Two'],
  ]);
  expect(announced).toEqual([]);
});

test('backpressure delays a draft that changes only a message, and no other', async () => {
  let asked = 0;
  let isOn = true;
  const { uid, writer, write, settled } = await setUp({ backpressure: () => (asked++, isOn) });
  const saying = (phase: string, message: string) => {
    const { conditions, ...rest } = draft(phase);
    return { ...rest, conditions: conditions.map((condition) => ({ ...condition, message })) };
  };
  await write(saying('One', '4 free'));
  writer.set(uid, saying('One', '3 free'));
  await eventually(() => expect(asked).toBeGreaterThan(2));
  expect((await stored()).conditions).toMatchObject([{ message: '4 free' }]);

  await write(saying('Two', '3 free'));
  writer.set(uid, saying('Two', '2 free'));
  isOn = false;
  await settled();
  expect((await stored()).conditions).toMatchObject([{ reason: 'Two', message: '2 free' }]);
});

test('a draft that can wait does so under backpressure, until an urgent one replaces it', async () => {
  let asked = 0;
  const { uid, writer, write, written } = await setUp({
    backpressure: () => (asked++, true),
    canWait: ({ phase }) => phase === 'Pending',
  });
  writer.set(uid, draft('Pending'));
  await eventually(() => expect(asked).toBeGreaterThan(2));
  await write(draft('Running'));
  expect(written).toEqual([[undefined, 'Running']]);
});

test("keeps the object's metadata, and who owns its fields", async () => {
  const { write } = await setUp();
  const metadata = {
    generateName: 'widget-',
    labels: { tier: 'web' },
    annotations: { note: 'theirs' },
    ownerReferences: [{ apiVersion: 'example.com/v1', kind: 'Owner', name: 'owner', uid: 'uid' }],
    finalizers: ['example.com/theirs'],
  };
  const before = await cluster.patch('a', { metadata });
  await write(draft('One'));
  const after = await cluster.patch('a', {});
  expect(after).toMatchObject({ metadata, status: { phase: 'One' } });
  expect(after.metadata.managedFields).toEqual(
    expect.arrayContaining(before.metadata.managedFields),
  );
});

test('writes only the newest of the drafts that came during a write', async () => {
  const { uid, writer, settled } = await setUp();
  const release = holdNextWrite();
  writer.set(uid, draft('One'));
  await eventually(() => expect(writes()).toHaveLength(1));
  for (const phase of ['Two', 'Three', 'Four']) writer.set(uid, draft(phase));
  expect(writer.pending(uid)).toEqual(draft('Four'));
  release();
  await settled();
  expect(writes().map((call) => call.body.status.phase)).toEqual(['One', 'Four']);
});

test('a draft that equals the cached status still undoes a write under way', async () => {
  const { uid, writer, write, settled } = await setUp();
  await write(draft('One'));
  const release = holdNextWrite();
  writer.set(uid, draft('Two'));
  await eventually(() => expect(writes()).toHaveLength(2));
  writer.set(uid, draft('One'));
  release();
  await settled();
  expect([writes().length, (await stored()).phase]).toEqual([3, 'One']);
});

test('writes nothing when nothing changed, taking undefined for absent', async () => {
  const { write } = await setUp();
  await write(draft('One'));
  await write({ note: undefined, ...draft('One') });
  expect(writes()).toHaveLength(1);
});

test("a transition time has whole seconds, and moves only with its condition's status", async () => {
  let now = new Date('2030-01-01T00:00:01.500Z');
  const { write } = await setUp({ clock: () => now });
  await write(draft('One'));
  now = new Date('2030-01-01T00:00:02.500Z');
  await write(draft('Two'));
  expect((await stored()).conditions).toMatchObject([
    { reason: 'Two', lastTransitionTime: '2030-01-01T00:00:01Z' },
  ]);
  await write(draft('Two', 'True'));
  expect((await stored()).conditions).toMatchObject([
    { lastTransitionTime: '2030-01-01T00:00:02Z' },
  ]);
});

test('after a conflict, asks accept again about the status that won', async () => {
  const { uid, writer, settled } = await setUp({ accept: (_, { phase }) => phase !== 'Rival' });
  const release = holdNextWrite();
  writer.set(uid, draft('One'));
  await eventually(() => expect(writes()).toHaveLength(1));
  await cluster.patch('a/status', { status: { phase: 'Rival', conditions: [] } });
  release();
  await settled();
  expect((await stored()).phase).toBe('Rival');
});

test('retries after a conflict with an edit, which is still announced', async () => {
  const { uid, writer, settled, announced } = await setUp();
  const release = holdNextWrite();
  writer.set(uid, draft('One'));
  await eventually(() => expect(writes()).toHaveLength(1));
  await cluster.patch('a', { spec: { size: 2 } });
  release();
  await settled();
  expect(await cluster.get('a')).toMatchObject({ spec: { size: 2 }, status: { phase: 'One' } });
  expect(announced).toMatchObject([{ spec: { size: 2 } }]);
});

test('never writes to a namesake', async () => {
  const { write } = await setUp();
  cluster.proxy.breakWatches('silence');
  await cluster.delete('a');
  await cluster.create('a');
  await write(draft('One'));
  expect(await stored()).toEqual({ conditions: [] });
});

test('drops the draft of an object that the server no longer has', async () => {
  const { write } = await setUp();
  cluster.proxy.breakWatches('silence');
  await cluster.delete('a');
  await write(draft('One'));
  expect(writes()).toHaveLength(1);
});

test('logs an invalid status as an error, and does not send it again', async () => {
  const { write, lines } = await setUp();
  await write(draft('LongerThanTheSchemaAllows'));
  expect(writes()).toHaveLength(1);
  expect(lines).toMatchObject([{ level: 'error', error: expect.stringContaining('phase') }]);
});

test('cuts a message that the API server would refuse as too long', async () => {
  const { write } = await setUp();
  const [ready] = draft('One').conditions;
  await write({ phase: 'One', conditions: [{ ...ready!, message: '🛷'.repeat(40_000) }] });
  expect((await stored()).conditions[0]!.message).toBe(`${'🛷'.repeat(1023)}...`);
});

test('an echo that overtakes the reply is not announced', async () => {
  const { write, cached, announced, written } = await setUp();
  cluster.proxy.inject(isWrite, (call) => call.forward(() => cached('One')));
  await write(draft('One'));
  expect([announced, written]).toEqual([[], [[undefined, 'One']]]);
});

test('a write whose reply is lost is reported once', async () => {
  const { write, cached, written } = await setUp();
  cluster.proxy.inject(
    isWrite,
    (call) => call.forward(() => cached('One').then(() => call.drop())),
    1,
  );
  await write(draft('One'));
  expect(written).toEqual([[undefined, 'One']]);
});

test('in an outage many drafts make few attempts, and all are written afterwards', async () => {
  await Promise.all(Array.from({ length: 40 }, (_, i) => cluster.create(`w${i}`)));
  const { cache, writer, written } = await setUp();
  cluster.proxy.inject(isWrite, (call) => call.reply(503, {}));
  for (const { metadata } of cache.values()) writer.set(metadata.uid, draft('One'));
  await eventually(() => expect(writes().length).toBeGreaterThan(10));
  expect(writes()[10]!.at - writes()[0]!.at).toBeGreaterThan(700);
  cluster.proxy.heal();
  await eventually(() => expect(written).toHaveLength(41));
});

test('writes what is left when stopped', async () => {
  const { uid, writer, stop } = await setUp();
  writer.set(uid, draft('Last'));
  await stop();
  expect((await stored()).phase).toBe('Last');
});

test('stops soon even if the server hangs', async () => {
  const { uid, writer, stop } = await setUp();
  holdNextWrite();
  writer.set(uid, draft('Last'));
  const stoppingAt = performance.now();
  await stop();
  expect(performance.now() - stoppingAt).toBeLessThan(15_000);
});
