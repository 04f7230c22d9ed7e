import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { group, startTestFleet, type TestFleet } from '../support/fleet.js';
import { eventually } from '../support/wait.js';
import { installPlugin, listOf, type Plugin } from './kubectl.js';
import { newScene, WAIT_MS } from './scene.js';

// Each test starts many processes, which takes minutes on a busy machine.
vi.setConfig({ testTimeout: 600_000 });

let fleet: TestFleet;
let plugin: Plugin;

beforeAll(async () => {
  fleet = await startTestFleet();
  fleet.startOperator();
  plugin = await installPlugin(fleet.plane);
});
afterAll(() => fleet.stop());

test('M1: a plan gives the one spare sled to only one of two rivals, as the drain then does', async () => {
  const scene = await newScene(fleet);
  const from = await scene.addSled('from');
  const shared = [{ name: 'root', size: '1Gi', class: 'Shared' }];
  await scene.run({ a: { disks: shared }, b: {}, db: { disks: [{ name: 'root', size: '1Gi' }] } });
  await scene.apply(group('apart', { type: 'AntiAffinity', policy: 'Fail' }));
  for (const name of 'ab') {
    await scene.patch('instance', name, { spec: { affinityGroups: ['apart'] } });
    await scene.reaches('instance', name, { state: 'Running' });
  }
  const to = await scene.addSled('to');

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
    /\/a +moves to .*\n.*\/b +stays \(NoSledFits\)/,
  );
  expect((await scene.get('sled', from)).metadata.generation).toBe(1);

  const { instances } = await plugin.json(['drain', from]);
  expect(instances.map(({ outcome }: any) => outcome).sort()).toEqual(['Moved', 'Stays', 'Stays']);
});

test('plans pass over a cordoned sled, and a drain over one that cannot run the guest', async () => {
  const scene = await newScene(fleet);
  const from = await scene.addSled('from');
  await scene.run({ vm: {} });
  await fleet.sim.setFaults(`${scene.namespace}-alien`, { cpuModel: 'other' });
  const alien = await scene.addSled('alien');
  await scene.apply({
    apiVersion: 'v1',
    kind: 'Node',
    metadata: { name: 'node' },
    spec: { unschedulable: true },
  });
  const closed = await scene.addSled('a-closed', { nodeName: 'node' });
  await scene.reaches('sled', closed, { cordoned: true });

  expect((await plugin.run(['top'])).out).toMatch(new RegExp(`${closed} +InService,Cordoned`));
  const stdin = listOf(scene.vm('new'));
  expect(
    (await plugin.json(['plan', '-f', '-', '-n', scene.namespace], { stdin })).instances,
  ).toMatchObject([{ sled: alien }]);
  const [{ message }] = (await plugin.json(['drain', from, '--dry-run'])).instances;
  expect(message).toContain('1 is cordoned');
  expect(message).toContain('1 does not take a running guest');

  await scene.kubectl(['uncordon', 'node']);
  await eventually(async () => {
    expect(await plugin.json(['drain', from, '--dry-run'])).toMatchObject({
      code: 0,
      instances: [{ targetSled: closed }],
    });
  }, WAIT_MS);
});
