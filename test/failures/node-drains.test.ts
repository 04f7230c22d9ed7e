// `kubectl drain`, and the guard pods that make it wait for guests.
import { describe, expect, it } from 'vitest';
import type { OperatorFlags } from '../../src/cli/operator-flags.js';
import { saying, twoSleds } from './migrating.js';
import { withNode } from './node.js';
import { NEVER_MS, startOperator } from './operator.js';
import { ROOT_DISK, useFleet } from './scene.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const CORDONED = { cordoned: true, Ready: { reason: 'Cordoned' } };

/** A guest on a sled whose Node has its guard, and a spare sled. */
async function guarded(spec: object = {}, flags: Partial<OperatorFlags> = {}) {
  const operator = await startOperator(fleet, { watchInterval: NEVER_MS, ...flags });
  const scene = await twoSleds(fleet, spec);
  const node = await withNode(fleet, scene);
  /** Waits until the Node has one pod, which is not being deleted and is not `former`. */
  const standingGuard = (former?: any) =>
    eventually(async () => {
      const pods = await node.pods();
      expect(pods.map(({ metadata }) => metadata.deletionTimestamp)).toEqual([undefined]);
      expect(pods[0].metadata.uid).not.toBe(former?.metadata.uid);
      return pods[0];
    });
  return {
    ...scene,
    operator,
    node,
    standingGuard,
    guard: await standingGuard(),
    noGuard: () => eventually(async () => expect(await node.pods()).toEqual([])),
    kubectlDrain(...args: string[]) {
      const drain = { isOver: false };
      const ended = fleet.plane.kubectl(['drain', node.name, '--timeout=120s', ...args]);
      return Object.assign(drain, { ended: ended.finally(() => (drain.isOver = true)) });
    },
    /** Shows that the operator has looked at the instance, and left its guest where it was. */
    async expectUnmoved() {
      await scene.poke('vm');
      const status = await scene.runsOn(scene.sled);
      expect([status.vmm, status.Moving]).toEqual([scene.before.vmm, undefined]);
    },
  };
}

it('a Node has one guard while its sled has guests', async () => {
  const { guard, node, ...scene } = await guarded();
  expect(guard).toMatchObject({
    metadata: {
      finalizers: ['sledyard.io/guests'],
      ownerReferences: [{ kind: 'Sled', name: scene.sled, controller: true }],
      annotations: { 'cluster-autoscaler.kubernetes.io/safe-to-evict': 'false' },
    },
    spec: { tolerations: [{ operator: 'Exists' }] },
  });

  await scene.setPolicy('NoProvision', scene.spare);
  await scene.crash('vm');
  await scene.until('instance', 'vm', { state: 'Running', autoRestart: { count: 1 } });
  expect(await node.pods()).toMatchObject([{ metadata: { uid: guard.metadata.uid } }]);

  await scene.edit('vm', { runState: 'Stopped' });
  await scene.noGuard();
  await scene.edit('vm', { runState: 'Running' });
  await scene.standingGuard(guard);
});

describe('kubectl drain', () => {
  it.each([[[]], [['--disable-eviction', '--grace-period=0']], [['--grace-period=600']]])(
    'migrates the guests, and waits for them: %j',
    async (args) => {
      const scene = await guarded();
      await fleet.sim.setFaults(scene.sled, { holdSends: true });
      const drain = scene.kubectlDrain(...args);
      await scene.until('instance', 'vm', { state: 'Migrating', targetSled: scene.spare });
      await scene.until('sled', scene.sled, { nodeDraining: true, Drained: { status: 'False' } });
      expect([drain.isOver, (await scene.node.pods()).length]).toEqual([false, 1]);

      await fleet.sim.heal(scene.sled);
      await drain.ended;
      expect([await scene.executing(), (await scene.reserved()).vmms]).toEqual([[scene.spare], []]);
      await scene.until('sled', scene.sled, { nodeDraining: true, Drained: { status: 'True' } });
      expect((await scene.get('sled', scene.sled)).spec.policy).toBe('InService');

      await scene.node.edit({ unschedulable: false });
      const status = await scene.until('sled', scene.sled, { Ready: { reason: 'InService' } });
      expect([status.nodeDraining, status.Drained]).toEqual([undefined, undefined]);
    },
  );

  it('is held by a guest that cannot migrate, through a change of operator, until it may restart', async () => {
    const scene = await guarded(ROOT_DISK);
    const drain = scene.kubectlDrain();
    await scene.until('sled', scene.sled, { Drained: saying('DrainBlocked', 'Local disks') });
    const instances = () => scene.operator.metric('sledyard_sled_instances', { sled: scene.sled });
    await eventually(async () => expect(await instances()).toBe(1));
    await scene.operator.stop();
    await startOperator(fleet);
    await scene.poke('vm');
    await scene.until('instance', 'vm', {
      state: 'Running',
      Moving: saying('LocalDisks', 'onDrain'),
    });
    expect([drain.isOver, (await scene.node.pods()).length]).toEqual([false, 1]);

    await scene.edit('vm', { onDrain: 'Restart' });
    await drain.ended;
    await scene.until('instance', 'vm', {
      state: 'Pending',
      Ready: saying('NoSledFits', 'uncordon'),
    });
    await scene.noGuard();
    expect(await scene.executing()).toEqual([]);

    await scene.node.edit({ unschedulable: false });
    await scene.runsOn(scene.sled);
    await scene.standingGuard();
  });

  it('is cancelled by an uncordon, and a later cordon alone moves nothing', async () => {
    const scene = await guarded();
    await fleet.sim.setFaults(scene.sled, { holdSends: true });
    const drain = scene.kubectlDrain();
    await scene.until('instance', 'vm', { state: 'Migrating' });

    await scene.node.edit({ unschedulable: false });
    await scene.standingGuard(scene.guard);
    await drain.ended;
    await scene.hasReserved(1, 0);

    await scene.node.edit({ unschedulable: true });
    await scene.until('sled', scene.sled, CORDONED);
    await scene.expectUnmoved();
  });

  it('is not let through by an operator that sees the eviction before the cordon', async () => {
    const scene = await guarded(ROOT_DISK);
    scene.operator.watches.freeze('/nodes');
    const looks = () =>
      scene.operator.metric('controller_runtime_reconcile_total', { controller: 'guard' });
    const before = await looks();
    await scene.node.edit({ unschedulable: true });
    await scene.node.deletePod(scene.guard.metadata.name);
    await eventually(async () => expect(await looks()).toBeGreaterThan(before));

    scene.operator.watches.thaw();
    await scene.until('sled', scene.sled, { Drained: { reason: 'DrainBlocked' } });
    expect(await scene.node.pods()).toMatchObject([
      { metadata: { uid: scene.guard.metadata.uid } },
    ]);
  });
});

describe('no drain begins, and the guard is replaced,', () => {
  it('when it is deleted on a Node that is not cordoned', async () => {
    const scene = await guarded();
    await scene.node.deletePod(scene.guard.metadata.name);
    await scene.standingGuard(scene.guard);
    await scene.expectUnmoved();
  });

  const byKubelet = [{ type: 'DisruptionTarget', status: 'True', reason: 'TerminationByKubelet' }];
  it.each([
    ['', { phase: 'Failed', reason: 'Evicted', conditions: byKubelet }, false],
    [' and it is then collected', { phase: 'Failed', reason: 'Evicted' }, true],
    [' for a shutdown', { phase: 'Failed', reason: 'Terminated', conditions: byKubelet }, true],
  ])('when the kubelet of a cordoned Node evicts it%s', async (_, status, isDeleted) => {
    const scene = await guarded();
    await scene.node.edit({ unschedulable: true });
    await scene.until('sled', scene.sled, CORDONED);
    await scene.operator.stop();
    await scene.node.setPodStatus(scene.guard.metadata.name, status);
    if (isDeleted) await scene.node.deletePod(scene.guard.metadata.name);

    await startOperator(fleet);
    await scene.standingGuard(scene.guard);
    await scene.expectUnmoved();
  });
});

describe('a guard that holds up a drain goes', () => {
  type Guarded = Awaited<ReturnType<typeof guarded>>;
  it.each<[string, (scene: Guarded) => Promise<unknown>]>([
    [
      'when the sled is fenced',
      (scene) => fleet.sim.powerOff(scene.sled).then(() => scene.requestFence('true')),
    ],
    ['when the sled is expunged', (scene) => scene.expunge()],
    ['when the Node is deleted', (scene) => scene.node.remove()],
    [
      "when the Node's deletion waits for it",
      (scene) =>
        scene.node
          .patch({ metadata: { finalizers: ['example.com/drain'] } })
          .then(scene.node.remove),
    ],
    ['when the Sled is forced away', (scene) => scene.forceAway('sled', scene.sled)],
    [
      'when guards are turned off',
      (scene) => scene.operator.stop().then(() => startOperator(fleet, { drainGuards: false })),
    ],
  ])('%s', async (_, act) => {
    const scene = await guarded(ROOT_DISK);
    await scene.node.edit({ unschedulable: true });
    await scene.node.deletePod(scene.guard.metadata.name);
    await scene.until('sled', scene.sled, { Drained: { reason: 'DrainBlocked' } });
    await act(scene);
    await scene.noGuard();
  });
});

it('a Sled says so while its guard cannot be created', async () => {
  const scene = await guarded({}, { guardPod: { image: 'any' } });
  await scene.operator.stop();
  await startOperator(fleet, { guardPod: { image: 'any', priorityClassName: scene.namespace } });
  await scene.node.deletePod(scene.guard.metadata.name);
  await scene.until('sled', scene.sled, { Guarded: saying('GuardFailed', 'no PriorityClass') });

  await fleet.plane.kubectl(['create', 'priorityclass', scene.namespace, '--value=1']);
  await scene.standingGuard(scene.guard);
  await eventually(async () =>
    expect(await scene.until('sled', scene.sled, {})).not.toHaveProperty('Guarded'),
  );
});
