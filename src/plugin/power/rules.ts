// The spec edit for start, stop and restart, and how to tell each one's outcome from the status.
import type { Instance, InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { CommonReason, conditionOf } from '../../api/schema/conditions.js';
import { DELETING } from '../edit.js';
import { awaitsRestart, isRunning } from '../objects.js';
import { answerTo, failure, type Outcome } from '../wait.js';

export type Action = 'start' | 'stop' | 'restart';

const RETRIED = new Set<string>([CommonReason.DatabaseUnavailable, CommonReason.ReconcileFailed]);

export function refusalOf(action: Action, { metadata, spec }: Instance): Outcome | undefined {
  if (metadata.deletionTimestamp !== undefined) return DELETING;
  return action === 'restart' && spec.runState === 'Stopped'
    ? failure(
        'Stopped',
        `It is stopped, so there is nothing to restart. Run kubectl sledyard start ${metadata.name}.`,
      )
    : undefined;
}

/**
 * `kubectl replace` removes the field that asked, and only the removal of `restartedAt` asks for
 * nothing more. An operator that is too old for that field also writes no `status.cpus`.
 */
function restartRequestFor({ spec, status }: Instance, crdIsOld: boolean): Partial<InstanceSpec> {
  const operatorIsOld = status.state !== undefined && status.cpus === undefined;
  return crdIsOld || operatorIsOld
    ? { restartGeneration: spec.restartGeneration + 1 }
    : { restartedAt: new Date().toISOString() };
}

export function editFor(
  action: Action,
  instance: Instance,
  crdIsOld: boolean,
): Partial<InstanceSpec> {
  const { status } = instance;
  const again = restartRequestFor(instance, crdIsOld);
  switch (action) {
    case 'stop':
      return { runState: 'Stopped' };
    case 'restart':
      return again;
    case 'start': {
      // Such an instance's runState is still Running, so only a request to restart starts it.
      const hasEndedByItself =
        status.state === 'Failed' ||
        (status.state === 'Stopped' && status.lastExit?.reason === 'GuestShutdown');
      return { runState: 'Running', ...(hasEndedByItself && again) };
    }
  }
}

/** Returns undefined while the request is undecided. */
export function outcomeOf(action: Action, patched: Instance, now: Instance): Outcome | undefined {
  if (now.metadata.generation < patched.metadata.generation) return undefined;
  if (now.metadata.deletionTimestamp !== undefined) return DELETING;
  if (now.spec.runState !== patched.spec.runState)
    return failure('Superseded', `Someone set spec.runState to ${now.spec.runState} meanwhile.`);
  const ready = answerTo(patched, now, 'Ready');
  if (!ready) return undefined;

  const { reason, message } = ready;
  if (conditionOf(now, 'Stalled')?.reason === InstanceReason.DatabaseBehind)
    return failure(reason, message);
  // With these reasons, the rest of the status is left over from before.
  if (reason === CommonReason.InvalidSpec) return failure(reason, message);
  if (RETRIED.has(reason)) return undefined;
  if (hasReachedGoal(action, patched, now)) return { ok: true, reason, message };
  const isStalled = conditionOf(now, 'Stalled')?.status === 'True';
  return isStalled || now.status.state === 'Failed' ? failure(reason, message) : undefined;
}

function hasReachedGoal(action: Action, patched: Instance, now: Instance): boolean {
  const { state, vmm } = now.status;
  if (action === 'stop') return state === 'Stopped';
  if (!isRunning(now) || conditionOf(now, 'Reachable')?.status === 'False') return false;
  // While a restart waits, the old guest may migrate. So a new VMM alone proves no restart.
  return action === 'start' || (vmm !== patched.status.vmm && !awaitsRestart(now));
}
