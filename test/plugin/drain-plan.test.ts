import { expect, test } from 'vitest';
import { group, subnet } from '../support/fleet.js';
import { eventually } from '../support/wait.js';
import { listOf, usePlugin } from './kubectl.js';
import { newSandbox, WAIT_MS } from './sandbox.js';

const { fleet, plugin } = usePlugin();

test('a plan gives the one spare sled to only one of two anti-affine instances, as the drain then does', async () => {
  const sandbox = await newSandbox(fleet);
  const from = await sandbox.addSled('from');
  const shared = [{ name: 'root', size: '1Gi', class: 'Shared' }];
  await sandbox.run({
    a: { disks: shared },
    b: {},
    db: { disks: [{ name: 'root', size: '1Gi' }] },
  });
  await sandbox.apply(group('apart', { type: 'AntiAffinity', policy: 'Fail' }));
  for (const name of 'ab') {
    await sandbox.patch('instance', name, { spec: { affinityGroups: ['apart'] } });
    await sandbox.reaches('instance', name, { state: 'Running' });
  }
  const to = await sandbox.addSled('to');

  expect(await plugin.json(['drain', from, '--dry-run=server'])).toMatchObject({
    code: 1,
    instances: [
      { name: 'a', outcome: 'Moves', targetSled: to },
      {
        name: 'b',
        outcome: 'Stays',
        message: expect.stringContaining('anti-affinity group apart'),
      },
      { name: 'db', outcome: 'Stays', reason: 'LocalDisks' },
    ],
  });
  expect((await plugin.run(['drain', from, '--dry-run'])).out).toMatch(
    /\/a +migrates to .*\n.*\/b +stays \(NoSledFits\)/,
  );
  expect((await sandbox.get('sled', from)).metadata.generation).toBe(1);

  const { instances } = await plugin.json(['drain', from]);
  expect(instances.map(({ outcome }: any) => outcome).sort()).toEqual(['Moved', 'Stays', 'Stays']);
});

test('plans skip a cordoned sled, and a drain skips one that cannot run the guest', async () => {
  const sandbox = await newSandbox(fleet);
  const from = await sandbox.addSled('from');
  await sandbox.run({ vm: {} });
  await fleet.sim.setFaults(`${sandbox.namespace}-alien`, { cpuModel: 'other' });
  const alien = await sandbox.addSled('alien');
  await sandbox.apply({
    apiVersion: 'v1',
    kind: 'Node',
    metadata: { name: 'node' },
    spec: { unschedulable: true },
  });
  const closed = await sandbox.addSled('a-closed', { nodeName: 'node' });
  await sandbox.reaches('sled', closed, { cordoned: true });

  expect((await plugin.run(['top'])).out).toMatch(new RegExp(`${closed} +InService,Cordoned`));
  const stdin = listOf(sandbox.vm('new'));
  expect(
    (await plugin.json(['plan', '-f', '-', '-n', sandbox.namespace], { stdin })).instances,
  ).toMatchObject([{ sled: alien }]);
  const [{ message }] = (await plugin.json(['drain', from, '--dry-run'])).instances;
  expect(message).toContain('1 is cordoned');
  expect(message).toContain('1 does not take a running guest');

  await sandbox.kubectl(['uncordon', 'node']);
  await eventually(async () => {
    expect(await plugin.json(['drain', from, '--dry-run'])).toMatchObject({
      code: 0,
      instances: [{ targetSled: closed }],
    });
  }, WAIT_MS);
});

test('a plan keeps a guest with a private subnet off a sled without a tunnel, as the drain then does', async () => {
  const sandbox = await newSandbox(fleet);
  await fleet.sim.setFaults(`${sandbox.namespace}-from`, { tunnelAddress: '192.0.2.1' });
  await fleet.sim.setFaults(`${sandbox.namespace}-bare`, { tunnelAddress: null });
  const from = await sandbox.addSled('from');
  await sandbox.apply(subnet('net', { ipv4: '10.0.0.0/24' }));
  await sandbox.run({ vm: { networkInterfaces: [{ subnet: 'net' }] } });
  await sandbox.addSled('bare');

  const stays = [{ outcome: 'Stays', message: expect.stringContaining('a tunnel') }];
  expect((await plugin.json(['drain', from, '--dry-run'])).instances).toMatchObject(stays);
  expect((await plugin.json(['drain', from])).instances).toMatchObject(stays);

  await sandbox.setPolicy(from, 'InService');
  await sandbox.reaches('sled', from, { Ready: { reason: 'InService' } });
  await fleet.sim.setFaults(`${sandbox.namespace}-to`, { tunnelAddress: '192.0.2.2' });
  const to = await sandbox.addSled('to');
  expect((await plugin.json(['drain', from, '--dry-run'])).instances).toMatchObject([
    { outcome: 'Moves', targetSled: to },
  ]);
});

test('a plan sizes a guest as it runs, and not by an edit that awaits a restart', async () => {
  const sandbox = await newSandbox(fleet);
  const from = await sandbox.addSled('from');
  await sandbox.run({ grown: { cpus: 1 }, shrunk: { cpus: 6 } });
  for (const [name, cpus] of [
    ['grown', 8],
    ['shrunk', 1],
  ] as const) {
    await sandbox.patch('instance', name, { spec: { cpus } });
    await sandbox.reaches('instance', name, { RestartRequired: { status: 'True' } });
  }
  await sandbox.addSled('to', { capacity: { cpus: 4 } });
  expect(await plugin.json(['drain', from, '--dry-run'])).toMatchObject({
    instances: [
      { name: 'grown', outcome: 'Moves' },
      { name: 'shrunk', outcome: 'Stays' },
    ],
  });
});
