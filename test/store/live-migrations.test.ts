import { randomUUID } from 'node:crypto';
import { expect, test } from 'vitest';
import type { Instance } from '../../src/api/instance/instance.js';
import { oneMoreFailure } from '../../src/lifecycle/instance/migration.js';
import { sledRequestToMigrate } from '../../src/lifecycle/instance/vmm-config.js';
import { sql } from '../../src/store/db/sql.js';
import { placeAll } from '../support/place.js';
import { edited, type StoreHarness, useStores } from '../support/store.js';

const { ours, theirs } = useStores();

const platform = { accelerator: 'kvm', machine: 'q35', cpuModel: 'Westmere', cpuVendor: 'Intel' };
const ABLE = {
  accelerator: 'kvm',
  accepts: { machines: ['q35'], cpuModels: ['Westmere'] },
  sharedStore: 'nfs',
};

/** Instances that run on the draining sled `from`. */
async function leaving(count: number, spec: object = {}, labels = {}) {
  await ours.addSled('from', { ...ABLE, labels });
  return runAndDrain(await ours.addInstances(count, spec));
}

async function runAndDrain(instances: Instance[]) {
  await ours.place(...instances);
  for (const instance of instances) {
    const { id } = (await ours.record(instance)).vmm!;
    const report = { id, generation: 2, state: 'running', platform } as const;
    await ours.store.vmms.recordObservation({ sled: 'from', report });
  }
  await ours.editSled('from', { policy: 'Draining' });
  return instances;
}

async function request(instance: Instance) {
  const record = await ours.record(instance);
  const request = sledRequestToMigrate(instance.spec, record, record.vmm!);
  return { record, spec: instance.spec, request, maxMigrations: 2 };
}

async function move(operator: StoreHarness, ...instances: Instance[]) {
  return placeAll(operator.store.vmms, 'spread', await Promise.all(instances.map(request)));
}

test('a guest with a sha512 does not migrate to an agent that cannot check it', async () => {
  const image = { url: 'https://images.example/vmlinuz', sha512: 'a'.repeat(128) };
  const [vm] = await leaving(1, { hardwareVersion: 1, kernel: { image } });
  await ours.addSled('to', { ...ABLE, maxHardwareVersion: undefined, features: undefined });
  expect(await move(ours, vm!)).toMatchObject([{ message: expect.stringContaining('sha512') }]);
});

test.each([
  ['accelerator', { accelerator: 'tcg' }, 'does not take a running guest of kvm/q35/Westmere'],
  ['machine type', { accepts: { ...ABLE.accepts, machines: ['pc'] } }, 'lack of that machine type'],
  ['CPU model', { accepts: { ...ABLE.accepts, cpuModels: ['qemu64'] } }, 'lack of that CPU model'],
  ['CPU vendor', { accepts: { ...ABLE.accepts, cpuVendor: 'AMD' } }, 'lack of that CPU vendor'],
  ['hardware version', { maxHardwareVersion: undefined }, 'too old for hardware version 2'],
  ['support for moves', { accepts: undefined }, 'does not take'],
  ['store', { sharedStore: 'other' }, 'lacks the store nfs'],
  ['room beside the overhead', { memoryMiB: 1024, vmmOverheadMiB: 1 }, 'lacks memory'],
])("a sled without the guest's %s is no target", async (_, lack, text) => {
  const [vm] = await leaving(1, { disks: [{ name: 'root', size: '1Gi', class: 'Shared' }] });
  await ours.addSled('to', { ...ABLE, ...lack });
  expect(await move(ours, vm!)).toMatchObject([{ message: expect.stringContaining(text) }]);

  await ours.addSled('able', ABLE);
  expect(await move(ours, vm!)).toEqual([{ kind: 'reserved' }]);
  expect((await ours.record(vm!)).incoming).toMatchObject({
    host: { name: 'able' },
    config: { disks: [{ mustExist: true }] },
  });
});

test('a guest of hardware version 1 migrates to an older agent, whatever its spec asks for next', async () => {
  const [vm] = await leaving(1, { hardwareVersion: 1 });
  await ours.addSled('old', { ...ABLE, maxHardwareVersion: undefined });
  const upgraded = await ours.recordIntent(edited(vm!, { hardwareVersion: 2 }));
  expect(await move(ours, upgraded)).toEqual([{ kind: 'reserved' }]);
  expect(await ours.record(upgraded)).toMatchObject({
    hardwareVersion: 1,
    incoming: { config: { hardwareVersion: 1 } },
  });
});

test("a sled without the guest's bridge is no target", async () => {
  await ours.addSled('from', { ...ABLE, bridges: ['br0'] });
  const lan = await ours.addSubnet('lan', { ipv4: '192.0.2.0/24', bridge: 'br0' });
  const vm = await ours.addInstance('vm', { networkInterfaces: [{ subnet: 'lan' }] });
  await ours.allocate(vm, [{ subnet: 'lan' }], lan);
  await runAndDrain([vm]);
  await ours.addSled('to', { ...ABLE, bridges: ['br1'] });
  expect(await move(ours, vm)).toMatchObject([
    { message: expect.stringContaining('lacks the bridge br0') },
  ]);

  await ours.addSled('wired', { ...ABLE, bridges: ['br0'] });
  expect(await move(ours, vm)).toEqual([{ kind: 'reserved' }]);
});

test("an instance's own reservation does not ban its zone, and its target bans that for others", async () => {
  await ours.addGroup('apart', { type: 'AntiAffinity', policy: 'Fail', topologyKey: 'zone' });
  const [vm] = await leaving(1, { affinityGroups: ['apart'] }, { zone: 'one' });
  await ours.addSled('near', { ...ABLE, labels: { zone: 'one' } });
  expect(await move(ours, vm!)).toEqual([{ kind: 'reserved' }]);
  const record = await ours.record(vm!);
  await ours.store.vmms.endMigration({ record, retired: record.incoming!.id });

  await ours.addSled('far', { ...ABLE, labels: { zone: 'two' } });
  await move(ours, vm!);
  const other = await ours.addInstance('other', { affinityGroups: ['apart'] });
  expect(await ours.place(other)).toMatchObject([{ reason: 'NoSledFits' }]);
});

test('two operators together begin no more migrations than the bound', async () => {
  const [a, b, c, d] = await leaving(4);
  await ours.addSled('to', ABLE);
  ours.db.onceBefore(/UPDATE sleds/, () => move(theirs, c!));

  const results = await move(ours, a!, b!, d!);
  expect(results.map(({ kind }) => kind)).toEqual(['reserved', 'queued', 'queued']);
  expect(await ours.sled('to')).toMatchObject({ usedCpus: 2 });
});

test('no migration begins from a sled that is back in service', async () => {
  const [vm] = await leaving(1);
  await ours.addSled('to', ABLE);
  await theirs.editSled('from', { policy: 'InService' });
  expect(await move(ours, vm!)).toEqual([{ kind: 'stale' }]);
});

test('a migration ends once, whichever way two operators would have it', async () => {
  const [vm] = await leaving(1);
  await ours.addSled('to', ABLE);
  await move(ours, vm!);
  const record = await ours.record(vm!);

  expect(await ours.store.vmms.endMigration({ record, retired: record.vmm!.id })).toBe('written');
  expect(await theirs.store.vmms.endMigration({ record, retired: record.incoming!.id })).toBe(
    'stale',
  );
  expect(await ours.record(vm!)).toMatchObject({
    vmm: { id: record.incoming!.id },
    spent: [{ id: record.vmm!.id }],
  });
});

test("the end of a target is not the instance's", async () => {
  const [vm] = await leaving(1);
  await ours.addSled('to', ABLE);
  await move(ours, vm!);
  const { id } = (await ours.record(vm!)).incoming!;
  const exit = { reason: 'StartFailed', message: 'no \0 room' } as const;
  await ours.store.vmms.recordObservation({
    sled: 'to',
    report: { id, generation: 1, state: 'ended', exit },
  });

  const record = await ours.record(vm!);
  expect([record.lastExit, record.incoming!.exit!.reason]).toEqual([undefined, 'StartFailed']);
});

test.each(['active', 'incoming'])(
  'the database refuses an instance a second %s VMM',
  async (role) => {
    const [vm] = await leaving(1);
    await ours.addSled('to', ABLE);
    await move(ours, vm!);
    const twin = sql`
    INSERT INTO vmms (id, instance_id, sled_id, cpus, memory_mib, state, generation, config, role)
    SELECT ${randomUUID()}::UUID, instance_id, sled_id, cpus, memory_mib, state, generation, config, role
    FROM vmms WHERE role = ${role}::TEXT`;
    await expect(ours.db.run(twin)).rejects.toThrow('one_vmm_per_role');
  },
);

test('a fenced sled that has a new host is not held by what the old one ran', async () => {
  const [vm] = await leaving(1);
  const { id } = (await ours.record(vm!)).vmm!;
  await ours.editSled('from', { marks: ['annotation:1'] });
  const problem = { kind: 'timeout', message: 'no answer' };
  await ours.store.sleds.writeHealth(await ours.sled('from'), { kind: 'silent', problem });
  await ours.release(vm!);

  const seen = await ours.sled('from');
  const answer = { kind: 'answered', driver: 'sim', capacity: seen.reported! } as const;
  await ours.store.sleds.writeHealth(seen, { ...answer, agentId: seen.agentId! });
  expect(await ours.sled('from')).toMatchObject({ fenced: true, problem: { kind: 'returning' } });

  await ours.store.sleds.writeHealth(await ours.sled('from'), { ...answer, agentId: 'new' });
  expect((await ours.sled('from')).fenced).toBeUndefined();
  expect(await ours.store.vmms.isAbandoned(id)).toBe(true);
});

test('sleds that migrations have failed on come last, and the latest last of all', async () => {
  const [vm] = await leaving(1);
  for (const name of ['b', 'c', 'd']) await ours.addSled(name, ABLE);
  const tried = [];
  for (let attempt = 0; attempt < 5; attempt++) {
    await move(ours, vm!);
    const record = await ours.record(vm!);
    const { vmm, incoming } = record;
    tried.push(incoming!.host.name);
    const failedMoves = oneMoreFailure(record.failedMoves, vmm!, incoming!, new Date());
    await ours.store.vmms.endMigration({ record, retired: incoming!.id, failedMoves });
    const lock = (await ours.store.instances.lock(record.id))!;
    await ours.store.vmms.release({ lock, vmmId: incoming!.id });
  }
  expect(tried).toEqual(['b', 'c', 'd', 'b', 'c']);
});

test('a guest whose private subnet spans sleds migrates only to one with a tunnel', async () => {
  const net = await ours.addSubnet('net', { ipv4: '10.0.0.0/24' });
  await ours.addSled('from', { ...ABLE, tunnelAddress: '192.0.2.1' });
  const vm = await ours.addInstance('vm');
  await ours.allocate(vm, [{ subnet: 'net' }], net);
  await runAndDrain([vm]);
  await ours.addSled('to', ABLE);
  expect(await move(ours, vm)).toMatchObject([
    { message: expect.stringContaining('lacks a tunnel') },
  ]);
  await ours.addSled('able', { ...ABLE, tunnelAddress: '192.0.2.2' });
  expect(await move(ours, vm)).toEqual([{ kind: 'reserved' }]);
});
