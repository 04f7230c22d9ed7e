// What a fleet remembers from one start to the next.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../util/errors.js';
import { exists } from '../util/files.js';
import { compareVersions, VERSION_PATTERN } from './binaries/version.js';
import { readJson, writePrivate } from './files.js';
import { FLEET_DRIVERS, type FleetDriver, type FleetPaths } from './fleet-dir.js';

/** Assumed for a folder that records no version: the newest that such a release could run. */
const NEWEST_UNRECORDED_VERSION = '1.37.2';

const port = z.int().min(1).max(65_535).optional();

const stateSchema = z.object({
  driver: z.enum(FLEET_DRIVERS),
  ports: z.object({ apiServer: port, postgres: port, metrics: port }),
  /** By name, each agent's or BMC's last port and every address of it that a Sled may still hold. */
  agents: z.record(z.string(), z.object({ port, addresses: z.array(z.string()) })),
  /** True once the fleet has been ready. From then on its objects are the user's. */
  established: z.boolean(),
  /** The newest Kubernetes that has opened the folder. Releases up to 0.1.0 did not record it. */
  kubernetesVersion: z.string().regex(VERSION_PATTERN).optional(),
});

export type FleetState = z.infer<typeof stateSchema>;

/** Reads the folder's state, or claims the folder for a new fleet. */
export async function openState(paths: FleetPaths, driver: FleetDriver): Promise<FleetState> {
  const { data: state } = stateSchema.safeParse(await readJson(paths.state));
  if (state?.driver === driver) return state;
  if (state !== undefined) {
    throw new UserError(
      `${paths.dir} holds a fleet of the ${state.driver} driver. Resume it with --driver ` +
        `${state.driver}, or give a ${driver} fleet a folder of its own with --dir.`,
    );
  }
  const { info, kubeconfig, controlPlane, postgres, tls } = paths;
  const ours = [
    ...[paths.state, info, kubeconfig, controlPlane, postgres, ...Object.values(tls)],
    ...(driver === 'sim' ? [paths.agent] : [paths.sleds, paths.shared, paths.example]),
  ];
  for (const path of ours) {
    if (!(await exists(path))) continue;
    throw new UserError(
      `${paths.dir} holds no fleet that can be resumed, and a new one would overwrite ${path}. ` +
        'Name another folder with --dir, or empty this one.',
    );
  }
  const fresh = { driver, ports: {}, agents: {}, established: false };
  await saveState(paths, fresh);
  return fresh;
}

/** The Kubernetes version that wrote the folder's data. Undefined while there is no data. */
export async function dataVersionOf(
  paths: FleetPaths,
  state: FleetState,
): Promise<string | undefined> {
  if (!(await exists(paths.controlPlane))) return undefined;
  if (state.kubernetesVersion !== undefined) return state.kubernetesVersion;
  // The API server logs its version at each start.
  const log = await readFile(join(paths.logs, 'kube-apiserver.log'), 'latin1').catch(() => '');
  const logged = log.match(/(?<=\] Version: v)\d+\.\d+\.\d+/g) ?? [NEWEST_UNRECORDED_VERSION];
  return logged.sort(compareVersions).at(-1);
}

/** The ports that the fleet's servers will ask for again. */
export function portsOf({ ports, agents }: FleetState): number[] {
  const all = [...Object.values(ports), ...Object.values(agents).map((agent) => agent.port)];
  return all.filter((known) => known !== undefined);
}

export function saveState(paths: FleetPaths, state: FleetState): Promise<void> {
  return writePrivate(paths.state, `${JSON.stringify(state, null, 2)}\n`);
}
