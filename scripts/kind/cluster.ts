// One kind cluster. Every command names its kubeconfig, so the user's own is never touched.
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createKubectl } from '../../src/dev/kubectl.js';
import { PACKAGE_DIR } from '../../src/dev/package-files.js';
import { LOOPBACK } from '../../src/dev/ports.js';
import { run } from '../../src/dev/process.js';
import { messageOf, UserError } from '../../src/util/errors.js';
import { exists } from '../../src/util/files.js';
import { type Description, repositoryOf, TARGETS } from '../cluster/description.js';
import { saveObjects } from '../cluster/logs.js';
import { type Command, show } from '../cluster/show.js';

const AGENT_PORT = 7443;

export interface KindCluster {
  /** Also the images' tag. */
  readonly name: string;
  readonly dir: string;
  readonly kubeconfig: string;
  /** The port on this machine's loopback that leads to the first node's agent. */
  readonly agentPort: number;
  readonly signal: AbortSignal;
}

export async function createCluster(cluster: KindCluster): Promise<void> {
  const { name, dir, kubeconfig, agentPort, signal } = cluster;
  const first = {
    role: 'control-plane',
    extraPortMappings: [
      { containerPort: AGENT_PORT, hostPort: agentPort, listenAddress: LOOPBACK },
    ],
  };
  const nodes = [first, { role: 'worker' }];
  const config = join(dir, 'kind.json');
  const apiVersion = 'kind.x-k8s.io/v1alpha4';
  await writeFile(config, JSON.stringify({ apiVersion, kind: 'Cluster', nodes }));
  // --retain keeps a node that failed to start, for its logs.
  const flags = [`--config=${config}`, `--kubeconfig=${kubeconfig}`, '--wait=5m', '--retain'];
  await show(['kind', 'create', 'cluster', `--name=${name}`, ...flags], { signal });
}

export async function loadImages({ name, signal }: KindCluster): Promise<void> {
  for (const target of TARGETS) {
    const image = `${repositoryOf(target)}:${name}`;
    await show(['docker', 'build', `--target=${target}`, `--tag=${image}`, '.'], { signal });
    try {
      await show(['kind', 'load', 'docker-image', image, `--name=${name}`], { signal });
    } finally {
      await show(['docker', 'image', 'rm', image]);
    }
  }
}

export function describe({ name, kubeconfig, agentPort }: KindCluster): Description {
  return {
    kubeconfig,
    kubectl: 'kubectl',
    helm: 'helm',
    nodes: [`${name}-control-plane`, `${name}-worker`].map((node) => ({
      name: node,
      shell: ['docker', 'exec', node, 'sh', '-c'],
    })),
    checkout: { chart: join(PACKAGE_DIR, 'charts/sledyard'), tag: name },
    values: {},
    agentAddress: `https://${LOOPBACK}:${agentPort}`,
  };
}

/** Takes what it can get: the cluster may never have started. */
export async function collectLogs({ name, kubeconfig }: KindCluster, dir: string): Promise<void> {
  const report = (error: unknown): void => console.error(messageOf(error));
  await mkdir(dir, { recursive: true });
  await show(['kind', 'export', 'logs', dir, `--name=${name}`]).catch(report);
  // Without its kubeconfig, kubectl would fall back on a default address.
  if (await exists(kubeconfig)) await saveObjects(createKubectl('kubectl', kubeconfig), dir);
  console.error(`The cluster's logs are in ${dir}`);
}

export function deleteCluster({ name, kubeconfig }: KindCluster): Promise<void> {
  return show(['kind', 'delete', 'cluster', `--name=${name}`, `--kubeconfig=${kubeconfig}`]);
}

/** `docker info` fails unless an engine answers. */
const NEEDS: Record<string, Command> = {
  'a running Docker engine': ['docker', 'info', '--format={{.ServerVersion}}'],
  kind: ['kind', 'version'],
  helm: ['helm', 'version'],
  kubectl: ['kubectl', 'version', '--client'],
};

export async function checkPrograms(signal: AbortSignal): Promise<void> {
  for (const [need, [command, ...args]] of Object.entries(NEEDS)) {
    await run({ command, args }, { signal }).catch((error: unknown) => {
      throw new UserError(
        `This needs ${need}, so no test was run. ${messageOf(error)}\n` +
          '`npm test` runs the same suite on a local control plane.',
      );
    });
  }
}
