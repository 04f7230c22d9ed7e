// `top`, and through it kubectl's flags and the errors that all commands share.
import { readFile, writeFile } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { delimiter, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { instance, subnet } from '../support/fleet.js';
import { eventually } from '../support/wait.js';
import { usePlugin } from './kubectl.js';
import { WAIT_MS } from './sandbox.js';

const TENANT = ['--as=ann', '--as-group=other', '--as-group=tenants'];

const { fleet, plugin } = usePlugin();

beforeAll(async () => {
  await fleet.plane.kubectl(['create', 'namespace', 'team']);
  const team = fleet.within('team');
  const capacity = { cpus: 8, memory: '16Gi', pools: [{ name: 'ssd', size: '100Gi' }] };
  await team.apply(
    fleet.sled('s1', { capacity }),
    fleet.sled('s2', { capacity, policy: 'Draining' }, { rack: 'two' }),
    subnet('net', { ipv4: '10.0.0.0/24', ipv6: 'fd00::/48' }),
    instance('web', {
      cpus: 4,
      memory: '4Gi',
      disks: [{ name: 'root', size: '100Gi' }],
      networkInterfaces: [{ subnet: 'net' }],
    }),
  );
  await team.kubectl(['create', 'role', 'look', '--verb=list', '--resource=subnets,instances']);
  await team.kubectl(['create', 'rolebinding', 'look', '--role=look', '--group=tenants']);
  await team.until('sled', 's1', { instances: 1 }, WAIT_MS);
  await team.until('sled', 's2', { Reachable: { status: 'True' } }, WAIT_MS);
  await team.until('subnet', 'net', { ipv6: { allocated: '1' } }, WAIT_MS);
});

test('top draws each sled and counts IPv6 addresses exactly', async () => {
  const { code, out } = await plugin.run(['top', '-A']);
  const lines = out.split('\n').map((line) => line.replace(/ +/g, ' '));
  expect(code).toBe(0);
  expect(lines).toContain(
    's1 InService True 1 [#####.....] 4/8 [##........] 4Gi/16Gi [##########] 100Gi/100Gi ssd',
  );
  expect(lines).toContain(
    `team net Ready fd00::/48 [#.........] 1/${2n ** 80n - 6n} ${2n ** 80n - 7n}`,
  );
  expect(await plugin.json(['top', '-l', 'rack=two'])).toMatchObject({
    sleds: [{ name: 's2', policy: 'Draining', reachable: true, cpus: { allocated: 0, total: 8 } }],
  });
});

test('a tenant gets the subnets, and is told which rights are missing', async () => {
  expect(await plugin.json(['top', '-n=team', ...TENANT])).toMatchObject({
    code: 0,
    sleds: null,
    subnets: [{ name: 'net', ipv4: { allocated: '1', total: '250' } }],
    notes: [expect.stringContaining('ann lacks the right to list sleds.sledyard.io')],
  });
  expect(await plugin.run(['stop', 'web', '-n', 'team', ...TENANT])).toMatchObject({
    code: 1,
    err: expect.stringContaining(
      'lacks the right to patch instances.sledyard.io in namespace team',
    ),
  });
});

test('KUBECONFIG lists, --context, --cluster, --user, --server and --token choose as in kubectl', async () => {
  const { kubeconfig, dir } = fleet.plane;
  const { clusters, users } = parse(await readFile(kubeconfig, 'utf8'));
  const [cluster, user] = [clusters[0], users[0]];
  const extra = join(dir, 'extra');
  await writeFile(
    extra,
    JSON.stringify({
      'current-context': 'wrong',
      clusters: [
        {
          name: 'wrong',
          cluster: { ...cluster.cluster, server: `${cluster.cluster.server}/wrong` },
        },
      ],
      users: [{ name: 'wrong', user: { token: 'wrong' } }],
      contexts: [
        { name: 'wrong', context: { cluster: 'wrong', user: 'wrong', namespace: 'team' } },
        { name: 'team', context: { cluster: cluster.name, user: user.name, namespace: 'team' } },
      ],
    }),
  );
  const env = { KUBECONFIG: [extra, kubeconfig].join(delimiter) };
  for (const flags of [
    ['--context=team'],
    ['--cluster', cluster.name, '--user', user.name],
    ['--kubeconfig', extra, '--server', cluster.cluster.server, `--token=${user.user.token}`],
  ]) {
    expect((await plugin.json(['top', ...flags], { env })).subnets).toMatchObject([
      { name: 'net' },
    ]);
  }
  expect((await plugin.run(['top', '--cluster', cluster.name], { env })).err).toContain(
    'credentials',
  );
  expect((await plugin.run(['top', '--context=nope'])).err).toContain('has no context "nope"');
});

test('--request-timeout ends a silence, and plain HTTP carries no credentials', async () => {
  let heard = '';
  const silent = createServer((socket) => {
    socket.on('error', () => undefined).on('data', (data) => (heard += String(data)));
  });
  await new Promise<void>((resolve) => silent.listen(0, '127.0.0.1', resolve));
  try {
    const server = `http://127.0.0.1:${(silent.address() as AddressInfo).port}`;
    const { code, err } = await plugin.run(['top', '-s', server, '--request-timeout=5']);
    expect([code, err]).toEqual([
      1,
      `error: Cannot talk to the API server at ${server}: no answer within 5000 ms.\n`,
    ]);
    expect(heard).toContain('GET /apis/sledyard.io/');
    expect(heard).not.toMatch(/authorization/i);
  } finally {
    silent.close();
  }
});

test('--help needs no cluster', async () => {
  const { code, out } = await plugin.run(['plan', '--help'], { env: { KUBECONFIG: 'missing' } });
  expect(code).toBe(0);
  expect(out).toMatch(/Usage: kubectl sledyard plan[^]*--filename[^]*--context/);
});

test('a cluster without the CRDs is named as such', async () => {
  await fleet.stopOperators();
  const { kubectl } = fleet.plane;
  await fleet.within('team').patch('subnet', 'net', { metadata: { finalizers: null } });
  await kubectl(['delete', 'crd', 'subnets.sledyard.io']);
  await eventually(async () => {
    expect((await plugin.run(['top'])).err).toContain("Sledyard's CRDs are not installed");
  }, WAIT_MS);
});
