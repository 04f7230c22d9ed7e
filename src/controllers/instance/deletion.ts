import type { Instance } from '../../api/instance/instance.js';
import { vmmsOf } from '../../lifecycle/instance/record.js';
import { agentTargetOf } from '../../lifecycle/sled/sled.js';
import { hasFinalizer } from '../runtime/informer.js';
import { DONE, FINALIZED, REREAD, wait } from '../runtime/result.js';
import { canBeDestroyed, destroyDisks } from './disks.js';
import { type InstanceDeps, type Scope, type StepResult, underLock } from './scope.js';
import { releaseHold } from './start.js';
import { endAllVmms } from './vmm.js';

const UNRECORDED_VMM_RETRY_MS = 2000;

/**
 * Stops the VMM and releases all that the instance holds. If the object is gone or has lost its
 * finalizer, someone forced the deletion, and may not have meant to lose data: the disks are retained.
 */
export async function tearDown(scope: Scope, instance: Instance | undefined): Promise<StepResult> {
  const { record, deps } = scope;
  const deletedAt = instance ? BigInt(instance.metadata.resourceVersion) : await confirmGone(scope);
  if (deletedAt === undefined) return DONE;

  if (record.intent !== 'delete') {
    await deps.store.instances.recordDeletion(record.id);
    return REREAD;
  }
  deps.preparations.forget(record);
  if (record.hold) return releaseHold(scope);
  if (vmmsOf(record).length > 0) return endAllVmms(scope);

  const isForced = !instance || !hasFinalizer(instance);
  if (!isForced && !record.disks.every(canBeDestroyed)) return wait();
  return underLock(scope, async (lock) => {
    const destroyed = isForced
      ? DONE
      : await destroyDisks(scope, record.disks, 'the instance was deleted');
    if (destroyed.kind !== 'done') return destroyed;
    const held = { record, lock, disks: isForced ? 'keep' : 'destroyed' } as const;
    if ((await deps.store.instances.remove({ id: record.id, deletedAt, held })) === 'stale')
      return REREAD;
    if (isForced) {
      const { namespace, name } = record;
      deps.log.warn(
        { namespace, name, keptDisks: record.disks.length },
        'cleaned up after a forced deletion',
      );
    }
    return FINALIZED;
  });
}

/** A cache that lacks an object proves nothing: the object may be too new for it. */
async function confirmGone({ deps, record, signal }: Scope): Promise<bigint | undefined> {
  const { object, resourceVersion } = await deps.instances.resource.readLive(record, signal);
  return object?.metadata.uid === record.id ? undefined : BigInt(resourceVersion);
}

/** For a deleted instance without a record: makes sure that it never gets one. */
export async function finishDeletion(
  deps: InstanceDeps,
  instance: Instance,
  signal: AbortSignal,
): Promise<StepResult> {
  if (!hasFinalizer(instance)) return DONE;
  const { uid, resourceVersion } = instance.metadata;
  const removal = { id: uid, deletedAt: BigInt(resourceVersion) };
  if ((await deps.store.instances.remove(removal)) === 'stale') return REREAD;
  return (await isLastVmmGone(deps, instance, signal))
    ? FINALIZED
    : wait({ afterMs: UNRECORDED_VMM_RETRY_MS });
}

/** A record is absent once all is released, but also when a restore has lost it and the guest runs on. */
async function isLastVmmGone(
  { store, agents }: InstanceDeps,
  { status }: Instance,
  signal: AbortSignal,
): Promise<boolean> {
  const sled = status.sled === undefined ? undefined : await store.sleds.read(status.sled);
  const { vmm } = status;
  if (!sled || vmm === undefined || sled.settings.policy === 'Expunged' || sled.fenced) return true;
  // The VMM is on record for another instance, and a status is no authority to stop that.
  if (sled.vmms.some(({ id }) => id === vmm)) return true;
  if (sled.problem) return false;
  return (await agents.releaseVmm(agentTargetOf(sled), vmm, signal)).gone;
}
