import { beforeAll, expect, test } from 'vitest';
import { KINDS } from '../../src/api/kinds.js';
import { connect } from '../../src/kube/client/client.js';
import { Resource } from '../../src/kube/client/resource.js';
import { patchSpec } from '../../src/plugin/power/command.js';
import { instance, type TestFleet } from '../support/fleet.js';
import { eventually } from '../support/wait.js';
import { usePlugin } from './kubectl.js';
import { WAIT_MS } from './sandbox.js';

const { fleet, plugin } = usePlugin();
let ns: ReturnType<TestFleet['within']>;

beforeAll(async () => {
  ns = fleet.within('default');
  await ns.apply(fleet.sled('s1'));
});

const reaches = (name: string, status: object) => ns.until('instance', name, status, WAIT_MS);
const statusOf = async (name: string) => (await ns.get('instance', name)).status;

async function running(name: string, spec: object = {}) {
  await ns.apply(instance(name, spec));
  return reaches(name, { state: 'Running' });
}

test('stop waits and shows progress, restart refuses a stopped instance, and start brings it back', async () => {
  await running('web');
  await fleet.sim.setFaults('s1', { holdStops: true });
  const stop = plugin.start(['stop', 'web']);
  await eventually(() => expect(stop.output.out).toContain('web: Stopping on sled s1.'), WAIT_MS);
  await fleet.sim.heal('s1');
  expect(await stop.ended).toMatchObject({ code: 0, out: expect.stringContaining('web: Stopped') });

  const refused = await plugin.run(['restart', 'web']);
  expect(refused).toMatchObject({ code: 1, err: expect.stringContaining('It is stopped') });
  expect((await ns.get('instance', 'web')).spec.restartedAt).toBeUndefined();

  expect(await plugin.json(['start', '--wait', 'instance/web'])).toMatchObject({
    code: 0,
    instances: [{ name: 'web', state: 'Running', sled: 's1' }],
  });
});

test('restart returns only once a new VMM runs, and names an instance that does not exist', async () => {
  const { vmm } = await running('api');
  const result = await plugin.json(['restart', 'api', 'ghost']);
  expect(result).toMatchObject({
    code: 1,
    instances: [
      { name: 'api', ok: true },
      { name: 'ghost', reason: 'NotFound' },
    ],
  });
  const status = await statusOf('api');
  expect(status.state).toBe('Running');
  expect(status.vmm).not.toBe(vmm);
});

test.for([
  ['replaced', ['replace']],
  ['synced', ['apply', '--server-side', '--field-manager=gitops']],
] as const)(
  'after a restart, the unchanged manifest restarts nothing when it is %s',
  async ([name, verb]) => {
    const manifest = (spec = {}) => JSON.stringify(instance(name, spec));
    await ns.kubectl(['apply', '--server-side', '--field-manager=gitops', '-f', '-'], manifest());
    const first = await reaches(name, { state: 'Running' });
    expect((await plugin.run(['restart', name])).code).toBe(0);
    const { vmm } = await statusOf(name);
    expect(vmm).not.toBe(first.vmm);

    await ns.kubectl([...verb, '-f', '-'], manifest());
    // An edit without effect, whose answer proves that the operator has seen the manifest.
    await ns.kubectl([...verb, '-f', '-'], manifest({ priority: 1 }));
    expect(await reaches(name, { Ready: { status: 'True' } })).toMatchObject({ vmm });

    expect((await plugin.run(['restart', name])).code).toBe(0);
    expect((await statusOf(name)).vmm).not.toBe(vmm);
  },
);

test('a restart that raced with an edit builds on it', async () => {
  await running('raced');
  const client = connect(fleet.plane.kubeconfig);
  try {
    const instances = new Resource(client, KINDS.instance);
    const { object } = await instances.readLive({ namespace: 'default', name: 'raced' });
    await ns.patch('instance', 'raced', { spec: { restartGeneration: 7, cpus: 2 } });
    expect(await patchSpec(instances, 'restart', object!)).toMatchObject({
      spec: { restartGeneration: 7, cpus: 2, restartedAt: expect.any(String) },
    });
  } finally {
    client.close();
  }
  await reaches('raced', { state: 'Running' });
});

test("start starts after a failure and after a guest's shutdown, and leaves a running guest alone", async () => {
  await running('crashed', { autoRestart: { policy: 'Never' } });
  await running('halted');
  const { vmm } = await running('fine');
  await fleet.sim.crash({ namespace: 'default', name: 'crashed' });
  await fleet.sim.guestShutdown({ namespace: 'default', name: 'halted' });
  await reaches('crashed', { state: 'Failed' });
  await reaches('halted', { state: 'Stopped' });

  await ns.kubectl(['label', 'instance', 'crashed', 'halted', 'fine', 'wake=yes']);
  const { code, instances } = await plugin.json(['start', '-A', '-l', 'wake=yes']);
  expect([code, ...instances.map((one: any) => one.state)]).toEqual([
    0,
    'Running',
    'Running',
    'Running',
  ]);
  expect((await statusOf('fine')).vmm).toBe(vmm);
});

test('a start that fails ends non-zero with the reason', async () => {
  await ns.apply(instance('doomed', { runState: 'Stopped', autoRestart: { policy: 'Never' } }));
  await fleet.sim.setFaults('s1', { failStarts: 1 });
  const { code, err } = await plugin.run(['start', 'doomed']);
  expect(code).toBe(1);
  expect(err).toMatch(/error: doomed: .*The instance failed to start/);
});

test('a wait ends at --timeout with the last reason, or when someone asks for the opposite', async () => {
  await ns.apply(instance('giant', { cpus: 200, runState: 'Stopped' }));
  expect((await plugin.run(['start', 'giant', '--wait=false'])).code).toBe(0);
  await reaches('giant', { Ready: { reason: 'NoSledFits' } });
  const late = await plugin.run(['start', 'giant', '--timeout=1s']);
  expect(late).toMatchObject({ code: 1, err: expect.stringMatching(/Timed out.*NoSledFits/) });

  const start = plugin.start(['start', 'giant']);
  await eventually(() => expect(start.output.out).toContain('NoSledFits'), WAIT_MS);
  await ns.patch('instance', 'giant', { spec: { runState: 'Stopped' } });
  expect(await start.ended).toMatchObject({ code: 1, err: expect.stringContaining('Superseded') });
});

test('stop without a name stops nothing', async () => {
  await running('bystander');
  expect(await plugin.run(['stop', '-l', ''])).toMatchObject({
    code: 1,
    err: expect.stringContaining('--all'),
  });
  expect((await ns.get('instance', 'bystander')).spec.runState).toBe('Running');
});

test('get -o wide shows the size that a guest runs at, and that of its next start once it stops', async () => {
  await running('resized');
  const shown = () => ns.kubectl(['get', 'instance', 'resized', '-o=wide', '--no-headers']);
  await ns.patch('instance', 'resized', { spec: { cpus: 3, memory: '2Gi' } });
  await reaches('resized', { RestartRequired: { status: 'True' } });
  expect(await shown()).toMatch(/ 1 +1Gi /);
  await plugin.run(['stop', 'resized']);
  expect(await shown()).toMatch(/ 3 +2Gi /);
});

// The schema of an older operator's status is that of its CRD, so a CRD can stand for both.
test.for([
  ['CRD', 'spec', 'restartedAt'],
  ['operator', 'status', 'cpus'],
] as const)('restart asks by restartGeneration where the %s is older', async ([, part, field]) => {
  const name = `older-${part}`;
  const crd = ['crd', 'instances.sledyard.io'];
  const path = `/spec/versions/0/schema/openAPIV3Schema/properties/${part}/properties/${field}`;
  const edit = (change: object) =>
    ns.kubectl(['patch', ...crd, '--type=json', '-p', JSON.stringify([{ path, ...change }])]);
  await running(name);
  // The API server drops an unknown field on reading too, which shows when an edit of the CRD is in force.
  await running(`${name}-witness`, { restartedAt: 'once' });
  const { spec } = await ns.get('crd', 'instances.sledyard.io');
  const value = spec.versions[0].schema.openAPIV3Schema.properties[part].properties[field];
  const shows = async () => field in (await ns.get('instance', `${name}-witness`))[part];
  await edit({ op: 'remove' });
  await eventually(async () => expect(await shows()).toBe(false));

  const { vmm } = await statusOf(name);
  expect((await plugin.run(['restart', name])).code).toBe(0);
  expect((await ns.get('instance', name)).spec.restartGeneration).toBe(1);
  expect((await statusOf(name)).vmm).not.toBe(vmm);
  await edit({ op: 'add', value });
  await eventually(async () => expect(await shows()).toBe(true));
});
