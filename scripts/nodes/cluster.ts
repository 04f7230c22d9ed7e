// A cluster as the command sees it: from outside its network namespace.
import { cp, mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { readJson, writePrivate } from '../../src/dev/files.js';
import { createKubectl, type Kubectl } from '../../src/dev/kubectl.js';
import { isRunning } from '../../src/dev/lock.js';
import { PACKAGE_DIR } from '../../src/dev/package-files.js';
import { UserError } from '../../src/util/errors.js';
import { exists } from '../../src/util/files.js';
import { sleep } from '../../src/util/time.js';
import { saveLog, saveObjects } from '../cluster/logs.js';
import type { Command } from '../cluster/show.js';
import type { Workspace } from '../image/workspace.js';
import {
  Artifacts,
  type ClusterFiles,
  clusterFiles,
  type NodeLayout,
  NODES,
  Started,
} from './layout.js';

const BOOT_TIMEOUT_MS = 900_000;

export interface Cluster {
  readonly files: ClusterFiles;
  readonly programs: Artifacts['programs'];
  readonly databaseUrl: string;
  /** Put before a command, it runs that command in the cluster's network namespace. */
  readonly prefix: Command;
}

/** Returns while the Nodes are still booting. */
export async function startCluster(
  { dir, supervisor }: Workspace,
  artifacts: Artifacts,
): Promise<Cluster> {
  const files = clusterFiles(dir);
  await writePrivate(files.artifacts, JSON.stringify(artifacts));
  const args = ['--net', process.execPath, '--import=tsx', 'scripts/nodes/serve.ts', dir];
  await supervisor.start({
    name: 'cluster',
    program: () => ({ command: 'unshare', args, cwd: PACKAGE_DIR }),
    isReady: () => exists(files.started),
  });
  return findCluster(dir);
}

export async function findCluster(dir: string): Promise<Cluster> {
  const files = clusterFiles(dir);
  const { data: started } = Started.safeParse(await readJson(files.started));
  if (!started || !isRunning(started.pid)) {
    throw new UserError(`No cluster runs in ${dir}. Start one with --up.`);
  }
  return {
    files,
    programs: Artifacts.parse(await readJson(files.artifacts)).programs,
    databaseUrl: started.databaseUrl,
    prefix: ['nsenter', `--net=/proc/${started.pid}/ns/net`],
  };
}

/** A command that runs the script which follows it on a Node. It reads no settings of the user. */
export function shellOf({ files, prefix }: Cluster, { address }: NodeLayout): Command {
  const options = [
    ...['IdentitiesOnly=yes', 'IdentityAgent=none', 'BatchMode=yes', 'LogLevel=ERROR'],
    ...['StrictHostKeyChecking=no', 'UserKnownHostsFile=/dev/null', 'ConnectTimeout=60'],
    ...['ServerAliveInterval=15', 'ServerAliveCountMax=8'],
  ].map((option) => `-o${option}`);
  return [...prefix, 'ssh', '-F/dev/null', `-i${files.sshKey}`, ...options, `root@${address}`];
}

/** Waits for each Node to boot, and gives its containerd the images in `archive`. */
export async function importImages(
  { run, supervisor: { signal } }: Workspace,
  cluster: Cluster,
  archive: string,
): Promise<void> {
  const deadline = performance.now() + BOOT_TIMEOUT_MS;
  const isUp = (node: NodeLayout): Promise<boolean> =>
    run(...shellOf(cluster, node), 'systemctl is-active containerd').then(Boolean, () => false);
  await Promise.all(
    NODES.map(async (node) => {
      while (!(await isUp(node))) {
        signal.throwIfAborted();
        if (performance.now() > deadline) throw new UserError(`${node.name} did not boot.`);
        await sleep(5000, signal);
      }
      const load = [...shellOf(cluster, node), 'ctr --namespace k8s.io images import -'];
      await run('sh', '-c', 'exec "$@" <"$0"', archive, ...load);
    }),
  );
}

export async function collectLogs(
  { run }: Workspace,
  cluster: Cluster,
  dir: string,
): Promise<void> {
  const { files, prefix, programs } = cluster;
  await mkdir(dir, { recursive: true });
  await cp(files.logs, dir, { recursive: true });
  const [command, ...first] = prefix;
  const enter = createKubectl(command, files.kubeconfig);
  const kubectl: Kubectl = (args) => enter([...first, programs.kubectl, ...args]);
  await saveObjects(kubectl, dir);
  const logsOf = (node: NodeLayout, name: string, script: string): Promise<void> =>
    saveLog(join(dir, node.name), name, () => run(...shellOf(cluster, node), script));
  await Promise.all(
    NODES.flatMap((node) => [
      logsOf(node, 'journal.log', 'journalctl --lines=3000'),
      logsOf(node, 'pods.log', 'tail --verbose --lines=500 /var/log/pods/*/*/*.log'),
    ]),
  );
  console.error(`The cluster's logs are in ${dir}`);
}
