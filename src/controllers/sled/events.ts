// The API server keeps the Events of a cluster-scoped object in the namespace `default`, where
// tenants may read them. A Sled's conditions name instances of every namespace, and its agent's
// address. So an Event gives only the reason, and the log keeps the message.
import { SledReason } from '../../api/sled/reasons.js';
import type { Sled } from '../../api/sled/sled.js';
import type { EventDraft } from '../../kube/runtime/events.js';
import type { Logger } from '../../util/log.js';
import { changedCondition, eventOf } from '../runtime/events.js';

const TYPES = ['Ready', 'Drained', 'Fenced', 'FencingReady', 'Guarded'];
const ROUTINE = [
  SledReason.Unchecked,
  SledReason.NoProvision,
  SledReason.Draining,
  SledReason.Maintenance,
];

export function sledEvents(log: Logger): (sled: Sled, previous: Sled['status']) => EventDraft[] {
  return ({ metadata: { name }, status }, previous) =>
    TYPES.flatMap((type) => changedCondition(type, status, previous) ?? []).flatMap((condition) => {
      const { type, status: value, reason, message } = condition;
      log.info({ sled: name, type, status: value, reason, message }, "a sled's condition changed");
      // The request itself leaves an Event, with its evidence.
      if (reason === SledReason.PoweringOff) return [];
      return {
        ...eventOf(condition, ROUTINE),
        message: `${type} is ${value}. The Sled's status and the operator's log have the details.`,
      };
    });
}
