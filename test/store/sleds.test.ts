import { randomUUID } from 'node:crypto';
import { beforeEach, describe, expect, test } from 'vitest';
import type { SledRecord } from '../../src/lifecycle/sled/sled.js';
import { useStores } from '../support/store.js';

const { ours, theirs } = useStores();
const DISKS = [{ name: 'root', size: '1Gi' }];
let sled: SledRecord;

beforeEach(async () => {
  sled = await ours.addSled('a', { pools: [{ name: 'nvme', sizeMiB: 4096 }] });
});

async function run(disks: typeof DISKS = []) {
  const instance = await ours.addInstance('vm', { disks });
  await ours.place(instance);
  return instance;
}

const answerAs = (agentId: string, capacity = sled.reported!) =>
  ours.store.sleds.writeHealth(sled, { kind: 'answered', agentId, driver: 'sim', capacity });
const remove = async () => ours.store.sleds.remove(await ours.sled('a'));

test('nothing is written from settings that have changed since they were read', async () => {
  await theirs.editSled('a', { policy: 'Draining' });
  const current = await ours.sled('a');
  const { write, writeHealth, remove } = ours.store.sleds;
  const problem = { kind: 'timeout', message: 'no answer' };
  expect(await write('a', sled, sled.settings)).toBe('stale');
  expect(await write('a', undefined, sled.settings)).toBe('stale');
  expect(await writeHealth(sled, { kind: 'silent', problem })).toBe('stale');
  expect(await remove(sled)).toBe('stale');
  expect(await ours.sled('a')).toEqual(current);
});

test('a new sled of the same name is not mistaken for the old one', async () => {
  await remove();
  const namesake = await ours.addSled('a');
  expect(namesake.version).toBe(sled.version);
  expect(await ours.store.sleds.remove(sled)).toBe('stale');
});

test('expunging is final', async () => {
  await ours.editSled('a', { policy: 'Expunged' });
  await ours.editSled('a', { policy: 'InService', objectUid: randomUUID() });
  expect((await ours.sled('a')).settings.policy).toBe('Expunged');
});

test('a problem lasts until the agent answers', async () => {
  const problem = { kind: 'timeout', message: 'no answer' };
  await ours.store.sleds.writeHealth(sled, { kind: 'silent', problem });
  expect((await ours.sled('a')).problem).toEqual(problem);
  await answerAs(sled.agentId!);
  expect(await ours.sled('a')).toEqual(sled);
});

test('a pool that is no longer offered stays only while it holds disks', async () => {
  await run(DISKS);
  await answerAs(sled.agentId!, { ...sled.reported!, pools: [{ name: 'ssd', sizeMiB: 1 }] });
  await answerAs(sled.agentId!, { ...sled.reported!, pools: [] });
  expect((await ours.sled('a')).pools).toEqual([{ name: 'nvme', sizeMiB: 0, usedMiB: 1024 }]);
});

describe('another agent', () => {
  test('may take over an empty sled', async () => {
    expect(await answerAs('other')).toBe('written');
    expect((await ours.sled('a')).agentId).toBe('other');
  });

  test('cannot speak for a VMM', async () => {
    await run();
    expect(await answerAs('other')).toBe('stale');
    expect((await ours.sled('a')).agentId).toBe(sled.agentId);
  });

  test('cannot speak for a disk', async () => {
    await ours.release(await run(DISKS));
    expect(await answerAs('other')).toBe('stale');
  });
});

describe('removing a sled', () => {
  test('waits for its VMMs, even once it is expunged', async () => {
    const instance = await run();
    expect(await remove()).toBe('stale');
    await ours.editSled('a', { policy: 'Expunged' });
    expect(await remove()).toBe('stale');
    await ours.release(instance);
    expect(await remove()).toBe('written');
    expect(await ours.store.sleds.list()).toEqual([]);
  });

  test('waits for the disks of a stopped instance, and names it', async () => {
    const instance = await run(DISKS);
    await ours.release(instance);
    expect(await remove()).toBe('stale');
    expect(await ours.store.sleds.instances(sled.id)).toEqual([
      { id: instance.metadata.uid, namespace: 'default', name: 'vm' },
    ]);
    await ours.remove(instance);
    expect(await remove()).toBe('written');
  });

  test('that is expunged leaves its instances knowing which disks they lost', async () => {
    const instance = await run(DISKS);
    await ours.release(instance);
    await ours.editSled('a', { policy: 'Expunged' });
    expect(await remove()).toBe('written');
    await ours.addSled('a', { pools: [{ name: 'nvme', sizeMiB: 4096 }] });
    const { disks } = await ours.record(instance);
    expect(disks.map(({ name, sled, host }) => [name, sled, host])).toEqual([
      ['root', 'a', undefined],
    ]);
    expect(await ours.remove(instance)).toBe('written');
  });

  test('takes with it the disks that were retained without an owner', async () => {
    const instance = await run(DISKS);
    await ours.release(instance);
    const record = await ours.record(instance);
    const lock = (await ours.store.instances.lock(record.id))!;
    const held = { record, lock, disks: 'keep' } as const;
    expect(await ours.store.instances.remove({ id: record.id, deletedAt: 1n, held })).toBe(
      'written',
    );
    expect((await ours.sled('a')).pools).toMatchObject([{ usedMiB: 1024 }]);
    expect(await remove()).toBe('written');
  });

  test('loses to a reservation that commits meanwhile', async () => {
    const instance = await theirs.addInstance('vm');
    ours.db.onceBefore(/UPDATE disks SET sled_id/, () => theirs.place(instance));
    expect(await remove()).toBe('stale');
    expect((await ours.record(instance)).vmm?.host.name).toBe('a');
  });
});
