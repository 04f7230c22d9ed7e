import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { FINALIZER } from '../../src/api/meta.js';
import { untilPolicyIsInForce } from '../../src/dev/finalizer-policy.js';
import { instance, subnet } from '../support/fleet.js';
import { type Cluster, startCluster } from './cluster.js';
import { CHART, helm, KEYLESS } from './helm.js';

const KIND = 'MutatingAdmissionPolicy';
const THEIRS = 'example.com/theirs';

test.each([
  ['holds the policy where the cluster has its kind', 'v1', {}, true],
  ['leaves it out where the kind is only in beta', 'v1beta1', {}, false],
  ['leaves it out when told to', 'v1', { finalizerPolicy: { enabled: false } }, false],
])('the chart %s', async (_, version, values, expected) => {
  const offered = `--api-versions=admissionregistration.k8s.io/${version}/${KIND}`;
  const args = ['template', 'sledyard', CHART, '--kube-version=1.34.0', offered];
  expect((await helm(args, { ...KEYLESS, ...values })).includes(`kind: ${KIND}`)).toBe(expected);
});

describe('once installed', () => {
  let cluster: Cluster;
  beforeAll(async () => {
    cluster = await startCluster();
    await cluster.install(KEYLESS);
    await untilPolicyIsInForce(cluster.kubectl);
  });
  afterAll(() => cluster.stop());

  const having = (name: string, finalizers?: string[]) => ({
    ...instance(name),
    metadata: { name, finalizers },
  });
  const finalizersOf = async (...what: string[]) =>
    (await cluster.get(...what)).metadata.finalizers;

  test.each([
    ['none', undefined, [FINALIZER]],
    ['empty', [], [FINALIZER]],
    ['theirs', [THEIRS], [THEIRS, FINALIZER]],
    ['both', [FINALIZER, THEIRS], [FINALIZER, THEIRS]],
  ])('a new instance gets the finalizer once, beside its own: %s', async (name, given, stored) => {
    await cluster.create([having(name, given)]);
    expect(await finalizersOf('instance', name)).toEqual(stored);
  });

  test('the finalizer outlasts later applies of a manifest that does not name it', async () => {
    for (const way of ['server-side=true', 'server-side=false']) {
      const name = way.replace('=', '-');
      for (const cpus of [1, 2]) {
        const manifest = JSON.stringify(instance(name, { cpus }));
        await cluster.kubectl(['apply', `--${way}`, '-f', '-'], manifest);
      }
      expect(await finalizersOf('instance', name), way).toEqual([FINALIZER]);
    }
  });

  test('with no operator a deleted instance waits, until its finalizer is forced off', async () => {
    await cluster.create([instance('doomed')]);
    await cluster.kubectl(['delete', 'instance', 'doomed', '--wait=false']);
    expect((await cluster.get('instance', 'doomed')).metadata).toHaveProperty('deletionTimestamp');
    const patch = JSON.stringify({ metadata: { finalizers: null } });
    await cluster.kubectl(['patch', 'instance', 'doomed', '--type=merge', '--patch', patch]);
    await expect(cluster.get('instance', 'doomed')).rejects.toThrow('not found');
  });

  test('other kinds are left to the operator', async () => {
    await cluster.create([subnet('net', { ipv4: '10.0.0.0/24' })]);
    expect(await finalizersOf('subnet', 'net')).toBeUndefined();
  });
});
