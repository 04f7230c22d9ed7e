import { describe, expect, test } from 'vitest';
import { quota } from '../support/fleet.js';
import { startOperator } from './operator.js';
import { newScene, NO_RESTART, type Scene, useFleet } from './scene.js';
import { eventually } from './wait.js';

const fleet = useFleet();

const refused = (reason: string, words = '') => ({
  status: 'False',
  reason,
  message: expect.stringContaining(words),
});
const OVER_QUOTA = { Placed: refused('QuotaExceeded') };
const shared = (size: string, name = 'root') => ({ disks: [{ name, size, class: 'Shared' }] });

async function setQuota(scene: Scene, spec: object) {
  await scene.patch('instancequota', 'team', { spec });
  await scene.until('instancequota', 'team', {});
}

describe('in a namespace that is over a lowered quota', () => {
  async function arrange(spec: object = {}) {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch({ cpus: 4, priority: 5, ...spec }, quota('team', {}));
    await setQuota(scene, { cpus: 1, memory: 0, storage: 0, maxPriority: 0 });
    return scene;
  }
  const lives = (scene: Scene, ...life: string[]) =>
    eventually(async () => expect(await scene.life('vm')).toEqual(life));

  test('a guest restarts at its size, and runs on if it asks for more', async () => {
    const scene = await arrange();
    await scene.edit('vm', { cpus: 5, restartGeneration: 1 });
    const blocked = await scene.until('instance', 'vm', {
      state: 'Running',
      Ready: { status: 'False' },
    });
    expect(JSON.stringify(blocked)).toContain('4 used of 1, 1 more needed');
    expect(await scene.life('vm')).toEqual(['started']);

    await scene.edit('vm', { cpus: 4 });
    await lives(scene, 'started', 'Stopped', 'started');
  });

  test('a crashed guest returns, even after its cooldown has cost it its room', async () => {
    const scene = await arrange();
    await scene.crash('vm');
    await lives(scene, 'started', 'Crashed', 'started');
    await scene.running('vm');
    await scene.crash('vm');
    await scene.until('instance', 'vm', { Ready: { reason: 'CoolingDown' } });
    await eventually(async () => expect(await scene.reserved()).toEqual({ vmms: [], cpus: 0 }));
    await scene.edit('vm', { restartGeneration: 1 });
    await scene.running('vm');
  });

  test("a lost host's guest returns when a sled appears", async () => {
    const scene = await arrange(shared('1Gi'));
    await fleet.sim.powerOff(scene.sled);
    await scene.expunge();
    await scene.until('instance', 'vm', { Placed: refused('NoSledFits') });
    await scene.addSpare();
    expect(await scene.running('vm')).toMatchObject({ sled: scene.spare });
  });

  test('a drain migrates its guest', async () => {
    const scene = await arrange();
    await scene.addSpare();
    await scene.patch('sled', scene.sled, { spec: { policy: 'Draining' } });
    await scene.until('instance', 'vm', { state: 'Running', sled: scene.spare });
    await scene.until('instancequota', 'team', { used: { cpus: 4 } });
  });
});

test('stopping a failed instance gives its share to a waiter', async () => {
  await startOperator(fleet);
  const scene = await newScene(fleet);
  await scene.launch(NO_RESTART, quota('team', { cpus: 1 }));
  await scene.crash('vm');
  await scene.until('instance', 'vm', { Ready: { reason: 'AutoRestartDisabled' } });
  await scene.create(scene.instanceObject('next'));
  await scene.until('instance', 'next', OVER_QUOTA);
  await scene.edit('vm', { runState: 'Stopped' });
  await scene.running('next');
});

test('a quota holds although the database has lost its record', async () => {
  await startOperator(fleet);
  const scene = await newScene(fleet);
  await scene.launch({}, quota('team', { cpus: 1 }));
  await scene.until('instancequota', 'team', { used: { cpus: 1 } });
  // So that the operator cannot write the record again.
  await fleet.query(`
    DELETE FROM quotas WHERE namespace = '${scene.namespace}';
    ALTER TABLE quotas ADD CONSTRAINT lost CHECK (namespace <> '${scene.namespace}')`);
  await scene.create(scene.instanceObject('next'));
  await scene.until('instance', 'next', OVER_QUOTA);
  await fleet.query('ALTER TABLE quotas DROP CONSTRAINT lost');
});

test('a quota that was made while no operator ran holds from the first start', async () => {
  const scene = await newScene(fleet);
  const instances = ['a', 'b', 'c'].map((name) => scene.instanceObject(name));
  await scene.create(scene.sledObject(), ...instances, quota('team', { cpus: 0 }));
  await startOperator(fleet);
  for (const name of ['a', 'b', 'c']) await scene.until('instance', name, OVER_QUOTA);
});

test("the metrics give a namespace's lowest limits and its usage, until its quotas go", async () => {
  const operator = await startOperator(fleet);
  const scene = await newScene(fleet);
  await scene.launch(
    { cpus: 2 },
    quota('team', { cpus: 8, memory: '4Gi' }),
    quota('trial', { cpus: 3 }),
  );
  const gauges = async (name: string) =>
    Object.fromEntries(
      (await operator.series(name, { namespace: scene.namespace })).map(({ labels, value }) => [
        labels.resource,
        value,
      ]),
    );
  await eventually(async () => {
    expect(await gauges('sledyard_quota_limit')).toEqual({ cpus: 3, memory: 2 ** 32 });
    expect(await gauges('sledyard_quota_used')).toEqual({
      cpus: 2,
      memory: 2 ** 30,
      storage: 0,
      floatingIPs: 0,
    });
  });
  for (const name of ['team', 'trial']) await scene.remove('instancequota', name);
  await eventually(async () => expect(await gauges('sledyard_quota_used')).toEqual({}));
});
