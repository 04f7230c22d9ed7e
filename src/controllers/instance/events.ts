import type { Instance, InstanceStatus } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { sentence } from '../../api/schema/prose.js';
import type { EventDraft } from '../../kube/runtime/events.js';
import { changedCondition, eventOf } from '../runtime/events.js';

/** Reasons for which a condition is not True although nothing is wrong. */
const ROUTINE = [
  InstanceReason.Pending,
  InstanceReason.Starting,
  InstanceReason.Stopping,
  InstanceReason.Deleting,
  InstanceReason.RestartRequired,
  InstanceReason.Restarting,
  InstanceReason.GuestShutdown,
  InstanceReason.Queued,
  InstanceReason.NotRunning,
];

export function instanceEvents({ status }: Instance, previous: InstanceStatus): EventDraft[] {
  const events = restartEvents(status, previous);
  const isNewVmm = status.vmm !== undefined && status.vmm !== previous.vmm;
  const reason =
    status.lastExit?.reason === 'Migrated' ? InstanceReason.Migrated : InstanceReason.Placed;
  if (isNewVmm) events.push({ type: 'Normal', reason, message: describePlace(status) });
  const moving = changedCondition('Moving', status, previous);
  if (moving) events.push(eventOf(moving, ROUTINE));
  events.push(...warnings(status, previous));

  const ready = changedCondition('Ready', status, previous);
  // The `Placed` Event has said the same, and every Event is a write to the API server.
  const isImplied =
    isNewVmm &&
    (ready?.reason === InstanceReason.Starting || ready?.reason === InstanceReason.Running);
  if (ready && !isImplied) events.push(eventOf(ready, ROUTINE));
  return events;
}

/** For what needs a person's attention although the instance is Ready. */
function warnings(status: InstanceStatus, previous: InstanceStatus): EventDraft[] {
  const ignored = conditionOf({ status }, 'SpecIgnored');
  const isNews = ignored?.message !== conditionOf({ status: previous }, 'SpecIgnored')?.message;
  const placed = changedCondition('Placed', status, previous);
  return [isNews && ignored, placed?.reason === InstanceReason.SledRelabelled && placed].flatMap(
    (condition) =>
      condition ? { type: 'Warning', reason: condition.reason, message: condition.message } : [],
  );
}

/** A quick restart can pass between two status writes, with no `Failed` ever shown. */
function restartEvents(status: InstanceStatus, previous: InstanceStatus): EventDraft[] {
  const restarts = status.autoRestart?.count ?? 0;
  if (!previous.autoRestart || restarts <= previous.autoRestart.count) return [];
  const cause = sentence(status.lastExit?.message || 'no cause is known');
  return [
    {
      type: 'Warning',
      reason: InstanceReason.AutoRestarted,
      message: `Restart ${restarts}, after its VMM failed: ${cause}`,
    },
  ];
}

function describePlace({
  sled = '',
  state = 'Starting',
  networkInterfaces = [],
}: InstanceStatus): string {
  const addresses = networkInterfaces.flatMap(({ ipv4, ipv6 }) => [ipv4 ?? [], ipv6 ?? []].flat());
  return `${state} on sled ${sled}${addresses.length > 0 ? ` at ${addresses.join(', ')}` : ''}.`;
}
