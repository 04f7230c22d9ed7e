import { beforeAll, describe, expect, test } from 'vitest';
import type { InstanceStatus } from '../../src/api/instance/instance.js';
import { KINDS, type Kind } from '../../src/api/kinds.js';
import { manifest } from './admission.js';
import { useApiServer } from './server.js';

const kubectl = useApiServer();
const kinds: Kind[] = Object.values(KINDS);

async function create(kind: Kind, name: string, spec: object): Promise<void> {
  await kubectl(['create', '-f', '-'], JSON.stringify(manifest(kind, name, spec)));
}

async function get(kind: Kind, name: string): Promise<any> {
  return JSON.parse(await kubectl(['get', kind.plural, name, '-o', 'json']));
}

const READY = {
  type: 'Ready',
  status: 'False',
  reason: 'CoolingDown',
  message: 'It restarts at noon.',
  observedGeneration: 1,
  lastTransitionTime: '2026-01-01T11:00:00.000Z',
} as const;

const FAILED: InstanceStatus = {
  observedGeneration: 1,
  state: 'Failed',
  sled: 'sled-a',
  vmm: '0c9f6d0e-52b1-4f0a-9d55-3f1f4b7e8a21',
  networkInterfaces: [
    { subnet: 'back', ipv6: 'fd00:1::5', mac: '02:00:00:00:00:01' },
    { subnet: 'front', ipv4: '10.0.0.5', mac: '02:00:00:00:00:02' },
  ],
  disks: [{ name: 'root', sled: 'sled-a', pool: 'nvme0', size: '20Gi' }],
  autoRestart: { enabled: true, count: 1, lastRestartTime: '2026-01-01T11:00:00Z' },
  lastExit: { reason: 'Crashed', message: 'The process exited.' },
  recordVersion: 7,
  conditions: [READY],
};

beforeAll(async () => {
  for (const kind of kinds) await create(kind, 'minimal', kind.minimalSpec);
  await create(KINDS.instance, 'failed', {
    cpus: 1,
    memory: 2 ** 30,
    disks: [{ name: 'root', size: '20480Mi' }],
  });
  const patch = JSON.stringify({ status: FAILED });
  await kubectl(['patch', 'instance/failed', '--subresource=status', '--type=merge', '-p', patch]);
});

describe.each(kinds)('$kind', (kind) => {
  test('gets the same defaults from the server as from the parser', async () => {
    const stored = await get(kind, 'minimal');
    expect(stored.spec).toEqual(kind.spec.parse(kind.minimalSpec));
    expect(stored.status).toEqual({ observedGeneration: -1, conditions: [] });
    expect(kind.schema.parse(stored)).toMatchObject({ spec: stored.spec });
  });

  test('is listed by its short name and by the category', async () => {
    const name = `${kind.kind.toLowerCase()}.sledyard.io/minimal`;
    expect(await kubectl(['get', ...kind.shortNames, '-o', 'name'])).toContain(name);
    expect(await kubectl(['get', 'sledyard', '-A', '-o', 'name'])).toContain(name);
  });
});

test('an instance runs and restarts unless told otherwise', async () => {
  expect((await get(KINDS.instance, 'failed')).spec).toMatchObject({
    runState: 'Running',
    autoRestart: { policy: 'BestEffort' },
    disks: [{ size: '20480Mi', class: 'Local' }],
  });
});

test('a full status survives the round trip', async () => {
  const object = await get(KINDS.instance, 'failed');
  // A status that is older than its object would count as a copy.
  const metadata = { ...object.metadata, creationTimestamp: '2026-01-01T00:00:00Z' };
  expect(KINDS.instance.schema.parse({ ...object, metadata }).status).toEqual(FAILED);
});

test('status is owned whole, not field by field', async () => {
  const shown = await kubectl(['get', 'instance/failed', '--show-managed-fields', '-o', 'json']);
  expect(shown).toContain('"f:status": {}');
});

test.each([
  ['status.sled=sled-a', 'failed'],
  ['status.state=Failed', 'failed'],
  ['status.state!=Failed', 'minimal'],
])('the field selector %s finds only %s', async (selector, name) => {
  const found = await kubectl(['get', 'instances', '--field-selector', selector, '-o', 'name']);
  expect(found.trim()).toBe(`instance.sledyard.io/${name}`);
});

test('the table says where, which address and why not', async () => {
  const table = await kubectl(['get', 'instance/failed']);
  expect(table).toMatch(/NAME +STATE +SLED +IPV4 +IPV6 +READY +REASON +AGE\n/);
  expect(table).toMatch(/failed +Failed +sled-a +10\.0\.0\.5 +fd00:1::5 +False +CoolingDown/);
  expect(await kubectl(['get', 'instance/failed', '-o', 'wide'])).toContain(READY.message);
});

test.each([
  ['instance.spec.memory', 'from 128Mi to 1536Gi'],
  ['instance.status.conditions', 'RestartRequired'],
  ['subnet.spec.reserved', 'never given out'],
  ['sled.spec.policy', 'Expunged'],
  ['affinitygroup.spec.topologyKey', 'domain'],
])('kubectl explains %s', async (field, text) => {
  // The server publishes a schema a moment after its CRD is established.
  const explain = async () => (await kubectl(['explain', field])).replace(/\s+/g, ' ');
  await expect.poll(explain, { timeout: 30_000 }).toContain(text);
});
