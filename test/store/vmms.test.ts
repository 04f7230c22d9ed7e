import { randomUUID } from 'node:crypto';
import { beforeEach, expect, test } from 'vitest';
import type { Instance } from '../../src/api/instance/instance.js';
import type { VmmExit, VmmReport } from '../../src/api/vmm.js';
import { useStores } from '../support/store.js';

const { ours } = useStores();
let instance: Instance;
let id: string;

beforeEach(async () => {
  await ours.addSled('a');
  instance = await ours.addInstance('vm');
  await ours.place(instance);
  id = (await ours.record(instance)).vmm!.id;
});

const see = (state: 'starting' | 'running' | 'stopping', generation: number, sled = 'a') =>
  ours.store.vmms.recordObservation({ sled, report: { id, state, generation } });
const seeEnd = (exit: VmmExit, generation: number, sled = 'a') =>
  ours.store.vmms.recordObservation({ sled, report: { id, state: 'ended', generation, exit } });
const crash: VmmExit = { reason: 'Crashed', message: 'signal 9' };
const state = async () => (await ours.record(instance)).vmm?.state;

test('a newer state is stored, and raises the version', async () => {
  const { version } = await ours.record(instance);
  expect(await see('starting', 0)).toMatchObject({
    instanceId: instance.metadata.uid,
    isNewer: true,
  });
  expect(await ours.record(instance)).toMatchObject({
    version: version + 1,
    vmm: { state: 'starting' },
  });
  expect(await ours.store.instances.versions()).toEqual(
    new Map([[instance.metadata.uid, version + 1]]),
  );
});

test('an older or a repeated state is ignored', async () => {
  await see('running', 2);
  const record = await ours.record(instance);
  expect(await see('starting', 1)).toMatchObject({ isNewer: false });
  expect(await see('running', 2)).toMatchObject({ isNewer: false });
  expect(await ours.record(instance)).toEqual(record);
});

test('of the observations in one batch the newest stays, whatever their order', async () => {
  await Promise.all([see('starting', 0), see('stopping', 2), see('running', 1)]);
  expect(await state()).toBe('stopping');
});

test('an end is taken at any generation, and is final', async () => {
  await see('running', 5);
  expect(await seeEnd(crash, 0)).toMatchObject({ isNewer: true });
  await see('running', 6);
  await seeEnd({ reason: 'Stopped', message: '' }, 7);
  expect(await ours.record(instance)).toMatchObject({ vmm: { state: 'ended' }, lastExit: crash });
});

test("another sled's word is ignored", async () => {
  await ours.addSled('b');
  expect(await seeEnd(crash, 1, 'b')).toBeUndefined();
  expect(await state()).toBe('reserved');
});

test('word of a released VMM does not touch its successor', async () => {
  await ours.release(instance);
  await ours.place(instance);
  expect(await seeEnd(crash, 9)).toBeUndefined();
  expect(await state()).toBe('reserved');
});

test('a reservation is not released before its VMM has ended', async () => {
  await see('stopping', 1);
  const lock = (await ours.store.instances.lock(instance.metadata.uid))!;
  expect(await ours.store.vmms.release({ lock, vmmId: id })).toBe('stale');
  expect((await ours.sled('a')).usedCpus).toBe(1);
});

test('a release that is asked for twice in one batch counts once', async () => {
  await ours.place(await ours.addInstance('neighbour'));
  await seeEnd(crash, 1);
  const lock = (await ours.store.instances.lock(instance.metadata.uid))!;
  await Promise.all([1, 2].map(() => ours.store.vmms.release({ lock, vmmId: id })));
  expect((await ours.sled('a')).usedCpus).toBe(1);
});

test('the VMMs of an expunged sled end, and stay abandoned until proven gone', async () => {
  const { isAbandoned, forgetAbandoned } = ours.store.vmms;
  expect(await isAbandoned(id)).toBe(false);
  await ours.editSled('a', { policy: 'Expunged' });
  await see('running', 9);
  expect(await ours.record(instance)).toMatchObject({
    vmm: { state: 'ended' },
    lastExit: { reason: 'Crashed', message: 'sled a was expunged' },
  });

  await ours.release(instance);
  expect(await Promise.all([id, randomUUID()].map(isAbandoned))).toEqual([true, false]);
  await forgetAbandoned(id);
  expect(await isAbandoned(id)).toBe(false);
});

test('expunging a sled keeps the reason of a VMM that had ended already', async () => {
  const shutdown: VmmExit = { reason: 'GuestShutdown', message: '' };
  await seeEnd(shutdown, 1);
  await ours.editSled('a', { policy: 'Expunged' });
  expect((await ours.record(instance)).lastExit).toEqual(shutdown);
});

test('a guest marks as used only the disks that it has', async () => {
  await ours.addSled('b', { pools: [{ name: 'pool', sizeMiB: 10_240 }] });
  const [root, data] = ['root', 'data'].map((name) => ({ name, size: '1Gi' }));
  const owner = await ours.addInstance('owner', { disks: [root, data] });
  const report = async (fields: Partial<VmmReport>) => {
    const { id, host } = (await ours.record(owner)).vmm!;
    const report = { id, generation: 1, state: 'running', ...fields } as const;
    await ours.store.vmms.recordObservation({ sled: host.name, report });
  };
  await ours.place(owner);
  await report({ state: 'ended', exit: { reason: 'StartFailed', message: '', neverRan: true } });
  await ours.release(owner);

  await ours.place({ ...owner, spec: { ...owner.spec, disks: owner.spec.disks.slice(0, 1) } });
  await report({});
  const { disks } = await ours.record(owner);
  expect(Object.fromEntries(disks.map(({ name, used }) => [name, used]))).toEqual({
    root: true,
    data: false,
  });
});
