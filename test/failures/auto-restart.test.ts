import { beforeEach, describe, expect, it } from 'vitest';
import { saying } from './migrating.js';
import { startOperator } from './operator.js';
import { newScene, NO_RESTART, type Scene, useFleet } from './scene.js';
import { pause } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const RESTARTS = 'sledyard_auto_restarts_total';

const passCooldown = () => (fleet.time.aheadMs += fleet.flags.autoRestartCooldown);

// Reports and metrics are fleet-wide, so no failed instance may be left from an earlier test.
beforeEach(async () => {
  const operator = await startOperator(fleet);
  await fleet.plane.kubectl(['delete', 'instances', '--all', '--all-namespaces']);
  await operator.stop();
});

describe('the cooldown', () => {
  it('L3: outlasts the operator when a VMM keeps exiting, and a stop wins', async () => {
    const first = await startOperator(fleet);
    const scene = await newScene(fleet);
    await fleet.sim.setFaults(scene.sled, { crashOnStart: true });
    await scene.create(scene.sledObject(), scene.instanceObject('vm'));
    const coolingDown = { state: 'Failed', Ready: { reason: 'CoolingDown' } };
    const { autoRestart } = await scene.until('instance', 'vm', coolingDown);
    expect(autoRestart.count).toBe(1);

    await first.stop();
    await startOperator(fleet);
    await scene.poke('vm');
    await scene.until('instance', 'vm', { ...coolingDown, autoRestart });

    await scene.edit('vm', { runState: 'Stopped' });
    await scene.until('instance', 'vm', { state: 'Stopped' });
    passCooldown();
    await scene.poke('vm');
    await scene.until('instance', 'vm', { state: 'Stopped', Ready: { status: 'True' } });
    expect(await scene.life('vm')).toEqual(['started', 'Crashed', 'started', 'Crashed']);
  });

  it('ends in a restart, unprompted', async () => {
    await startOperator(fleet, { autoRestartCooldown: 1000 });
    const scene = await newScene(fleet);
    await scene.create(scene.sledObject());
    await fleet.sim.setFaults(scene.sled, { failStarts: 2 });

    await scene.create(scene.instanceObject('vm'));

    expect(await scene.running('vm')).toMatchObject({ autoRestart: { count: 2 } });
  });

  it('is not used up by finding no room', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch();
    await scene.patch('sled', scene.sled, { spec: { policy: 'NoProvision' } });
    await scene.until('sled', scene.sled, { Ready: { reason: 'NoProvision' } });

    await scene.crash('vm');
    const failed = await scene.until('instance', 'vm', { Ready: { reason: 'NoSledFits' } });
    expect(failed.autoRestart).toEqual({ enabled: true, count: 0 });
    expect(operator.task('auto-restart').counts).toMatchObject({ unplaced: 1, restarted: 0 });

    await scene.addSpare();
    expect(await scene.running('vm')).toMatchObject({ autoRestart: { count: 1 } });
  });
});

describe("T8: a host's failure", () => {
  const restarted = (scene: Scene, count: number) =>
    scene.until('instance', 'vm', { state: 'Running', autoRestart: { count } });
  const failures = {
    reboot: (scene: Scene) => fleet.sim.reboot(scene.sled),
    expunge: (scene: Scene) => scene.expunge(),
    async fence(scene: Scene) {
      await fleet.sim.powerOff(scene.sled);
      await scene.patch('sled', scene.sled, {
        metadata: { annotations: { 'sledyard.io/fenced': 'true' } },
      });
    },
  };

  it.each(Object.entries(failures))('does not wait for the cooldown: %s', async (_, fail) => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch();
    await scene.crash('vm');
    const { autoRestart } = await restarted(scene, 1);
    await scene.addSpare();

    await fail(scene);
    const { cooldownExpirationTime } = autoRestart;
    expect(await restarted(scene, 2)).toMatchObject({ autoRestart: { cooldownExpirationTime } });

    await scene.crash('vm');
    await scene.until('instance', 'vm', { Ready: { reason: 'CoolingDown' } });
  });

  it.each(Object.entries(failures))('does not start the cooldown: %s', async (_, fail) => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch();
    await scene.addSpare();

    await fail(scene);
    const { autoRestart } = await restarted(scene, 1);
    expect(autoRestart).toEqual({ enabled: true, count: 1, lastRestartTime: expect.any(String) });

    await scene.crash('vm');
    await restarted(scene, 2);
  });

  it('waits if it is the third within one cooldown', async () => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch();
    for (const count of [1, 2]) {
      await fleet.sim.reboot(scene.sled);
      await restarted(scene, count);
    }

    await fleet.sim.reboot(scene.sled);
    await scene.until('instance', 'vm', { Ready: saying('CoolingDown', 'lost three hosts') });
    expect(await scene.reserved()).toEqual({ vmms: [], cpus: 0 });

    passCooldown();
    await scene.poke('vm');
    await restarted(scene, 3);
    await fleet.sim.reboot(scene.sled);
    await restarted(scene, 4);
  });
});

describe('an instance that was stopped', () => {
  it('L2: stays Stopped if it is stopped twice and its VMM dies while stopping', async () => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch();
    await fleet.sim.setFaults(scene.sled, { holdStops: true });
    await scene.edit('vm', { runState: 'Stopped' });
    await scene.until('instance', 'vm', { state: 'Stopping' });
    await scene.edit('vm', { runState: 'Stopped', restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Stopping' });

    await scene.crash('vm');
    await scene.until('instance', 'vm', { state: 'Stopped' });
    passCooldown();
    await scene.poke('vm');

    await scene.until('instance', 'vm', { state: 'Stopped', Ready: { status: 'True' } });
    expect(await scene.life('vm')).toEqual(['started', 'Crashed']);
  });

  it('by its guest stays off through an absent operator, a reboot and an edit', async () => {
    const first = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch();
    await first.stop();
    await fleet.sim.guestShutdown({ namespace: scene.namespace, name: 'vm' });
    await fleet.sim.reboot(scene.sled);

    await startOperator(fleet);
    await scene.edit('vm', { cpus: 2 });

    await scene.until('instance', 'vm', { state: 'Stopped', Ready: { reason: 'GuestShutdown' } });
    expect(await scene.life('vm')).toEqual(['started', 'GuestShutdown']);
  });

  it('is not restarted by an operator whose cache missed the stop', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch();
    operator.watches.freeze();
    await scene.edit('vm', { runState: 'Stopped' });

    await scene.crash('vm');
    await eventually(async () => expect(await operator.metric(RESTARTS)).toBeGreaterThan(0));
    expect(await operator.metric(RESTARTS, { result: 'restarted' })).toBe(0);
    operator.watches.thaw();

    await scene.until('instance', 'vm', { state: 'Stopped', autoRestart: { count: 0 } });
    expect(await scene.life('vm')).toEqual(['started', 'Crashed']);
  });

  it('is not restarted by an operator that decided before the stop and wakes after it', async () => {
    const slow = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch();
    const decided = pause('before', slow.store.vmms, 'reserve');
    await scene.crash('vm');
    await decided.reached();

    await scene.edit('vm', { runState: 'Stopped' });
    await startOperator(fleet);
    await scene.until('instance', 'vm', { state: 'Stopped' });
    decided.resume();

    await eventually(async () => expect(await slow.metric(RESTARTS)).toBe(1));
    expect(slow.task('auto-restart').counts).toMatchObject({ found: 1, changedMeanwhile: 1 });
    expect(await scene.life('vm')).toEqual(['started', 'Crashed']);
  });
});

describe("the administrator's settings", () => {
  it('cap the restarts under way, and one pass reports them all', async () => {
    const operator = await startOperator(fleet, { autoRestartConcurrency: 2 });
    const scene = await newScene(fleet);
    const names = ['a', 'b', 'c', 'd', 'e'];
    await scene.launch(NO_RESTART, ...names.map((name) => scene.instanceObject(name)));
    for (const name of names) await scene.running(name);
    const due = pause('before', operator.restarter, 'run');
    const launches = pause('before', operator.agents, 'startVmm');

    await fleet.sim.reboot(scene.sled);
    await due.reached(5);
    due.resume();
    await launches.reached(2);
    // It goes through the same placer, behind any restart that was let through.
    await scene.create(scene.instanceObject('too-big', { cpus: 200 }));
    await scene.until('instance', 'too-big', { Placed: { reason: 'NoSledFits' } });
    expect(launches.arrivals()).toBe(2);
    launches.resume();

    await eventually(() =>
      expect(operator.task('auto-restart')).toMatchObject({
        counts: { found: 5, restarted: 5, changedMeanwhile: 0, errors: 0 },
      }),
    );
  });

  it('switch restarts off, but not a start by hand', async () => {
    const operator = await startOperator(fleet, { autoRestart: false });
    const scene = await newScene(fleet);
    await scene.launch();

    await scene.crash('vm');

    await scene.until('instance', 'vm', {
      state: 'Failed',
      autoRestart: { enabled: false },
      Ready: { reason: 'AutoRestartDisabled', message: expect.stringContaining('switched off') },
    });
    expect(operator.task('auto-restart').note).toContain('--auto-restart=false');
    await scene.edit('vm', { restartGeneration: 1 });
    expect(await scene.running('vm')).toMatchObject({ autoRestart: { count: 0 } });
  });
});
