// The operator and a sim agent run as the installed chart would run them, but as plain processes.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../src/dev/ports.js';
import { run, startDaemon } from '../../src/dev/process.js';
import { connect } from '../../src/kube/client/client.js';
import { createTestDatabase, type TestDatabase } from '../support/database.js';
import { flatten, group, instance, subnet } from '../support/fleet.js';
import { type Cluster, eventually, startCluster } from './cluster.js';
import { containerOf } from './container.js';
import { NAMESPACE } from './helm.js';

const OPERATOR = `system:serviceaccount:${NAMESPACE}:sledyard-operator`;
const TEAM = '--namespace=team';
const AGENT_IMAGE = expect.stringMatching(/^sledyard-agent:/);
const WORKER = {
  apiVersion: 'v1',
  kind: 'Node',
  metadata: { name: 'worker', labels: { 'sledyard.io/sled': 'true' } },
  status: { addresses: [{ type: 'InternalIP', address: '127.0.0.1' }] },
};

let cluster: Cluster;
let database: TestDatabase;
let values: object;
beforeAll(async () => {
  [cluster, database] = await Promise.all([startCluster(), createTestDatabase()]);
  const { kubectl } = cluster;
  await kubectl(['create', 'secret', 'generic', 'db', `--from-literal=url=${database.url}`]);
  const agent = { driver: 'sim', port: await freePort(), migrationPort: await freePort() };
  values = { database: { existingSecret: 'db' }, agent };
  await cluster.install(values);
  await cluster.untilPolicyIsInForce();
  await kubectl(['create', 'namespace', 'team']);
  for (const role of ['view', 'edit', 'admin']) {
    await kubectl(['create', 'rolebinding', role, `--clusterrole=${role}`, `--user=${role}`, TEAM]);
  }
  await eventually(async () => expect(await may('admin', 'create', 'instances', TEAM)).toBe(true));
});
afterAll(() => Promise.all([cluster.stop(), database.drop()]));

/** can-i exits with 1 for a no. */
function may(user: string, ...what: string[]) {
  return cluster.kubectl(['auth', 'can-i', `--as=${user}`, ...what]).then(
    () => true,
    (error: unknown) => {
      expect(String(error)).not.toMatch(/error:|Error from server/);
      return false;
    },
  );
}

async function start(workload: string, more: NodeJS.ProcessEnv = {}) {
  const secret = (name: string) => cluster.get('secret', name);
  const container = await containerOf(await cluster.get(workload), { dir: cluster.dir, secret });
  const [command = '', ...args] = container.argv;
  const env = { ...container.env, ...more };
  const daemon = startDaemon(
    workload,
    { command, args, env },
    join(cluster.dir, `${workload}.log`),
  );
  onTestFinished(() => daemon.kill());
  return {
    ...daemon,
    log: () => readFile(daemon.logFile, 'utf8'),
    exec: (...args: string[]) => run({ command: 'sledyard', args, env }),
  };
}

async function startOperator() {
  return start('deployment/sledyard-operator', {
    KUBECONFIG: await cluster.kubeconfigOf('sledyard-operator'),
    SLEDYARD_METRICS_BIND_ADDRESS: '127.0.0.1:0',
  });
}

const guards = async () => (await cluster.get('pods', '--selector=sledyard.io/guard')).items;

const until = (what: string[], expected: object) =>
  eventually(async () => {
    expect(flatten((await cluster.get(...what)).status)).toMatchObject(expected);
  });

test("the operator does all its work with its ServiceAccount's rights", async () => {
  const { kubectl, create, get } = cluster;
  const agent = await start('daemonset/sledyard-agent');
  await eventually(async () => expect(await agent.log()).toContain('agent listening'));
  const operator = await startOperator();
  const url = await eventually(async () => /"url":"(.+?)"/.exec(await operator.log())![1]!);

  await create([WORKER]);
  await until(['sled', 'worker'], { Ready: { status: 'True' } });
  await kubectl(['label', 'node', 'worker', 'rack=1']);

  await kubectl(['create', 'secret', 'generic', 'boot', '--from-literal=data=#!/bin/sh', TEAM]);
  const vm = instance('vm', {
    sledSelector: { matchLabels: { rack: '1' } },
    networkInterfaces: [{ subnet: 'net' }],
    affinityGroups: ['apart'],
    cloudInit: { secretRef: { name: 'boot', key: 'data' } },
  });
  const others = [subnet('net', { ipv4: '10.0.0.0/24' }), group('apart', { type: 'AntiAffinity' })];
  await create([...others, vm], TEAM, '--as=edit');
  await until(['instance', 'vm', TEAM], { state: 'Running', sled: 'worker' });
  await until(['subnet', 'net', TEAM], { ipv4: { allocated: '1' } });
  await until(['affinitygroup', 'apart', TEAM], { placed: 1 });
  await eventually(async () => {
    const { items } = await get('events', '--all-namespaces');
    const kinds = items.map(({ involvedObject }: any) => involvedObject.kind);
    expect(kinds).toEqual(expect.arrayContaining(['Instance', 'Sled']));
  });

  await eventually(() => operator.exec('doctor'));
  await operator.exec('doctor', '--repair');
  expect(await operator.exec('inspect', 'team/vm')).toContain('worker');
  expect(await operator.exec('tasks', `--operator-url=${url}`)).toContain('watcher');

  await kubectl(['cordon', 'worker']);
  await until(['sled', 'worker'], { cordoned: true });
  expect(await guards()).toMatchObject([
    { spec: { priorityClassName: 'system-node-critical', containers: [{ image: AGENT_IMAGE }] } },
  ]);
  await kubectl([
    'patch',
    'instance',
    'vm',
    TEAM,
    '--type=merge',
    '-p={"spec":{"onDrain":"Restart"}}',
  ]);
  await kubectl(['drain', 'worker', '--timeout=60s']);
  await until(['sled', 'worker'], { Drained: { status: 'True' } });

  await kubectl(['delete', 'instances,subnets,affinitygroups', '--all', TEAM, '--as=edit']);
  await kubectl(['delete', 'node/worker', 'sled/worker']);
  const metrics = await (await fetch(`${url}/metrics`)).text();
  expect(metrics).toContain('rest_client_requests_total{code="201"');
  expect(metrics).not.toContain('code="403"');
  await operator.stop();
  expect(await operator.log()).not.toMatch(/forbidden/i);
  expect((await get('lease', 'sledyard-operator')).spec.holderIdentity).toBeFalsy();
}, 360_000);

test.each([
  ['list', 'secrets', TEAM],
  ['create', 'instances', TEAM],
  ['delete', 'instances', TEAM],
  ['delete', 'sleds'],
  ['patch', 'nodes'],
  ['create', 'pods', TEAM],
  ['create', 'pods', '--subresource=exec'],
  ['update', 'leases', '--namespace=kube-node-lease'],
  ['create', 'configmaps', TEAM],
  ['update', 'configmaps/sledyard-fleet'],
  ['update', 'leases/another'],
])('the operator may not %s %s', async (...what) => {
  expect(await may(OPERATOR, ...what)).toBe(false);
});

test('the operator may write no pod but a guard without privileges', async () => {
  const write = (labels: object, spec: object = {}, container: object = {}) => {
    const containers = [{ name: 'main', image: 'any', ...container }];
    const pod = {
      apiVersion: 'v1',
      kind: 'Pod',
      metadata: { name: 'trial', labels },
      spec: { automountServiceAccountToken: false, containers, ...spec },
    };
    return cluster.create([pod], '--dry-run=server', `--as=${OPERATOR}`);
  };
  const guard = { 'sledyard.io/guard': 'true' };
  await write(guard);
  await expect(write({})).rejects.toThrow('only guard pods');
  const secretKeyRef = { name: 'sledyard-ca', key: 'tls.key' };
  for (const [spec, container] of [
    [{ hostPID: true }],
    [{ serviceAccountName: 'sledyard-operator' }],
    [{ volumes: [{ name: 'host', hostPath: { path: '/' } }] }],
    [{ volumes: [{ name: 'ca', secret: { secretName: 'sledyard-ca' } }] }],
    [{}, { securityContext: { privileged: true } }],
    [{}, { env: [{ name: 'KEY', valueFrom: { secretKeyRef } }] }],
  ])
    await expect(write(guard, spec, container)).rejects.toThrow('no privileges');

  const [{ metadata }] = (await cluster.get('pods')).items;
  const client = connect(await cluster.kubeconfigOf('sledyard-operator'));
  onTestFinished(() => client.close());
  const path = `/api/v1/namespaces/${NAMESPACE}/pods/${metadata.name}`;
  for (const change of [
    { method: 'DELETE' },
    { method: 'PATCH', body: { metadata: { labels: guard } } },
  ] as const)
    await expect(client.request({ path, ...change })).rejects.toThrow('only guard pods');
  expect(await may(OPERATOR, 'get', 'leases/worker', '--namespace=kube-node-lease')).toBe(true);
});

describe('a tenant', () => {
  const WRITE = ['create', 'delete', 'deletecollection', 'patch', 'update'];
  const READ = ['get', 'list', 'watch'];

  test.each([
    ['view', READ],
    ['edit', [...READ, ...WRITE]],
    ['admin', [...READ, ...WRITE]],
  ])(
    'with %s has three kinds, reads quotas, and has neither Sleds nor any status',
    async (user, verbs) => {
      const review = {
        apiVersion: 'authorization.k8s.io/v1',
        kind: 'SelfSubjectRulesReview',
        spec: { namespace: 'team' },
      };
      const reply = await cluster.create([review], `--as=${user}`, '--validate=false', '-ojson');
      const rights = JSON.parse(reply)
        .status.resourceRules.filter(({ apiGroups }: any) => apiGroups.includes('sledyard.io'))
        .flatMap((rule: any) => pairs(rule.resources, rule.verbs));
      const expected = [
        ...pairs(['instances', 'subnets', 'affinitygroups'], verbs),
        ...pairs(['instancequotas'], READ),
      ];
      expect(new Set(rights)).toEqual(new Set(expected));
    },
  );

  test('is refused a status, a Sled, and the namespaces of others', async () => {
    await cluster.create([instance('own')], TEAM, '--as=edit');
    const status = ['--subresource=status', '--type=merge', '-p', '{"status":{"state":"Failed"}}'];
    for (const args of [
      ['patch', 'instance', 'own', ...status, TEAM],
      ['get', 'sleds'],
      ['get', 'instances', '--namespace=default'],
    ]) {
      await expect(cluster.kubectl([...args, '--as=edit'])).rejects.toThrow('Forbidden');
    }
  });
});

function pairs(resources: string[], verbs: string[]) {
  return resources.flatMap((resource) => verbs.map((verb) => `${verb} ${resource}`));
}

test("the operator's right to Secrets can be narrowed, and dropped", async () => {
  const readable = () =>
    Promise.all([
      may(OPERATOR, 'get', 'secrets/boot', TEAM),
      may(OPERATOR, 'get', 'secrets/other', TEAM),
      may(OPERATOR, 'get', 'secrets/boot'),
    ]);
  for (const [userDataSecrets, expected] of [
    [{ namespaces: ['team'], names: ['boot'] }, [true, false, false]],
    [{ enabled: false }, [false, false, false]],
  ]) {
    await cluster.install({ ...values, rbac: { userDataSecrets } });
    await eventually(async () => expect(await readable()).toEqual(expected));
  }
  await cluster.install({
    ...values,
    rbac: { userDataSecrets: { enabled: false }, bmcSecrets: ['boot'] },
  });
  await eventually(async () => expect(await readable()).toEqual([false, false, true]));
});

test('an uninstall releases the guard pods and leaves the fleet id, and a restart leaves both', async () => {
  await start('daemonset/sledyard-agent');
  const [restarted, last] = [await startOperator(), await startOperator()];
  await cluster.create([WORKER]);
  await until(['instance', 'own', TEAM], { state: 'Running' });
  const { uid } = await eventually(async () => (await guards())[0].metadata);
  await restarted.stop();
  expect(await guards()).toMatchObject([{ metadata: { uid } }]);

  const { data } = await cluster.get('configmap', 'sledyard-fleet');
  await cluster.helm('uninstall', 'sledyard', '--wait');
  // As a kubelet would, now that its Deployment has gone.
  await last.stop();
  expect(await guards()).toEqual([]);
  expect(await cluster.get('configmap', 'sledyard-fleet')).toMatchObject({ data });
}, 360_000);
