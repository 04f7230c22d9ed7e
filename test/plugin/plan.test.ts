import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { group, instance, subnet } from '../support/fleet.js';
import { listOf, usePlugin } from './kubectl.js';
import { WAIT_MS } from './sandbox.js';

const { fleet, plugin } = usePlugin();

/** A namespace with sleds of its own, named a, b and so on, each with this many CPUs. */
async function sandbox(...cpus: number[]) {
  const ns = await fleet.newNamespace();
  const nameOf = (letter: string) => `${ns.namespace}-${letter}`;
  const sled = (letter: string, size: number, spec: object = {}) => {
    const capacity = { cpus: size, memory: '64Gi', pools: [{ name: 'ssd', size: '100Gi' }] };
    return fleet.sled(nameOf(letter), { capacity, ...spec }, { sandbox: ns.namespace });
  };
  const sleds = cpus.map((size, index) => sled('abc'.charAt(index), size));
  await ns.apply(...sleds);
  for (const { metadata } of sleds)
    await ns.until('sled', metadata.name, { Ready: { status: 'True' } }, WAIT_MS);
  return {
    ...ns,
    sled,
    nameOf,
    vm: (name: string, spec: object = {}) =>
      instance(name, { sledSelector: { matchLabels: { sandbox: ns.namespace } }, ...spec }),
    reaches: (name: string, status: object) => ns.until('instance', name, status, WAIT_MS),
    holds: (letter: string, used: number) =>
      ns.until('sled', nameOf(letter), { allocated: { cpus: used } }, WAIT_MS),
    plan: (items: object[], ...args: string[]) =>
      plugin.json(['plan', '-n', ns.namespace, '-f', '-', ...args], { stdin: listOf(...items) }),
  };
}

test('plan agrees with where the operator then puts each instance, and on which address', async () => {
  const here = await sandbox(4, 8, 6);
  const setting = [
    subnet('net', { ipv4: '10.1.0.0/24', ipv6: 'fd00:1::/64' }),
    group('apart', { type: 'AntiAffinity' }),
    group('together', { type: 'Affinity' }),
  ];
  const networkInterfaces = [{ subnet: 'net' }];
  const vms = [
    here.vm('db-1', {
      cpus: 3,
      affinityGroups: ['apart'],
      disks: [{ name: 'data', size: '60Gi' }],
      networkInterfaces,
    }),
    here.vm('db-2', { cpus: 2, affinityGroups: ['apart'], networkInterfaces }),
    here.vm('app-1', { cpus: 4, affinityGroups: ['together'], networkInterfaces }),
    here.vm('app-2', { cpus: 1, affinityGroups: ['together'], networkInterfaces }),
    here.vm('app-3', { cpus: 2, affinityGroups: ['together'], networkInterfaces }),
    here.vm('huge', { cpus: 7, networkInterfaces }),
  ];
  const plan = await here.plan([...vms, ...setting]);
  expect(plan.code).toBe(1);
  expect(plan.instances.map((one: any) => one.sled?.at(-1) ?? one.reason)).toEqual([
    'a',
    'b',
    'c',
    'c',
    'RequiredSledUnavailable',
    'NoSledFits',
  ]);

  await here.apply(...setting);
  for (const [index, { name, sled, reason, networkInterfaces }] of plan.instances.entries()) {
    await here.apply(vms[index]!);
    const outcome = sled ? { state: 'Running', sled } : { Placed: { reason } };
    await here.reaches(name, { ...outcome, networkInterfaces });
  }
  const again = await here.plan(vms.slice(0, 4));
  expect(again.code).toBe(0);
  expect(again.instances).toMatchObject(
    plan.instances.slice(0, 4).map(({ sled }: any) => ({ outcome: 'Stays', sled })),
  );
});

test('plan changes nothing, and counts the edits that it does not make', async () => {
  const here = await sandbox(4, 4);
  await here.apply(here.vm('old'));
  await here.reaches('old', { state: 'Running' });
  await here.holds('a', 1);
  const everything = async () => ({
    objects: (await here.list('instances,subnets,affinitygroups,sleds')).map(
      ({ metadata, spec }) => [metadata.uid, metadata.generation, metadata.annotations, spec],
    ),
    rows: await fleet.query('SELECT id, generation FROM instances ORDER BY id'),
    history: await fleet.sim.history(),
  });
  const before = await everything();

  const plan = await here.plan([
    here.sled('a', 4, { policy: 'Draining' }),
    here.sled('b', 10),
    here.sled('c', 2),
    subnet('net', { ipv4: '10.1.0.0/24' }),
    here.vm('old', { runState: 'Stopped' }),
    here.vm('big', { cpus: 10 }),
    here.vm('small'),
  ]);
  expect(plan).toMatchObject({
    code: 0,
    instances: [{ outcome: 'Stopped' }, { sled: here.nameOf('b') }, { sled: here.nameOf('c') }],
  });
  expect(await everything()).toEqual(before);
});

test('plan says for each sled why not, and follows the strategy', async () => {
  const here = await sandbox(2, 8, 8);
  const stdin = listOf(
    here.sled('c', 8, { policy: 'NoProvision' }),
    here.vm('picky', { cpus: 4, disks: [{ name: 'data', size: '1Ti' }] }),
  );
  const { code, out } = await plugin.run(['-n', here.namespace, 'plan', '-f', '-'], { stdin });
  expect(code).toBe(1);
  expect(out).toContain('would not start (NoSledFits)');
  expect(out).toContain(`${here.nameOf('a')} lacks CPUs (it can spare 2, 4 needed)`);
  expect(out).toContain(`${here.nameOf('b')} lacks pool space`);
  expect(out).toContain(`${here.nameOf('c')} is set to NoProvision`);

  const packed = await here.plan([here.vm('x'), here.vm('y')], '--placement-strategy=pack');
  expect(packed.instances).toMatchObject([{ sled: here.nameOf('a') }, { sled: here.nameOf('a') }]);
});

test('a restart gets its own capacity back, but stays tied to its Local disks', async () => {
  const here = await sandbox(4, 16);
  const db = (spec: object) => here.vm('db', { disks: [{ name: 'data', size: '90Gi' }], ...spec });
  await here.apply(db({ cpus: 3 }));
  await here.reaches('db', { state: 'Running', sled: here.nameOf('a') });
  await here.holds('a', 3);

  const fits = await here.plan([db({ cpus: 4, restartGeneration: 1 })]);
  expect(fits.instances).toMatchObject([{ outcome: 'Restarts', sled: here.nameOf('a') }]);
  const [tooBig] = (await here.plan([db({ cpus: 5, restartGeneration: 1 })])).instances;
  expect(tooBig.sleds).toContainEqual({
    name: here.nameOf('b'),
    message: expect.stringContaining('does not hold its Local disks'),
  });

  // An apply leaves alone a field that it never set.
  await here.patch('instance', 'db', { spec: { runState: 'Stopped' } });
  expect((await here.plan([db({ cpus: 3 })])).instances).toMatchObject([{ outcome: 'Stopped' }]);
});

test('a restart that cannot be met keeps its room, and happens once its spec is corrected', async () => {
  const here = await sandbox(4);
  await here.apply(here.vm('db', { cpus: 3 }));
  await here.holds('a', 3);
  const { vmm } = await here.reaches('db', { state: 'Running' });

  const typo = here.vm('db', { cpus: 40, restartedAt: 'now' });
  expect((await here.plan([typo, here.vm('new', { cpus: 2 })])).instances).toMatchObject([
    { outcome: 'Blocked', reason: 'NoSledFits', runsOn: here.nameOf('a') },
    { outcome: 'Blocked' },
  ]);
  await here.apply(typo);
  await here.reaches('db', { vmm, state: 'Running', Ready: { reason: 'NoSledFits' } });
  const late = await plugin.run(['-n', here.namespace, 'restart', 'db', '--timeout=3s']);
  expect(late).toMatchObject({ code: 1, err: expect.stringContaining('the request stands') });

  const corrected = here.vm('db', { cpus: 4 });
  expect((await here.plan([corrected])).instances).toMatchObject([{ outcome: 'Restarts' }]);
  await here.apply(corrected);
  await here.reaches('db', { cpus: 4, Ready: { status: 'True' } });
});

test('plan foresees missing, full and overlapping subnets, and addresses that are taken', async () => {
  const here = await sandbox(16);
  const on = (name: string, nic: object) => here.vm(name, { networkInterfaces: [nic] });
  await here.apply(subnet('tiny', { ipv4: '10.2.0.0/29' }), on('first', { subnet: 'tiny' }));
  await here.reaches('first', { state: 'Running' });
  const plan = await here.plan([
    subnet('clash', { ipv4: '10.2.0.0/24' }),
    on('taken', { subnet: 'tiny', ipv4: '10.2.0.5' }),
    on('last', { subnet: 'tiny' }),
    on('late', { subnet: 'tiny' }),
    on('lost', { subnet: 'nowhere' }),
    on('clashing', { subnet: 'clash' }),
  ]);
  expect(plan.instances.map((one: any) => one.reason ?? one.networkInterfaces[0].ipv4)).toEqual([
    'AddressInUse',
    '10.2.0.6',
    'SubnetExhausted',
    'SubnetNotFound',
    'SubnetNotReady',
  ]);
});

test('plan agrees with the operator on swaps, a wider block and addresses that are set aside', async () => {
  const here = await sandbox(16);
  const on = (name: string, host?: number, spec = {}) =>
    here.vm(name, {
      networkInterfaces: [{ subnet: 'net', ipv4: host && `10.5.0.${host}` }],
      ...spec,
    });
  const stopped = { runState: 'Stopped' };
  const before = [on('s1', 5, stopped), on('s2', 6, stopped), on('r1', 7), on('r2', 8)];
  await here.apply(
    subnet('net', { ipv4: '10.5.0.0/28', reserved: ['10.5.0.9-10.5.0.14'] }),
    ...before,
  );
  for (const { metadata } of before)
    await here.reaches(metadata.name, { Ready: { status: 'True' } });

  const edits = [
    subnet('net', {
      ipv4: '10.5.0.0/27',
      reserved: ['10.5.0.9-10.5.0.14'],
      fixedOnly: ['10.5.0.15'],
    }),
    ...[on('s1', 6), on('s2', 5), on('automatic')],
    ...[on('r1', 8, { restartGeneration: 1 }), on('r2', 7, { restartGeneration: 1 })],
  ];
  const expected = { s1: '10.5.0.6', s2: '10.5.0.5', automatic: '10.5.0.16' };
  const { instances } = await here.plan(edits);
  expect(instances.map((one: any) => one.reason ?? one.networkInterfaces[0].ipv4)).toEqual([
    ...Object.values(expected),
    'AddressInUse',
    'AddressInUse',
  ]);

  await here.apply(...edits);
  for (const [name, ipv4] of Object.entries(expected))
    await here.reaches(name, { state: 'Running', networkInterfaces: [{ ipv4 }] });
  for (const name of ['r1', 'r2'])
    await here.reaches(name, { state: 'Running', Ready: { reason: 'AddressInUse' } });
});

test('plan counts the overhead, the bridges and the Shared store that a sled reports', async () => {
  const here = await sandbox(4);
  expect((await here.get('sled', here.nameOf('a'))).status.vmmOverhead).toBe('0');
  await fleet.stopOperators();
  try {
    const status = { vmmOverhead: '1Gi', bridges: ['br0'], sharedStore: null };
    await here.kubectl([
      'patch',
      'sled',
      here.nameOf('a'),
      '--subresource=status',
      '--type=merge',
      '-p',
      JSON.stringify({ status }),
    ]);
    const plan = await here.plan([
      subnet('lan', { ipv4: '10.3.0.0/24', bridge: 'br1' }),
      here.vm('whole', { memory: '64Gi' }),
      here.vm('bridged', { networkInterfaces: [{ subnet: 'lan' }] }),
      here.vm('shared', { disks: [{ name: 'data', size: '1Gi', class: 'Shared' }] }),
    ]);
    const why = plan.instances.map(
      (one: any) => one.sleds.find(({ name }: any) => name === here.nameOf('a')).message,
    );
    expect(why).toEqual([
      "lacks memory (it can spare 64Gi, 65Gi needed with the VMM's overhead)",
      'lacks the bridge br1',
      'lacks a store for Shared disks',
    ]);
  } finally {
    fleet.startOperator();
  }
});

test("plan reads directories, gives the server's message for invalid objects, and skips other kinds", async () => {
  const here = await sandbox(4);
  const dir = join(fleet.plane.dir, 'app');
  const yaml = (...objects: object[]) => objects.map((one) => JSON.stringify(one)).join('\n---\n');
  const abroad = { ...here.vm('abroad'), metadata: { name: 'abroad', namespace: 'unborn' } };
  await mkdir(join(dir, 'deep'), { recursive: true });
  await writeFile(join(dir, 'README.md'), 'Not a manifest.');
  await writeFile(
    join(dir, 'a.yaml'),
    yaml({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'unborn' } }, abroad),
  );
  await writeFile(
    join(dir, 'deep', 'b.yml'),
    yaml(here.vm('none', { cpus: 0 }), here.vm('typo', { cpu: 2 })),
  );

  const flat = await plugin.run(['plan', '-f', 'app']);
  expect(flat.code, flat.out + flat.err).toBe(0);
  expect(flat.out).toMatch(/unborn\/abroad +starts on test-/);
  expect(flat.err).toContain('app/a.yaml: skipped Namespace unborn');

  const deep = await plugin.run(['plan', '-Rf', 'app']);
  expect(deep.code).toBe(1);
  expect(deep.err).toMatch(/app\/deep\/b.yml: .*"none" is invalid: spec.cpus/);
  expect(deep.err).toMatch(/app\/deep\/b.yml: .*unknown field "spec.cpu"/);
});
