// `sledyard dev`: a whole fleet on one machine, from an empty folder to running instances.
import { mkdir, rm } from 'node:fs/promises';
import { codeOf, messageOf, UserError } from '../util/errors.js';
import { allOrFirstFailure } from '../util/promises.js';
import { aborted } from '../util/time.js';
import { type ExternalAccess, startSimAgents } from './agents.js';
import { type Binaries, findBinaries } from './binaries/find.js';
import { checkEtcdCanOpen } from './binaries/version.js';
import { startControlPlane } from './control-plane.js';
import { storeBmcSecret } from './fencing.js';
import { writePrivate } from './files.js';
import { installFinalizerPolicy } from './finalizer-policy.js';
import { type DevInfo, type FleetDriver, type FleetPaths, fleetPaths } from './fleet-dir.js';
import { dataVersionOf, type FleetState, openState, portsOf, saveState } from './fleet-state.js';
import { createKubectl, installCrds, type Kubectl } from './kubectl.js';
import { tryLock } from './lock.js';
import {
  createExamples,
  ensureNamespace,
  type Examples,
  repointSleds,
  restartInterrupted,
  surveyInstances,
} from './objects.js';
import { reservePort } from './ports.js';
import { startPostgres } from './postgres.js';
import { checkQemuHost, startQemuAgents } from './qemu/agents.js';
import { OPERATOR_NAMESPACE, type Server, startOperator } from './servers.js';
import { startSimBmc } from './sim-bmc.js';
import { connectToSim } from './sim.js';
import { Supervisor } from './supervisor.js';
import { installTenantRoles } from './tenant-roles.js';
import { nextSteps } from './welcome.js';

export interface FleetOptions {
  readonly dir: string;
  readonly userDir: string;
  readonly driver: FleetDriver;
  readonly empty?: boolean;
  /** If undefined, the embedded PostgreSQL runs. */
  readonly databaseUrl?: string;
  /** The Kubernetes minor version, such as `1.34`. */
  readonly kubernetesVersion?: string;
  readonly externalAccess: ExternalAccess;
  readonly operatorArgs: readonly string[];
}

interface Fleet {
  readonly options: FleetOptions;
  readonly paths: FleetPaths;
  readonly supervisor: Supervisor;
  readonly binaries: Binaries;
  readonly kubectl: Kubectl;
  /** The folder's state as this start found it. */
  readonly previous: FleetState;
}

type Listening = Pick<Server, 'port' | 'origin'>;

const BMC = 'bmc';

const print = console.log;

const START_AGENTS = { sim: startSimAgents, qemu: startQemuAgents };

const NO_CONTROLLER_MANAGER =
  'Running without kube-controller-manager, which this control plane lacks: a deleted ' +
  'namespace stays Terminating, owned objects are not collected, and the view, edit and admin ' +
  'roles are empty. Sledyard itself does not need it.';

/** Runs until `shutdown` aborts, or rejects when a server fails. Either way no process is left. */
export async function runFleet(options: FleetOptions, shutdown: AbortSignal): Promise<void> {
  if (options.driver === 'qemu') await checkQemuHost(options.externalAccess);
  const paths = fleetPaths(options.dir);
  const supervisor = new Supervisor(paths.logs, shutdown);
  try {
    supervisor.defer(await lockFleet(paths));
    await bringUp(options, paths, supervisor);
    await aborted(supervisor.signal);
    supervisor.signal.throwIfAborted();
  } catch (error) {
    // When a server dies, work in progress fails too. Report the death, which is the cause.
    if (!shutdown.aborted) throw supervisor.signal.aborted ? supervisor.signal.reason : error;
    print('\nStopping the fleet.');
  } finally {
    await supervisor.stop();
  }
}

async function lockFleet({ dir, lock }: FleetPaths): Promise<() => Promise<void>> {
  if (dir.includes(':')) {
    throw new UserError(
      `Cannot keep a fleet in ${dir}: KUBECONFIG cannot name a path with a colon. Change --dir.`,
    );
  }
  const result = await mkdir(dir, { recursive: true, mode: 0o700 })
    .then(() => tryLock(lock))
    .catch((error: unknown) => {
      if (codeOf(error) === undefined) throw error;
      throw new UserError(`Cannot keep a fleet in ${dir} (${messageOf(error)}). Change --dir.`);
    });
  if (result.kind === 'held') return result.release;
  throw new UserError(
    `A fleet is already running in ${dir} (process ${result.pid}). ` +
      'Stop it, or give this one a folder of its own with --dir.',
  );
}

async function bringUp(
  options: FleetOptions,
  paths: FleetPaths,
  supervisor: Supervisor,
): Promise<void> {
  const { userDir, externalAccess } = options;
  const { signal } = supervisor;
  const stored = await openState(paths, options.driver);
  const removeInfo = (): Promise<void> => rm(paths.info, { force: true });
  await removeInfo();

  const minor = options.kubernetesVersion || undefined;
  const dataVersion = await dataVersionOf(paths, stored);
  const binaries = await findBinaries({
    minor,
    dataVersion,
    env: process.env,
    signal,
    report: print,
  });
  await checkEtcdCanOpen(binaries.etcd, paths.controlPlane);
  // Record the version before it writes anything, so that no older one opens the data later.
  const previous = { ...stored, kubernetesVersion: binaries.version };
  await saveState(paths, previous);
  if (binaries.controllerManager === undefined) print(NO_CONTROLLER_MANAGER);
  const kubectl = createKubectl(binaries.kubectl, paths.kubeconfig, signal);

  print(`${previous.established ? 'Resuming the' : 'Starting a'} local fleet in ${paths.dir}`);
  const fleet = { options, paths, supervisor, binaries, kubectl, previous };
  const { info, state, examples } = await startServers(fleet);
  if (!previous.established && !options.empty) {
    print(`  Creating ${examples.title}`);
    await createExamples(kubectl, examples);
  }
  await saveState(paths, { ...state, established: true });

  const { table, ...survey } = await surveyInstances(kubectl);
  supervisor.defer(removeInfo);
  await writePrivate(paths.info, `${JSON.stringify(info, null, 2)}\n`);
  if (table !== '') print(`\n${table}`);
  print(`\n${nextSteps({ paths, info, userDir, bridge: externalAccess.bridge, ...survey })}`);
}

async function startServers(
  fleet: Fleet,
): Promise<{ info: DevInfo; state: FleetState; examples: Examples }> {
  const { options, paths, supervisor, binaries, kubectl, previous } = fleet;
  const { driver, externalAccess } = options;
  portsOf(previous).forEach(reservePort);
  const preferredPort = (name: string): number | undefined => previous.agents[name]?.port;
  const [apiServer, database, agents] = await allOrFirstFailure([
    startKubernetes(fleet),
    startDatabase(fleet),
    START_AGENTS[driver]({ supervisor, paths, preferredPort, print, externalAccess }),
  ]);
  const ports = { ...previous.ports, apiServer, postgres: database.port };
  const bmc = await startBmc(fleet, agents.info.simAddress);
  const servers = new Map<string, Listening>([
    ...agents.servers,
    ...(bmc ? [[BMC, bmc] as const] : []),
  ]);
  const state = await updateAddresses(fleet, { ...previous, ports }, servers);
  // Simulated guests survive a stop of the fleet, so only real guests need a restart.
  const untilRestarted = driver === 'qemu' ? await restartInterrupted(kubectl) : undefined;

  const [operator] = await allOrFirstFailure([
    startOperator(supervisor, paths, {
      databaseUrl: database.url,
      preferredPort: ports.metrics,
      args: options.operatorArgs,
      print,
    }),
    installFinalizerPolicy(kubectl, supervisor.signal),
    installTenantRoles(kubectl),
  ]);
  print('  The operator is up');
  await untilRestarted?.();
  return {
    state: { ...state, ports: { ...ports, metrics: operator.port } },
    examples: agents.examples,
    info: {
      kubeconfig: paths.kubeconfig,
      kubectl: binaries.kubectl,
      databaseUrl: database.url,
      ...agents.info,
      bmcAddress: bmc?.origin,
      metricsUrl: `${operator.origin}/metrics`,
      namespace: OPERATOR_NAMESPACE,
      pid: process.pid,
    },
  };
}

/** Only simulated sleds have one. No Sled uses it until `sledyard sim add-bmc`. */
async function startBmc(
  { paths, supervisor, kubectl, previous }: Fleet,
  simAddress: string,
): Promise<Listening | undefined> {
  if (simAddress === '') return undefined;
  const sim = await connectToSim(paths, simAddress);
  supervisor.defer(() => sim.close());
  const bmc = await startSimBmc(sim, previous.agents[BMC]?.port);
  supervisor.defer(bmc.close);
  await storeBmcSecret(kubectl, OPERATOR_NAMESPACE, bmc.secret);
  return bmc;
}

/** Updates the Sleds of any agent or BMC that has had to take another port. */
async function updateAddresses(
  { paths, kubectl }: Fleet,
  previous: FleetState,
  servers: ReadonlyMap<string, Listening>,
): Promise<FleetState> {
  const agents = { ...previous.agents };
  for (const [name, { port, origin }] of servers) {
    const former = agents[name]?.addresses.filter((address) => address !== origin) ?? [];
    // The new address is recorded first, so that a start which ends midway loses track of no Sled.
    agents[name] = { port, addresses: [...former, origin] };
    await saveState(paths, { ...previous, agents });
    await repointSleds(kubectl, former, origin);
    agents[name] = { port, addresses: [origin] };
  }
  return { ...previous, agents };
}

/** Returns the API server's port. */
async function startKubernetes(fleet: Fleet): Promise<number> {
  const { paths, supervisor, binaries, kubectl, previous } = fleet;
  const { apiServer } = await startControlPlane(supervisor, {
    binaries,
    dir: paths.controlPlane,
    kubeconfig: paths.kubeconfig,
    preferredPort: previous.ports.apiServer,
    durable: true,
  });
  await installCrds(kubectl);
  await ensureNamespace(kubectl, OPERATOR_NAMESPACE);
  print(`  etcd and kube-apiserver are up (Kubernetes ${binaries.version})`);
  return apiServer.port;
}

async function startDatabase(fleet: Fleet): Promise<{ url: string; port: number | undefined }> {
  const { options, paths, supervisor, previous } = fleet;
  const preferredPort = previous.ports.postgres;
  if (options.databaseUrl !== undefined) return { url: options.databaseUrl, port: preferredPort };
  const postgres = await startPostgres(supervisor, { dir: paths.postgres, preferredPort });
  print('  PostgreSQL is up');
  return postgres;
}
