// What `doctor` makes of holds, of copied statuses, and of the marks that protect a disk.
import { describe, expect, it } from 'vitest';
import { saying } from '../failures/migrating.js';
import { type StagedOperator, startOperator } from '../failures/operator.js';
import { newScene, ON_NET, ROOT_DISK, type Scene, useFleet } from '../failures/scene.js';
import { eventually } from '../failures/wait.js';
import { subnet } from '../support/fleet.js';
import { doctor, sledyard } from './cli.js';

const fleet = useFleet();

const [ROOT, DATA] = ['root', 'data'].map((name) => ({ name, size: '1Gi' }));

async function findingsOn({ namespace }: Scene, ...flags: string[]) {
  const { findings, err } = await doctor(fleet, ...flags);
  expect(err).toBe('');
  return findings.filter((one: object) => JSON.stringify(one).includes(namespace));
}

const hostOf = ({ sled }: Scene) => ({ name: sled, address: fleet.agent.address });
const disksOn = async ({ agents }: StagedOperator, scene: Scene) =>
  (await agents.inventory(hostOf(scene))).disks;

/** Sets the scene's records back, so that a repair rebuilds them. `forget` drops their disks too. */
async function setBack({ namespace }: Scene, forget = false) {
  await fleet.query('UPDATE instances SET version = 0 WHERE namespace = $1', [namespace]);
  if (forget) await fleet.query('DELETE FROM disks WHERE owner LIKE $1', [`${namespace}/%`]);
}

describe('a restart that holds room', () => {
  async function restarting() {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch(ROOT_DISK);
    await fleet.sim.setFaults(scene.sled, { holdStops: true });
    await scene.edit('vm', {
      cpus: 3,
      disks: [{ name: 'root', size: '15Gi' }],
      restartGeneration: 1,
    });
    await scene.until('instance', 'vm', { state: 'Stopping' });
    return scene;
  }

  it('is shown, is no fault, and survives a repair', async () => {
    const scene = await restarting();
    const { out } = await sledyard(fleet, 'inspect', `${scene.namespace}/vm`);
    expect(out).toMatch(`3 CPUs and 1Gi on ${scene.sled}, 5Gi in pool nvme0`);
    expect(await findingsOn(scene, '--repair')).toEqual([]);
    expect(await scene.reserved()).toMatchObject({ cpus: 3 });

    const uid = await scene.uid('vm');
    await fleet.query('UPDATE holds SET guest_cpus = 5 WHERE instance_id = $1', [uid]);
    expect(await findingsOn(scene)).toMatchObject([{ severity: 'breach', invariant: 9 }]);
    await fleet.query('UPDATE holds SET guest_cpus = 3 WHERE instance_id = $1', [uid]);
    await fleet.sim.heal(scene.sled);
    expect(await scene.running('vm')).toMatchObject({ cpus: 3 });
  });

  it('keeps that room through a fence, and gives it up when the sled is expunged', async () => {
    const scene = await restarting();
    await fleet.sim.powerOff(scene.sled);
    const annotations = { 'sledyard.io/fenced': 'true' };
    await scene.patch('sled', scene.sled, { metadata: { annotations } });
    await scene.until('instance', 'vm', { Ready: { reason: 'LocalDisksUnavailable' } });
    expect(await scene.reserved()).toEqual({ vmms: [], cpus: 3 });

    await scene.startDeleting('sled', scene.sled);
    await scene.until('sled', scene.sled, { Ready: saying('InUse', `${scene.namespace}/vm`) });
    await scene.expunge();
    await scene.gone('sled', scene.sled);
    expect(await findingsOn(scene)).toMatchObject([{ severity: 'note' }]);
  });
});

describe('a rebuilt record', () => {
  it.each([
    ['remembers', false],
    ['has forgotten', true],
  ])('takes no old entry of discardDisks for consent, if the database %s it', async (_, forget) => {
    const first = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch({ disks: [ROOT], discardDisks: ['data'] });
    await scene.edit('vm', { disks: [ROOT, DATA], restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Running', disks: [{ name: 'data' }, {}] });
    await scene.edit('vm', { disks: [ROOT], runState: 'Stopped' });
    const kept = { state: 'Stopped', SpecIgnored: { reason: 'DiskNotDiscarded' } };
    await scene.until('instance', 'vm', kept);
    await first.stop();

    await setBack(scene, forget);
    expect(await findingsOn(scene, '--repair')).toEqual([]);

    const operator = await startOperator(fleet);
    await scene.edit('vm', { priority: 1 });
    await scene.until('instance', 'vm', kept);
    expect(await disksOn(operator, scene)).toHaveLength(2);
  });

  it('keeps a missing disk missing, and blames no expunge', async () => {
    const first = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch(ROOT_DISK);
    await scene.edit('vm', { runState: 'Stopped' });
    await scene.until('instance', 'vm', { state: 'Stopped' });
    const [disk] = await disksOn(first, scene);
    await first.agents.destroyDisk(hostOf(scene), disk!.id);
    await scene.edit('vm', { runState: 'Running', autoRestart: { policy: 'Never' } });
    await scene.until('instance', 'vm', { state: 'Failed', Ready: { reason: 'StartFailed' } });
    await eventually(async () => expect((await scene.reserved()).vmms).toEqual([]));
    await first.stop();

    await setBack(scene, true);
    expect(await findingsOn(scene, '--repair')).toMatchObject([
      { severity: 'breach', invariant: 10 },
    ]);

    await startOperator(fleet);
    await scene.edit('vm', { restartGeneration: 1 });
    await scene.until('instance', 'vm', { Ready: saying('StartFailed', 'disk root is missing') });
    await scene.remove('instance', 'vm');
  });
});

it('a status that was copied from another instance is no sign of a restore', async () => {
  const first = await startOperator(fleet);
  const scene = await newScene(fleet);
  const spec = { ...ON_NET, ...ROOT_DISK };
  const { vmm } = await scene.launch(spec, subnet('net', { ipv4: '10.0.0.0/24' }));
  await first.stop();
  const { status } = await scene.get('instance', 'vm');
  await scene.create(scene.instanceObject('copy', spec));
  await fleet.client.request({
    method: 'PATCH',
    path: `/apis/sledyard.io/v1alpha1/namespaces/${scene.namespace}/instances/copy/status`,
    body: { status },
  });

  expect(await findingsOn(scene)).toEqual([]);
  expect((await doctor(fleet, '--repair')).repairs.join()).not.toContain('/copy');

  await startOperator(fleet);
  await scene.until('instance', 'copy', { networkInterfaces: [{ ipv4: '10.0.0.6' }] });
  expect(await scene.running('vm')).toMatchObject({ vmm });
});

it('disks that were lost with their sled are retained when their instance is forced away', async () => {
  const first = await startOperator(fleet);
  const scene = await newScene(fleet);
  await scene.launch(ROOT_DISK);
  await scene.addSpare();
  await scene.expunge();
  await scene.remove('sled', scene.sled);
  await first.stop();
  await scene.forceAway('instance', 'vm');

  await startOperator(fleet);
  await scene.create(scene.instanceObject('vm', ROOT_DISK));
  await scene.until('instance', 'vm', { Ready: { reason: 'RetainedDisks' } });
  const { subject } = await eventually(async () => {
    const [note] = await findingsOn(scene);
    expect(note.message).toContain('was retained');
    return note;
  });
  const { repairs } = await doctor(fleet, '--repair', '--destroy-disk', subject.split(' ')[1]);
  expect(repairs.at(-1)).toContain('its files were not touched');
});
