import { describe, expect, it } from 'vitest';
import { statusFailure } from '../../src/agent-api/client/failures.js';
import { saying, twoSleds } from './migrating.js';
import { withNode } from './node.js';
import { NEVER_MS, type StagedOperator, startOperator } from './operator.js';
import { NO_RESTART, ROOT_DISK, useFleet } from './scene.js';
import { intercept, pause } from './staging.js';

const fleet = useFleet();
type Scene = Awaited<ReturnType<typeof twoSleds>>;

const FENCED = { Fenced: { status: 'True', reason: 'Fenced' }, Ready: { reason: 'Fenced' } };
const DISPROVED = { Fenced: { status: 'False', reason: 'MarkDisproved' } };
const OUT_OF_SERVICE = {
  key: 'node.kubernetes.io/out-of-service',
  value: 'nodeshutdown',
  effect: 'NoExecute',
};

/** Cuts the sled off, and shows that its guest is left alone. */
async function expectNoFence(scene: Scene, operator: StagedOperator) {
  const { vmm } = await scene.runsOn(scene.sled);
  await fleet.sim.partition(scene.sled);
  await operator.failsToCheck(scene.sled, 'connection');
  await scene.until('sled', scene.sled, { Ready: { reason: 'Unreachable' } });
  await scene.poke('vm');
  await scene.until('instance', 'vm', { vmm, Ready: { reason: 'SledUnreachable' } });
}

describe('a host that is off', () => {
  it.each(['annotation', 'taint'])(
    'is fenced by the %s, and its guest returns elsewhere',
    async (mark) => {
      await startOperator(fleet, { watchInterval: NEVER_MS });
      const scene = await twoSleds(fleet);
      const { edit: editNode } = await withNode(fleet, scene);
      await fleet.sim.powerOff(scene.sled);

      await (mark === 'taint'
        ? editNode({ taints: [OUT_OF_SERVICE] })
        : scene.requestFence('true'));

      const { networkInterfaces, disks } = scene.before;
      expect(await scene.runsOn(scene.spare)).toMatchObject({
        networkInterfaces,
        disks,
        autoRestart: { count: 1 },
        lastExit: { message: `sled ${scene.sled} was fenced` },
      });
      await scene.until('sled', scene.sled, FENCED);
      await scene.hasReserved(0, 1);
    },
  );

  it('is not fenced by the annotation false', async () => {
    const operator = await startOperator(fleet);
    const scene = await twoSleds(fleet);
    await expectNoFence(scene, operator);
    await scene.requestFence('false');
    await operator.failsToCheck(scene.sled, 'connection');
    await expectNoFence(scene, operator);
  });

  it('restarts nothing whose policy is Never', async () => {
    await startOperator(fleet);
    const scene = await twoSleds(fleet, NO_RESTART);
    await fleet.sim.powerOff(scene.sled);
    await scene.requestFence('true');
    await scene.until('instance', 'vm', {
      state: 'Failed',
      Ready: saying('AutoRestartDisabled', 'fenced'),
    });
    await scene.hasReserved(0, 0);
  });

  it('keeps an instance with Local disks waiting, until it is back', async () => {
    await startOperator(fleet);
    const scene = await twoSleds(fleet, ROOT_DISK);
    await fleet.sim.powerOff(scene.sled);
    await scene.requestFence('true');
    const waiting = await scene.until('instance', 'vm', {
      Ready: saying('LocalDisksUnavailable', 'when it is back'),
    });
    expect(waiting.Stalled).toBeUndefined();

    await fleet.sim.heal(scene.sled);
    expect(await scene.runsOn(scene.sled)).toMatchObject({ disks: scene.before.disks });
  });
});

describe('a mistaken fence', () => {
  it('gives a Shared disk no second writer, and the sled no work until its old VMM is gone', async () => {
    const operator = await startOperator(fleet);
    const scene = await twoSleds(fleet);
    await fleet.sim.partition(scene.sled);
    await scene.requestFence('true');
    await scene.until('instance', 'vm', { Ready: saying('StartFailed', 'locked') });
    expect(await scene.executing()).toEqual([scene.sled]);

    await scene.setPolicy('NoProvision', scene.spare);
    await fleet.sim.setFaults(scene.sled, { partition: null, holdStops: true });
    await scene.until('sled', scene.sled, { Fenced: { status: 'True', reason: 'Returning' } });
    await operator.checks(scene.sled);
    await scene.edit('vm', { restartGeneration: 1 });
    await scene.until('instance', 'vm', { Ready: { reason: 'NoSledFits' } });

    await fleet.sim.heal(scene.sled);
    await scene.runsOn(scene.sled);
    expect(await scene.life('vm')).toEqual(['started', 'Stopped', 'started']);
    expect(
      await fleet.query('SELECT 1 FROM write_offs WHERE sled_name = $1', [scene.sled]),
    ).toEqual([]);
  });

  it('gives the host no work until its old VMM is gone, even under a new Sled', async () => {
    const operator = await startOperator(fleet);
    const scene = await twoSleds(fleet, { disks: [], ...NO_RESTART });
    await scene.setPolicy('NoProvision', scene.spare);
    await fleet.sim.partition(scene.sled);
    await scene.requestFence('true');
    await scene.until('instance', 'vm', { state: 'Failed' });
    await scene.remove('sled', scene.sled);

    await fleet.sim.setFaults(scene.sled, { partition: null, holdStops: true });
    await scene.create(scene.sledObject());
    await scene.until('sled', scene.sled, { Reachable: { status: 'False', reason: 'Returning' } });
    await operator.checks(scene.sled);
    await scene.edit('vm', { restartGeneration: 1 });
    await scene.until('instance', 'vm', { Ready: { reason: 'NoSledFits' } });

    await fleet.sim.heal(scene.sled);
    await scene.runsOn(scene.sled);
    expect(await scene.life('vm')).toEqual(['started', 'Stopped', 'started']);
  });

  it('bars a launch that was still on its way', async () => {
    const slow = await startOperator(fleet);
    const scene = await twoSleds(fleet, { disks: [] });
    const launch = pause('before', slow.agents, 'startVmm');
    await scene.setPolicy('NoProvision', scene.spare);
    await scene.edit('vm', { restartGeneration: 1 });
    await launch.reached();
    await fleet.sim.partition(scene.sled);
    await scene.requestFence('true');
    await scene.until('sled', scene.sled, FENCED);
    await fleet.sim.heal(scene.sled);
    await scene.until('sled', scene.sled, DISPROVED);

    launch.resume();
    await scene.until('instance', 'vm', { state: 'Running', autoRestart: { count: 1 } });
    expect(await scene.life('vm')).toEqual(['started', 'Stopped', 'started']);
  });
});

describe('an old fence request fences no later outage', () => {
  it('if it was left after the host returned, even for a new operator', async () => {
    const first = await startOperator(fleet);
    const scene = await twoSleds(fleet, ROOT_DISK);
    await fleet.sim.powerOff(scene.sled);
    await scene.requestFence('first');
    await scene.until('sled', scene.sled, FENCED);
    await fleet.sim.heal(scene.sled);
    await scene.until('sled', scene.sled, { ...DISPROVED, Ready: { status: 'True' } });
    await scene.until('instance', 'vm', { state: 'Running', autoRestart: { count: 1 } });
    await first.stop();

    await expectNoFence(scene, await startOperator(fleet));

    await scene.requestFence('second');
    await scene.until('sled', scene.sled, FENCED);
  });

  it('if it was set on a host that answered, even when another fence request is taken away', async () => {
    const operator = await startOperator(fleet);
    const scene = await twoSleds(fleet);
    const { edit: editNode } = await withNode(fleet, scene);
    await editNode({ taints: [OUT_OF_SERVICE] });
    await scene.requestFence('true');
    await scene.until('sled', scene.sled, {
      Fenced: saying('MarkDisproved', 'sledyard.io/fenced and its Node'),
    });
    await expectNoFence(scene, operator);

    await scene.requestFence(null);
    await scene.until('sled', scene.sled, {
      Fenced: saying('MarkDisproved', "in spite of its Node's"),
    });
    await operator.failsToCheck(scene.sled, 'connection');
    await expectNoFence(scene, operator);

    await scene.requestFence('true');
    await scene.until('sled', scene.sled, FENCED);
  });
});

it('an agent that answers with its own failure rejects a fence request, as its host is on', async () => {
  const operator = await startOperator(fleet);
  const scene = await twoSleds(fleet);
  intercept(operator.agents, 'report', (proceed, { name, address }) =>
    name === scene.sled
      ? Promise.reject(statusFailure(address, 500, { code: 'Internal', message: 'EIO' }))
      : proceed(),
  );
  await scene.until('sled', scene.sled, { Reachable: saying('ServerError', 'EIO') });

  await scene.requestFence('true');
  await scene.until('sled', scene.sled, DISPROVED);
  await scene.hasReserved(1, 0);
  expect(await scene.life('vm')).toEqual(['started']);
});

it('a silence that began before the fence request, and is over, fences nothing', async () => {
  const slow = await startOperator(fleet);
  const scene = await twoSleds(fleet);
  const late = pause('before', slow.store.sleds, 'writeHealth', ({ name }) => name === scene.sled);
  await fleet.sim.partition(scene.sled);
  await late.reached();
  await fleet.sim.heal(scene.sled);
  await scene.requestFence('true');
  await scene.until('sled', scene.sled, { Fenced: { status: 'Unknown' } });

  late.resume();
  await scene.until('sled', scene.sled, DISPROVED);
  expect(await scene.running('vm')).toMatchObject({ vmm: scene.before.vmm });
});

it("a cordoned Node's Sled keeps its guests and takes no new ones", async () => {
  await startOperator(fleet, { watchInterval: NEVER_MS });
  const scene = await twoSleds(fleet);
  const { edit: editNode } = await withNode(fleet, scene);
  await scene.setPolicy('NoProvision', scene.spare);

  await editNode({ unschedulable: true });
  await scene.until('sled', scene.sled, {
    cordoned: true,
    Ready: { status: 'True', reason: 'Cordoned' },
  });
  await scene.create(scene.instanceObject('new'));
  await scene.until('instance', 'new', { Ready: saying('NoSledFits', '1 is cordoned') });

  await editNode({ unschedulable: false });
  expect(await scene.running('new')).toMatchObject({ sled: scene.sled });
  expect(await scene.life('vm')).toEqual(['started']);
});
