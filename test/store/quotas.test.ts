import { describe, expect, test } from 'vitest';
import type { InstanceQuotaSpec } from '../../src/api/instance-quota/instance-quota.js';
import type { Instance, InstanceSpec } from '../../src/api/instance/instance.js';
import { sledRequestToMigrate } from '../../src/lifecycle/instance/vmm-config.js';
import { quotaOf } from '../../src/placement/quota.js';
import { placeAll } from '../support/place.js';
import { edited, type StoreHarness, useStores } from '../support/store.js';

const { ours, theirs } = useStores();
const GiB = 1024;
const platform = { accelerator: 'kvm', machine: 'q35', cpuModel: 'Westmere' };

const addSled = (name: string) =>
  ours.addSled(name, {
    labels: { name },
    vmmOverheadMiB: 100,
    pools: [{ name: 'nvme', sizeMiB: 1000 * GiB }],
    sharedStore: 'nfs',
    accelerator: 'kvm',
    accepts: { machines: ['q35'], cpuModels: ['Westmere'] },
  });
const on = (name: string) => ({ sledSelector: { matchLabels: { name } } });
const usage = (namespace = 'default') => ours.store.quotas.usage(namespace);

async function setQuota(spec: InstanceQuotaSpec, name = 'team', by: StoreHarness = ours) {
  const seen = (await by.store.quotas.inNamespace('default')).find((one) => one.name === name);
  await by.store.quotas.write({ namespace: 'default', name }, seen?.revision, spec);
}

const RESERVED = { kind: 'reserved' };
const exceeded = (words = '') => ({
  reason: 'QuotaExceeded',
  message: expect.stringContaining(words),
});

test('a batch is placed up to the limit, and the rest is told the figures', async () => {
  await addSled('a');
  await setQuota({ cpus: 5 });
  const [first, second, third] = await ours.addInstances(3, { cpus: 2 });
  const small = await ours.addInstance('small');
  const stranger = await ours.addInstance('stranger', { cpus: 8 }, 'default-2');

  expect(await ours.place(first!, second!, third!, small, stranger)).toMatchObject([
    RESERVED,
    RESERVED,
    exceeded('InstanceQuota team limits CPUs: 4 used of 5, 2 more needed.'),
    RESERVED,
    RESERVED,
  ]);
  expect(await usage()).toEqual({ cpus: 5, memoryMiB: 3 * GiB, storageMiB: 0 });
});

test("a guest's memory counts, and its VMM's overhead does not", async () => {
  await addSled('a');
  await setQuota({ memory: '2Gi' });
  for (const [index, instance] of (await ours.addInstances(3)).entries()) {
    expect(await ours.place(instance)).toMatchObject([
      index < 2 ? RESERVED : exceeded('memory: 2Gi used of 2Gi, 1Gi more needed'),
    ]);
  }
});

test('every quota applies, and the message names the tightest for each resource', async () => {
  await addSled('a');
  await setQuota({ cpus: 3, memory: 0 }, 'one');
  await setQuota({ cpus: 2, memory: '1Ti' }, 'two');
  expect(await ours.place(await ours.addInstance('vm', { cpus: 4 }))).toMatchObject([
    exceeded(
      'InstanceQuota two limits CPUs: 0 used of 2, 4 more needed. InstanceQuota one limits memory: 0 used of 0, 1Gi more needed.',
    ),
  ]);
});

test('a quota that only the cache shows applies', async () => {
  await addSled('a');
  const [running, next] = await ours.addInstances(2);
  await ours.place(running!);
  const { request, ...rest } = await ours.request(next!);
  const quotas = [quotaOf('new', { cpus: 1 })];
  expect(
    await placeAll(ours.store.vmms, 'spread', [{ ...rest, request: { ...request, quotas } }]),
  ).toMatchObject([exceeded('InstanceQuota new limits CPUs: 1 used of 1')]);
});

test('a new start above maxPriority is refused', async () => {
  await addSled('a');
  await setQuota({ maxPriority: 10 });
  const eager = await ours.addInstance('eager', { priority: 11 });
  const modest = await ours.addInstance('modest', { priority: 10 });
  expect(await ours.place(eager, modest)).toMatchObject([
    exceeded('allows a priority of at most 10, and spec.priority is 11'),
    RESERVED,
  ]);
});

describe('storage', () => {
  const disks = (local: string, shared: string) => [
    { name: 'root', size: local, class: 'Local' as const },
    { name: 'data', size: shared, class: 'Shared' as const },
  ];

  test('counts Local and Shared disks, of stopped instances and of deleted ones', async () => {
    await addSled('a');
    await setQuota({ storage: '70Gi' });
    const [stopped, orphaned, late] = await ours.addInstances(3, { disks: disks('10Gi', '20Gi') });
    await ours.place(stopped!, orphaned!);
    for (const instance of [stopped!, orphaned!]) await stop(instance);
    const { uid: id } = orphaned!.metadata;
    await ours.store.instances.recordDeletion(id);
    const lock = (await ours.store.instances.lock(id))!;
    const held = { record: await ours.record(orphaned!), lock, disks: 'keep' as const };
    await ours.store.instances.remove({ id, deletedAt: 1n, held });
    expect(await ours.record(orphaned!)).toBeUndefined();

    expect(await usage()).toEqual({ cpus: 0, memoryMiB: 0, storageMiB: 60 * GiB });
    expect(await ours.place(late!)).toMatchObject([
      exceeded('storage: 60Gi used of 70Gi, 30Gi more needed'),
    ]);
  });

  test('over a lowered limit, disks may be used but not grown', async () => {
    await addSled('a');
    const vm = await ours.addInstance('vm', { disks: disks('10Gi', '20Gi') });
    await ours.place(vm);
    const stopped = await stop(vm);
    await setQuota({ storage: '1Gi' });

    const again = await ours.recordIntent(edited(stopped, { runState: 'Running' }));
    for (const grown of [disks('11Gi', '20Gi'), disks('10Gi', '21Gi')]) {
      expect(await ours.place(edited(again, { disks: grown }))).toMatchObject([
        exceeded('30Gi used of 1Gi, 1Gi more needed'),
      ]);
    }
    expect(await ours.place(again)).toMatchObject([RESERVED]);
  });
});

async function stop(instance: Instance) {
  const stopped = await ours.recordIntent(edited(instance, { runState: 'Stopped' }));
  await ours.release(instance);
  return stopped;
}

test('a migration is charged once, and no quota refuses it', async () => {
  await addSled('from');
  const vm = await ours.addInstance('vm', { cpus: 4, priority: 5 });
  await ours.place(vm);
  const { id } = (await ours.record(vm)).vmm!;
  const report = { id, generation: 2, state: 'running', platform } as const;
  await ours.store.vmms.recordObservation({ sled: 'from', report });
  await ours.editSled('from', { policy: 'Draining' });
  await addSled('to');
  await setQuota({ cpus: 5, maxPriority: 0 });

  const record = await ours.record(vm);
  const migration = {
    record,
    spec: vm.spec,
    request: sledRequestToMigrate(vm.spec, record, record.vmm!),
  };
  const start = await ours.request(await ours.addInstance('other'));
  expect(await placeAll(ours.store.vmms, 'spread', [migration, start])).toMatchObject([
    RESERVED,
    RESERVED,
  ]);
  expect((await ours.record(vm)).incoming).toBeDefined();
  expect(await usage()).toMatchObject({ cpus: 5, memoryMiB: 2 * GiB });
});

describe('a restart', () => {
  async function running(spec: Partial<InstanceSpec>) {
    await addSled('a');
    const vm = await ours.addInstance('vm', spec);
    await ours.place(vm);
    return vm;
  }
  const restart = (vm: Instance, spec: Partial<InstanceSpec> = {}) =>
    ours.recordIntent(edited(vm, { ...spec, restartGeneration: vm.spec.restartGeneration + 1 }));

  /** Ends and releases the instance's VMM, as the instance controller does. */
  async function end(
    vm: Instance,
    reason: 'Stopped' | 'Crashed' | 'GuestShutdown',
    keepsRoom: boolean,
  ) {
    const { id, vmm } = await ours.record(vm);
    const report = {
      id: vmm!.id,
      generation: 1,
      state: 'ended',
      exit: { reason, message: '' },
    } as const;
    await ours.store.vmms.recordObservation({ sled: 'a', report });
    const outcome = { keepsRoom, failedStarts: undefined, run: vmm!.config };
    await ours.store.vmms.release({
      lock: (await ours.store.instances.lock(id))!,
      vmmId: vmm!.id,
      outcome,
    });
  }

  test('is charged once, for the larger size, from its hold until its start', async () => {
    const disks = (size: string) => [{ name: 'root', size, class: 'Local' as const }];
    const vm = await running({ cpus: 2, memory: '4Gi', disks: disks('10Gi') });
    await setQuota({ cpus: 3, memory: '4Gi', storage: '15Gi' });
    const resized = await restart(vm, { cpus: 3, memory: '1Gi', disks: disks('15Gi') });
    const during = { cpus: 3, memoryMiB: 4 * GiB, storageMiB: 15 * GiB };

    expect(await ours.place(resized)).toMatchObject([RESERVED]);
    expect(await usage()).toEqual(during);
    await end(vm, 'Stopped', true);
    expect(await usage()).toEqual(during);
    // The guest has stopped, so what its hold secured must not be refused now.
    await setQuota({ cpus: 0, memory: 0, storage: 0 });
    expect(await ours.place(resized)).toMatchObject([RESERVED]);
    expect(await usage()).toEqual({ ...during, memoryMiB: GiB });
  });

  test('over a lowered quota is refused only for the resource that it adds to', async () => {
    const vm = await running({ cpus: 4, priority: 50 });
    await setQuota({ cpus: 1, memory: '2Gi', maxPriority: 0 });
    const larger = await restart(vm, { cpus: 5 });
    expect(await ours.place(larger)).toMatchObject([exceeded('CPUs: 4 used of 1, 1 more needed')]);
    expect(await ours.place(await restart(larger, { cpus: 4, memory: '2Gi' }))).toMatchObject([
      RESERVED,
    ]);
  });

  test('after a failure is not refused, and nobody takes its share meanwhile', async () => {
    const vm = await running({ cpus: 4 });
    await setQuota({ cpus: 4 });
    await end(vm, 'Crashed', false);
    expect(await ours.place(await ours.addInstance('other'))).toMatchObject([
      exceeded('4 used of 4'),
    ]);
    await setQuota({ cpus: 1 });
    expect(await ours.place(await restart(vm))).toMatchObject([RESERVED]);
  });

  test('is a new start once a failed instance has been stopped', async () => {
    const vm = await running({ cpus: 4 });
    await setQuota({ cpus: 1 });
    await end(vm, 'Crashed', false);
    const stopped = await ours.recordIntent(edited(vm, { runState: 'Stopped' }));
    const started = await ours.recordIntent(edited(stopped, { runState: 'Running' }));
    expect(await ours.place(started)).toMatchObject([exceeded('0 used of 1, 4 more needed')]);
  });

  test('is a new start after the guest has shut itself down', async () => {
    const vm = await running({ cpus: 4 });
    await setQuota({ cpus: 1 });
    await end(vm, 'GuestShutdown', false);
    expect(await ours.place(await restart(vm))).toMatchObject([exceeded('0 used of 1')]);
  });
});

describe('in a race', () => {
  /** Places a batch, running `meanwhile` between its first choice and the write of it. */
  async function placeInterrupted(instances: Instance[], meanwhile: () => Promise<unknown>) {
    let interruption: Promise<unknown> | undefined;
    const ledger: Parameters<typeof placeAll>[0] = {
      ...ours.store.vmms,
      async reserve(batch) {
        await (interruption ??= meanwhile());
        return ours.store.vmms.reserve(batch);
      },
    };
    return placeAll(ledger, 'spread', await Promise.all(instances.map((one) => ours.request(one))));
  }

  test.each([
    ['CPUs', { cpus: 1 }],
    ['storage', { storage: '15Gi' }],
  ])('two operators do not both take the last %s, by way of different sleds', async (_, limit) => {
    await Promise.all([addSled('a'), addSled('b'), setQuota(limit)]);
    const disks = [{ name: 'root', size: '10Gi' }];
    const mine = await ours.addInstance('mine', { disks, ...on('a') });
    const yours = await ours.addInstance('yours', { disks, ...on('b') });
    // The two transactions write no row in common, so only serializability keeps them apart.
    ours.db.onceBefore(/UPDATE sleds/, () => theirs.place(yours));

    expect(await ours.place(mine)).toMatchObject([exceeded()]);
    expect(await usage()).toMatchObject({ cpus: 1, storageMiB: 10 * GiB });
  });

  test('a quota that is lowered after the choice holds for the whole batch', async () => {
    await Promise.all([addSled('a'), setQuota({ cpus: 10 })]);
    const results = await placeInterrupted(await ours.addInstances(4), () =>
      setQuota({ cpus: 2 }, 'team', theirs),
    );
    expect(results).toMatchObject([RESERVED, RESERVED, exceeded('2 used of 2'), exceeded()]);
  });

  test("a namespace's first quota holds, though the choice was made without it", async () => {
    await addSled('a');
    const results = await placeInterrupted(await ours.addInstances(1), () =>
      setQuota({ cpus: 0 }, 'team', theirs),
    );
    expect(results).toMatchObject([exceeded('0 used of 0')]);
  });

  test('two operators with a batch each fill the quota exactly', async () => {
    await Promise.all([addSled('a'), addSled('b'), setQuota({ cpus: 13 })]);
    const instances = await ours.addInstances(20);
    await Promise.all([
      ours.place(...instances.slice(0, 10)),
      theirs.place(...instances.slice(10)),
    ]);
    expect(await usage()).toMatchObject({ cpus: 13 });
  });
});
