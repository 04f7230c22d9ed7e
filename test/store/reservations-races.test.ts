import { describe, expect, test } from 'vitest';
import type { Instance } from '../../src/api/instance/instance.js';
import { placeAll } from '../support/place.js';
import { edited, useStores } from '../support/store.js';

const { ours, theirs } = useStores();
const GiB = 1024;

/** Places a batch, running `meanwhile` between its first choice and the write of it. */
async function placeInterrupted(instances: Instance[], meanwhile: () => Promise<unknown>) {
  const written: { sledId: string; pools: string[] }[] = [];
  const refusals: string[] = [];
  const ledger: Parameters<typeof placeAll>[0] = {
    ...ours.store.vmms,
    async reserve(batch) {
      if (written.length === 0) await meanwhile();
      written.push(
        ...batch.map(({ choice }) => ({
          sledId: choice.sledId,
          pools: [...choice.pools.values()],
        })),
      );
      return ours.store.vmms.reserve(batch);
    },
  };
  const requests = await Promise.all(instances.map((instance) => ours.request(instance)));
  const results = await placeAll(ledger, 'spread', requests, (by) => refusals.push(by));
  return { results, refusals, written };
}

const sledOf = async (instance: Instance) => (await ours.record(instance)).vmm?.host.name;
const named = (name: string) => ({ labels: { name } });
const on = (name: string) => ({ sledSelector: { matchLabels: { name } } });

describe('three hard anti-affine instances, two sleds, two operators', () => {
  async function arrange() {
    await ours.addSled('a');
    await ours.addSled('b');
    await ours.addGroup('db', { type: 'AntiAffinity' });
    return ours.addInstances(3, { affinityGroups: ['db'] });
  }
  const whyNot = {
    kind: 'unplaceable',
    reason: 'NoSledFits',
    message: expect.stringContaining(
      '0 of 2 sleds fit: 2 hold a member of anti-affinity group db.',
    ),
  };

  test('P1: two are placed and the third says why not, when a rival writes after our choice', async () => {
    const instances = await arrange();
    const { results, refusals } = await placeInterrupted(instances.slice(1), () =>
      theirs.place(instances[0]!),
    );
    expect(results).toMatchObject([whyNot, { kind: 'reserved' }]);
    expect(refusals).toEqual(['banned']);
    expect(await Promise.all(instances.map(sledOf))).toEqual(['a', undefined, 'b']);
  });

  test('P1: and also when it writes after our transaction has checked', async () => {
    const instances = await arrange();
    ours.db.onceBefore(/UPDATE sleds/, () => theirs.place(instances[0]!));
    expect(await ours.place(...instances.slice(1))).toMatchObject([whyNot, { kind: 'reserved' }]);
    expect(await Promise.all(instances.map(sledOf))).toEqual(['a', undefined, 'b']);
  });
});

test('two members do not land in one zone by way of different sleds', async () => {
  await ours.addSled('a', { labels: { name: 'a', zone: 'z1' } });
  await ours.addSled('b', { labels: { name: 'b', zone: 'z1' } });
  await ours.addGroup('db', { type: 'AntiAffinity', topologyKey: 'zone' });
  const mine = await ours.addInstance('mine', { affinityGroups: ['db'], ...on('a') });
  const yours = await ours.addInstance('yours', { affinityGroups: ['db'], ...on('b') });
  // The two transactions write no row in common, so only serializability keeps them apart.
  ours.db.onceBefore(/UPDATE sleds/, () => theirs.place(yours));

  expect(await ours.place(mine)).toMatchObject([{ reason: 'NoSledFits' }]);
  expect(await sledOf(yours)).toBe('b');
});

test('P2: two operators that start one instance make one reservation and one set of disks', async () => {
  const pools = [{ name: 'nvme', sizeMiB: 100 * GiB }];
  await ours.addSled('a', { pools });
  await ours.addSled('b', { pools });
  const disks = [
    { name: 'root', size: '10Gi' },
    { name: 'data', size: '20Gi' },
  ];
  const [early, late] = await ours.addInstances(2, { disks });

  const { results } = await placeInterrupted([early!], () => theirs.place(early!));
  ours.db.onceBefore(/UPDATE sleds/, () => theirs.place(late!));
  expect([...results, ...(await ours.place(late!))]).toEqual([
    { kind: 'stale' },
    { kind: 'stale' },
  ]);

  for (const [name, instance] of Object.entries({ a: early!, b: late! })) {
    const { vmm, disks: held } = await ours.record(instance);
    expect(held.map(({ id }) => id).sort()).toEqual(vmm!.config.disks.map(({ id }) => id).sort());
    expect(await ours.sled(name)).toMatchObject({
      usedCpus: 1,
      vmms: [{ id: vmm!.id }],
      pools: [{ usedMiB: 30 * GiB }],
    });
  }
});

describe('8 disks on sleds of 10 pools, and between choice and write', () => {
  async function race(rivalSpec: Parameters<typeof ours.addInstance>[1]) {
    const pools = Array.from({ length: 10 }, (_, n) => ({ name: `pool-${n}`, sizeMiB: 100 * GiB }));
    const a = await ours.addSled('a', { pools, ...named('a') });
    const b = await ours.addSled('b', { pools, ...named('b') });
    await ours.addGroup('apart', { type: 'AntiAffinity' });
    await ours.addGroup('together', { type: 'Affinity' });
    const disks = Array.from({ length: 8 }, (_, n) => ({ name: `disk-${n}`, size: '60Gi' }));
    const instance = await ours.addInstance('vm', { disks, affinityGroups: ['apart', 'together'] });
    const rival = await ours.addInstance('rival', rivalSpec);

    const { results, refusals, written } = await placeInterrupted([instance], () =>
      theirs.place(rival),
    );
    expect(results).toMatchObject([{ kind: 'reserved' }]);
    const sleds = written.map(({ sledId }) => [a, b].find(({ id }) => id === sledId)?.name);
    return { refusals, sleds, written };
  }

  test("P3: the sled's CPUs are taken: one refused write, then another sled", async () => {
    expect(await race({ cpus: 16, ...on('a') })).toMatchObject({
      refusals: ['sled'],
      sleds: ['a', 'b'],
    });
  });

  test('P4: an anti-affine peer lands there: the ban is named, and the sled left', async () => {
    expect(await race({ affinityGroups: ['apart'], ...on('a') })).toMatchObject({
      refusals: ['banned'],
      sleds: ['a', 'b'],
    });
  });

  test('P4: an affine peer lands elsewhere: the requirement is named, and the sled left', async () => {
    expect(await race({ affinityGroups: ['together'], ...on('b') })).toMatchObject({
      refusals: ['required'],
      sleds: ['a', 'b'],
    });
  });

  test('P4: a pool fills up: other pools of that sled are tried, though another sled is emptier', async () => {
    const { written, ...rest } = await race({
      disks: [{ name: 'big', size: '100Gi' }],
      ...on('a'),
    });
    expect(rest).toEqual({ refusals: ['pool'], sleds: ['a', 'a'] });
    expect(written.map(({ pools }) => pools.includes('pool-0'))).toEqual([true, false]);
  });

  test('P4: too many pools fill up: the sled is left without a second write', async () => {
    const disks = ['x', 'y', 'z'].map((name) => ({ name, size: '100Gi' }));
    expect(await race({ disks, ...on('a') })).toMatchObject({
      refusals: ['pool'],
      sleds: ['a', 'b'],
    });
  });
});

test('a sled that starts draining after it was chosen is left', async () => {
  await ours.addSled('a');
  await ours.addSled('b');
  const instance = await ours.addInstance('vm');
  const { refusals } = await placeInterrupted([instance], () =>
    theirs.editSled('a', { policy: 'Draining' }),
  );
  expect([refusals, await sledOf(instance)]).toEqual([['sled'], 'b']);
});

test('a group that is deleted after the choice stops the write', async () => {
  await ours.addSled('a');
  await ours.addGroup('db', { type: 'AntiAffinity' });
  const group = (await ours.store.groups.read({ namespace: 'default', name: 'db' }))!;
  const instance = await ours.addInstance('vm', { affinityGroups: ['db'] });
  const { results } = await placeInterrupted([instance], () =>
    theirs.store.groups.write(group, group.revision, undefined),
  );
  expect(results).toMatchObject([{ reason: 'AffinityGroupNotFound' }]);
});

test("one member's refusal does not fail the batch", async () => {
  await ours.addSled('a', { cpus: 4 });
  const instances = await ours.addInstances(4);
  const rival = await ours.addInstance('rival');
  const { results, written } = await placeInterrupted(instances, () => theirs.place(rival));
  expect(results.map(({ kind }) => kind)).toEqual([
    'reserved',
    'reserved',
    'reserved',
    'unplaceable',
  ]);
  expect(written).toHaveLength(4);
});

test('an instance that was crowded out by a choice never written gets that capacity', async () => {
  await ours.addSled('a', { cpus: 1 });
  const instances = await ours.addInstances(2);
  const { results } = await placeInterrupted(instances, () =>
    theirs.recordIntent(edited(instances[0]!, { runState: 'Stopped' })),
  );
  expect(results).toMatchObject([{ kind: 'stale' }, { kind: 'reserved' }]);
});

test('two operators that fill the same sleds at once use all of the capacity, and no more', async () => {
  await ours.addSled('a', { cpus: 7 });
  await ours.addSled('b', { memoryMiB: 9 * GiB });
  const instances = await ours.addInstances(20);
  await Promise.all(
    [ours, theirs].map(async (operator, side) => {
      for (const instance of instances.filter((_, n) => n % 2 === side)) {
        while ((await operator.place(instance))[0]?.kind === 'stale');
      }
    }),
  );
  expect([(await ours.sled('a')).vmms.length, (await ours.sled('b')).vmms.length]).toEqual([7, 9]);
});
