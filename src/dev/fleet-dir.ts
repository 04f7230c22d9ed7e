// What a local fleet keeps in its folder. Other commands import this, so it stays light.
import { join, resolve } from 'node:path';
import { z } from 'zod';
import { UserError } from '../util/errors.js';
import { readJson } from './files.js';
import { isRunning } from './lock.js';

export const DEFAULT_FLEET_DIR = '.sledyard';

export const FLEET_DRIVERS = ['sim', 'qemu'] as const;
export type FleetDriver = (typeof FLEET_DRIVERS)[number];

export type FleetPaths = Readonly<ReturnType<typeof fleetPaths>>;

// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- It defines `FleetPaths`.
export function fleetPaths(dir: string) {
  const root = resolve(dir);
  return {
    dir: root,
    /** Exists only while the fleet is ready. */
    info: join(root, 'dev.json'),
    /** What a later start needs in order to resume. */
    state: join(root, 'state.json'),
    lock: join(root, 'lock'),
    logs: join(root, 'logs'),
    kubeconfig: join(root, 'kubeconfig'),
    controlPlane: join(root, 'control-plane'),
    postgres: join(root, 'postgres'),
    /** The simulated agent's state. */
    agent: join(root, 'agent'),
    /** With real guests: a folder for each sled, Shared disks, the user's images, and the example. */
    sleds: join(root, 'sleds'),
    shared: join(root, 'shared'),
    images: join(root, 'images'),
    example: join(root, 'guests.yaml'),
    /** With `--bridge`: a program that runs a command on that network. */
    onLan: join(root, 'on-lan'),
    /** Mutual TLS between the operator and the agent. */
    tls: {
      ca: join(root, 'tls', 'ca.crt'),
      operatorCert: join(root, 'tls', 'operator.crt'),
      operatorKey: join(root, 'tls', 'operator.key'),
      agentCert: join(root, 'tls', 'agent.crt'),
      agentKey: join(root, 'tls', 'agent.key'),
    },
  };
}

const devInfoSchema = z.object({
  kubeconfig: z.string(),
  kubectl: z.string(),
  databaseUrl: z.string(),
  /** The simulated agent, in the form of a Sled's `spec.address`. Empty with real guests. */
  simAddress: z.string(),
  /** The origin of the simulated BMC. Absent with real guests. */
  bmcAddress: z.string().optional(),
  /** Only with real guests: each agent, and the network namespace that is its host. */
  sleds: z.array(z.object({ name: z.string(), address: z.string(), netns: z.string() })).optional(),
  metricsUrl: z.string(),
  /** The operator's own namespace. */
  namespace: z.string(),
  /** The `sledyard dev` process, by which to detect a dev.json that a killed fleet left behind. */
  pid: z.int().positive().optional(),
});

export type DevInfo = z.infer<typeof devInfoSchema>;

/** How to reach the fleet that runs in `dir`. */
export async function readDevInfo(dir: string): Promise<DevInfo> {
  const paths = fleetPaths(dir);
  const { data: info } = devInfoSchema.safeParse(await readJson(paths.info));
  if (info !== undefined && (info.pid === undefined || isRunning(info.pid))) return info;
  throw new UserError(
    `No local fleet is running in ${paths.dir}. Start one with \`npm start\` or ` +
      '`sledyard dev` and wait until it is ready, or name the folder of another with --dir.',
  );
}
