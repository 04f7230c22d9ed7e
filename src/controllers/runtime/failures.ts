// What an object's status says when its reconcile has thrown. Most errors stay in the log: they
// can name hosts, users and objects that tenants need not know.
import { CommonReason } from '../../api/schema/conditions.js';
import { InvalidValue } from '../../api/schema/invalid-value.js';
import {
  conditionFalse,
  type ConditionState,
  conditionUnknown,
} from '../../lifecycle/conditions.js';
import {
  DatabaseEmpty,
  DatabaseUnavailable,
  FleetMismatch,
  isBadValue,
} from '../../store/db/errors.js';

const DATABASE_OUTAGE = conditionUnknown(
  CommonReason.DatabaseUnavailable,
  'The operator cannot reach its database; its log says why. Guests keep running, and changes wait until it is back.',
);

const DATABASE_EMPTY = conditionFalse(
  CommonReason.DatabaseBehind,
  "The operator's database is empty. Guests keep running, and changes wait until an administrator has " +
    'restored it, or has run `sledyard doctor --repair --rebuild`.',
);

const BAD_VALUE = conditionFalse(
  CommonReason.InvalidSpec,
  "The database cannot store one of the spec's values, such as a NUL or a number out of range. Correct the spec.",
);

const FAILED = conditionUnknown(
  CommonReason.ReconcileFailed,
  'The operator has failed to process this spec, and will try again. Its log says why.',
);

/** The new Ready condition. A passing fault leaves alone one that already answers the spec. */
export function readyAfter(error: unknown, isAnswered: boolean): ConditionState | undefined {
  if (error instanceof DatabaseEmpty) return DATABASE_EMPTY;
  if (error instanceof DatabaseUnavailable) return DATABASE_OUTAGE;
  if (isBadValue(error)) return BAD_VALUE;
  if (error instanceof InvalidValue)
    return conditionFalse(
      CommonReason.InvalidSpec,
      `This spec, or one that it depends on, has a bad value: ${error.message}.`,
    );
  return isAnswered || error instanceof FleetMismatch ? undefined : FAILED;
}
