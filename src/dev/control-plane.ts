// A real etcd and kube-apiserver on loopback, and the few built-in controllers that users expect.
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { exists } from '../util/files.js';
import type { Binaries } from './binaries/find.js';
import {
  type ControlPlaneCredentials,
  prepareCredentials,
  renderKubeconfig,
} from './control-plane-credentials.js';
import { writePrivate } from './files.js';
import { LOOPBACK } from './ports.js';
import { statusOf } from './probe.js';
import { environmentWithout } from './process.js';
import type { Service, ServiceSpec, Supervisor } from './supervisor.js';

export interface ControlPlaneOptions {
  /** kube-controller-manager runs only if `binaries` includes it. */
  readonly binaries: Binaries;
  readonly dir: string;
  /** Where to write the administrator's kubeconfig. */
  readonly kubeconfig: string;
  readonly preferredPort?: number;
  /** False trades safety in a power cut for speed. */
  readonly durable: boolean;
  readonly apiServerArgs?: readonly string[];
}

export interface ControlPlane {
  readonly etcd: Service;
  readonly apiServer: Service;
  /** Starts an API server again, on the same port, after the last one was stopped. */
  readonly startApiServer: () => Promise<Service>;
}

interface Setup extends ControlPlaneOptions {
  readonly credentials: ControlPlaneCredentials;
}

const CONTROLLERS = [
  'namespace-controller',
  'clusterrole-aggregation-controller',
  'garbage-collector-controller',
  'serviceaccount-controller',
  'deployment-controller',
  'replicaset-controller',
];

export async function startControlPlane(
  supervisor: Supervisor,
  options: ControlPlaneOptions,
): Promise<ControlPlane> {
  const credentials = await prepareCredentials(join(options.dir, 'pki'));
  const setup = { ...options, credentials };
  const etcd = await startEtcd(supervisor, setup);
  const spec = apiServerService(setup, etcd.port);
  const apiServer = await supervisor.start(spec);
  await writePrivate(options.kubeconfig, renderKubeconfig(urlOf(apiServer.port), credentials));
  const { controllerManager } = options.binaries;
  if (controllerManager !== undefined) {
    await supervisor.start(controllerManagerService(controllerManager, options.kubeconfig));
  }
  return {
    etcd,
    apiServer,
    startApiServer: () => supervisor.start({ ...spec, preferredPort: apiServer.port }),
  };
}

/**
 * An etcd that is killed while it initialises its folder may refuse to start from it. A marker file
 * exists until etcd has been ready once. Until then the folder holds no data, and is safe to
 * delete.
 */
async function startEtcd(supervisor: Supervisor, setup: Setup): Promise<Service> {
  const dataDir = join(setup.dir, 'etcd');
  const unfinished = `${dataDir}.unfinished`;
  if (await exists(unfinished)) await rm(dataDir, { recursive: true, force: true });
  if (!(await exists(dataDir))) await writePrivate(unfinished, '');
  const etcd = await supervisor.start(etcdService(setup));
  await rm(unfinished, { force: true });
  return etcd;
}

function urlOf(port: number): string {
  return `https://${LOOPBACK}:${port}`;
}

/** Clients need a certificate, or any local user could go around the API server. */
function etcdService({ binaries, dir, durable, credentials }: Setup): ServiceSpec {
  const { ca, etcdClient, files } = credentials;
  const tlsArgs = (prefix: string): string[] => [
    `--${prefix}cert-file=${files.serverCert}`,
    `--${prefix}key-file=${files.serverKey}`,
    `--${prefix}trusted-ca-file=${files.ca}`,
    `--${prefix}client-cert-auth`,
  ];
  return {
    name: 'etcd',
    program: (port) => ({
      command: binaries.etcd,
      env: environmentWithout('ETCD_'),
      args: [
        `--data-dir=${join(dir, 'etcd')}`,
        `--listen-client-urls=${urlOf(port)}`,
        `--advertise-client-urls=${urlOf(port)}`,
        // A single member has no peers, but etcd insists on a peer listener.
        `--listen-peer-urls=${urlOf(0)}`,
        ...tlsArgs(''),
        ...tlsArgs('peer-'),
        '--enable-grpc-gateway=false',
        `--unsafe-no-fsync=${String(!durable)}`,
        '--log-level=warn',
      ],
    }),
    isReady: async ({ port, signal }) =>
      (await statusOf(`${urlOf(port)}/health`, { ca, ...etcdClient, signal })) === 200,
  };
}

function apiServerService(setup: Setup, etcdPort: number): ServiceSpec {
  const { ca, token, files } = setup.credentials;
  const headers = { authorization: `Bearer ${token}` };
  return {
    name: 'kube-apiserver',
    preferredPort: setup.preferredPort,
    program: (port) => ({
      command: setup.binaries.apiServer,
      env: environmentWithout('KUBE'),
      args: [
        `--secure-port=${port}`,
        `--bind-address=${LOOPBACK}`,
        `--advertise-address=${LOOPBACK}`,
        '--endpoint-reconciler-type=none',
        // As on real clusters. Without it the chart's DaemonSet is refused.
        '--allow-privileged',
        `--etcd-servers=${urlOf(etcdPort)}`,
        `--etcd-cafile=${files.ca}`,
        `--etcd-certfile=${files.etcdClientCert}`,
        `--etcd-keyfile=${files.etcdClientKey}`,
        `--tls-cert-file=${files.serverCert}`,
        `--tls-private-key-file=${files.serverKey}`,
        `--token-auth-file=${files.tokens}`,
        '--authorization-mode=RBAC',
        '--service-account-issuer=https://kubernetes.default.svc',
        `--service-account-key-file=${files.serviceAccountKey}`,
        `--service-account-signing-key-file=${files.serviceAccountKey}`,
        '--service-cluster-ip-range=10.96.0.0/24',
        // Without it, an open watch holds up the exit for a minute.
        '--shutdown-watch-termination-grace-period=1s',
        ...(setup.apiServerArgs ?? []),
      ],
    }),
    async isReady({ port, signal }) {
      const isOk = async (path: string): Promise<boolean> =>
        (await statusOf(urlOf(port) + path, { ca, headers, signal })) === 200;
      // The default namespace can appear a moment after the server calls itself ready.
      return (await isOk('/readyz')) && isOk('/api/v1/namespaces/default');
    },
  };
}

function controllerManagerService(binary: string, kubeconfig: string): ServiceSpec {
  return {
    name: 'kube-controller-manager',
    program: () => ({
      command: binary,
      env: environmentWithout('KUBE'),
      args: [
        `--kubeconfig=${kubeconfig}`,
        `--controllers=${CONTROLLERS.join(',')}`,
        '--leader-elect=false',
        '--secure-port=0',
      ],
    }),
    // It serves nothing, and nothing has to wait for it.
    isReady: () => Promise.resolve(true),
  };
}
