// Real sleds on one machine: each is a `sledyard agent --driver qemu` in a network namespace.
import { createHash } from 'node:crypto';
import { mkdir, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { proxiesFrom } from '../../agent/storage/proxy.js';
import type { ExternalAccess } from '../agents.js';
import type { FleetPaths } from '../fleet-dir.js';
import { createNamespaces, type Namespace, removeNamespaces } from '../namespaces.js';
import { type Server, startAgent } from '../servers.js';
import type { Supervisor } from '../supervisor.js';
import { shutDownGuests } from './guests.js';
import { createLan } from './lan.js';
import { RELAY_VARIABLES, startRelay } from './relay.js';

export interface QemuSledsOptions extends Partial<ExternalAccess> {
  readonly names: readonly string[];
  /** Folders that images may come from. */
  readonly imageDirs: readonly string[];
  /** More flags for each agent. */
  readonly args?: readonly string[];
}

export interface QemuSled {
  readonly name: string;
  readonly namespace: Namespace;
  /** Holds the agent's `state` and its `pool`. */
  readonly dir: string;
  /** Can be called again once the agent has stopped. */
  readonly startAgent: (preferredPort?: number) => Promise<Server>;
}

/**
 * Removes what a killed fleet left in this folder, and creates the sleds' namespaces. When the
 * supervisor stops, it stops the agents, then the guests, and then removes the namespaces.
 */
export async function createQemuSleds(
  supervisor: Supervisor,
  paths: FleetPaths,
  {
    names,
    imageDirs,
    imageSources = [],
    imageCaFile,
    bridge,
    accelerator,
    args = [],
  }: QemuSledsOptions,
): Promise<QemuSled[]> {
  for (const dir of [paths.shared, ...names.map((name) => join(paths.sleds, name, 'pool'))]) {
    await mkdir(dir, { recursive: true, mode: 0o700 });
  }
  const root = await realpath(paths.sleds);
  const group = groupOf(root);
  const clear = (): Promise<void> => shutDownGuests(root).finally(() => removeNamespaces(group));
  await clear();
  supervisor.defer(clear);

  const { sleds } = await createNamespaces({ sleds: names.length, group });
  if (bridge) await createLan(supervisor, { bridge, group, sleds, launcher: paths.onLan });
  const needsRelay = imageSources.some((source) => /^https?:/i.test(source));
  if (needsRelay) {
    const egress = { proxies: proxiesFrom(process.env, console.warn), caFile: imageCaFile };
    for (const sled of sleds) supervisor.defer(await startRelay(sled, egress));
  }
  const variables = needsRelay ? RELAY_VARIABLES : {};

  return sleds.map((namespace, index) => {
    const name = names[index] ?? '';
    const dir = join(root, name);
    const flags = [
      '--driver=qemu',
      `--state-dir=${join(dir, 'state')}`,
      // Relative, as this flag gives a meaning to commas, which `dir` may hold.
      '--pool=local=pool:100Gi',
      `--shared-dir=${paths.shared}`,
      // The machine's own UUID is none of these sleds'.
      '--system-uuid=none',
      `--tunnel-address=${namespace.ipv4}`,
      // The agent's own address is on this machine's loopback, which the other sleds cannot reach.
      `--migration-address=${namespace.ipv4}`,
      ...[...imageDirs.map(fileUrl), ...imageSources].map((each) => `--image-source=${each}`),
      ...(imageCaFile ? [`--image-ca=${imageCaFile}`] : []),
      ...(accelerator ? [`--accelerator=${accelerator}`] : []),
      ...args,
    ];
    const options = { name, namespace, cwd: dir, args: flags, variables };
    return {
      name,
      namespace,
      dir,
      startAgent: (preferredPort) => startAgent(supervisor, paths, { ...options, preferredPort }),
    };
  });
}

/** Safe in a list with commas, and between YAML's quotes. */
export function fileUrl(path: string): string {
  return pathToFileURL(path).href.replaceAll(',', '%2C').replaceAll("'", '%27');
}

/** Derived from the folder's path, so leftovers are found even if its contents were deleted. */
function groupOf(dir: string): string {
  return `sledyard-${createHash('sha256').update(dir).digest('hex').slice(0, 12)}`;
}
