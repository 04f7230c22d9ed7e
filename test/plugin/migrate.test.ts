import { expect, test } from 'vitest';
import { group } from '../support/fleet.js';
import { prints, usePlugin } from './kubectl.js';
import { newSandbox, stuckMigration } from './sandbox.js';

const { fleet, plugin } = usePlugin();

/** An instance `vm` on the sled `from`, which is in service, and an empty sled `to`. */
async function scene(spec: object = {}) {
  const sandbox = await newSandbox(fleet);
  const from = await sandbox.addSled('from');
  await sandbox.run({ vm: spec });
  const args = (...more: string[]) => ['migrate', 'vm', '-n', sandbox.namespace, ...more];
  return {
    ...sandbox,
    from,
    to: await sandbox.addSled('to'),
    start: (...more: string[]) => plugin.start(args(...more)),
    migrate: (...more: string[]) => plugin.json(args(...more)),
    request: async () => (await sandbox.get('instance', 'vm')).spec.migration,
    causes: async () =>
      (await fleet.sim.history())
        .filter(({ config }) => config.instance.namespace === sandbox.namespace)
        .filter(({ config }) => config.instance.name === 'vm')
        .flatMap(({ event, cause = 'booted' }) => (event === 'started' ? cause : [])),
  };
}

test('migrate moves one guest, shows its progress, and leaves the spec as it was', async () => {
  const { from, to, start, migrate, request, causes, addSled, run, reaches } = await scene();
  await fleet.sim.setFaults(from, { holdSends: true });
  const first = start();
  await prints(first, `vm: Migrating from sled ${from} to sled ${to}`);
  await fleet.sim.heal(from);
  expect(await first.ended).toMatchObject({
    code: 0,
    out: expect.stringContaining(`vm: Migrated to ${to}.\n`),
  });
  expect(await request()).toBeUndefined();

  // Placement alone would take an empty sled.
  await run({ other: {} });
  await reaches('instance', 'other', { sled: from });
  await addSled('empty');
  expect(await migrate('--to', from)).toMatchObject({ code: 0, from: to, sled: from });
  expect(await causes()).toEqual(['booted', 'migrated', 'migrated']);
});

test('a refusal names the rule, and the guest does not move once that is gone', async () => {
  const { from, to, migrate, request, causes, ...sandbox } = await scene({ cpus: 4 });
  const refuses = async (target: string, why: string) => {
    expect(await migrate('--to', target)).toMatchObject({
      code: 1,
      reason: 'NoSledFits',
      message: expect.stringContaining(why),
      sled: from,
    });
    expect(await request()).toBeUndefined();
  };
  await refuses('nowhere', 'There is no sled nowhere.');
  await refuses(from, `Sled ${from} is where it runs now.`);
  await refuses(await sandbox.addSled('small', { capacity: { cpus: 2 } }), 'lacks CPUs');
  await refuses(await sandbox.addSled('closed', { policy: 'NoProvision' }), 'NoProvision');

  await sandbox.apply(group('apart', { type: 'AntiAffinity', policy: 'Fail' }));
  await sandbox.patch('instance', 'vm', { spec: { affinityGroups: ['apart'] } });
  await sandbox.run({ peer: { cpus: 4, affinityGroups: ['apart'] } });
  await refuses(to, 'anti-affinity group apart');
  await sandbox.remove('instance', 'peer');

  await sandbox.kubectl(['label', 'sled', to, 'scene-']);
  await refuses(to, 'does not match the sledSelector');
  expect(await causes()).toEqual(['booted']);
});

test('migrate refuses Local disks, even with onDrain: Restart, and a stopped instance', async () => {
  const disks = [{ name: 'root', size: '1Gi' }];
  const { migrate, causes, patch, reaches } = await scene({ disks, onDrain: 'Restart' });
  expect(await migrate()).toMatchObject({ code: 1, reason: 'LocalDisks' });
  await patch('instance', 'vm', { spec: { runState: 'Stopped' } });
  await reaches('instance', 'vm', { state: 'Stopped' });
  expect(await migrate()).toMatchObject({ code: 1, reason: 'NotRunning' });
  expect(await causes()).toEqual(['booted']);

  expect(await plugin.run(['migrate', 'nobody'])).toMatchObject({
    code: 1,
    err: 'error: Namespace default has no instance nobody.\n',
  });
});

test('a request outlasts Ctrl-C and --timeout, and --cancel ends it', async () => {
  const { from, to, start, migrate, causes, reaches } = await scene();
  await fleet.sim.setFaults(from, { holdSends: true });
  const [interrupted, overruled] = [start(), start()];
  for (const command of [interrupted, overruled]) await prints(command, 'Migrating from');
  interrupted.interrupt();
  expect((await interrupted.ended).err).toContain('--cancel');
  expect(await migrate('--timeout=1s')).toMatchObject({ code: 1, reason: 'Timeout' });
  await reaches('instance', 'vm', { state: 'Migrating', targetSled: to });

  expect(await migrate('--cancel')).toMatchObject({ code: 0, reason: 'Cancelled', sled: from });
  expect(await overruled.ended).toMatchObject({
    code: 1,
    err: expect.stringMatching(/Superseded/),
  });
  await reaches('sled', to, { instances: 0 });
  expect(await migrate('--cancel')).toMatchObject({ code: 0, reason: 'NotRequested' });
  expect(await causes()).toEqual(['booted']);
});

test('a new target replaces the one under way, and a request that is left counts once', async () => {
  const { from, to, migrate, request, causes, addSled, reaches, patch } = await scene();
  const third = await addSled('third');
  await fleet.sim.setFaults(from, { holdSends: true });
  for (const targetSled of [to, third]) {
    expect(await migrate('--to', targetSled, '--wait=false')).toMatchObject({ code: 0 });
    await reaches('instance', 'vm', { targetSled });
  }
  await fleet.sim.heal(from);
  await reaches('instance', 'vm', { state: 'Running', sled: third });

  await patch('instance', 'vm', { spec: { migration: { to: null } } });
  expect((await reaches('instance', 'vm', { state: 'Running' })).Moving).toBeUndefined();
  expect(await request()).toEqual({ vmm: expect.any(String) });
  expect(await causes()).toEqual(['booted', 'migrated']);
});

test("migrate waits out a failed attempt, and --cancel does not end a drain's migration", async () => {
  const { from, to, start } = await scene();
  await fleet.sim.setFaults(from, { failSends: 1 });
  const { code, out } = await start().ended;
  expect([code, out]).toEqual([
    0,
    expect.stringMatching(`failed: the source hung up[^]*Migrated to ${to}`),
  ]);

  const { namespace } = await stuckMigration(fleet);
  expect(await plugin.json(['migrate', 'vm', '-n', namespace, '--cancel'])).toMatchObject({
    code: 1,
    message: expect.stringContaining('cancel the drain'),
  });
});
