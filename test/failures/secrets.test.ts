// What instances that name Secrets cost the API server, and each other.
import { expect, test } from 'vitest';
import { NEVER_MS, type StagedOperator, startOperator } from './operator.js';
import { newScene, type Scene, useFleet } from './scene.js';
import { intercept, pause } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const QUIET = { sweepInterval: NEVER_MS };
const MISSING = { Ready: { reason: 'UserDataUnavailable' } };

const from = (name: string) => ({ cloudInit: { secretRef: { name, key: 'data' } } });
const secretsOf = ({ namespace }: Scene) => `/api/v1/namespaces/${namespace}/secrets`;
const names = (count: number) => Array.from({ length: count }, (_, index) => `vm-${index}`);

async function userDataOf(vmm: string) {
  return (await fleet.sim.launches()).find((one) => one.vmm === vmm)!.launch.userData;
}

function createSecret(scene: Scene, name: string, stringData: Record<string, string>) {
  const body = { metadata: { name }, stringData };
  return fleet.client.request({ method: 'POST', path: secretsOf(scene), body });
}

/** The names of the Secrets that the operator asks for, in order. */
function recordReads(operator: StagedOperator, scene: Scene): string[] {
  const reads: string[] = [];
  intercept(operator.client, 'request', (proceed, { path }) => {
    if (path.startsWith(secretsOf(scene))) reads.push(path.split('/').at(-1)!);
    return proceed();
  });
  return reads;
}

async function allSay(scene: Scene, reason: string) {
  await eventually(async () => {
    for (const { status } of await scene.list('instance'))
      expect(status.conditions).toContainEqual(expect.objectContaining({ reason }));
  });
}

test('instances that wait for room share a read of their Secret, and a wake-up reads nothing', async () => {
  const scene = await newScene(fleet);
  await createSecret(scene, 'big', { data: '#!/bin/sh', ballast: 'x'.repeat(1_000_000) });
  const waiters = names(40).map((name) => scene.instanceObject(name, { ...from('big'), cpus: 64 }));
  await scene.create(...waiters);
  const operator = await startOperator(fleet, QUIET);
  const reads = recordReads(operator, scene);
  await allSay(scene, 'NoSledFits');
  const shared = reads.length;
  expect(shared).toBeLessThan(10);

  await operator.sweeper.sweep();
  await operator.idles();
  expect(reads).toHaveLength(shared);
  for (const name of names(40)) await scene.startDeleting('instance', name);
});

test('a missing Secret is polled with no reconcile, and all its waiters start once it exists', async () => {
  const scene = await newScene(fleet);
  const operator = await startOperator(fleet, QUIET);
  const waiters = names(4).map((name) => scene.instanceObject(name, from('late')));
  await scene.create(scene.sledObject(), ...waiters);
  await allSay(scene, 'UserDataUnavailable');
  const reads = recordReads(operator, scene);
  await eventually(() => expect(reads).toHaveLength(1));
  await operator.idles();
  const reconciles = () =>
    operator.metric('controller_runtime_reconcile_total', { controller: 'instance' });
  const before = await reconciles();
  await eventually(() => expect(reads).toHaveLength(3));
  expect(await reconciles()).toBe(before);

  await createSecret(scene, 'late', { data: '#!/bin/sh' });
  for (const name of names(4)) await scene.running(name);
});

test("a namespace has one read under way, and it does not hold up another's", async () => {
  const [greedy, other] = [await newScene(fleet), await newScene(fleet)];
  const operator = await startOperator(fleet, QUIET);
  const held = pause('before', operator.client, 'request', ({ path }) =>
    path.startsWith(secretsOf(greedy)),
  );
  await greedy.create(...names(70).map((name) => greedy.instanceObject(name, from(name))));
  await held.reached();

  await createSecret(other, 'init', { data: '#!/bin/sh' });
  await other.launch(from('init'));
  expect(held.arrivals()).toBe(1);
  held.resume();
  await allSay(greedy, 'UserDataUnavailable');
  for (const name of names(70)) await greedy.startDeleting('instance', name);
});

test('a launch does not share a read that was sent before the Secret was edited', async () => {
  const scene = await newScene(fleet);
  const operator = await startOperator(fleet, QUIET);
  await createSecret(scene, 'init', { data: '#!/bin/old' });
  const first = await scene.launch(from('init'));

  const held = pause('after', operator.client, 'request', ({ path }) => path.endsWith('/init'));
  await scene.create(scene.instanceObject('other', from('init')));
  await held.reached();
  const body = { stringData: { data: '#!/bin/new' } };
  await fleet.client.request({ method: 'PATCH', path: `${secretsOf(scene)}/init`, body });
  const reader = { id: await scene.uid('vm'), namespace: scene.namespace, generation: 1 };
  const reading = operator.userData.read(reader, from('init').cloudInit, operator.signal);
  held.resume();
  expect(await reading).toMatchObject({ base64: btoa('#!/bin/new') });

  await scene.edit('vm', { restartGeneration: 1 });
  const second = await scene.running('vm');
  expect(second.vmm).not.toBe(first.vmm);
  expect(await userDataOf(second.vmm)).toBe(btoa('#!/bin/new'));
});

test('an instance that is started just after its Secret was deleted holds no room', async () => {
  const scene = await newScene(fleet);
  await startOperator(fleet, QUIET);
  await createSecret(scene, 'init', { data: '#!/bin/sh' });
  await scene.launch(from('init'));
  await scene.edit('vm', { runState: 'Stopped' });
  await scene.until('instance', 'vm', { state: 'Stopped' });
  await fleet.client.request({ method: 'DELETE', path: `${secretsOf(scene)}/init` });
  await scene.edit('vm', { runState: 'Running' });
  await scene.until('instance', 'vm', MISSING);
  expect(await scene.reserved()).toEqual({ vmms: [], cpus: 0 });
});
