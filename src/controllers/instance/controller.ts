// Brings one instance in line with its spec. Each iteration reads the latest record and takes the
// first step that is due. Every write is conditional on the record that was read, so an iteration
// can be repeated, cut short, or run by two operators at once.
import type { Instance } from '../../api/instance/instance.js';
import { KINDS } from '../../api/kinds.js';
import { conditionTrue } from '../../lifecycle/conditions.js';
import { withoutAgentAddresses } from '../../lifecycle/instance/redact.js';
import { isOutdated } from '../../lifecycle/instance/restore.js';
import { instanceStatus } from '../../lifecycle/instance/status.js';
import { DATABASE_BEHIND } from '../recovery/restore-guard.js';
import { defineController, type KindController, type Reconciled } from '../runtime/controller.js';
import { combine, DONE, wait } from '../runtime/result.js';
import { allocateAddresses } from './addresses.js';
import { finishDeletion, tearDown } from './deletion.js';
import { discardDisks } from './disks.js';
import { instanceEvents } from './events.js';
import { recordIntent, rewindIfRestored } from './intent.js';
import { beginMigration } from './migration.js';
import { foreseeRestart, releaseOutdatedHold } from './restart.js';
import { type InstanceDeps, type Scope, type StepResult, WakeUp } from './scope.js';
import { driveVmm, releaseRetiredVmms } from './vmm.js';
import { RecordHistory, watchForInstances } from './watches.js';

/** In order. A step that waits does not hold up the later ones. */
const STEPS = [
  releaseRetiredVmms,
  releaseOutdatedHold,
  discardDisks,
  allocateAddresses,
  driveVmm,
  beginMigration,
  foreseeRestart,
];

export function instanceController(deps: InstanceDeps): KindController<Instance> {
  const { manager, store, instances } = deps;
  const history = new RecordHistory(deps.changes);
  // The object is always taken before the record, so the record is at least as new as its status.
  const read = async (uid: string, signal: AbortSignal): Promise<Scope | undefined> => {
    const record = history.add(uid, await store.instances.read(uid));
    return record && { deps, record, signal };
  };
  manager.add(deps.metrics.count('instances', instances.cache));

  return defineController(manager, {
    kind: KINDS.instance,
    informer: instances,
    key: 'uid',
    // Reconciles mostly wait for a batch, and the more of them wait, the fuller the batch is.
    namespaceConcurrency: 1024,
    // The rest are for others, while all of one namespace's wait for something of its own.
    concurrency: 1024 + 256,
    // Few workers, so that low-priority work never makes a new instance's batch large.
    backgroundConcurrency: 64,
    isUrgent: true,
    statusWriters: 56,
    // Another operator may have reported on a newer record while this draft waited.
    acceptStatus: (draft, current) => (draft.recordVersion ?? 0) >= (current.recordVersion ?? 0),
    // A flood of instances that cannot start must not crowd the API server for those that can.
    statusCanWait: (draft, { state = 'Pending' }) =>
      draft.state === 'Pending' && state === 'Pending',
    events: instanceEvents,
    watch: (controller) => watchForInstances(deps, controller),

    async reconcile(instance, { key, signal }) {
      const scope = await read(key, signal);
      if (isOutdated(scope?.record, instance)) return awaitRepair(deps, instance);
      const { generation } = instance.metadata;
      if (scope && (scope.record.generation > generation || scope.record.intent === 'delete'))
        return rewindIfRestored(scope);
      if (scope?.record.generation !== generation) return recordIntent(deps, instance, signal);
      return withStatus(scope, instance, await runSteps(scope, instance));
    },

    async finalize(instance, { key, signal }) {
      const scope = await read(key, signal);
      if (instance && isOutdated(scope?.record, instance)) return awaitRepair(deps, instance);
      if (!scope) return instance ? finishDeletion(deps, instance, signal) : DONE;
      const result = await tearDown(scope, instance);
      if (result.kind === 'finalized') history.add(key, undefined);
      return instance ? withStatus(scope, instance, result) : result;
    },

    afterReconcile(uid, error) {
      deps.schedulingQueue.reconciled(uid, error !== undefined);
      return history.publish(uid, error);
    },
  });
}

async function runSteps(scope: Scope, { spec }: Instance): Promise<StepResult> {
  let result: StepResult = DONE;
  for (const step of STEPS) {
    const lacksAddresses: boolean =
      result.kind === 'wait' && result.blockers?.addresses !== undefined;
    result = combine(result, await step({ ...scope, lacksAddresses }, spec));
    if (result.kind === 'reread') break;
  }
  return result;
}

/** The status is built from the last iteration's record, and from what blocked its steps. */
async function withStatus(
  { deps, record }: Scope,
  { spec, metadata }: Instance,
  result: StepResult,
): Promise<Reconciled<Instance>> {
  if (result.kind === 'reread' || result.kind === 'finalized') return result;
  const sled = record.vmm?.host;
  if (sled?.policy === 'Draining') await deps.changes.drainProgress.publish(sled.name);
  const blockers = (result.kind === 'wait' ? result.blockers : undefined) ?? {};
  const situation = { spec, record, blockers, rules: deps.settings.restart, now: deps.clock() };
  return {
    ...result,
    status: withoutAgentAddresses(instanceStatus(situation, metadata.generation)),
  };
}

/** The database has forgotten part of this instance's life. Acting on the rest could run it twice. */
function awaitRepair({ restoreGuard }: InstanceDeps, instance: Instance): Reconciled<Instance> {
  const { reason, message } = DATABASE_BEHIND;
  restoreGuard.suspect(instance.metadata.uid);
  return {
    ...wait({ on: [WakeUp.capacity] }),
    conditions: { Ready: DATABASE_BEHIND, Stalled: conditionTrue(reason, message) },
  };
}
