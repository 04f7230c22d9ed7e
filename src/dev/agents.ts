// The part of a local fleet that differs by driver: its agents, and the examples that suit them.
import { readFile } from 'node:fs/promises';
import type { DevInfo, FleetPaths } from './fleet-dir.js';
import type { Examples } from './objects.js';
import { QUICKSTART_FILE } from './package-files.js';
import { type Build, issueCredentials, type Server, startAgent } from './servers.js';
import type { Supervisor } from './supervisor.js';

export const SLED_NAMES = ['sled-a', 'sled-b', 'sled-c'];

const SIM_CAPACITY = {
  cpus: 32,
  memory: '128Gi',
  pools: [
    { name: 'nvme0', size: '1Ti' },
    { name: 'nvme1', size: '1Ti' },
  ],
};

/** What a fleet with real guests may reach outside itself. */
export interface ExternalAccess {
  /** URL prefixes for images, in addition to the fleet's own images folder. */
  readonly imageSources: readonly string[];
  readonly imageCaFile?: string;
  /** The name of a bridge to join the sleds with. */
  readonly bridge?: string;
  /** The agents' `--accelerator`, which says whether they may use the machine's KVM. */
  readonly accelerator?: string;
}

export interface AgentDeps {
  readonly externalAccess: ExternalAccess;
  readonly supervisor: Supervisor;
  readonly paths: FleetPaths;
  /** The port that each agent had last time, by name. */
  readonly preferredPort: (name: string) => number | undefined;
  readonly print: (text: string) => void;
}

export interface Agents {
  readonly servers: ReadonlyMap<string, Server>;
  readonly info: Pick<DevInfo, 'simAddress' | 'sleds'>;
  readonly examples: Examples;
}

/** One agent, which simulates any number of sleds. */
export async function startSimAgents(
  deps: Omit<AgentDeps, 'externalAccess'> & Build,
): Promise<Agents> {
  const { supervisor, paths } = deps;
  await issueCredentials(paths);
  const name = 'agent';
  const server = await startAgent(supervisor, paths, {
    name,
    cliFile: deps.cliFile,
    preferredPort: deps.preferredPort(name),
    args: ['--driver=sim', `--state-dir=${paths.agent}`],
  });
  return {
    servers: new Map([[name, server]]),
    info: { simAddress: server.origin },
    examples: {
      title: 'three simulated sleds, and applying examples/quickstart.yaml',
      sleds: SLED_NAMES.map((sled) => ({ name: sled, address: server.origin })),
      capacity: SIM_CAPACITY,
      manifest: await readFile(QUICKSTART_FILE, 'utf8'),
    },
  };
}
