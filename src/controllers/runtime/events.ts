// Events follow from changes of status, so a reconcile that changes nothing sends none.
import { type Condition, conditionOf } from '../../api/schema/conditions.js';
import type { EventDraft } from '../../kube/runtime/events.js';

interface Conditions {
  readonly conditions: readonly Condition[];
}

/** The condition of this type, if its reason has changed. */
export function changedCondition(
  type: string,
  status: Conditions,
  previous: Conditions,
): Condition | undefined {
  const now = conditionOf({ status }, type);
  return now?.reason === conditionOf({ status: previous }, type)?.reason ? undefined : now;
}

/** `routine` lists the reasons for which a condition is not True although nothing is wrong. */
export function eventOf(
  { status, reason, message }: Condition,
  routine: readonly string[],
): EventDraft {
  return {
    type: status === 'True' || routine.includes(reason) ? 'Normal' : 'Warning',
    reason,
    message,
  };
}

/** An Event each time that one of these conditions changes its reason. */
export function eventsOnConditions(
  types: readonly string[],
  routine: readonly string[] = [],
): (object: { status: Conditions }, previous: Conditions) => EventDraft[] {
  return ({ status }, previous) =>
    types
      .flatMap((type) => changedCondition(type, status, previous) ?? [])
      .map((condition) => eventOf(condition, routine));
}
