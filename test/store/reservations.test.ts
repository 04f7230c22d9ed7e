import { expect, onTestFinished, test } from 'vitest';
import { SchedulingQueue } from '../../src/controllers/scheduler/scheduler.js';
import { startDatabaseProxy } from '../support/database-proxy.js';
import { placeAll } from '../support/place.js';
import { edited, StoreHarness, useStores } from '../support/store.js';

const { ours } = useStores();
const GiB = 1024;
const nvme = (size: number) => [{ name: 'nvme', sizeMiB: size * GiB }];
const root = (size: string) => [{ name: 'root', size, class: 'Local' as const }];
const reserved = expect.objectContaining({ kind: 'reserved' });

test('P5: usage equals live reservations through a failed launch, a retry and a stop', async () => {
  await ours.addSled('a', { pools: nvme(100), vmmOverheadMiB: 64 });
  const instance = await ours.addInstance('vm', { cpus: 2, memory: '4Gi', disks: root('10Gi') });
  const expectVmms = async (count: number) => {
    await ours.expectBalanced();
    expect(await ours.sled('a')).toMatchObject({
      usedCpus: count * 2,
      usedMemoryMiB: count * (4 * GiB + 64),
      pools: [{ usedMiB: 10 * GiB }],
    });
  };

  await ours.place(instance);
  await expectVmms(1);
  const first = await ours.record(instance);
  await ours.release(instance, 'StartFailed');
  await expectVmms(0);

  await ours.place(instance);
  await expectVmms(1);
  const second = await ours.record(instance);
  expect(second.vmm!.id).not.toBe(first.vmm!.id);
  expect(second.disks).toEqual(first.disks);

  const lock = (await ours.store.instances.lock(first.id))!;
  expect(await ours.store.vmms.release({ lock, vmmId: first.vmm!.id }), 'a replay').toBe('stale');
  await expectVmms(1);

  await ours.recordIntent(edited(instance, { runState: 'Stopped' }));
  await expectVmms(1);
  await ours.release(instance);
  await expectVmms(0);
});

test('a batch of 500 takes as many statements as a batch of one', async () => {
  for (const name of ['a', 'b', 'c'])
    await ours.addSled(name, { cpus: 200, memoryMiB: 200 * GiB, pools: nvme(200) });
  await ours.addGroup('web', { type: 'AntiAffinity', policy: 'Allow' });
  const statementsFor = async (count: number) => {
    const instances = await ours.addInstances(count, {
      affinityGroups: ['web'],
      disks: root('1Gi'),
    });
    const sent = await ours.db.record(async () => {
      expect(await ours.place(...instances)).toEqual(Array(count).fill(reserved));
    });
    return sent.map(({ text }) => text);
  };
  const one = await statementsFor(1);
  expect(await statementsFor(500)).toEqual(one);
  expect(one.length).toBeLessThanOrEqual(10);
});

test('a full batch of the largest specs keeps to the size of message that CockroachDB takes', async () => {
  const proxy = await startDatabaseProxy(ours.url);
  const limited = new StoreHarness();
  limited.connect(proxy.url);
  onTestFinished(() => limited.db.close().then(proxy.stop));
  await ours.addSled('a', { cpus: 512, memoryMiB: 512 * GiB, pools: nvme(512) });
  const image = { url: 'file:///'.padEnd(2048, '"'), sha256: 'a'.repeat(64) };
  const instances = await ours.addInstances(512, {
    disks: Array.from({ length: 12 }, (_, n) => ({ name: `disk-${n}`, size: '1Mi', image })),
    kernel: { image, initrd: image },
  });

  const requests = await Promise.all(instances.map((instance) => ours.request(instance)));
  expect(await placeAll(limited.store.vmms, 'spread', requests)).toEqual(Array(512).fill(reserved));
  const records = await Promise.all(instances.map((instance) => ours.record(instance)));
  expect(records.map(({ vmm }) => vmm?.config.instance.id)).toEqual(records.map(({ id }) => id));
});

test('a failure in a later round does not hide what an earlier one reserved', async () => {
  await ours.addSled('a', { cpus: 2 });
  const [rival, ...instances] = await ours.addInstances(3);
  const requests = await Promise.all(instances.map((instance) => ours.request(instance)));
  const { snapshot } = ours.store.vmms;
  let rounds = 0;
  const racedThenFailing: typeof snapshot = async (requests) => {
    if (++rounds > 1) throw new Error('the second round fails');
    const seen = await snapshot(requests);
    await ours.place(rival!);
    return seen;
  };

  const store = { ...ours.store.vmms, snapshot: racedThenFailing };
  const { schedule } = new SchedulingQueue({ store, strategy: 'spread' });
  expect(await Promise.allSettled(requests.map(schedule))).toMatchObject([
    { value: reserved },
    { reason: new Error('the second round fails') },
  ]);
  await ours.expectBalanced();
});

test.each([
  ['spread', [2, 2]],
  ['pack', [4, 0]],
] as const)('%s holds within one batch', async (strategy, expected) => {
  await ours.addSled('a');
  await ours.addSled('b');
  const instances = await ours.addInstances(4);
  await placeAll(
    ours.store.vmms,
    strategy,
    await Promise.all(instances.map((one) => ours.request(one))),
  );
  expect([(await ours.sled('a')).usedCpus, (await ours.sled('b')).usedCpus]).toEqual(expected);
});

test("each VMM reserves its sled's overhead, and gives back what it reserved", async () => {
  const sled = await ours.addSled('a', { memoryMiB: 4 * GiB, vmmOverheadMiB: 128 });
  const instances = await ours.addInstances(4);
  expect(await ours.place(...instances)).toMatchObject([
    reserved,
    reserved,
    reserved,
    { reason: 'NoSledFits' },
  ]);
  expect((await ours.record(instances[0]!)).vmm?.config.memoryMiB).toBe(GiB);

  const capacity = { ...sled.reported!, vmmOverheadMiB: 512 };
  await ours.store.sleds.writeHealth(sled, {
    kind: 'answered',
    agentId: sled.agentId!,
    driver: 'sim',
    capacity,
  });
  await ours.release(instances[0]!);
  expect((await ours.sled('a')).usedMemoryMiB).toBe(2 * (GiB + 128));
});

test('a sled cut below its use keeps its VMMs, and takes no more until there is capacity', async () => {
  await ours.addSled('a');
  const [waiting, ...running] = await ours.addInstances(4);
  await ours.place(...running);
  await ours.editSled('a', { override: { cpus: 2 } });
  expect(await ours.sled('a')).toMatchObject({ cpus: 2, usedCpus: 3 });

  for (const instance of running.slice(1)) {
    expect(await ours.place(waiting!)).toMatchObject([
      { message: expect.stringContaining('the most free is 0, 1 needed') },
    ]);
    await ours.release(instance);
  }
  expect(await ours.place(waiting!)).toEqual([reserved]);
});

test('a pool cut below its use starts the disks that it has, but takes no growth or newcomer', async () => {
  await ours.addSled('a', { pools: nvme(100) });
  const instance = await ours.addInstance('vm', { disks: root('50Gi') });
  await ours.place(instance);
  await ours.release(instance);
  await ours.editSled('a', { override: { pools: nvme(40) } });

  const grown = edited(instance, { disks: root('51Gi') });
  const newcomer = await ours.addInstance('newcomer', { disks: root('1Mi') });
  expect(await ours.place(grown, newcomer)).toMatchObject(Array(2).fill({ reason: 'NoSledFits' }));
  expect(await ours.place(instance)).toEqual([reserved]);
});

test('a disk that grows reserves the difference, on the sled that it pins the instance to', async () => {
  await ours.addSled('b', { pools: nvme(60) });
  const instance = await ours.addInstance('vm', { disks: root('50Gi') });
  await ours.place(instance);
  await ours.release(instance);
  await ours.addSled('a', { pools: nvme(1000) });

  expect(await ours.place(edited(instance, { disks: root('60Gi') }))).toEqual([reserved]);
  expect(await ours.sled('b')).toMatchObject({ usedCpus: 1, pools: [{ usedMiB: 60 * GiB }] });
});

test('a member that joins while it runs counts at once, but only in its own namespace', async () => {
  await ours.addSled('a');
  const running = await ours.addInstance('running');
  await ours.place(running);
  await ours.recordIntent(edited(running, { affinityGroups: ['db'] }));
  await ours.addGroup('db', { type: 'AntiAffinity' });
  await ours.addGroup('db', { type: 'AntiAffinity' }, 'elsewhere');

  const peer = await ours.addInstance('peer', { affinityGroups: ['db'] });
  const stranger = await ours.addInstance('stranger', { affinityGroups: ['db'] }, 'elsewhere');
  expect(await ours.place(peer, stranger)).toMatchObject([{ reason: 'NoSledFits' }, reserved]);

  await ours.release(running);
  expect(await ours.place(peer)).toEqual([reserved]);
});

test('members of a hard affinity group that start together land in one zone', async () => {
  for (const [name, zone] of Object.entries({ a: 'z1', b: 'z2', c: 'z1' }))
    await ours.addSled(name, { cpus: 1, labels: { zone } });
  await ours.addGroup('web', { type: 'Affinity', topologyKey: 'zone' });
  const instances = await ours.addInstances(3, { affinityGroups: ['web'] });

  expect(await ours.place(...instances)).toMatchObject([
    reserved,
    reserved,
    { reason: 'RequiredSledUnavailable' },
  ]);
  expect(await ours.store.groups.read({ namespace: 'default', name: 'web' })).toMatchObject({
    members: 3,
    placed: 2,
    peers: new Map([['z1', 2]]),
  });
});
