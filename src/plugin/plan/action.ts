// What applying an instance would make the operator do, regardless of capacity.
import type { Instance, InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { conditionOf } from '../../api/schema/conditions.js';
import type { Snapshot } from '../../placement/model.js';
import { awaitsRestart, isRunning } from '../objects.js';

export type PlannedAction =
  /** `restart` keeps the current reservation unless it can have a new one. */
  | { readonly kind: 'start' | 'restart' | 'stop' | 'stay' }
  | { readonly kind: 'stay-down'; readonly reason: string; readonly message: string };

export function actionFor(
  next: Instance,
  live: Instance | undefined,
  snapshot: Snapshot,
): PlannedAction {
  if (live?.metadata.deletionTimestamp !== undefined) {
    const message = 'It is being deleted. Apply it again once it has gone.';
    return { kind: 'stay-down', reason: InstanceReason.Deleting, message };
  }
  if (next.spec.runState === 'Stopped') return { kind: 'stop' };
  if (!live) return { kind: 'start' };

  const sled = snapshot.sleds.find(({ name }) => name === live.status.sled);
  const startAgain: PlannedAction = { kind: sled ? 'restart' : 'start' };
  if (asksForStart(next.spec, live.spec) || awaitsRestart(live)) return startAgain;
  if (live.status.state === 'Failed' || sled?.policy === 'Expunged')
    return restartsAutomatically(next, live)
      ? startAgain
      : stayDown(live, InstanceReason.AutoRestartDisabled, 'It is not restarted after a failure.');
  return actionWithoutRequest(live) ?? startAgain;
}

function asksForStart(next: InstanceSpec, live: InstanceSpec): boolean {
  return (
    live.runState === 'Stopped' ||
    live.restartGeneration !== next.restartGeneration ||
    (next.restartedAt !== undefined && next.restartedAt !== live.restartedAt)
  );
}

function actionWithoutRequest(live: Instance): PlannedAction | undefined {
  if (conditionOf(live, 'Ready')?.reason === InstanceReason.GuestShutdown)
    return stayDown(live, InstanceReason.GuestShutdown, 'The guest shut itself down.');
  return isRunning(live) || live.status.state === 'Starting' ? { kind: 'stay' } : undefined;
}

function restartsAutomatically(next: Instance, live: Instance): boolean {
  // Only under BestEffort does the status show that the operator's flag disables auto-restart.
  const isSwitchedOff =
    live.spec.autoRestart.policy === 'BestEffort' && live.status.autoRestart?.enabled === false;
  return next.spec.autoRestart.policy === 'BestEffort' && !isSwitchedOff;
}

function stayDown({ metadata }: Instance, reason: string, why: string): PlannedAction {
  const remedy = `Change spec.restartGeneration, or run kubectl sledyard start ${metadata.name}.`;
  return { kind: 'stay-down', reason, message: `${why} ${remedy}` };
}
