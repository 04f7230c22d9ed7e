// The processes of a run: etcd, the API server, PostgreSQL, the sim agent and two operators.
import { join } from 'node:path';
import { SimClient } from '../../src/agent-api/client/sim-client.js';
import type { Binaries } from '../../src/dev/binaries/find.js';
import { startControlPlane } from '../../src/dev/control-plane.js';
import { createKubectl, installCrds } from '../../src/dev/kubectl.js';
import { freePort, LOOPBACK } from '../../src/dev/ports.js';
import { statusOf } from '../../src/dev/probe.js';
import { environmentWithout, type Program, startDaemon } from '../../src/dev/process.js';
import type { Supervisor } from '../../src/dev/supervisor.js';
import { createTestPki, writeCredentials } from '../support/agent.js';
import { startDatabaseProxy } from '../support/database-proxy.js';
import { startDatabase } from './database.js';
import { Kube } from './kube.js';
import { Server } from './server.js';
import { until } from './until.js';

export interface RigOptions {
  readonly dir: string;
  readonly dist: string;
  readonly binaries: Binaries;
  readonly leaderElect: boolean;
  readonly onDeath: (message: string) => void;
}

export type Rig = Awaited<ReturnType<typeof startRig>>;

export const DRAIN_CONCURRENCY = 2;
export const COOLDOWN_MS = 3000;
/**
 * Short enough to fit between two faults of an operator, but well above the agent timeout: within that,
 * the checker cannot tell when a silence began.
 */
export const FENCE_AFTER_MS = 6000;

const TUNING = [
  `--drain-concurrency=${DRAIN_CONCURRENCY}`,
  '--watch-interval=1s',
  '--agent-timeout=1500ms',
  '--sweep-interval=3s',
  `--fence-after=${FENCE_AFTER_MS}ms`,
  `--auto-restart-cooldown=${COOLDOWN_MS}ms`,
];

/** All of it ends when `supervisor` stops. */
export async function startRig(supervisor: Supervisor, options: RigOptions) {
  const { dir, dist, binaries, leaderElect, onDeath } = options;
  const { signal } = supervisor;
  const logs = join(dir, 'logs');
  const sledyard = (args: string[], variables = {}): Program => ({
    command: process.execPath,
    args: [join(dist, 'cli', 'main.js'), ...args],
    env: { ...environmentWithout('SLEDYARD_', 'KUBE', 'NODE_OPTIONS'), ...variables },
  });
  const serve = (name: string, program: Program, probe: () => Promise<unknown>) => {
    const server = new Server(name, program, join(logs, `${name}.log`), onDeath);
    supervisor.defer(() => server.end('SIGKILL'));
    server.start();
    const ready = () => until(`${name} is ready`, signal, () => probe().catch(() => false));
    return { server, ready };
  };

  const kubeconfig = join(dir, 'kubeconfig');
  const plane = await startControlPlane(supervisor, {
    binaries: { ...binaries, controllerManager: undefined },
    dir,
    kubeconfig,
    durable: false,
  });
  let { apiServer } = plane;
  const kubectl = createKubectl(binaries.kubectl, kubeconfig, signal);
  await installCrds(kubectl);
  const kube = new Kube(kubeconfig);
  supervisor.defer(() => kube.close());
  const database = await startDatabase(join(dir, 'postgres'), logs);
  supervisor.defer(database.stop);

  const pki = await createTestPki();
  const tlsArgs = async (end: 'agent' | 'operator') =>
    Object.entries(await writeCredentials(join(dir, end), pki[end])).map(
      ([part, file]) => `--tls-${part}=${file}`,
    );
  const listen = `${LOOPBACK}:${await freePort()}`;
  const agentAddress = `https://${listen}`;
  const sim = new SimClient({ address: agentAddress, tls: pki.operator });
  supervisor.defer(() => sim.close());
  const agentArgs = ['--driver=sim', `--listen=${listen}`, `--state-dir=${join(dir, 'agent')}`];
  const agent = serve('agent', sledyard(['agent', ...agentArgs, ...(await tlsArgs('agent'))]), () =>
    sim.sleds(),
  );

  const connection = [
    `--kubeconfig=${kubeconfig}`,
    '--namespace=default',
    ...(await tlsArgs('operator')),
  ];
  // Each has a proxy of its own, so that one can lose the database while the other works on.
  const startOperator = async (name: string, strategy: string) => {
    const proxy = await startDatabaseProxy(database.url);
    supervisor.defer(proxy.stop);
    const probes = `${LOOPBACK}:${await freePort()}`;
    const flags = [
      `--leader-elect=${leaderElect}`,
      `--metrics-bind-address=${probes}`,
      `--placement-strategy=${strategy}`,
      ...TUNING,
    ];
    const program = sledyard(['operator', ...connection, ...flags], {
      SLEDYARD_DATABASE_URL: proxy.url,
    });
    const isReady = async () => (await statusOf(`http://${probes}/readyz`, {})) === 200;
    return { proxy, ...serve(name, program, isReady) };
  };
  // With different strategies, two that race for one instance choose different sleds.
  const operators = [
    await startOperator('operator-1', 'spread'),
    await startOperator('operator-2', 'pack'),
  ];
  await Promise.all([agent, ...operators].map(({ ready }) => ready()));

  return {
    kube,
    kubectl,
    sim,
    agent,
    agentAddress,
    operatorTls: pki.operator,
    operators,
    database,
    /** Gives its complaint, if it has one. */
    async askDoctor() {
      const program = sledyard(['doctor', ...connection], { SLEDYARD_DATABASE_URL: database.url });
      const doctor = startDaemon('doctor', program, join(logs, 'doctor.log'));
      supervisor.defer(doctor.kill);
      const how = await doctor.ended;
      return how === 'exited with code 0' ? undefined : `it ${how}:\n${await doctor.logTail()}`;
    },
    async restartApiServer() {
      await apiServer.stop();
      apiServer = await plane.startApiServer();
      if (apiServer.port !== plane.apiServer.port)
        throw new Error("the API server's port was taken");
    },
  };
}
