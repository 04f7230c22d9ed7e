// A restart secures all that the next start needs before it stops the guest, and keeps its room.
import { describe, expect, it, onTestFinished } from 'vitest';
import { because, each, names, RUNNING, unplaced } from '../e2e/site.js';
import { flatten, group, subnet } from '../support/fleet.js';
import { NEVER_MS, startOperator } from './operator.js';
import { newScene, ON_NET, ROOT_DISK, type Scene, useFleet } from './scene.js';
import { intercept, pause } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();

const POOLS = [{ name: 'nvme0', size: '100Gi' }];
const kernel = (name: string) => ({
  kernel: { image: { url: `https://images.test/${name}`, sha256: 'a'.repeat(64) } },
});
const waits = (reason: string, words = '') => ({ state: 'Running', Ready: because(reason, words) });
const RESTARTED = ['started', 'Stopped', 'started'];

/** A scene whose sled has 4 CPUs, and runs `vm`. */
async function launch(spec: object = {}, ...others: { kind: string }[]) {
  const operator = await startOperator(fleet, { sweepInterval: NEVER_MS });
  const scene = await newScene(fleet);
  const sled = scene.sledObject(scene.sled, { capacity: { cpus: 4, pools: POOLS } });
  await scene.create(sled, ...others, scene.instanceObject('vm', spec));
  return { operator, scene, before: await scene.running('vm') };
}

function secretOf({ namespace }: Scene) {
  const path = `/api/v1/namespaces/${namespace}/secrets`;
  const body = { metadata: { name: 'init' }, stringData: { data: '#cloud-config\n' } };
  return {
    spec: { cloudInit: { secretRef: { name: 'init', key: 'data' } } },
    create: () => fleet.client.request({ method: 'POST', path, body }),
    remove: () => fleet.client.request({ method: 'DELETE', path: `${path}/init` }),
  };
}

async function holdStops({ sled }: Scene) {
  await fleet.sim.setFaults(sled, { holdStops: true });
  const release = () => fleet.sim.setFaults(sled, { holdStops: false });
  onTestFinished(release);
  return release;
}

describe('a restart that cannot be met leaves the guest running', () => {
  it('for more CPUs than any sled has, and goes ahead when there is room', async () => {
    const { scene } = await launch();
    await scene.edit('vm', { cpus: 6, restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('NoSledFits', 'the most free is 4, 6 needed'));
    expect(await scene.life('vm')).toEqual(['started']);

    await scene.patch('sled', scene.sled, { spec: { capacity: { cpus: 6 } } });
    await scene.running('vm');
    expect(await scene.life('vm')).toEqual(RESTARTED);
    expect((await scene.reserved()).cpus).toBe(6);
  });

  it("for a typo in a disk's size, which can then be taken back", async () => {
    const disk = (size: string) => ({ disks: [{ name: 'root', size }] });
    const { scene } = await launch(disk('20Gi'));
    await scene.edit('vm', { ...disk('300Gi'), restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('NoSledFits', 'pool space'));
    await expect(scene.edit('vm', disk('10Gi'))).rejects.toThrow('keep its size at 20Gi');
    expect(await scene.life('vm')).toEqual(['started']);

    await scene.edit('vm', disk('30Gi'));
    await scene.until('instance', 'vm', { ...RUNNING, disks: [{ size: '30Gi' }] });
  });

  it('for Local disks on a draining sled', async () => {
    const { scene } = await launch(ROOT_DISK);
    await scene.addSpare();
    await scene.patch('sled', scene.sled, { spec: { policy: 'Draining' } });
    await scene.until('instance', 'vm', { Moving: { reason: 'LocalDisks' } });
    await scene.edit('vm', { restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('NoSledFits', 'draining'));
    expect(await scene.life('vm')).toEqual(['started']);
  });

  it('for a group that has gone', async () => {
    const apart = group('apart', { type: 'AntiAffinity' });
    const { scene, operator } = await launch({ affinityGroups: ['apart'] }, apart);
    await scene.remove('affinitygroup', 'apart');
    const name = { namespace: scene.namespace, name: 'apart' };
    await eventually(async () => expect(await operator.store.groups.read(name)).toBeUndefined());
    await scene.edit('vm', { restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('AffinityGroupNotFound'));

    await scene.create(apart);
    await scene.running('vm');
    expect(await scene.life('vm')).toEqual(RESTARTED);
  });

  it('for a Secret that is missing', async () => {
    const { scene } = await launch();
    const secret = secretOf(scene);
    await scene.edit('vm', { ...secret.spec, restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('UserDataUnavailable', 'Secret init does not exist'));
    expect(await scene.life('vm')).toEqual(['started']);

    await secret.create();
    await scene.running('vm');
  });

  it('for a Secret that goes while an image is fetched, and gives back the room', async () => {
    const { scene } = await launch();
    const secret = secretOf(scene);
    await secret.create();
    await fleet.sim.setFaults(scene.sled, { images: { 'https://images.test/big': 'slow' } });
    await scene.edit('vm', { ...secret.spec, ...kernel('big'), cpus: 4, restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('Restarting'));
    await secret.remove();
    await fleet.sim.setFaults(scene.sled, { images: {} });
    await scene.until('instance', 'vm', waits('UserDataUnavailable'));
    expect((await scene.reserved()).cpus).toBe(1);

    await secret.create();
    await scene.until('instance', 'vm', { ...RUNNING, cpus: 4 });
  });

  it('for an image that is slow, or that the sled cannot get', async () => {
    const { scene } = await launch();
    const images = (fault: 'slow' | 'permanent') => ({ 'https://images.test/bad': fault });
    await fleet.sim.setFaults(scene.sled, { images: images('slow') });
    await scene.edit('vm', { ...kernel('bad'), cpus: 3, restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('Restarting'));
    await fleet.sim.setFaults(scene.sled, { images: images('permanent') });
    await scene.until('instance', 'vm', waits('PreparationFailed', 'images.test/bad'));
    expect(await scene.life('vm')).toEqual(['started']);

    await scene.edit('vm', { ...kernel('good'), cpus: 2 });
    await scene.running('vm');
    expect(await scene.life('vm')).toEqual(RESTARTED);
    expect((await scene.reserved()).cpus).toBe(2);
  });

  it('and lets a drain migrate it meanwhile', async () => {
    const { scene } = await launch();
    await scene.addSpare();
    await scene.edit('vm', { cpus: 200, restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('NoSledFits'));
    await scene.patch('sled', scene.sled, { spec: { policy: 'Draining' } });
    await scene.until('instance', 'vm', { ...waits('NoSledFits'), sled: scene.spare });
    expect(await scene.life('vm')).not.toContain('Stopped');
  });
});

describe('an edit that cannot be met', () => {
  it('is shown before any restart is asked for', async () => {
    const { scene } = await launch();
    await scene.edit('vm', { cpus: 6 });
    await scene.until(
      'instance',
      'vm',
      waits('RestartRequired', 'A restart would have to wait: 0 of'),
    );
    await scene.edit('vm', { cpus: 4 });
    await scene.until('instance', 'vm', waits('RestartRequired', 'to restart it now'));
    expect((await scene.reserved()).cpus).toBe(1);
  });

  it('does not keep a crashed guest down', async () => {
    const { scene } = await launch(ROOT_DISK);
    await scene.edit('vm', { cpus: 6, disks: [{ name: 'root', size: '300Gi' }] });
    await scene.until('instance', 'vm', waits('RestartRequired'));
    await scene.crash('vm');
    await scene.until('instance', 'vm', {
      ...waits('RestartRequired', 'spec.cpus, spec.disks'),
      autoRestart: { count: 1 },
      disks: [{ size: '10Gi' }],
    });
  });
});

describe('a guest whose restart cannot be met returns as it was, and restarts once it can,', () => {
  async function expectReturn(scene: Scene, life: string[]) {
    await scene.until('instance', 'vm', {
      ...waits('NoSledFits'),
      cpus: 1,
      autoRestart: { count: 1 },
    });
    await scene.edit('vm', { cpus: 3 });
    await scene.until('instance', 'vm', { ...RUNNING, cpus: 3 });
    expect(await scene.life('vm')).toEqual([...life, 'Stopped', 'started']);
  }

  it('after a crash', async () => {
    const { scene } = await launch();
    await scene.edit('vm', { cpus: 200, restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('NoSledFits'));
    await scene.crash('vm');
    await expectReturn(scene, ['started', 'Crashed', 'started']);
  });

  it('when there is room again, long after its host was lost', async () => {
    const { scene } = await launch();
    await scene.edit('vm', { cpus: 200, restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('NoSledFits'));
    await scene.patch('sled', scene.sled, { spec: { policy: 'NoProvision' } });
    await scene.until('sled', scene.sled, { Ready: { reason: 'NoProvision' } });
    await scene.crash('vm');
    await scene.until('instance', 'vm', unplaced('NoSledFits'));
    await scene.patch('sled', scene.sled, { spec: { policy: 'InService' } });
    await expectReturn(scene, ['started', 'Crashed', 'started']);
  });

  it('if it waits for an address, which it does not give up its own for', async () => {
    const at = (ipv4: string) => ({ networkInterfaces: [{ subnet: 'net', ipv4 }] });
    const { scene } = await launch(at('10.0.0.5'), subnet('net', { ipv4: '10.0.0.0/24' }));
    await scene.create(scene.instanceObject('other', at('10.0.0.6')));
    await scene.running('other');
    await scene.edit('other', at('10.0.0.7'));
    await scene.until('instance', 'other', waits('RestartRequired'));
    await scene.edit('vm', { ...at('10.0.0.6'), restartGeneration: 1 });
    await scene.until('instance', 'vm', waits('AddressInUse'));

    await scene.crash('vm');
    await scene.until('instance', 'vm', {
      ...waits('AddressInUse'),
      networkInterfaces: [{ ipv4: '10.0.0.5' }],
      autoRestart: { count: 1 },
    });
    await scene.edit('other', { restartGeneration: 1 });
    await scene.until('instance', 'vm', { ...RUNNING, networkInterfaces: [{ ipv4: '10.0.0.6' }] });
    expect(await scene.life('vm')).toEqual(['started', 'Crashed', ...RESTARTED]);
  });

  it.each([
    ['room', { cpus: 200 }, 'NoSledFits'],
    ['an address', { networkInterfaces: [{ subnet: 'none' }] }, 'SubnetNotFound'],
  ])('if it waits for %s, and its return fails for a passing cause', async (_, edit, reason) => {
    const { scene } = await launch(kernel('flaky'));
    await scene.edit('vm', { ...edit, restartGeneration: 1 });
    await scene.until('instance', 'vm', waits(reason));
    await fleet.sim.setFaults(scene.sled, { images: { 'https://images.test/flaky': 'transient' } });
    await scene.crash('vm');
    await scene.until('instance', 'vm', { lastExit: { reason: 'StartFailed' } });
    await fleet.sim.heal(scene.sled);
    await scene.until('instance', 'vm', waits(reason));

    await scene.edit('vm', { cpus: 3, networkInterfaces: [] });
    await scene.until('instance', 'vm', { ...RUNNING, cpus: 3 });
  });

  it('if the edit comes while it shuts down', async () => {
    const { scene } = await launch();
    const letStop = await holdStops(scene);
    await scene.edit('vm', { cpus: 4, restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Stopping' });
    await scene.edit('vm', { cpus: 200 });
    await scene.until('instance', 'vm', { state: 'Stopping' });
    await letStop();
    await expectReturn(scene, RESTARTED);
  });
});

describe('a restart keeps', () => {
  it.each<[string, (scene: Scene) => Promise<unknown>]>([
    ['asked for', (scene) => scene.edit('vm', { restartGeneration: 1 })],
    ['after a crash', (scene) => scene.crash('vm')],
  ])('its room from a newcomer, when it is %s', async (_, act) => {
    const { scene, operator, before } = await launch({ cpus: 4 });
    const released = pause('after', operator.store.vmms, 'release');
    await act(scene);
    await released.reached();

    await scene.create(scene.instanceObject('other', { priority: 1000 }));
    await scene.until('instance', 'other', unplaced('NoSledFits'));
    released.resume();
    await eventually(async () => expect((await scene.running('vm')).vmm).not.toBe(before.vmm));
    expect(await scene.life('other')).toEqual([]);
  });

  it('its growth and its user data through an edit that changes no needs', async () => {
    const { scene } = await launch();
    const secret = secretOf(scene);
    await secret.create();
    const letStop = await holdStops(scene);
    await scene.edit('vm', { ...secret.spec, cpus: 4, restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Stopping' });
    await secret.remove();
    await scene.edit('vm', { restartGeneration: 2, priority: 5 });
    await scene.until('instance', 'vm', { state: 'Stopping' });

    await scene.create(scene.instanceObject('other'));
    await scene.until('instance', 'other', unplaced('NoSledFits', 'CPUs'));
    await letStop();
    await scene.until('instance', 'vm', { ...RUNNING, cpus: 4 });
    expect(await scene.life('vm')).toEqual(RESTARTED);
  });

  it('its place in an anti-affinity group', async () => {
    const member = { affinityGroups: ['apart'] };
    const { scene, operator } = await launch(member, group('apart', { type: 'AntiAffinity' }));
    const released = pause('after', operator.store.vmms, 'release');
    await scene.crash('vm');
    await released.reached();

    await scene.create(scene.instanceObject('other', member));
    await scene.until('instance', 'other', unplaced('NoSledFits', 'anti-affinity'));
    released.resume();
    await scene.until('instance', 'vm', { ...RUNNING, autoRestart: { count: 1 } });
  });

  it('the growth that it has secured, and the space of a disk that it replaces', async () => {
    const { scene, operator } = await launch({ disks: [{ name: 'old', size: '80Gi' }] });
    const letStop = await holdStops(scene);
    const disks = [{ name: 'new', size: '95Gi' }];
    await scene.edit('vm', { cpus: 4, disks, discardDisks: ['old'], restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Stopping' });
    await scene.create(scene.instanceObject('other'));
    await scene.until('instance', 'other', unplaced('NoSledFits', 'CPUs'));

    const destroyed = pause('after', operator.store.disks, 'release');
    await letStop();
    await destroyed.reached();
    expect((await operator.store.sleds.read(scene.sled))?.pools[0]?.usedMiB).toBe(95 * 1024);
    destroyed.resume();
    await scene.until('instance', 'vm', { ...RUNNING, disks });
  });

  it('its growth, though its sled falls silent while the guest shuts down', async () => {
    const { scene, operator } = await launch();
    const letStop = await holdStops(scene);
    await scene.edit('vm', { cpus: 4, restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Stopping' });
    await fleet.sim.partition(scene.sled);
    await scene.until('instance', 'vm', { Reachable: { status: 'False' } });
    await operator.idles();
    expect((await scene.reserved()).cpus).toBe(4);

    await fleet.sim.heal(scene.sled);
    await letStop();
    await scene.until('instance', 'vm', { ...RUNNING, cpus: 4 });
  });

  it('its Secret, its group and its sled, though they go while the guest shuts down', async () => {
    const { scene } = await launch(
      { affinityGroups: ['apart'] },
      group('apart', { type: 'Affinity' }),
    );
    const secret = secretOf(scene);
    await secret.create();
    const letStop = await holdStops(scene);
    await scene.edit('vm', { ...secret.spec, restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Stopping' });

    await secret.remove();
    await scene.remove('affinitygroup', 'apart');
    await scene.patch('sled', scene.sled, { spec: { policy: 'NoProvision' } });
    await scene.until('sled', scene.sled, { Ready: { reason: 'NoProvision' } });
    await letStop();
    await scene.running('vm');
  });

  it.each<[string, (scene: Scene) => Promise<unknown>]>([
    ['stopped', (scene) => scene.edit('vm', { runState: 'Stopped' })],
    ['deleted', (scene) => scene.startDeleting('instance', 'vm')],
  ])('nothing once the instance is %s', async (_, act) => {
    const { scene } = await launch();
    const letStop = await holdStops(scene);
    await scene.edit('vm', { cpus: 4, ...ROOT_DISK, restartGeneration: 1 });
    await scene.until('instance', 'vm', { state: 'Stopping' });
    await act(scene);
    await letStop();

    const all = { cpus: 4, disks: [{ name: 'root', size: '100Gi' }] };
    await scene.create(scene.instanceObject('other', all));
    await scene.running('other');
  });
});

it("every guest returns after a full sled's reboot, while another namespace waits", async () => {
  await startOperator(fleet, { autoRestartConcurrency: 2 });
  const [scene, rival] = [await newScene(fleet), await newScene(fleet)];
  const guests = names('vm', 20);
  const disk = { disks: [{ name: 'root', size: '1Gi' }] };
  const all = async ({ list }: Scene) =>
    Object.fromEntries(
      (await list('instance')).map((one) => [one.metadata.name, flatten(one.status)]),
    );
  await scene.create(scene.sledObject(scene.sled, { capacity: { cpus: 20, pools: POOLS } }));
  await scene.create(...guests.map((name) => scene.instanceObject(name, disk)));
  await eventually(async () => expect(await all(scene)).toMatchObject(each(guests, RUNNING)));
  await rival.create(...guests.map((name) => scene.instanceObject(name)));
  const waiting = each(guests, unplaced('NoSledFits'));
  await eventually(async () => expect(await all(rival)).toMatchObject(waiting));

  await fleet.sim.reboot(scene.sled);

  const back = each(guests, { ...RUNNING, autoRestart: { count: 1 } });
  await eventually(async () => expect(await all(scene)).toMatchObject(back));
});

describe('a start that fails', () => {
  const withImage = (name: string) => ({
    disks: [{ name: 'root', size: '10Gi', ...kernel(name).kernel }],
  });

  it.each(['BestEffort', 'Never'])(
    'is tried again after an edit, and on any sled, under %s',
    async (policy) => {
      await startOperator(fleet);
      const scene = await newScene(fleet);
      await fleet.sim.setFaults(scene.sled, { images: { 'https://images.test/bad': 'permanent' } });
      await scene.create(
        scene.sledObject(),
        scene.instanceObject('vm', { ...withImage('bad'), autoRestart: { policy } }),
      );
      const autoRestart = { count: policy === 'Never' ? 0 : 1 };
      await eventually(async () => {
        const status = await scene.until('instance', 'vm', {
          Ready: { reason: 'StartFailed' },
          autoRestart,
        });
        expect([status.vmm, status.disks]).toEqual([undefined, undefined]);
      });

      await scene.addSpare();
      await scene.patch('sled', scene.sled, { spec: { policy: 'NoProvision' } });
      await scene.edit('vm', withImage('good'));
      await scene.until('instance', 'vm', { ...RUNNING, sled: scene.spare, autoRestart });
      await scene.until('sled', scene.sled, { allocated: { pools: [{ size: '0' }] } });
    },
  );

  it('for a passing cause is retried with backoff, and uses up no restart', async () => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await fleet.sim.setFaults(scene.sled, { images: { 'https://images.test/a': 'transient' } });
    await scene.create(scene.sledObject(), scene.instanceObject('vm', withImage('a')));
    await scene.until('instance', 'vm', { Ready: because('StartFailed', 'the next try is at') });

    await fleet.sim.setFaults(scene.sled, { images: {} });
    await scene.until('instance', 'vm', { ...RUNNING, autoRestart: { count: 0 } });
  });
});

it('a guest on an overcommitted sled can restart at a size that fits', async () => {
  const { scene } = await launch({ cpus: 4, ...ROOT_DISK });
  await scene.patch('sled', scene.sled, { spec: { capacity: { cpus: 3 } } });
  await scene.until('sled', scene.sled, { capacity: { cpus: 3 } });
  await scene.edit('vm', { cpus: 2, restartGeneration: 1 });
  await scene.until('instance', 'vm', { ...RUNNING, cpus: 2 });
});

it('a restart has the sled check the interfaces of the next start', async () => {
  const { scene, operator } = await launch(ON_NET, subnet('net', { ipv4: '10.0.0.0/24' }));
  const checked: unknown[] = [];
  intercept(operator.agents, 'prepareVmm', (proceed, _target, _id, { interfaces }) => {
    checked.push(...interfaces.map(({ ipv4 }) => ipv4));
    return proceed();
  });
  await scene.edit('vm', {
    networkInterfaces: [{ subnet: 'net', ipv4: '10.0.0.99' }],
    restartGeneration: 1,
  });
  await scene.running('vm');
  expect(new Set(checked)).toEqual(new Set(['10.0.0.99']));
});

it('a relabelled sled asks no restart of its guests', async () => {
  const { scene } = await launch(ROOT_DISK);
  await scene.poke('vm');
  await scene.patch('sled', scene.sled, { metadata: { labels: { scene: 'other' } } });
  const status = await scene.until('instance', 'vm', {
    ...RUNNING,
    Placed: { reason: 'SledRelabelled' },
  });
  expect(status.RestartRequired).toBeUndefined();
});
