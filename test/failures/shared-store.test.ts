// The simulated sleds of a fleet have one store, so these tests have a fleet to themselves.
import { expect, onTestFinished, test } from 'vitest';
import { startOperator } from './operator.js';
import { newScene, useFleet } from './scene.js';
import { pause } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();

const shared = (size: string, name = 'root') => ({ disks: [{ name, size, class: 'Shared' }] });
const lacksSpace = (figures: string) => ({
  Placed: { reason: 'NoSledFits', message: expect.stringContaining(`shared store (${figures})`) },
});

/** A guest `vm` with a disk of 60Gi, in a store whose agent reports 100Gi. */
async function arrange() {
  await startOperator(fleet);
  const scene = await newScene(fleet);
  const report = (gibibytes: number) =>
    fleet.sim.setFaults(scene.sled, { sharedStoreMiB: gibibytes * 1024 });
  await report(100);
  await scene.launch(shared('60Gi'));
  onTestFinished(async () => {
    for (const { metadata } of await scene.list('instance'))
      await scene.remove('instance', metadata.name);
    await scene.remove('sled', scene.sled);
  });
  await scene.until('sled', scene.sled, {
    capacity: { sharedStore: '100Gi' },
    allocated: { sharedStore: '60Gi' },
  });
  return { ...scene, report };
}

test('a waiter starts when the store grows, and when a disk leaves it', async () => {
  const scene = await arrange();
  await scene.create(scene.instanceObject('second', shared('50Gi')));
  await scene.until('instance', 'second', lacksSpace('40Gi is free, 50Gi needed'));
  await scene.report(110);
  await scene.running('second');

  await scene.create(scene.instanceObject('third', shared('50Gi')));
  await scene.until('instance', 'third', lacksSpace('0 is free, 50Gi needed'));
  await scene.remove('instance', 'vm');
  await scene.running('third');
});

test('a restart grows a disk into the last space, and replaces one in an overcommitted store', async () => {
  const scene = await arrange();
  await scene.edit('vm', { ...shared('100Gi'), restartGeneration: 1 });
  await scene.until('instance', 'vm', { state: 'Running', disks: [{ size: '100Gi' }] });

  await scene.report(10);
  await scene.until('sled', scene.sled, { capacity: { sharedStore: '10Gi' } });
  await scene.edit('vm', {
    ...shared('100Gi', 'new'),
    discardDisks: ['root'],
    restartGeneration: 2,
  });
  await scene.until('instance', 'vm', { state: 'Running', disks: [{ name: 'new' }] });
  await eventually(async () => expect(await scene.life('vm')).toHaveLength(5));
});

test("the store's last sled stays until the disks of a deleted instance are destroyed", async () => {
  const operator = await startOperator(fleet);
  const scene = await newScene(fleet);
  await scene.launch(shared('1Gi'));
  await scene.edit('vm', { runState: 'Stopped' });
  await scene.until('instance', 'vm', { state: 'Stopped' });

  const recording = pause('before', operator.store.instances, 'recordDeletion');
  await scene.startDeleting('instance', 'vm');
  await recording.reached();
  await scene.startDeleting('sled', scene.sled);
  await scene.until('sled', scene.sled, {
    Ready: { reason: 'InUse', message: expect.stringContaining(`${scene.namespace}/vm`) },
  });
  await fleet.sim.partition(scene.sled);
  await scene.until('sled', scene.sled, { Reachable: { status: 'False' } });
  await fleet.sim.heal(scene.sled);

  recording.resume();
  await scene.gone('instance', 'vm');
  await scene.gone('sled', scene.sled);
});
