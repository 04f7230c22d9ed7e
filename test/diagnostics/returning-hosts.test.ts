import { describe, expect, it } from 'vitest';
import { saying } from '../failures/migrating.js';
import { startOperator } from '../failures/operator.js';
import { newScene, NO_RESTART, ROOT_DISK, type Scene, useFleet } from '../failures/scene.js';
import { eventually } from '../failures/wait.js';
import { doctor } from './cli.js';

const fleet = useFleet();

const abandonedOn = async (sled: string) =>
  (await fleet.query('SELECT 1 FROM write_offs WHERE sled_name = $1', [sled])).length;
const age = (days: number) =>
  fleet.query(`UPDATE write_offs SET abandoned_at = now() - $1 * INTERVAL '1 day'`, [days]);

async function findingsOn({ namespace }: Scene, ...flags: string[]): Promise<string[]> {
  const { code, findings } = await doctor(fleet, ...flags);
  expect(code).toBe(0);
  return findings.flatMap(({ message }: any) => (message.includes(namespace) ? message : []));
}

describe('the host of an expunged and deleted Sled', () => {
  it('says what it waits for under a new Sled, and its intact disks are listed', async () => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch(ROOT_DISK);
    await scene.expunge();
    await scene.remove('sled', scene.sled);
    expect(await findingsOn(scene)).toEqual([expect.stringContaining('No sled reports it')]);

    await fleet.sim.setFaults(scene.sled, { holdStops: true });
    await scene.create(scene.sledObject());
    const { Ready } = await scene.until('sled', scene.sled, {
      Ready: saying('Returning', 'is stopping the abandoned VMMs'),
    });
    expect(Ready.message).not.toContain('Check the agent');
    await fleet.sim.heal(scene.sled);
    await scene.until('sled', scene.sled, { Ready: { reason: 'InService' } });

    expect(await findingsOn(scene, '--repair')).toEqual([
      expect.stringContaining(`is intact in pool nvme0 of the present sled ${scene.sled}`),
    ]);
  });

  it('is forgotten after 30 days, and still keeps no guest that runs elsewhere', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch({}, scene.instanceObject('only', NO_RESTART));
    const only = await scene.running('only');
    await scene.addSpare();
    await scene.expunge();
    await scene.until('instance', 'vm', { state: 'Running', sled: scene.spare });
    await scene.remove('sled', scene.sled);

    await age(29);
    await operator.sweeper.sweep();
    expect(await abandonedOn(scene.sled)).toBe(2);
    await age(31);
    await operator.sweeper.sweep();
    expect(await abandonedOn(scene.sled)).toBe(0);

    await scene.create(scene.sledObject());
    await eventually(async () =>
      expect(await scene.life('vm')).toEqual(['started', 'started', 'Stopped']),
    );
    await scene.until('sled', scene.sled, { Ready: saying('Returning', 'doctor --repair') });
    expect(await scene.running('vm')).toMatchObject({ sled: scene.spare });
    expect(await scene.life('only')).toEqual(['started']);

    expect(await findingsOn(scene, '--repair')).toEqual([]);
    await scene.until('sled', scene.sled, { Ready: { reason: 'InService' }, instances: 1 });
    expect(await scene.running('only')).toMatchObject({ vmm: only.vmm });
  });
});

it("a fenced sled's abandoned VMMs never expire", async () => {
  const operator = await startOperator(fleet);
  const scene = await newScene(fleet);
  await scene.launch(NO_RESTART);
  await fleet.sim.partition(scene.sled);
  await scene.patch('sled', scene.sled, {
    metadata: { annotations: { 'sledyard.io/fenced': 'true' } },
  });
  await scene.until('sled', scene.sled, { Fenced: { status: 'True' } });

  await age(400);
  await operator.sweeper.sweep();
  expect(await abandonedOn(scene.sled)).toBe(1);

  await fleet.sim.heal(scene.sled);
  await scene.until('sled', scene.sled, { Ready: { reason: 'InService' } });
  expect(await scene.life('vm')).toEqual(['started', 'Stopped']);
});

it('a retained disk outlives its Sled, and is counted again when its host returns', async () => {
  const { instances } = await startOperator(fleet);
  const scene = await newScene(fleet);
  await scene.launch(ROOT_DISK);
  await fleet.sim.setFaults(scene.sled, { holdStops: true });
  await scene.forceAway('instance', 'vm');
  await eventually(() => expect(instances.cache.byName(scene.namespace, 'vm')).toBeUndefined());
  await fleet.sim.heal(scene.sled);
  await scene.remove('sled', scene.sled);
  expect(await findingsOn(scene, '--repair')).toEqual([
    expect.stringContaining('That Sled was deleted, and the files are left on its host'),
  ]);

  await scene.create(scene.sledObject());
  await scene.until('sled', scene.sled, { Ready: { reason: 'InService' } });
  expect(await findingsOn(scene)).toContainEqual(expect.stringContaining('is not counted'));
  const [note] = await findingsOn(scene, '--repair');
  const used = 'SELECT used_mib FROM pools JOIN sleds ON id = sled_id WHERE sleds.name = $1';
  expect(await fleet.query(used, [scene.sled])).toEqual([{ used_mib: '10240' }]);

  const id = note!.split('To destroy it: --repair --destroy-disk ')[1]!;
  expect(await findingsOn(scene, '--repair', '--destroy-disk', id)).toEqual([]);
});
