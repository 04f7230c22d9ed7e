import type { Instance } from '../../api/instance/instance.js';
import { isDeleting } from '../runtime/informer.js';
import { DONE, REREAD } from '../runtime/result.js';
import type { InstanceDeps, Scope, StepResult } from './scope.js';

/** Copies what the spec asks for into the record, and creates the record if there is none. */
export async function recordIntent(
  { store, instances }: InstanceDeps,
  instance: Instance,
  signal: AbortSignal,
): Promise<StepResult> {
  const arrival = instances.cache.firstVersion(instance.metadata.uid);
  const outcome = await store.instances.recordIntent({
    instance,
    arrival,
    aliveAt: BigInt(instance.metadata.resourceVersion),
  });
  if (outcome.kind !== 'unproven') return REREAD;

  // Some instance was deleted after this object was cached. Make sure that it was not this one.
  const { object, resourceVersion } = await instances.resource.readLive(instance.metadata, signal);
  if (object?.metadata.uid !== instance.metadata.uid || isDeleting(object)) return DONE;
  const now = BigInt(resourceVersion);
  await store.instances.recordIntent({
    instance,
    arrival,
    aliveAt: now > outcome.watermark ? now : outcome.watermark,
  });
  return REREAD;
}

/**
 * For a record that is ahead of the cached object. Usually another operator has seen a later
 * edit, which is on its way to this cache too. If the live object is behind as well, the cluster
 * was restored from a backup.
 */
export async function rewindIfRestored({ deps, record, signal }: Scope): Promise<StepResult> {
  if (record.intent === 'delete') return DONE;
  const { object } = await deps.instances.resource.readLive(record, signal);
  if (object?.metadata.uid !== record.id || object.metadata.generation >= record.generation)
    return DONE;
  deps.log.warn(
    { namespace: record.namespace, name: record.name },
    'an object has gone back to an earlier generation',
  );
  await deps.store.instances.rewindIntent(record, object);
  return REREAD;
}
