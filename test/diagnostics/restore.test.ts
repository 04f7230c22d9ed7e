import { afterAll, beforeAll, expect, test } from 'vitest';
import { instance, startTestFleet, subnet, type TestFleet } from '../support/fleet.js';
import { eventually } from '../support/wait.js';
import { backUp, restore } from './backup.js';
import { doctor } from './cli.js';

let fleet: TestFleet;
beforeAll(async () => {
  fleet = await startTestFleet();
  fleet.startOperator();
  const cluster = fleet.within('default');
  const capacity = { pools: [{ name: 'fast', size: '100Gi' }] };
  for (const host of ['a', 'b']) {
    await cluster.apply(fleet.sled(host, { capacity }, { host }));
    await cluster.until('sled', host, { Ready: { status: 'True' } }, 90_000);
  }
});
afterAll(() => fleet.stop());

test('a database that is older than the fleet allocates nothing, and a repair loses nothing', async () => {
  const ns = fleet.within('default');
  const networkInterfaces = [{ subnet: 'front' }];
  const disks = [{ name: 'root', size: '10Gi' }];

  const on = (host: string) => ({ sledSelector: { matchLabels: { host } } });
  await ns.apply(
    subnet('front', { ipv4: '10.0.0.0/24' }),
    instance('steady', { networkInterfaces }),
    instance('moved', { networkInterfaces, ...on('a') }),
    instance('halted', { networkInterfaces }),
    instance('deleted', { networkInterfaces, disks }),
  );
  for (const name of ['steady', 'moved', 'halted', 'deleted']) await ns.running(name);
  await backUp(fleet);

  // The fleet moves on. The heir takes over the address of the instance that is deleted.
  await ns.remove('instance', 'deleted');
  await ns.apply(instance('heir', { networkInterfaces, disks }));
  await ns.running('heir');
  await ns.apply(instance('parked', { networkInterfaces, disks, hardwareVersion: 1 }));
  await ns.running('parked');
  await ns.patch('instance', 'parked', { spec: { runState: 'Stopped', hardwareVersion: null } });
  await ns.patch('instance', 'moved', { spec: { restartGeneration: 1, ...on('b') } });
  await fleet.sim.guestShutdown({ namespace: 'default', name: 'halted' });
  const expected = {
    steady: await ns.running('steady'),
    heir: await ns.running('heir'),
    moved: await ns.until('instance', 'moved', { state: 'Running', sled: 'b' }),
    parked: await ns.until('instance', 'parked', { state: 'Stopped' }),
    halted: await ns.until('instance', 'halted', { Ready: { reason: 'GuestShutdown' } }),
  };
  const history = await fleet.sim.history();

  await fleet.stopOperators();
  await restore(fleet);
  fleet.startOperator({ sweepInterval: 500 });
  await ns.apply(instance('newcomer', { networkInterfaces }));
  await ns.until('instance', 'newcomer', { state: 'Pending', Ready: { reason: 'DatabaseBehind' } });
  await ns.until('instance', 'moved', { Stalled: { reason: 'DatabaseBehind' } });
  expect((await ns.get('instance', 'newcomer')).status.networkInterfaces).toBeUndefined();
  expect(await doctor(fleet)).toMatchObject({ code: 1 });

  await fleet.sim.partition('b');
  expect((await doctor(fleet, '--repair')).err).toContain(
    'sled b may run what the database has forgotten',
  );
  await fleet.sim.heal('b');
  expect(await fleet.sim.history()).toEqual(history);

  expect((await doctor(fleet, '--repair')).repairs).toContain(
    'Rebuilt the record of instance default/moved, with its VMM on b.',
  );
  for (const [name, before] of Object.entries(expected)) {
    const after = await ns.until('instance', name, {
      state: before.state,
      Ready: { reason: before.Ready.reason },
    });
    for (const field of ['vmm', 'sled', 'networkInterfaces', 'disks', 'hardwareVersion'])
      expect(after[field]).toEqual(before[field]);
  }
  expect((await ns.running('newcomer')).networkInterfaces[0].ipv4).toBe('10.0.0.10');
  const since = (await fleet.sim.history()).slice(history.length);
  expect(since).toMatchObject([{ event: 'started', config: { instance: { name: 'newcomer' } } }]);
  await eventually(
    async () => expect(await doctor(fleet)).toMatchObject({ code: 0, findings: [] }),
    60_000,
  );

  // The stopped instance starts on the very disk that it had.
  const diskOfParked = async () =>
    (await fleet.sim.history()).findLast(({ config }) => config.instance.name === 'parked')?.config
      .disks;
  const before = await diskOfParked();
  await ns.patch('instance', 'parked', { spec: { runState: 'Running' } });
  await ns.running('parked');
  expect(await diskOfParked()).toMatchObject(before!);
});

test('what is being deleted stays through a restore, for as long as forgotten guests need it', async () => {
  const ns = await fleet.newNamespace();
  const sledSelector = { matchLabels: { host: 'late' } };
  await backUp(fleet);
  await ns.apply(
    fleet.sled('late', {}, { host: 'late' }),
    subnet('late', { ipv4: '10.1.0.0/24' }),
    instance('stays', { sledSelector, networkInterfaces: [{ subnet: 'late' }] }),
    instance('goes', { sledSelector }),
  );
  const { vmm } = await ns.running('stays');
  const doomed = await ns.running('goes');
  await ns.kubectl(['delete', 'sled/late', 'subnet/late', '--wait=false']);
  await ns.until('sled', 'late', { Ready: { reason: 'InUse' } });

  await fleet.stopOperators();
  await restore(fleet);
  fleet.startOperator({ sweepInterval: 500 });
  await ns.until('instance', 'stays', { Ready: { reason: 'DatabaseBehind' } });
  await eventually(async () => {
    expect(await fleet.query(`SELECT problem FROM sleds WHERE name = 'late'`)).toEqual([
      { problem: null },
    ]);
    expect(await fleet.query(`SELECT name FROM subnets WHERE name = 'late'`)).toHaveLength(1);
  });
  await ns.remove('instance', 'goes');
  expect((await fleet.sim.history()).at(-1)).toMatchObject({ vmm: doomed.vmm, reason: 'Stopped' });

  expect((await doctor(fleet, '--repair')).err).toBe('');
  expect(await ns.running('stays')).toMatchObject({ vmm, sled: 'late' });
  await ns.remove('instance', 'stays');
  await ns.kubectl(['wait', '--for=delete', 'sled/late', 'subnet/late', '--timeout=60s']);
});

test('a Subnet that replaced another since the backup gives out none of its held addresses', async () => {
  const ns = await fleet.newNamespace();
  const member = (name: string) => instance(name, { networkInterfaces: [{ subnet: 'new' }] });
  await ns.apply(subnet('old', { ipv4: '10.2.0.0/24' }));
  await ns.until('subnet', 'old', { Ready: { status: 'True' } });
  await backUp(fleet);
  await ns.remove('subnet', 'old');
  await ns.apply(subnet('new', { ipv4: '10.2.0.0/24' }), member('first'));
  await ns.running('first');

  await fleet.stopOperators();
  await restore(fleet);
  await backUp(fleet);
  fleet.startOperator({ sweepInterval: 500 });
  await ns.until('subnet', 'new', { Ready: { reason: 'Overlaps' } });
  // By the second restore, its status no longer says that it was in force.
  await fleet.stopOperators();
  await restore(fleet);
  fleet.startOperator({ sweepInterval: 500 });
  const recorded = 'SELECT 1 FROM subnets WHERE namespace = $1';
  await eventually(async () => expect(await fleet.query(recorded, [ns.namespace])).toHaveLength(2));
  expect((await doctor(fleet, '--repair')).err).toBe('');

  await ns.until('subnet', 'new', { ipv4: { allocated: '1', available: '249' } });
  await ns.apply(member('second'));
  expect((await ns.running('second')).networkInterfaces[0].ipv4).toBe('10.2.0.6');
});

test('a Subnet that was widened over another since the backup counts its held addresses', async () => {
  const ns = await fleet.newNamespace();
  await ns.apply(subnet('a', { ipv4: '10.4.0.0/24' }), subnet('b', { ipv4: '10.4.1.0/24' }));
  for (const name of ['a', 'b']) await ns.until('subnet', name, { Ready: { status: 'True' } });
  await backUp(fleet);
  await ns.remove('subnet', 'b');
  await ns.patch('subnet', 'a', { spec: { ipv4: '10.4.0.0/23' } });
  await ns.apply(instance('vm', { networkInterfaces: [{ subnet: 'a', ipv4: '10.4.1.5' }] }));
  await ns.running('vm');

  await fleet.stopOperators();
  await restore(fleet);
  fleet.startOperator({ sweepInterval: 500 });
  await ns.until('subnet', 'a', { Ready: { reason: 'Overlaps' } });
  expect((await doctor(fleet, '--repair')).err).toBe('');
  await ns.until('subnet', 'a', { ipv4: { total: '506', allocated: '1', available: '505' } });
});

test('a widening that was refused does not displace a Subnet that the backup lacks', async () => {
  const ns = await fleet.newNamespace();
  await ns.apply(subnet('a', { ipv4: '10.3.0.0/24' }));
  await ns.until('subnet', 'a', { Ready: { status: 'True' } });
  await backUp(fleet);
  await ns.apply(
    subnet('b', { ipv4: '10.3.1.0/24' }),
    instance('vm', { networkInterfaces: [{ subnet: 'b' }] }),
  );
  await ns.running('vm');
  await ns.patch('subnet', 'a', { spec: { ipv4: '10.3.0.0/23' } });
  await ns.until('subnet', 'a', { Ready: { reason: 'Overlaps' } });

  await fleet.stopOperators();
  await restore(fleet);
  fleet.startOperator({ sweepInterval: 500 });
  const blocks = `SELECT spec ->> 'ipv4' AS block FROM subnets WHERE namespace = $1 ORDER BY name`;
  await eventually(async () => expect(await fleet.query(blocks, [ns.namespace])).toHaveLength(2));
  expect((await doctor(fleet, '--repair')).err).toBe('');

  await ns.until('subnet', 'b', { Ready: { status: 'True' }, ipv4: { allocated: '1' } });
  await ns.until('subnet', 'a', { Ready: { reason: 'Overlaps' }, ipv4: { block: '10.3.0.0/24' } });
  await ns.remove('instance', 'vm');
  await ns.remove('subnet', 'b');
  await ns.until('subnet', 'a', { Ready: { status: 'True' }, ipv4: { block: '10.3.0.0/23' } });
});

test('an object that has gone back in time restarts nothing, and its newer disk is retained', async () => {
  const ns = await fleet.newNamespace();
  const disks = [{ name: 'root', size: '1Gi' }];
  await ns.apply(
    instance('vm', { disks: [...disks, { name: 'data', size: '1Gi' }], restartGeneration: 7 }),
  );
  const { vmm } = await ns.running('vm');

  // The spec as an older snapshot had it, and a record that has seen later generations.
  await fleet.stopOperators();
  await ns.patch('instance', 'vm', {
    spec: { disks, discardDisks: ['data'], restartGeneration: 0 },
  });
  await ns.patch('instance', 'vm', { spec: { discardDisks: [] } });
  await fleet.query('UPDATE instances SET generation = 9 WHERE namespace = $1', [ns.namespace]);
  fleet.startOperator();
  await ns.until('instance', 'vm', { state: 'Running', vmm, Ready: { reason: 'RestartRequired' } });

  await ns.patch('instance', 'vm', { spec: { runState: 'Stopped' } });
  await ns.until('instance', 'vm', { state: 'Stopped', disks: [{ name: 'root' }] });
  expect(await fleet.query(`SELECT state FROM disks WHERE name = 'data'`)).toEqual([
    { state: 'kept' },
  ]);
});

test('a stopped instance says at once that its disks went with an expunged sled', async () => {
  const ns = await fleet.newNamespace();
  await ns.apply(instance('vm', { disks: [{ name: 'root', size: '1Gi' }] }));
  const { sled } = await ns.running('vm');
  await ns.patch('instance', 'vm', { spec: { runState: 'Stopped' } });
  await ns.until('instance', 'vm', { state: 'Stopped' });
  await ns.patch('sled', sled, { spec: { policy: 'Expunged' } });
  const lost = { reason: 'LocalDisksUnavailable' };
  await ns.until('instance', 'vm', { Ready: lost, Placed: lost, Stalled: lost });
});
