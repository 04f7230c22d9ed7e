// What one pass may cost, on a clock that moves a millisecond each time that it is read.
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { Pass } from '../../src/controllers/scheduler/pass.js';
import type { Entry } from '../../src/controllers/scheduler/waiters.js';
import { InstanceRecord } from '../../src/lifecycle/instance/record.js';
import { Gains } from '../../src/placement/gains.js';
import { request, sled, snapshotOf } from '../placement/builders.js';
import { InstanceSpec } from '../../src/api/instance/instance.js';

beforeEach(() => {
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now++);
  onTestFinished(() => clock.mockRestore());
});

function entry(namespace: string, cpus: number, rest: Partial<Entry> = {}): Entry {
  const record = InstanceRecord.parse({
    ...{ id: `${namespace}-${cpus}`, namespace, name: 'vm', version: 1, generation: 1 },
    ...{ intent: 'run', startRequested: true, hardwareVersion: 1, restarts: 0 },
  });
  const spec = InstanceSpec.parse({ cpus: 1, memory: '1Gi' });
  return {
    request: { record, spec, request: request({ namespace, cpus }) },
    ...{ createdAt: '', needsFullSearch: true, isAwake: true, isRenewed: false, racesLost: 0 },
    ...rest,
  };
}

const hopeless = (count: number, rest?: Partial<Entry>) =>
  Array.from({ length: count }, (_, n) => entry('noisy', 100 + n, rest));

async function walk(line: Entry[], calls: Entry[]) {
  const snapshot = snapshotOf([sled('a')]);
  const gains = new Gains(
    { snapshot: snapshotOf([sled('a', { usedCpus: 16 })]), vacating: [] },
    snapshot,
  );
  const pass = new Pass({ snapshot, gains, migrations: new Map() }, 'spread', () => true);
  await pass.walk(line, new Set(calls));
  return pass;
}

test("a namespace's costly calls are put off, and a later call of another namespace is answered", async () => {
  const line = [...hopeless(200), entry('quiet', 1)];
  const pass = await walk(line, line);
  expect(pass.chosen.map(({ record }) => record.namespace)).toEqual(['quiet']);
  expect(pass.refused.size).toBeGreaterThan(0);
  expect(pass.searches).toBeLessThan(50);
});

test('a waiter whose namespace has had its turn still keeps freed room from a newcomer', async () => {
  const refusal = { kind: 'unplaceable', reason: 'NoSledFits', message: '' } as const;
  const [waiter, newcomer] = [entry('noisy', 16, { refusal }), entry('quiet', 1)];
  const pass = await walk([...hopeless(200, { refusal }), waiter, newcomer], [newcomer]);
  expect(pass.isUnfinished).toBe(true);
  expect(pass.toWake).toEqual([waiter]);
  expect([...pass.refused.keys()]).toEqual([newcomer]);
});

test('other work runs in the middle of a long pass', async () => {
  const line = hopeless(200);
  let hasRun = false;
  setImmediate(() => (hasRun = true));
  await walk(line, line);
  expect(hasRun).toBe(true);
});

test('room that a start gives up in one pass counts as gained in the next', async () => {
  const guest = { cpus: 16, memoryMiB: 1 };
  const own = { sled: 'a', ...guest, space: [], isInUse: false };
  const shrinking = entry('quiet', 1);
  shrinking.request = { ...shrinking.request, request: request({ cpus: 1, own }) };
  const snapshot = snapshotOf([sled('a', { usedCpus: 16, usedMemoryMiB: 1 })]);
  const pass = new Pass(
    { snapshot, gains: undefined, migrations: new Map() },
    'spread',
    () => true,
  );
  await pass.walk([shrinking], new Set([shrinking]));

  const gains = new Gains({ snapshot, vacating: pass.vacating }, snapshot);
  expect(gains.sledsFor(request())).toMatchObject([{ name: 'a', usedCpus: 1 }]);
});
