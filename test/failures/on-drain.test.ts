// `spec.onDrain: Restart`.
import { expect, it } from 'vitest';
import { saying, twoSleds } from './migrating.js';
import { startOperator } from './operator.js';
import { NO_RESTART, ROOT_DISK, useFleet } from './scene.js';
import { pause } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const RESTART = { onDrain: 'Restart' };
const DRAINED = { Drained: { status: 'True' } };

it('migrates a guest that can migrate, even after a failed attempt', async () => {
  await startOperator(fleet);
  const scene = await twoSleds(fleet, RESTART);
  await fleet.sim.setFaults(scene.sled, { failSends: 1 });
  await scene.drain();
  expect(await scene.runsOn(scene.spare)).toMatchObject({ lastExit: { reason: 'Migrated' } });
  expect(await scene.life('vm')).not.toContain('Stopped');
});

it('shuts down a guest with Local disks, and keeps its room until the drain is over', async () => {
  await startOperator(fleet);
  const scene = await twoSleds(fleet, { ...ROOT_DISK, ...RESTART, ...NO_RESTART, cpus: 16 });
  await scene.setPolicy('NoProvision', scene.spare);
  await scene.create(scene.instanceObject('rival', { priority: 1000 }));
  await fleet.sim.setFaults(scene.sled, { holdStops: true });

  await scene.drain();
  await scene.until('instance', 'vm', {
    state: 'Stopping',
    Moving: saying('Restarting', 'LocalDisks'),
  });
  await scene.until('sled', scene.sled, { Drained: { reason: 'Draining' } });
  await fleet.sim.heal(scene.sled);
  await scene.until('sled', scene.sled, DRAINED);
  await scene.until('instance', 'vm', {
    state: 'Pending',
    Ready: saying('NoSledFits', 'draining'),
  });
  await eventually(async () =>
    expect(await fleet.within(scene.namespace).list('events')).toContainEqual(
      expect.objectContaining({ reason: 'RestartedForDrain' }),
    ),
  );

  await scene.setPolicy('InService');
  const { disks, networkInterfaces } = scene.before;
  expect(await scene.runsOn(scene.sled)).toMatchObject({
    disks,
    networkInterfaces,
    autoRestart: { count: 0 },
  });
  expect(await scene.life('vm')).toEqual(['started', 'Stopped', 'started']);
});

it('does not start a guest again that was ending by itself', async () => {
  const { agents } = await startOperator(fleet);
  const scene = await twoSleds(fleet, { ...ROOT_DISK, ...RESTART, ...NO_RESTART });
  await fleet.sim.setFaults(scene.sled, { holdStops: true });
  await agents.stopVmm({ name: scene.sled, address: fleet.agent.address }, scene.before.vmm);
  await scene.until('instance', 'vm', { state: 'Stopping' });

  await scene.drain();
  await scene.until('instance', 'vm', { Moving: { status: 'False' } });
  await fleet.sim.heal(scene.sled);
  await scene.until('sled', scene.sled, DRAINED);
  expect(await scene.until('instance', 'vm', { lastExit: { reason: 'Stopped' } })).toMatchObject({
    state: 'Failed',
  });
});

it('restarts a guest on a sled that it could not migrate to', async () => {
  await startOperator(fleet);
  const scene = await twoSleds(fleet, RESTART);
  await fleet.sim.setFaults(scene.spare, { cpuModel: 'other' });
  await scene.until('sled', scene.spare, { accepts: { cpuModels: ['other'] } });
  await scene.drain();
  await scene.runsOn(scene.spare);
  expect(await scene.life('vm')).toEqual(['started', 'Stopped', 'started']);
  await scene.hasReserved(0, 1);
});

it('restarts a guest whose migration has failed three times', async () => {
  const operator = await startOperator(fleet);
  const scene = await twoSleds(fleet, RESTART);
  await fleet.sim.setFaults(scene.sled, { failSends: 100 });
  await scene.drain();
  expect(await scene.runsOn(scene.spare)).toMatchObject({ lastExit: { reason: 'Stopped' } });
  expect(await operator.metric('sledyard_migrations_total', { result: 'failed' })).toBe(3);
});

it("does not count a request's failures against a drain", async () => {
  await startOperator(fleet);
  const scene = await twoSleds(fleet, RESTART);
  await fleet.sim.setFaults(scene.sled, { failSends: 3 });
  await scene.edit('vm', { migration: { vmm: scene.before.vmm } });
  await scene.until('instance', 'vm', { Moving: saying('MigrationFailed', 'attempt 4') });
  await scene.drain();
  expect(await scene.runsOn(scene.spare)).toMatchObject({ lastExit: { reason: 'Migrated' } });
});

it('frees a blocked drain when it is set, and the guest starts once a sled has room', async () => {
  await startOperator(fleet);
  const scene = await twoSleds(fleet);
  await scene.setPolicy('NoProvision', scene.spare);
  await scene.drain();
  await scene.until('sled', scene.sled, { Drained: { reason: 'DrainBlocked' } });
  expect(await scene.life('vm')).toEqual(['started']);

  await scene.edit('vm', RESTART);
  await scene.until('sled', scene.sled, DRAINED);
  await scene.setPolicy('InService', scene.spare);
  await scene.runsOn(scene.spare);
});

it('starts the guest again though the operator that stopped it never heard the answer', async () => {
  const first = await startOperator(fleet);
  const scene = await twoSleds(fleet, { ...ROOT_DISK, ...RESTART, ...NO_RESTART });
  const stop = pause('after', first.agents, 'stopVmm');
  await scene.drain();
  await stop.reached();
  const stopped = first.stop();
  await scene.setPolicy('InService');

  await startOperator(fleet);
  await eventually(async () =>
    expect(await scene.life('vm')).toEqual(['started', 'Stopped', 'started']),
  );
  stop.resume();
  await stopped;
});
