// Whatever the API server accepts gets a status, of a readable length, and harms no other object.
import fc from 'fast-check';
import { beforeEach, expect, test } from 'vitest';
import { objectSchema } from '../../scripts/api/crd.js';
import { type Kind, KINDS } from '../../src/api/kinds.js';
import { hasStatus } from '../../src/kube/client/errors.js';
import { flatten, group, subnet } from '../support/fleet.js';
import { collectionPath } from '../support/namespace.js';
import { type AwkwardObject, awkwardObjects, withoutRules } from './awkward-objects.js';
import { buildOperator, startOperator } from './operator.js';
import { newScene, ON_NET, type Scene, useFleet } from './scene.js';
import { intercept } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const ALL_KINDS = Object.values<Kind>(KINDS);
const LONGEST_MESSAGE = 4096;

let scene: Scene;
beforeEach(async () => {
  scene = await newScene(fleet);
  const capacity = { cpus: 10_000, memory: '100Ti', pools: [{ name: 'ssd', size: '1Pi' }] };
  await scene.create(
    scene.sledObject(scene.sled, { capacity }),
    subnet('net', { ipv4: '10.0.0.0/16', ipv6: 'fd00::/64' }),
    group('near', { type: 'Affinity', policy: 'Allow' }),
  );
});

const image = { url: 'https://images.invalid/a', sha256: 'a'.repeat(64) };

/** A spec that uses most fields. A kind without one starts from its minimal spec. */
function validSpec({ kind, minimalSpec }: Kind, index: number): object {
  const block = `10.${1 + (index % 250)}.0`;
  const specs: Record<string, object> = {
    Instance: {
      ...minimalSpec,
      ...ON_NET,
      affinityGroups: ['near'],
      sledSelector: {
        matchLabels: { scene: scene.namespace },
        matchExpressions: [{ key: 'zone', operator: 'NotIn', values: ['far'] }],
      },
      disks: [{ name: 'root', size: '1Gi', image }],
      kernel: { image, initrd: image, args: 'quiet' },
      cloudInit: { userData: '#cloud-config\n' },
    },
    Subnet: {
      ipv4: `${block}.0/24`,
      reserved: [`${block}.20-${block}.29`],
      gateways: [`${block}.1`],
      dnsServers: ['fd00::53'],
    },
    Sled: { nodeName: 'node', capacity: { memory: '1Gi', pools: [{ name: 'ssd', size: '1Gi' }] } },
    AffinityGroup: { ...minimalSpec, topologyKey: 'zone' },
  };
  return specs[kind] ?? minimalSpec;
}

/** Returns the object's path, unless the API server refuses it. */
async function tryToCreate(kind: Kind, id: string, object: Partial<AwkwardObject>) {
  const { spec, nameLength = 0, ...metadata } = object;
  const name = `${scene.namespace}-${id}`.padEnd(nameLength, 'x');
  const path = collectionPath(kind.kind, scene.namespace)!;
  const type = { apiVersion: 'sledyard.io/v1alpha1', kind: kind.kind };
  const body = { ...type, metadata: { name, ...metadata }, spec };
  try {
    await fleet.client.request({ method: 'POST', path, body });
    return `${path}/${name}`;
  } catch (error) {
    if (hasStatus(error, 400, 422)) return undefined;
    throw error;
  }
}

async function createSamples(tries: (kind: Kind) => number): Promise<string[]> {
  const paths: string[] = [];
  for (const kind of ALL_KINDS) {
    // The operator calls a Sled's address, so that stays the test's own agent.
    const fixed = kind === KINDS.sled ? { address: fleet.agent.address } : {};
    const before = paths.length;
    for (let index = 0; index < tries(kind); index++) {
      const seed = (fc.readConfigureGlobal().seed ?? 0) * 10_000 + index;
      const objects = awkwardObjects(kind, validSpec(kind, index), fixed);
      const [object] = fc.sample(fc.noBias(objects), { seed, numRuns: 1 });
      const path = await tryToCreate(kind, String(index), object!);
      if (path) paths.push(path);
    }
    expect(paths.length - before, `${kind.kind}s that were accepted`).toBeGreaterThan(2);
  }
  return paths;
}

const read = (path: string): Promise<any> => fleet.client.request({ method: 'GET', path });

/** The Ready condition, once it answers the spec and says more than that work is under way. */
function readyOf(path: string) {
  return eventually(async () => {
    const { metadata, spec, status } = await read(path);
    const about = `${metadata.name.slice(0, 24)} ${JSON.stringify(spec).slice(0, 900)}`;
    const { Ready } = flatten({ conditions: [], ...status });
    expect(Ready?.observedGeneration, about).toBe(metadata.generation);
    expect(Ready.reason, about).not.toMatch(/^(Pending|Starting|Unchecked)$/);
    for (const { message } of status.conditions)
      expect(message.length, about).toBeLessThanOrEqual(LONGEST_MESSAGE);
    return { ...Ready, about };
  });
}

/** Runs `create` while the CRDs check little but types, as a stand-in for any older ones. */
async function underLenientCrds<T>(create: () => Promise<T>): Promise<T> {
  async function install(schemaOf: (kind: Kind) => object, acceptsNoSpec: boolean) {
    for (const kind of ALL_KINDS) {
      const crd = `/apis/apiextensions.k8s.io/v1/customresourcedefinitions/${kind.plural}.${kind.group}`;
      const path = '/spec/versions/0/schema/openAPIV3Schema';
      const body = [{ op: 'replace', path, value: schemaOf(kind) }];
      const contentType = 'application/json-patch+json';
      await fleet.client.request({ method: 'PATCH', path: crd, body, contentType });
      const trial = () =>
        fleet.client.request({
          method: 'POST',
          path: collectionPath(kind.kind, scene.namespace)!,
          query: { dryRun: 'All' },
          body: {
            apiVersion: 'sledyard.io/v1alpha1',
            kind: kind.kind,
            metadata: { name: 'trial' },
          },
        });
      await eventually(async () =>
        expect(await trial().then(Boolean, () => false)).toBe(acceptsNoSpec),
      );
    }
  }
  await install((kind) => withoutRules(objectSchema(kind)), true);
  try {
    return await create();
  } finally {
    await install(objectSchema, false);
  }
}

const createInstance = async (id: string, spec: object) =>
  (await tryToCreate(KINDS.instance, id, { spec: scene.instanceObject(id, spec).spec }))!;

test('a selector of 32 times 64 values that matches nothing gets a short message with the remedy', async () => {
  await startOperator(fleet);
  const values = Array.from({ length: 64 }, (_, index) => `${index}`.padEnd(63, 'x'));
  const matchExpressions = Array(32).fill({ key: 'zone', operator: 'In', values });
  const ready = await readyOf(
    await createInstance('picky', { sledSelector: { matchExpressions } }),
  );
  expect(ready).toMatchObject({ reason: 'NoSledFits' });
  expect(ready.message).toContain('loosen spec.sledSelector');
  expect(ready.message.length).toBeLessThan(600);
});

test('an image URL with a NUL is refused, and one that was stored before is not retried', async () => {
  const spec = {
    disks: [{ name: 'root', size: '1Gi', image: { ...image, url: 'https://a\0.invalid/a' } }],
  };
  expect(await createInstance('refused', spec)).toBeUndefined();
  const path = await underLenientCrds(() => createInstance('stored', spec));
  await startOperator(fleet);
  // The simulator fetches no image. A real agent fails the start, and names the URL.
  expect(await readyOf(path)).toMatchObject({ reason: 'Running' });
});

test('a spec that the operator cannot read says why, leaves its guest running, and can be corrected', async () => {
  await startOperator(fleet);
  await scene.create(scene.instanceObject('vm'));
  const { vmm } = await scene.running('vm');
  await underLenientCrds(() => scene.edit('vm', { hardwareVersion: 99 }));
  const invalid = {
    reason: 'InvalidSpec',
    message: expect.stringContaining('spec.hardwareVersion'),
  };
  await scene.until('instance', 'vm', {
    vmm,
    Ready: { status: 'False', ...invalid },
    Stalled: invalid,
  });
  await scene.edit('vm', { hardwareVersion: null });
  expect(await scene.running('vm')).toMatchObject({ vmm });
});

test('a value that the rules would have refused is named, and one that the database refuses is not sent again', async () => {
  const [size, nul] = await underLenientCrds(() =>
    Promise.all([
      createInstance('size', { memory: 'lots' }),
      createInstance('nul', { restartedAt: '\0' }),
    ]),
  );
  const operator = await startOperator(fleet);
  expect(await readyOf(size)).toMatchObject({
    reason: 'InvalidSpec',
    message: expect.stringContaining('"lots" is not a size'),
  });
  expect(await readyOf(nul)).toMatchObject({
    reason: 'InvalidSpec',
    message: expect.stringContaining('a NUL'),
  });

  // A reconcile that failed is retried, and one that succeeded is not.
  await fleet.client.request({ method: 'PATCH', path: size, body: { spec: { memory: '1Gi' } } });
  expect(await readyOf(size)).toMatchObject({ reason: 'Running' });
  const failures = () => operator.metric('controller_runtime_reconcile_errors_total');
  const before = await failures();
  await fleet.client.request({ method: 'PATCH', path: nul, body: { spec: { cpus: 2 } } });
  expect(await readyOf(nul)).toMatchObject({ reason: 'InvalidSpec' });
  expect(await failures()).toBe(before);
});

test('an error that keeps a new spec from being processed shows, and passes with its cause', async () => {
  const operator = await buildOperator(fleet);
  let isBroken = true;
  intercept(operator.store.instances, 'recordIntent', (proceed) =>
    isBroken ? Promise.reject(new Error('a secret host name')) : proceed(),
  );
  operator.start();
  const path = await createInstance('unlucky', {});
  const { reason, message } = await readyOf(path);
  expect([reason, message.includes('secret')]).toEqual(['ReconcileFailed', false]);
  isBroken = false;
  await eventually(async () => expect(await readyOf(path)).toMatchObject({ reason: 'Running' }));
});

test('every object that the CRDs accept is understood, and can be deleted', async () => {
  const paths = await createSamples((kind) => (kind === KINDS.instance ? 300 : 40));
  await startOperator(fleet);
  for (const path of paths) {
    const { reason, about } = await readyOf(path);
    expect(reason, about).not.toMatch(/InvalidSpec|ReconcileFailed/);
  }

  for (const path of paths) await fleet.client.request({ method: 'DELETE', path });
  for (const path of paths)
    await eventually(() => expect(read(path)).rejects.toMatchObject({ status: 404 }));
});

test('every object that a more lenient CRD let in gets a status, and the fleet works on', async () => {
  const paths = await underLenientCrds(() =>
    createSamples((kind) => (kind === KINDS.instance ? 100 : 25)),
  );
  await startOperator(fleet);
  for (const path of paths) await readyOf(path);

  scene = await newScene(fleet);
  await scene.launch(ON_NET, subnet('net', { ipv4: '10.0.0.0/24' }));
});
