// What the statuses of a sled and its instances say of a drain.
import type { Instance } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { CommonReason, type Condition, conditionOf } from '../../api/schema/conditions.js';
import { count } from '../../api/schema/prose.js';
import { SledReason } from '../../api/sled/reasons.js';
import type { Sled } from '../../api/sled/sled.js';
import { isFenced } from '../objects.js';
import { answerTo, failure, type Outcome } from '../wait.js';

/** Reasons for not migrating that can clear without anyone's help. */
const TRANSIENT_REASONS = new Set<string>([
  InstanceReason.Queued,
  InstanceReason.NotRunning,
  InstanceReason.Restarting,
  InstanceReason.MigrationFailed,
  InstanceReason.SledUnreachable,
]);

export function howToCancel(sled: string): string {
  return `The drain goes on. To cancel it, run kubectl sledyard drain ${sled} --cancel.`;
}

/** The Moving condition, if it says that the instance cannot migrate without someone's help. */
export function blockerOf(instance: Instance): Condition | undefined {
  const moving = conditionOf(instance, 'Moving');
  return moving?.status === 'False' && !TRANSIENT_REASONS.has(moving.reason) ? moving : undefined;
}

/**
 * Returns undefined while the drain is undecided. Statuses are written one by one, so the Sled's
 * status counts only once it agrees with those of the instances that `remain` on it.
 */
export function outcomeOf(
  patched: Sled,
  now: Sled | undefined,
  remain: readonly Instance[],
): Outcome | undefined {
  if (!now) return failure('NotFound', 'It was deleted.');
  if (now.spec.policy !== 'Draining')
    return failure('Superseded', `Someone set spec.policy to ${now.spec.policy} meanwhile.`);
  const drained = answerTo(patched, now, 'Drained');
  if (!drained) return undefined;
  if (isFenced(now)) {
    return failure(
      SledReason.Fenced,
      'It is fenced, so its VMMs were abandoned, not migrated. It stays Draining when its agent reconnects.',
    );
  }
  if (remain.length === 0)
    return drained.status === 'True'
      ? { ok: true, reason: drained.reason, message: drained.message }
      : undefined;
  if (drained.reason !== SledReason.DrainBlocked || !remain.every(blockerOf)) return undefined;
  const message = `${count(remain.length, 'instance')} cannot migrate. ${howToCancel(now.metadata.name)}`;
  return failure(drained.reason, message);
}

/** What keeps the whole drain waiting, if anything does. */
export function sledProblemOf(sled: Sled): string | undefined {
  const ready = conditionOf(sled, 'Ready');
  if (ready?.reason === CommonReason.DatabaseUnavailable) return ready.message;
  const reachable = conditionOf(sled, 'Reachable');
  if (reachable?.status !== 'False' || isFenced(sled)) return undefined;
  return `Unreachable, so nothing can migrate. ${reachable.message} If its host is off, fence it.`;
}

/** For an instance that is still on the sled. Undefined until the operator has considered it. */
export function describeProgress(instance: Instance): string | undefined {
  const { targetSled } = instance.status;
  const moving = conditionOf(instance, 'Moving');
  if (moving?.status !== 'False') return targetSled && `migrating to ${targetSled}.`;
  if (moving.reason === InstanceReason.Queued) return 'waiting for its turn.';
  return `${blockerOf(instance) ? 'cannot migrate' : 'waiting'} (${moving.reason}). ${moving.message}`;
}
