// An operator whose parts a test can reach: to hold one of its calls, freeze its watches, or read
// its metrics. Everything behind those parts is real.
import { Registry } from 'prom-client';
import { expect, onTestFinished } from 'vitest';
import { AgentClient } from '../../src/agent-api/client/client.js';
import { openFleetDatabase } from '../../src/cli/fleet-database.js';
import type { OperatorFlags } from '../../src/cli/operator-flags.js';
import { settingsOf } from '../../src/cli/run-operator.js';
import { createControllers } from '../../src/controllers/index.js';
import { Metrics } from '../../src/controllers/metrics.js';
import { connect, type KubeClient } from '../../src/kube/client/client.js';
import { createKubeMetrics } from '../../src/kube/runtime/metrics.js';
import { createStore } from '../../src/store/index.js';
import { createLogger } from '../../src/util/log.js';
import type { TestFleet } from '../support/fleet.js';
import { eventually } from './wait.js';

export type StagedOperator = Awaited<ReturnType<typeof buildOperator>>;

/** Long enough that only a long poll or a wake-up can explain what happens. */
export const NEVER_MS = 3_600_000;

/** It does nothing until `start`, and is stopped when the test ends. */
export async function buildOperator(fleet: TestFleet, overrides: Partial<OperatorFlags> = {}) {
  // On a busy machine, a short timeout would make sleds unreachable that no test has touched.
  const flags = { ...fleet.flags, watchInterval: 500, agentTimeout: 60_000, ...overrides };
  const shutdown = new AbortController();
  const log = createLogger(flags.logLevel);
  const client = connect(flags.kubeconfig);
  const { fleetId, vxlanPort, db, verify } = await openFleetDatabase(
    {
      url: flags.databaseUrl,
      cluster: { client, namespace: 'default' },
      log,
      onFatal: (error) => shutdown.abort(error),
    },
    shutdown.signal,
  );
  const registry = new Registry();
  const store = createStore(db);
  const agents = new AgentClient({ tls: fleet.agent.tls, fleetId, timeoutMs: flags.agentTimeout });
  const controllers = createControllers({
    settings: settingsOf(flags, vxlanPort),
    store,
    agents,
    client,
    log,
    verifyFleet: verify,
    clock: () => new Date(Date.now() + fleet.time.aheadMs),
    metrics: new Metrics(registry, { perInstance: flags.instanceMetrics }),
    kubeMetrics: createKubeMetrics(registry),
  });

  let running = Promise.resolve();
  async function stop() {
    shutdown.abort();
    await running;
    client.close();
    await Promise.all([db.close(), agents.close()]);
  }
  let stopping: Promise<void> | undefined;
  onTestFinished(() => (stopping ??= stop()));

  async function series(name: string, labels: Record<string, string> = {}) {
    const { values = [] } = (await registry.getSingleMetric(name)?.get()) ?? {};
    const wanted = Object.entries(labels);
    return values.filter((one) => wanted.every(([key, value]) => one.labels[key] === value));
  }
  async function metric(name: string, labels?: Record<string, string>) {
    return (await series(name, labels)).reduce((sum, { value }) => sum + value, 0);
  }
  async function growth(name: string, labels: Record<string, string>, by: number) {
    const before = await metric(name, labels);
    await eventually(async () =>
      expect(await metric(name, labels)).toBeGreaterThanOrEqual(before + by),
    );
  }

  return {
    ...controllers,
    store,
    agents,
    client,
    watches: freezable(client),
    /** Aborts with the cause if the operator gives up. */
    signal: shutdown.signal,
    start: () => void (running = controllers.run(shutdown.signal)),
    stop: () => (stopping ??= stop()),
    task: (name: string) => controllers.tasks().find((task) => task.name === name)!,
    scrape: () => registry.metrics(),
    series,
    metric,
    /** Waits for a complete check of the sled that began after this call. */
    checks: (sled: string) => growth('sledyard_watcher_complete_checks_total', { sled }, 2),
    failsToCheck: (sled: string, kind: string) =>
      growth('sledyard_watcher_incomplete_checks_total', { sled, kind }, 2),
    /** Waits until every instance that is queued now has been looked at. */
    idles: () =>
      eventually(async () => {
        const queue = { controller: 'instance' };
        const [waiting, working] = await Promise.all([
          metric('workqueue_depth', queue),
          metric('controller_runtime_active_workers', queue),
        ]);
        expect(waiting + working).toBe(0);
      }),
  };
}

export async function startOperator(fleet: TestFleet, overrides?: Partial<OperatorFlags>) {
  const operator = await buildOperator(fleet, overrides);
  operator.start();
  return operator;
}

/** While frozen, the caches hear of nothing. Live reads and writes still work. */
function freezable(client: KubeClient) {
  let held: (() => void)[] | undefined;
  let frozenPath = '';
  const watch = client.watch.bind(client);
  client.watch = (request, onEvent) =>
    watch(request, (event) =>
      held && request.path.endsWith(frozenPath)
        ? void held.push(() => onEvent(event))
        : onEvent(event),
    );
  return {
    /** With `pathEnd`, such as `/nodes`, only the cache of that kind. */
    freeze(pathEnd = '') {
      frozenPath = pathEnd;
      held ??= [];
    },
    thaw() {
      const late = held ?? [];
      held = undefined;
      for (const deliver of late) deliver();
    },
  };
}
