import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { hostname } from 'node:os';
import { collectDefaultMetrics, Registry } from 'prom-client';
import { AgentClient, type TlsCredentials } from '../agent-api/client/client.js';
import { followRenewals, readCredentials, validityOf } from '../agent-api/credentials.js';
import { GuardSettings } from '../controllers/guard/settings.js';
import { releaseGuardsIfUninstalled } from '../controllers/guard/uninstall.js';
import { type Controllers, createControllers, type Settings } from '../controllers/index.js';
import { Metrics } from '../controllers/metrics.js';
import { connect } from '../kube/client/client.js';
import { runAsLeader } from '../kube/runtime/leader.js';
import { createKubeMetrics } from '../kube/runtime/metrics.js';
import { createStore } from '../store/index.js';
import { UserError } from '../util/errors.js';
import { createLogger } from '../util/log.js';
import { aborted, type Clock, systemClock } from '../util/time.js';
import { openFleetDatabase, persist } from './fleet-database.js';
import { OPERATOR_LEASE, type OperatorFlags } from './operator-flags.js';
import { serveProbes } from './probes.js';

/** Runs one replica until `shutdown` aborts, or until its database turns out to be the wrong one. */
export async function runOperator(
  flags: OperatorFlags,
  shutdown: AbortSignal,
  clock: Clock = systemClock,
): Promise<void> {
  const stop = new AbortController();
  const { signal } = stop;
  setMaxListeners(0, signal);
  void aborted(shutdown).then(() => stop.abort());

  const log = createLogger(flags.logLevel);
  const identity = `${hostname()}_${randomBytes(4).toString('hex')}`;
  const registry = new Registry();
  collectDefaultMetrics({ register: registry });
  const kubeMetrics = createKubeMetrics(registry);
  const metrics = new Metrics(registry, { perInstance: flags.instanceMetrics });
  const paths = { ca: flags.tlsCa, cert: flags.tlsCert, key: flags.tlsKey };
  const tls = await readCredentials(paths);
  metrics.setOwnCertificate(validityOf(tls));
  const client = connect(flags.kubeconfig, { metrics: kubeMetrics });
  const namespace = flags.namespace ?? client.namespace ?? 'default';

  let controllers: Controllers | undefined;
  let hasStarted = false;
  const probes = await serveProbes(flags.metricsBindAddress, {
    registry,
    isReady: () => hasStarted && !signal.aborted,
    tasks: () => ({
      identity,
      leading: controllers !== undefined,
      tasks: controllers?.tasks() ?? [],
    }),
  });
  log.info({ identity, namespace, url: probes.url }, 'operator starting');
  const cleanUps: (() => unknown)[] = [probes.close, () => client.close()];

  try {
    const { fleetId, vxlanPort, db, verify } = await openFleetDatabase(
      {
        url: flags.databaseUrl,
        cluster: { client, namespace },
        log,
        onRetry: (code) => metrics.databaseRetries.inc({ code }),
        onFatal: (error) => stop.abort(error),
      },
      signal,
    );
    const agents = new AgentClient({ tls, fleetId, timeoutMs: flags.agentTimeout });
    cleanUps.push(
      () => db.close(),
      () => agents.close(),
    );
    const onRenewal = (renewed: TlsCredentials): void => {
      agents.renewCertificates(renewed);
      metrics.setOwnCertificate(validityOf(renewed));
    };
    void followRenewals({ paths, initial: tls, onRenewal, log }, signal);

    const shared = {
      settings: settingsOf({ ...flags, namespace }, vxlanPort),
      store: createStore(db),
      verifyFleet: verify,
      agents,
      client,
      clock,
      log,
      metrics,
      kubeMetrics,
    };
    const lead = async (term: AbortSignal): Promise<void> => {
      controllers = createControllers(shared);
      await controllers.run(term).finally(() => (controllers = undefined));
    };
    // Standbys are ready too, once they have reached the database.
    void persist('checking and migrating the database', log, signal, verify).then(
      () => (hasStarted = true),
      () => undefined,
    );
    if (flags.leaderElect)
      await runAsLeader(
        { client, namespace, name: OPERATOR_LEASE, identity, metrics: kubeMetrics, log },
        signal,
        lead,
      );
    else await lead(signal);
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    stop.abort();
    const { deployment } = flags;
    if (deployment) await releaseGuardsIfUninstalled(client, { namespace, deployment }, log);
    for (const cleanUp of cleanUps) await cleanUp();
  }
  if (signal.reason instanceof UserError) throw signal.reason;
  log.info('operator stopped');
}

export function settingsOf(flags: OperatorFlags, storedVxlanPort: number): Settings {
  return {
    namespace: flags.namespace ?? 'default',
    strategy: flags.placementStrategy,
    watchIntervalMs: flags.watchInterval,
    sweepIntervalMs: flags.sweepInterval,
    bridgeGrants: flags.bridgeGrant ?? [],
    nodeAgentPort: flags.nodeAgentPort,
    vxlanPort: flags.vxlanPort ?? storedVxlanPort,
    drainConcurrency: flags.drainConcurrency,
    restart: {
      enabled: flags.autoRestart,
      cooldownMs: flags.autoRestartCooldown,
      concurrency: flags.autoRestartConcurrency,
    },
    guards: flags.drainGuards ? GuardSettings.parse(flags.guardPod ?? {}) : undefined,
    fencing: {
      enabled: flags.fencing,
      afterMs: flags.fenceAfter,
      agentTimeoutMs: flags.agentTimeout,
      trustsNodeAnnotations: flags.nodeBmcAnnotations,
    },
  };
}
