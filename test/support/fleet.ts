// A whole fleet for end-to-end tests: a real API server, database and agent, with operators in
// this process. Tests drive it as users do, through the API and the simulator's faults.
import pg from 'pg';
import type { OperatorFlags } from '../../src/cli/operator-flags.js';
import { runOperator } from '../../src/cli/run-operator.js';
import { connect } from '../../src/kube/client/client.js';
import { startTestAgent } from './agent.js';
import { startTestControlPlane, type TestControlPlaneOptions } from './control-plane.js';
import { createTestDatabase } from './database.js';
import { newNamespace, within } from './namespace.js';

export { flatten } from './namespace.js';

export type TestFleet = Awaited<ReturnType<typeof startTestFleet>>;

export interface TestOperator {
  /** Rejects if the operator gives up. */
  readonly ended: Promise<void>;
  readonly stop: () => Promise<void>;
}

export async function startTestFleet(options: TestControlPlaneOptions = {}) {
  const [plane, database, agent] = await Promise.all([
    startTestControlPlane(options),
    createTestDatabase(),
    startTestAgent(),
  ]);
  const { kubectl } = plane;
  const client = connect(plane.kubeconfig);
  const pool = new pg.Pool({ connectionString: database.url, max: 2 });
  pool.on('error', () => undefined);
  const operators = new Set<TestOperator>();
  /** How far the operators' clock is ahead of the real one. */
  const time = { aheadMs: 0 };

  const flags: OperatorFlags = {
    kubeconfig: plane.kubeconfig,
    namespace: 'default',
    databaseUrl: database.url,
    tlsCa: agent.tlsFiles.ca,
    tlsCert: agent.tlsFiles.cert,
    tlsKey: agent.tlsFiles.key,
    metricsBindAddress: { host: '127.0.0.1', port: 0 },
    placementStrategy: 'spread',
    watchInterval: 1000,
    agentTimeout: 5000,
    // Longer than any test, so that the sweeper cannot cover for a wake-up that is missing.
    sweepInterval: 3_600_000,
    autoRestart: true,
    autoRestartCooldown: 3_600_000,
    autoRestartConcurrency: 64,
    drainConcurrency: 2,
    drainGuards: true,
    fencing: true,
    fenceAfter: 30_000,
    nodeBmcAnnotations: false,
    leaderElect: false,
    instanceMetrics: false,
    logLevel: process.env.SLEDYARD_TEST_LOG ? 'debug' : 'silent',
  };

  function startOperator(overrides: Partial<OperatorFlags> = {}): TestOperator {
    const shutdown = new AbortController();
    const ended = runOperator(
      { ...flags, ...overrides },
      shutdown.signal,
      () => new Date(Date.now() + time.aheadMs),
    );
    const settled = ended.catch(() => undefined);
    const operator = {
      ended,
      async stop() {
        shutdown.abort();
        await settled;
        operators.delete(operator);
      },
    };
    operators.add(operator);
    return operator;
  }

  async function stopOperators() {
    await Promise.all([...operators].map((operator) => operator.stop()));
  }

  return {
    plane,
    client,
    database,
    agent,
    sim: agent.sim,
    flags,
    time,
    startOperator,
    stopOperators,
    async replaceOperators(overrides: Partial<OperatorFlags> = {}) {
      await stopOperators();
      return startOperator(overrides);
    },
    within: (namespace: string) => within(kubectl, namespace, client),
    query: async (text: string, values?: unknown[]): Promise<any[]> =>
      (await pool.query(text, values)).rows,
    newNamespace: () => newNamespace(kubectl, client),
    /** A Sled on this fleet's agent. */
    sled: (name: string, spec: object = {}, labels: Record<string, string> = {}) =>
      manifest('Sled', name, { address: agent.address, ...spec }, labels),
    async stop() {
      await stopOperators();
      client.close();
      await pool.end();
      await Promise.all([agent.stop(), plane.stop(), database.drop()]);
    },
  };
}

function manifest(kind: string, name: string, spec: object, labels: Record<string, string> = {}) {
  return { apiVersion: 'sledyard.io/v1alpha1', kind, metadata: { name, labels }, spec };
}

export const instance = (name: string, spec: object = {}) =>
  manifest('Instance', name, { cpus: 1, memory: '1Gi', ...spec });
export const subnet = (name: string, spec: object) => manifest('Subnet', name, spec);
export const group = (name: string, spec: object) => manifest('AffinityGroup', name, spec);
export const quota = (name: string, spec: object) => manifest('InstanceQuota', name, spec);
