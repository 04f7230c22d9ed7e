import { InstanceReason } from '../../api/instance/reasons.js';
import { count } from '../../api/schema/prose.js';
import { SledReason } from '../../api/sled/reasons.js';
import { conditionFalse, type ConditionState, conditionTrue } from '../conditions.js';

const MAX_EXPLAINED = 5;

/** An instance that runs on a draining sled. */
export interface SledInstance {
  readonly name: string;
  /** Its `Moving` condition, once it has one. */
  readonly moving?: ConditionState;
}

/** The reasons for not migrating yet that clear by themselves. */
const TRANSIENT_REASONS = new Set<string>([
  InstanceReason.Queued,
  InstanceReason.NotRunning,
  InstanceReason.Restarting,
]);

function isBlocked(moving: ConditionState | undefined): boolean {
  return moving?.status === 'False' && !TRANSIENT_REASONS.has(moving.reason);
}

/** `vmms` includes migration targets and retired VMMs, which hold a reservation but run no guest. */
export function drainCondition(instances: readonly SledInstance[], vmms: number): ConditionState {
  if (vmms === 0) return conditionTrue(SledReason.Drained, 'No instance runs here.');
  if (instances.length === 0)
    return conditionFalse(
      SledReason.Draining,
      `No instance runs here, but migrations still have ${count(vmms, 'VMM')} on this sled. The drain ends once the agent confirms that none is left.`,
    );
  const blocked = instances.filter(({ moving }) => isBlocked(moving));
  const moving = instances.filter((instance) => instance.moving?.status === 'True').length;
  const waiting = instances.length - blocked.length - moving;

  const tally = Object.entries({ migrating: moving, waiting, 'unable to migrate': blocked.length })
    .filter(([, size]) => size > 0)
    .map(([what, size]) => `${size} ${what}`);
  const causes = blocked
    .toSorted((a, b) => (a.name < b.name ? -1 : 1))
    .slice(0, MAX_EXPLAINED)
    .map(({ name, moving }) => ` ${name}: ${moving?.message ?? ''}`);
  const more =
    blocked.length > MAX_EXPLAINED ? " Each instance's Moving condition gives its cause." : '';
  return conditionFalse(
    blocked.length === instances.length ? SledReason.DrainBlocked : SledReason.Draining,
    `${count(instances.length, 'instance runs', 'instances run')} here: ${tally.join(', ')}.${causes.join('')}${more}`,
  );
}
