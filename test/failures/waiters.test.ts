// The scheduling queue in a whole operator. Nothing here is left to a sweep.
import pLimit from 'p-limit';
import { describe, expect, it } from 'vitest';
import { sleep } from '../../src/util/time.js';
import { group, subnet } from '../support/fleet.js';
import { saying } from './migrating.js';
import { NEVER_MS, type StagedOperator, startOperator } from './operator.js';
import { newScene, ON_NET, type Scene, useFleet } from './scene.js';
import { intercept, pause } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const start = () => startOperator(fleet, { sweepInterval: NEVER_MS });
const namesOf = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, n) => `${prefix}-${count - n}`);
const reconciles = (operator: StagedOperator) =>
  operator.metric('controller_runtime_reconcile_total', { controller: 'instance' });
const stop = (scene: Scene, name: string) => scene.edit(name, { runState: 'Stopped' });

/** A sled of one CPU, which the instance `vm` takes. */
async function fullSled() {
  const scene = await newScene(fleet);
  const sled = scene.sledObject(scene.sled, { capacity: { cpus: 1 } });
  await scene.create(sled, scene.instanceObject('vm', { cpus: 1 }));
  await scene.running('vm');
  async function addWaiters(names: string[], spec: object = {}) {
    await scene.create(...names.map((name) => scene.instanceObject(name, { cpus: 1, ...spec })));
    for (const name of names)
      await scene.until('instance', name, { Placed: { status: 'False' }, state: 'Pending' });
  }
  return { ...scene, addWaiters };
}

describe('waiters', () => {
  it('are served by age, through labels, edits and a restart of the operator', async () => {
    const first = await start();
    const scene = await fullSled();
    const names = namesOf('waiter', 12);
    await scene.addWaiters(names);
    for (const name of names.slice(0, 6).toReversed()) {
      await scene.patch('instance', name, { metadata: { labels: { touched: 'yes' } } });
      await scene.edit(name, { memory: '512Mi' });
    }
    await first.stop();
    const second = await start();
    await eventually(async () => expect(await reconciles(second)).toBeGreaterThan(names.length));
    await second.idles();

    let holder = 'vm';
    for (const name of names) {
      await stop(scene, holder);
      await scene.running(name);
      holder = name;
    }
  });

  it('are not reconciled for room that they cannot use', async () => {
    const operator = await start();
    const scene = await fullSled();
    await scene.addWaiters(namesOf('huge', 100), { cpus: 2 });
    await scene.addWaiters(['small']);
    await operator.idles();

    const before = await reconciles(operator);
    await stop(scene, 'vm');
    await scene.running('small');
    await operator.idles();
    expect((await reconciles(operator)) - before).toBeLessThan(20);
  });

  it('leave freed room to the next, if a check before their start has come to fail', async () => {
    const operator = await start();
    const scene = await fullSled();
    await scene.addWaiters(['first', 'second']);
    const held = pause('before', operator.store.vmms, 'release');
    await stop(scene, 'vm');
    await held.reached();
    await scene.edit('first', { cloudInit: { secretRef: { name: 'missing', key: 'user-data' } } });
    await scene.until('instance', 'first', { Ready: { reason: 'UserDataUnavailable' } });
    held.resume();
    await scene.running('second');
  });

  it('say at once what has changed about why they wait', async () => {
    await start();
    const scene = await fullSled();
    await scene.addWaiters(['member'], { affinityGroups: ['web'] });
    await scene.create(group('web', { type: 'AntiAffinity', policy: 'Fail' }));
    await scene.until('instance', 'member', { Placed: saying('NoSledFits', 'lacks CPUs') });
    await scene.patch('sled', scene.sled, { spec: { policy: 'NoProvision' } });
    await scene.until('instance', 'member', { Placed: saying('NoSledFits', 'NoProvision') });
  });
});

it("a lost sled's guests get room by priority, however few restart at once", async () => {
  await startOperator(fleet, { sweepInterval: NEVER_MS, autoRestartConcurrency: 1 });
  const scene = await newScene(fleet);
  const names = namesOf('guest', 8);
  await scene.create(scene.sledObject(), ...names.map((name) => scene.instanceObject(name)));
  await scene.create(scene.instanceObject('urgent', { priority: 1 }));
  for (const name of [...names, 'urgent']) await scene.running(name);
  await scene.create(scene.sledObject(scene.spare, { capacity: { cpus: 1 } }));
  await scene.until('sled', scene.spare, { Ready: { status: 'True' } });

  await scene.expunge();
  await scene.until('instance', 'urgent', { state: 'Running', sled: scene.spare });
});

it('a drain costs a few reconciles for each guest, however many are queued', async () => {
  const operator = await start();
  const scene = await newScene(fleet);
  const names = namesOf('guest', 40);
  const roomy = (name: string) => scene.sledObject(name, { capacity: { cpus: 64, memory: '1Ti' } });
  await scene.create(
    roomy(scene.sled),
    ...names.map((one) => scene.instanceObject(one, { cpus: 1 })),
  );
  for (const name of names) await scene.running(name);
  await scene.create(roomy(scene.spare));
  await scene.until('sled', scene.spare, { Ready: { status: 'True' } });
  await operator.idles();

  const before = await reconciles(operator);
  await scene.patch('sled', scene.sled, { spec: { policy: 'Draining' } });
  await scene.until('sled', scene.sled, { Drained: { status: 'True' } });
  expect((await reconciles(operator)) - before).toBeLessThan(10 * names.length);
});

it("an instance starts while another namespace's Subnet and AffinityGroup are still being stored", async () => {
  const operator = await start();
  const [noisy, quiet] = [await newScene(fleet), await newScene(fleet)];
  const rule = { type: 'AntiAffinity', policy: 'Fail' };
  const spec = { ...ON_NET, affinityGroups: ['apart'] };
  await quiet.launch(ON_NET, subnet('net', { ipv4: '10.0.0.0/24' }));

  // A barrier stays closed for as long as other edits of the same burst are being stored.
  const slowly = (proceed: () => Promise<unknown>) => sleep(500).then(proceed);
  const stored = { subnets: 0, groups: 0 };
  const oneGroup = pLimit(1);
  intercept(operator.store.subnets, 'admit', (proceed) =>
    slowly(proceed).finally(() => stored.subnets++),
  );
  intercept(operator.store.groups, 'write', (proceed, { namespace }) =>
    namespace === quiet.namespace
      ? proceed()
      : oneGroup(slowly, proceed).finally(() => stored.groups++),
  );
  const many = namesOf('object', 30);
  await Promise.all(
    many.map((name, n) =>
      noisy.create(subnet(name, { ipv4: `10.1.${n}.0/24` }), group(name, rule)),
    ),
  );
  await quiet.create(group('apart', rule), quiet.instanceObject('late', spec));
  await quiet.running('late');
  expect(Math.max(stored.subnets, stored.groups)).toBeLessThan(many.length);
});
