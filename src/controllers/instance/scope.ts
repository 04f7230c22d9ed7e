// What the steps of one iteration over one instance have in common.
import { type AgentClient, AgentError, type SledTarget } from '../../agent-api/client/client.js';
import type { Instance } from '../../api/instance/instance.js';
import type { Subnet } from '../../api/subnet/subnet.js';
import type { VmmReport } from '../../api/vmm.js';
import type { BridgeGrants } from '../../lifecycle/bridges.js';
import type { Blockers } from '../../lifecycle/instance/readiness.js';
import type { InstanceRecord, SledRef, VmmRecord } from '../../lifecycle/instance/record.js';
import type { RestartRules } from '../../lifecycle/instance/restart.js';
import type { Store } from '../../store/index.js';
import type { Lock } from '../../store/instances/locks.js';
import type { Logger } from '../../util/log.js';
import type { Clock } from '../../util/time.js';
import type { Changes } from '../changes.js';
import type { Metrics } from '../metrics.js';
import type { RestoreGuard } from '../recovery/restore-guard.js';
import type { SyncBarrier } from '../runtime/barrier.js';
import type { Informer } from '../runtime/informer.js';
import type { Manager } from '../runtime/manager.js';
import { DONE, REREAD, type Result, type Wait, wait } from '../runtime/result.js';
import type { DryRun } from '../scheduler/dry-run.js';
import type { Scheduler, SchedulingQueue } from '../scheduler/scheduler.js';
import type { SledConfigController } from '../sled-config/controller.js';
import type { SledMonitor } from '../sled-monitor/monitor.js';
import type { AddressBook } from './address-book.js';
import type { AutoRestarter } from './auto-restart.js';
import type { Preparations } from './preparations.js';
import type { UserDataReader } from './user-data.js';

const LOCK_RETRY_MS = 500;
export const COMMAND_RETRY_MS = 1000;

export interface InstanceDeps {
  readonly manager: Manager;
  readonly instances: Informer<Instance>;
  readonly subnets: Informer<Subnet>;
  readonly userData: UserDataReader;
  readonly store: Store;
  readonly agents: AgentClient;
  readonly changes: Changes;
  readonly addressBarrier: SyncBarrier;
  readonly addressBook: AddressBook;
  readonly restoreGuard: RestoreGuard;
  readonly schedule: Scheduler;
  readonly schedulingQueue: Pick<SchedulingQueue, 'woken' | 'announce' | 'reconciled'>;
  readonly dryRun: DryRun;
  readonly preparations: Preparations;
  readonly restarter: AutoRestarter;
  readonly monitor: Pick<SledMonitor, 'checkNow'>;
  readonly sledConfigs: Pick<SledConfigController, 'awaitedBy' | 'failureOf'>;
  readonly metrics: Pick<Metrics, 'migrations' | 'count'>;
  readonly clock: Clock;
  readonly log: Logger;
  readonly settings: {
    readonly bridgeGrants: BridgeGrants;
    readonly drainConcurrency: number;
    readonly restart: RestartRules;
  };
}

export interface Scope {
  readonly deps: InstanceDeps;
  readonly record: InstanceRecord;
  readonly signal: AbortSignal;
  /** An earlier step found that the interfaces in the spec cannot be allocated. */
  readonly lacksAddresses?: boolean;
}

export type StepResult = Result<Blockers>;

/** The keys that an instance can wait on. */
export const WakeUp = {
  /** A change of any Sled. Freed room does not wake this key: the scheduler wakes those that it fits. */
  capacity: 'capacity',
  subnet: (namespace: string, name: string) => `subnet/${namespace}/${name}`,
  sledConfig: (sled: string) => `sled-config/${sled}`,
};

/** Blocks allocation while the database is older than the fleet. The sweeper wakes the instance. */
export async function checkRestoreGuard({ deps }: Scope): Promise<StepResult> {
  const start = await deps.restoreGuard.blocker();
  return start ? wait({ on: [WakeUp.capacity], blockers: { start } }) : DONE;
}

/** Waits until the sleds that share a private subnet with the VMM will carry its frames. */
export async function awaitSledConfigs(
  { deps, record }: Scope,
  vmm: VmmRecord,
): Promise<StepResult> {
  const sled = await deps.sledConfigs.awaitedBy(vmm.host, record.interfaces);
  if (sled === undefined) return DONE;
  const agent = deps.sledConfigs.failureOf(sled);
  return wait({ on: [WakeUp.sledConfig(sled)], isUrgent: true, blockers: agent ? { agent } : {} });
}

/** Calls an agent. If there is no reply, the step must wait: silence proves nothing. */
export async function askAgent<Reply>(
  { deps }: Scope,
  sled: SledRef,
  call: (target: SledTarget) => Promise<Reply>,
): Promise<{ kind: 'replied'; reply: Reply } | Wait<Blockers>> {
  // The instance is queued when the sled is back. Until then a call would only tie up a worker.
  if (sled.problem !== undefined) return wait();
  try {
    return { kind: 'replied', reply: await call(sled) };
  } catch (error) {
    if (!(error instanceof AgentError)) throw error;
    deps.monitor.checkNow(sled.name);
    const agent = `The last call to its agent failed: ${error.message}`;
    return wait({ error, blockers: { agent } });
  }
}

/** Gives a VMM's agent a command, and stores the report that it answers with. */
export async function command(
  scope: Scope,
  vmm: VmmRecord,
  call: (target: SledTarget) => Promise<VmmReport>,
): Promise<StepResult> {
  const answer = await askAgent(scope, vmm.host, call);
  if (answer.kind === 'wait') return answer;
  const { reply: report } = answer;
  await scope.deps.store.vmms.recordObservation({ sled: vmm.host.name, report });
  const hadEffect = report.generation !== vmm.generation || report.state !== vmm.state;
  return hadEffect ? REREAD : wait({ afterMs: COMMAND_RETRY_MS });
}

/** Asks an agent to remove a VMM or a disk. It is done once the agent says that it is gone. */
export async function remove(
  scope: Scope,
  sled: SledRef,
  call: (target: SledTarget) => Promise<{ gone: boolean }>,
): Promise<StepResult> {
  const answer = await askAgent(scope, sled, call);
  if (answer.kind === 'wait') return answer;
  return answer.reply.gone ? DONE : wait({ afterMs: COMMAND_RETRY_MS });
}

/** Runs an update of several calls under the instance's lock. Its last write gives the lock up. */
export async function underLock(
  { deps, record }: Scope,
  update: (lock: Lock) => Promise<StepResult>,
): Promise<StepResult> {
  const { instances } = deps.store;
  const lock = await instances.lock(record.id);
  if (!lock) return wait({ afterMs: LOCK_RETRY_MS });
  let reachedLastWrite = false;
  try {
    const result = await update(lock);
    reachedLastWrite = result.kind !== 'wait';
    return result;
  } finally {
    if (!reachedLastWrite) await instances.unlock(lock);
  }
}
