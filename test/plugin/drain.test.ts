import { expect, test } from 'vitest';
import { eventually } from '../support/wait.js';
import { listOf, prints, usePlugin } from './kubectl.js';
import { stuckMigration, newSandbox, WAIT_MS } from './sandbox.js';

const { fleet, plugin } = usePlugin();

test('drain reports each migration, and ends when the sled is empty', async () => {
  const sandbox = await newSandbox(fleet);
  const from = await sandbox.addSled('from');
  await sandbox.run({ a: {}, b: {}, c: {} });
  const to = await sandbox.addSled('to');
  await fleet.sim.setFaults(from, { holdSends: true });
  const drain = plugin.start(['drain', `sled/${from}`]);
  await prints(drain, `migrating to ${to}.`);
  await prints(drain, 'waiting for its turn.');
  await fleet.sim.heal(from);

  const { code, out } = await drain.ended;
  for (const name of 'abc')
    expect(out).toContain(`${sandbox.namespace}/${name}: migrated to ${to}.`);
  expect([code, out.trimEnd().split('\n').at(-1)]).toEqual([0, `${from}: drained.`]);
  expect((await sandbox.get('sled', from)).status.instances).toBe(0);
  expect(await plugin.json(['drain', from])).toMatchObject({ code: 0, reason: 'Drained' });
});

test('drain waits out a failed migration, and fails once only what cannot migrate remains', async () => {
  const sandbox = await newSandbox(fleet);
  const from = await sandbox.addSled('from');
  await sandbox.run({ big: { cpus: 4 }, db: { disks: [{ name: 'root', size: '1Gi' }] }, web: {} });
  const to = await sandbox.addSled('to', { capacity: { cpus: 2 } });
  await fleet.sim.setFaults(from, { failSends: 1 });
  const result = await plugin.json(['drain', from]);
  expect(result).toMatchObject({
    code: 1,
    reason: 'DrainBlocked',
    instances: [
      { name: 'big', outcome: 'Stays', reason: 'NoSledFits' },
      { name: 'db', outcome: 'Stays', reason: 'LocalDisks' },
      { name: 'web', outcome: 'Moved', sled: to },
    ],
  });
  expect(result.err).toMatch(/error: .*db: LocalDisks[^]*2 instances cannot migrate.*--cancel/);

  expect((await plugin.run(['drain', from, '--cancel'])).code).toBe(0);
  expect((await sandbox.get('sled', from)).spec.policy).toBe('InService');
});

test('a drain outlasts --timeout and Ctrl-C, but not a change of policy', async () => {
  const { from, get, setPolicy } = await stuckMigration(fleet);
  const goesOn = expect.stringContaining(`kubectl sledyard drain ${from} --cancel`);
  expect(await plugin.json(['drain', from, '--timeout=1s'])).toMatchObject({
    code: 1,
    reason: 'Timeout',
    message: goesOn,
    instances: [{ outcome: 'Moving' }],
  });

  const [interrupted, overruled] = [plugin.start(['drain', from]), plugin.start(['drain', from])];
  await prints(interrupted, 'migrating to');
  await prints(overruled, 'migrating to');
  interrupted.interrupt();
  expect(await interrupted.ended).toMatchObject({ code: null, err: goesOn });
  expect((await get('sled', from)).spec.policy).toBe('Draining');

  await setPolicy(from, 'NoProvision');
  expect(await overruled.ended).toMatchObject({
    code: 1,
    err: expect.stringContaining('Superseded'),
  });
});

test('drain waits for an unreachable sled, takes no fence for a success, and refuses an expunged sled', async () => {
  const sandbox = await newSandbox(fleet);
  const from = await sandbox.addSled('from');
  await sandbox.run({ vm: {} });
  await sandbox.addSled('to');
  await fleet.sim.powerOff(from);
  const drain = plugin.start(['drain', from]);
  await prints(drain, `${from}: Unreachable`);
  await sandbox.fence(from);
  expect(await drain.ended).toMatchObject({ code: 1, err: expect.stringContaining('Fenced') });
  expect((await plugin.run(['top'])).out).toMatch(new RegExp(`${from} +Draining,Fenced +False`));

  await sandbox.setPolicy(from, 'Expunged');
  for (const flags of [[], ['--cancel'], ['--dry-run']]) {
    const { code, err } = await plugin.run(['drain', from, ...flags]);
    expect([code, err]).toEqual([1, expect.stringContaining('is expunged')]);
  }
});

test('drain changes nothing for someone who may not follow it, and names a missing sled', async () => {
  const sandbox = await newSandbox(fleet);
  const sled = await sandbox.addSled('only');
  await sandbox.kubectl([
    'create',
    'clusterrole',
    'sleds',
    '--verb=list,patch',
    '--resource=sleds',
  ]);
  await sandbox.kubectl([
    'create',
    'clusterrolebinding',
    'sleds',
    '--clusterrole=sleds',
    '--user=bo',
  ]);
  await eventually(async () => {
    expect((await plugin.run(['drain', sled, '--as=bo'])).err).toContain(
      'lacks the right to list instances',
    );
  }, WAIT_MS);
  expect((await sandbox.get('sled', sled)).spec.policy).toBe('InService');
  expect((await plugin.run(['drain', sled, '--as=bo', '--wait=false'])).code).toBe(0);
  expect((await sandbox.get('sled', sled)).spec.policy).toBe('Draining');
  expect((await plugin.run(['drain', 'ghost'])).err).toContain('There is no sled ghost');
});

test('start and plan take a migrating instance for a running one, which has reservations on both sleds', async () => {
  const { namespace, from, to, vm } = await stuckMigration(fleet, { cpus: 6 });
  const here = ['-n', namespace];
  expect(await plugin.json(['start', 'vm', ...here])).toMatchObject({
    code: 0,
    instances: [{ state: 'Migrating' }],
  });
  const plan = async (spec: object) => {
    const stdin = listOf(vm('vm', { cpus: 6, ...spec }), vm('other', { cpus: 6 }));
    return (await plugin.json(['plan', '-f', '-', ...here], { stdin })).instances;
  };
  await eventually(async () => {
    expect(await plan({})).toMatchObject([
      { outcome: 'Stays', sled: from, targetSled: to },
      { outcome: 'Blocked' },
    ]);
  }, WAIT_MS);
  expect(await plan({ runState: 'Stopped' })).toMatchObject([
    { outcome: 'Stopped' },
    { outcome: 'Starts', sled: to },
  ]);
  expect((await plugin.json(['drain', from, '--dry-run'])).instances).toMatchObject([
    { outcome: 'Moving', targetSled: to },
  ]);

  expect(await plugin.json(['restart', 'vm', ...here])).toMatchObject({
    code: 0,
    instances: [{ state: 'Running', sled: to }],
  });
});
