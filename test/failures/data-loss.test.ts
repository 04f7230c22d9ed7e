// Data is destroyed only by an act that names it now, and no guest silently starts without its own.
import { describe, expect, it } from 'vitest';
import { hasConsent } from '../../src/lifecycle/instance/discards.js';
import { because, RUNNING, STOPPED } from '../e2e/site.js';
import { subnet } from '../support/fleet.js';
import { startOperator } from './operator.js';
import { newScene, ON_NET, ROOT_DISK, type Scene, useFleet } from './scene.js';
import { intercept, pause } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();

const root = { name: 'root', size: '10Gi' };
const data = { name: 'data', size: '5Gi' };
const ignored = (reason: string, words = '') => ({
  SpecIgnored: { status: 'True', reason, message: expect.stringContaining(words) },
});

/** An operator, and the ids of the disks that it has had an agent destroy. */
async function watchDestruction() {
  const operator = await startOperator(fleet);
  const destroyed: string[] = [];
  intercept(operator.agents, 'destroyDisk', (proceed, _, id) => (destroyed.push(id), proceed()));
  return { operator, destroyed };
}

async function destructionEvents({ namespace }: Scene): Promise<string[]> {
  const path = `/api/v1/namespaces/${namespace}/events`;
  const { items }: any = await fleet.client.request({ method: 'GET', path });
  return items
    .filter(({ reason }: any) => reason === 'DisksDestroyed')
    .map(({ message }: any) => message);
}

describe('consent to discard a disk', () => {
  it('counts once, and each destruction has an Event', async () => {
    const { destroyed } = await watchDestruction();
    const scene = await newScene(fleet);
    await scene.launch({ disks: [root, data] });
    await scene.edit('vm', { disks: [root], discardDisks: ['data'], restartGeneration: 1 });
    await scene.until('instance', 'vm', { ...RUNNING, disks: [root] });
    await scene.edit('vm', { disks: [root, data], restartGeneration: 2 });
    await scene.until('instance', 'vm', { ...RUNNING, disks: [data, root] });

    await scene.edit('vm', { disks: [root], restartGeneration: 3 });
    const kept = { ...RUNNING, disks: [data, root] };
    await scene.until('instance', 'vm', {
      ...kept,
      ...ignored('DiskNotDiscarded', 'older than the disk'),
    });
    await scene.edit('vm', { discardDisks: [] });
    await scene.until('instance', 'vm', {
      ...kept,
      ...ignored('DiskNotDiscarded', 'does not name it'),
    });
    expect(destroyed).toHaveLength(1);

    await scene.edit('vm', { discardDisks: ['data'] });
    await scene.until('instance', 'vm', { ...RUNNING, disks: [root] });
    await scene.remove('instance', 'vm');
    const discard = 'Destroyed disk data (5Gi), as spec.discardDisks asked.';
    await eventually(async () =>
      expect(await destructionEvents(scene)).toEqual([
        discard,
        discard,
        'Destroyed disk root (10Gi), as the instance was deleted.',
      ]),
    );
  });

  it('can be given before the edit that drops the disk', async () => {
    const { destroyed } = await watchDestruction();
    const scene = await newScene(fleet);
    await scene.launch({ disks: [root, data] });
    await scene.edit('vm', { discardDisks: ['data'] });
    await scene.running('vm');
    await scene.edit('vm', { disks: [root], runState: 'Stopped' });
    await scene.until('instance', 'vm', { ...STOPPED, disks: [root] });
    await eventually(async () => expect(await destructionEvents(scene)).toHaveLength(1));
    expect(destroyed).toHaveLength(1);
  });

  it.each<[string, object, object]>([
    ['came with the manifest that made the disk', { discardDisks: ['data'] }, {}],
    ['is withdrawn before the guest lets the disk go', {}, { discardDisks: [] }],
  ])('does not count if it %s, and the disk can return', async (_, atFirst, atLast) => {
    const { destroyed } = await watchDestruction();
    const scene = await newScene(fleet);
    await scene.launch({ disks: [root, data], ...atFirst });
    await scene.edit('vm', { disks: [root], discardDisks: ['data'] });
    await scene.edit('vm', { ...atLast, restartGeneration: 1 });
    await scene.until('instance', 'vm', { ...RUNNING, ...ignored('DiskNotDiscarded') });

    await scene.edit('vm', { disks: [root, data], restartGeneration: 2 });
    const { vmm } = await scene.running('vm');
    const { config } = (await fleet.sim.history()).find((entry) => entry.vmm === vmm)!;
    expect(config.disks[1]).toMatchObject({ name: 'data', mustExist: true });
    expect(destroyed).toEqual([]);
  });
});

describe('consent that is left over', () => {
  const kept = { ...STOPPED, disks: [data, root], ...ignored('DiskNotDiscarded') };

  it('from a discard that was taken back destroys nothing', async () => {
    const { destroyed } = await watchDestruction();
    const scene = await newScene(fleet);
    await scene.launch({ disks: [root, data] });
    await scene.edit('vm', { disks: [root], discardDisks: ['data'] });
    await scene.until('instance', 'vm', { Ready: { reason: 'RestartRequired' } });
    await scene.edit('vm', { disks: [root, data] });
    await scene.running('vm');

    await scene.edit('vm', { disks: [root], runState: 'Stopped' });
    await scene.until('instance', 'vm', kept);
    expect(destroyed).toEqual([]);
  });

  it('in a spec that a restore of the cluster brings back does not count', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch({ disks: [root, data] });
    await operator.idles();
    const uid = await scene.uid('vm');
    const [object, record] = [
      operator.instances.cache.byUid(uid)!,
      await operator.store.instances.read(uid),
    ];
    const spec = { ...object.spec, disks: object.spec.disks.slice(0, 1), discardDisks: ['data'] };
    pause('before', operator.store.instances, 'recordIntent');

    await operator.store.instances.rewindIntent(record!, { ...object, spec });

    const { disks } = (await operator.store.instances.read(uid))!;
    expect(disks.map((disk) => [disk.name, disk.spared, hasConsent(spec, disk)])).toEqual([
      ['data', true, false],
      ['root', false, false],
    ]);
  });
});

describe('an instance that is created again after a forced deletion', () => {
  it('waits, names the retained disks, and starts empty only once their ids are discarded', async () => {
    const { operator, destroyed } = await watchDestruction();
    const scene = await newScene(fleet);
    await scene.launch(ROOT_DISK);
    const [id] = (await operator.store.instances.read(await scene.uid('vm')))!.disks.map(
      ({ id }) => id,
    );

    // The new instance comes while the old one's record still has the disk.
    const removal = pause('before', operator.store.instances, 'remove');
    const deletion = pause('before', operator.store.instances, 'recordDeletion');
    await scene.forceAway('instance', 'vm');
    await eventually(() =>
      expect(operator.instances.cache.byName(scene.namespace, 'vm')).toBeUndefined(),
    );
    deletion.resume();
    await scene.create(scene.instanceObject('vm', { ...ROOT_DISK, discardDisks: ['root'] }));
    const waiting = {
      Ready: because('RetainedDisks', `root (10Gi, id ${id})`),
      Stalled: { status: 'True' },
    };
    await scene.until('instance', 'vm', waiting);
    removal.resume();
    await scene.edit('vm', { disks: [{ ...root, name: 'other' }] });
    await scene.until('instance', 'vm', waiting);
    expect(destroyed).toEqual([]);

    await scene.edit('vm', { discardDisks: [id] });
    await scene.running('vm');
    expect(destroyed).toEqual([id]);
    await scene.until('sled', scene.sled, { allocated: { pools: [{ size: '10Gi' }] } });
  });
});

describe('a status that was copied from another object', () => {
  it.each<[string, (status: any) => object]>([
    ['with its UID', (status) => status],
    [
      'by a release that wrote no UID',
      ({ uid, conditions, ...status }) => ({
        ...status,
        conditions: conditions.map((one: object) => ({
          ...one,
          lastTransitionTime: '2020-01-01T00:00:00Z',
        })),
      }),
    ],
  ])('%s holds up nobody, and is replaced', async (_, asCopied) => {
    const first = await startOperator(fleet);
    const [scene, other] = [await newScene(fleet), await newScene(fleet)];
    await scene.launch();
    const { status } = await scene.get('instance', 'vm');
    await first.stop();

    await other.create(scene.instanceObject('vm'));
    await fleet.client.request({
      method: 'PATCH',
      path: `/apis/sledyard.io/v1alpha1/namespaces/${other.namespace}/instances/vm/status`,
      body: { status: asCopied({ ...status, recordVersion: 1000 }) },
    });
    const operator = await startOperator(fleet);

    await other.until('instance', 'vm', { ...RUNNING, uid: await other.uid('vm') });
    expect(await operator.restoreGuard.blocker()).toBeUndefined();
    await other.remove('instance', 'vm');
    expect(await scene.life('vm')).toEqual(['started']);
  });
});

describe('the restore guard', () => {
  it('stops no guest whose restart was postponed', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch(ON_NET, subnet('net', { ipv4: '10.0.0.0/24' }));
    await scene.edit('vm', { networkInterfaces: [{ subnet: 'missing' }], restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Running', Ready: { reason: 'SubnetNotFound' } });

    operator.restoreGuard.isBehind = true;
    await scene.poke('vm');
    await scene.until('instance', 'vm', { state: 'Running', Ready: { reason: 'DatabaseBehind' } });
    expect(await scene.life('vm')).toEqual(['started']);
  });

  it('compares again for a suspicion that came during a comparison', async () => {
    const operator = await startOperator(fleet);
    await operator.restoreGuard.blocker();
    const read = pause('after', operator.store.instances, 'versions');
    const comparison = operator.restoreGuard.compare();
    await read.reached();
    operator.restoreGuard.suspect('b1946ac9-2d0b-4c3e-8f5a-6a1d7c0e9f42');
    read.resume();
    await comparison;
    expect(operator.restoreGuard.isBehind).toBeUndefined();
  });
});

describe('an edit that no start applies is told', () => {
  const image = (digit: string) => ({ url: 'https://images.test/a', sha256: digit.repeat(64) });

  it('for the image of a disk that exists', async () => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch({ disks: [{ ...root, image: image('a') }] });
    await scene.edit('vm', { disks: [{ ...root, image: image('b') }], restartGeneration: 1 });
    await scene.until('instance', 'vm', {
      ...RUNNING,
      ...ignored('ImageNotApplied', 'rename the disk'),
    });
    await scene.edit('vm', { disks: [{ ...root, image: image('a') }] });
    expect((await scene.running('vm')).SpecIgnored).toBeUndefined();
  });

  it('for user data, before and after the restart that brings it', async () => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    const userData = (keys: string) => ({
      cloudInit: { userData: `#cloud-config\nssh_authorized_keys: [${keys}]\n` },
    });
    expect((await scene.launch({ ...ROOT_DISK, ...userData('a') })).SpecIgnored).toBeUndefined();
    const told = ignored('UserDataNotApplied', 'cloud-init clean');
    await scene.edit('vm', userData('a, b'));
    await scene.until('instance', 'vm', told);
    await scene.edit('vm', { restartGeneration: 1 });
    await scene.until('instance', 'vm', { ...RUNNING, ...told });
    await scene.edit('vm', { restartGeneration: 2 });
    expect((await scene.running('vm')).SpecIgnored).toBeUndefined();
  });
});
