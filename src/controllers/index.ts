// The controllers of one term of leadership. Each term begins from nothing, with a fresh list.
import type { AgentClient } from '../agent-api/client/client.js';
import { KINDS } from '../api/kinds.js';
import type { KubeClient } from '../kube/client/client.js';
import type { KubeMetrics } from '../kube/runtime/metrics.js';
import type { BridgeGrants } from '../lifecycle/bridges.js';
import type { RestartRules } from '../lifecycle/instance/restart.js';
import type { Strategy } from '../placement/model.js';
import type { Store } from '../store/index.js';
import type { Logger } from '../util/log.js';
import type { Clock } from '../util/time.js';
import { affinityGroupController } from './affinity-group/controller.js';
import { Changes } from './changes.js';
import { fencingController } from './fencing/controller.js';
import type { FencingSettings } from './fencing/outage-watch.js';
import { guardController } from './guard/controller.js';
import { Guards } from './guard/guards.js';
import type { GuardSettings } from './guard/settings.js';
import { AddressBook } from './instance/address-book.js';
import { AutoRestarter } from './instance/auto-restart.js';
import { instanceController } from './instance/controller.js';
import { QuotaCache } from './instance-quota/cache.js';
import { instanceQuotaController } from './instance-quota/controller.js';
import { Preparations } from './instance/preparations.js';
import { UserDataReader } from './instance/user-data.js';
import type { Metrics } from './metrics.js';
import { DatabaseWatch } from './recovery/database-watch.js';
import { RestoreGuard } from './recovery/restore-guard.js';
import { Sweeper } from './recovery/sweeper.js';
import { SyncBarrier } from './runtime/barrier.js';
import { Manager } from './runtime/manager.js';
import { schedulingController } from './scheduler/controller.js';
import { createDryRun } from './scheduler/dry-run.js';
import { SledConfigController } from './sled-config/controller.js';
import { SledMonitor } from './sled-monitor/monitor.js';
import { sledController } from './sled/controller.js';
import { Nodes } from './sled/nodes.js';
import { subnetController } from './subnet/controller.js';

export interface Settings {
  /** The operator's own, which holds the guard pods and the BMCs' Secrets. */
  readonly namespace: string;
  readonly strategy: Strategy;
  readonly watchIntervalMs: number;
  readonly sweepIntervalMs: number;
  readonly bridgeGrants: BridgeGrants;
  /** Where the agents of labelled Nodes listen. Without it, Nodes get no Sleds. */
  readonly nodeAgentPort?: number;
  /** The UDP port of the fleet's private subnets. */
  readonly vxlanPort: number;
  /** How many migrations may be under way from one sled. */
  readonly drainConcurrency: number;
  readonly restart: RestartRules & { readonly concurrency: number };
  /** Absent if Nodes get no guard pods. */
  readonly guards?: GuardSettings;
  readonly fencing: FencingSettings & { readonly trustsNodeAnnotations: boolean };
}

/** What outlasts a term of leadership. */
export interface OperatorDeps {
  readonly settings: Settings;
  readonly store: Store;
  readonly client: KubeClient;
  readonly agents: AgentClient;
  readonly clock: Clock;
  readonly log: Logger;
  readonly metrics: Metrics;
  readonly kubeMetrics: KubeMetrics;
  /** Throws unless the database is this fleet's. */
  readonly verifyFleet: () => Promise<void>;
}

export type Controllers = ReturnType<typeof createControllers>;

/** Each module declares the few dependencies that it uses, and sees only those. */
// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- It defines `Controllers`.
export function createControllers(operator: OperatorDeps) {
  const { client, log, settings } = operator;
  const manager = new Manager(client, operator.kubeMetrics, log);
  const shared = {
    ...operator,
    manager,
    changes: new Changes(),
    addressBarrier: new SyncBarrier(),
    placementBarrier: new SyncBarrier(),
    groupBarrier: new SyncBarrier(),
    instances: manager.informer(KINDS.instance),
    subnets: manager.informer(KINDS.subnet),
    sleds: manager.informer(KINDS.sled),
    nodes: manager.addCache(new Nodes(client, log, settings.fencing.trustsNodeAnnotations)),
    guards: manager.addCache(new Guards(client, settings.namespace, log)),
    quotas: new QuotaCache(manager.informer(KINDS.instanceQuota)),
  };
  const restoreGuard = new RestoreGuard(shared);
  const databaseWatch = new DatabaseWatch({ ...shared, restoreGuard });
  const schedulingQueue = schedulingController(shared);
  const services = {
    restoreGuard,
    databaseWatch,
    schedulingQueue,
    schedule: schedulingQueue.schedule,
    dryRun: createDryRun(shared),
    preparations: new Preparations(),
    addressBook: new AddressBook(shared),
    restarter: new AutoRestarter(shared),
    userData: manager.add(new UserDataReader(shared)),
    monitor: manager.add(new SledMonitor({ ...shared, databaseWatch })),
  };
  const deps = { ...shared, ...services };

  const sledConfigs = new SledConfigController(deps);
  const instances = instanceController({ ...deps, sledConfigs });
  const controllers = [
    instances,
    sledConfigs,
    sledController({ ...deps, instances }),
    guardController(deps),
    fencingController(deps),
    subnetController(deps),
    affinityGroupController(deps),
    instanceQuotaController(deps),
  ];

  const sweeper = manager.add(new Sweeper({ ...deps, controllers }));
  return {
    ...services,
    instances: shared.instances,
    sweeper,
    run: (signal: AbortSignal) => manager.run(signal),
    tasks: () => [services.monitor.report(), services.restarter.report(), sweeper.report()],
  };
}
