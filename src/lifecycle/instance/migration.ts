// A live migration, as the operator sees it.
//
//   reserve a target --send--> sending --+--> handed-over --take-over--> the source is retired
//                                        +--> failed ------give-up-----> the target is retired
//
// The source's agent alone decides the outcome, and the target executes only after the handover.
// So the agents can finish a migration without the operator. The operator never guesses: even to
// cancel, it asks the source and follows the answer. Until then the instance does nothing else.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { listSome, sentence, timestamp } from '../../api/schema/prose.js';
import { conditionFalse, type ConditionState, conditionTrue } from '../conditions.js';
import { isResuming } from './next-step.js';
import {
  type FailedMigrations,
  type InstanceRecord,
  isAbandoned,
  type VmmRecord,
} from './record.js';
import { retryTime } from './retry.js';

const RETRY = { firstMs: 2000, maxMs: 300_000 };

const FORGET_AFTER_MS = 3_600_000;
const MAX_AVOIDED = 64;
const FAILURES_BEFORE_RESTART = 3;

export type MigrationStep = 'send' | 'wait' | 'cancel' | 'abandon' | 'take-over' | 'give-up';

export function nextMigrationStep(
  source: VmmRecord,
  target: VmmRecord,
  isWanted: boolean,
): MigrationStep {
  const outcome = source.outgoing?.to === target.id ? source.outgoing.state : undefined;
  if (outcome === 'handed-over' || hasExecuted(target)) return 'take-over';
  if (outcome === 'failed') return 'give-up';
  const isWaiting = target.state === 'reserved' || target.state === 'starting';
  if (source.state === 'ended') {
    // An abandoned source may have handed over without the operator hearing of it. Then only the
    // target's agent knows, so it is asked.
    return isAbandoned(source) && target.state === 'starting' ? 'abandon' : 'give-up';
  }
  if (!isWanted || !isWaiting || target.host.problem !== undefined) return 'cancel';
  return outcome === 'sending' ? 'wait' : 'send';
}

function hasExecuted({ state, exit }: VmmRecord): boolean {
  return state === 'running' || exit?.reason === 'GuestShutdown';
}

/** The agent would refuse to launch `vmm`, since a retired VMM on that sled still has the disks. */
export function waitsForRetiredVmm({ spent }: InstanceRecord, vmm: VmmRecord): boolean {
  return spent.some(({ host }) => host.name === vmm.host.name);
}

/**
 * A drain wants a migration, and so does a request in the spec for this very VMM.
 *
 * A restart that is asked for cancels the migration under way. If the restart then has to wait, the
 * next migration begins after the request, and goes on.
 */
export function isMigrationWanted(record: InstanceRecord, spec?: InstanceSpec): boolean {
  const { vmm, incoming, intent, startRequested, generation } = record;
  const yields = startRequested && incoming && incoming.placedFor?.generation !== generation;
  if (!vmm || intent !== 'run' || yields) return false;
  if (vmm.host.policy === 'Draining') return true;
  const { vmm: requested, to } = spec?.migration ?? {};
  return requested === vmm.id && (!incoming || to === undefined || to === incoming.host.name);
}

/** The reasons for not migrating yet that need nobody's help, or that a restart would not get past. */
const PASSING_REASONS: readonly string[] = [
  InstanceReason.Queued,
  InstanceReason.NotRunning,
  InstanceReason.SledUnreachable,
  InstanceReason.DatabaseBehind,
];

/** Whether a guest that cannot migrate for this reason is restarted instead. */
export function restartsForDrain(
  { onDrain }: InstanceSpec,
  { vmm, failedMoves }: Pick<InstanceRecord, 'vmm' | 'failedMoves'>,
  reason: string,
): boolean {
  if (onDrain !== 'Restart' || vmm?.host.policy !== 'Draining') return false;
  if (vmm.state === 'ended') return false;
  return reason === InstanceReason.MigrationFailed
    ? (failedMoves?.count ?? 0) >= FAILURES_BEFORE_RESTART
    : !PASSING_REASONS.includes(reason);
}

/** The target in `spec.migration`, or empty if it names none. Undefined during a drain. */
export function requestedTo(source: VmmRecord, spec?: InstanceSpec): string | undefined {
  return source.host.policy === 'Draining' ? undefined : (spec?.migration?.to ?? '');
}

/** A request's failures neither delay a drain or another request, nor count towards a restart. */
export function failuresThatCount(
  { failedMoves }: InstanceRecord,
  source: VmmRecord,
  spec?: InstanceSpec,
): FailedMigrations | undefined {
  return failedMoves?.requestedTo === requestedTo(source, spec) ? failedMoves : undefined;
}

/** Counts one more failure. Failures from a drain that ended long ago are forgotten. */
export function oneMoreFailure(
  earlier: FailedMigrations | undefined,
  source: VmmRecord,
  target: VmmRecord,
  now: Date,
): FailedMigrations {
  const isRecent =
    earlier !== undefined && now.getTime() - earlier.time.getTime() < FORGET_AFTER_MS;
  const others = isRecent ? earlier.sleds.filter((name) => name !== target.host.name) : [];
  // The most informative cause comes first.
  const causes = [
    source.exit?.message,
    target.exit?.message,
    target.host.problem,
    source.outgoing?.message,
  ];
  return {
    count: isRecent ? earlier.count + 1 : 1,
    time: now,
    sleds: [...others, target.host.name].slice(-MAX_AVOIDED),
    cause: causes.find(Boolean) ?? 'no cause is known',
  };
}

export function nextAttempt(failed: FailedMigrations): Date {
  return retryTime(failed, RETRY);
}

/** Why the guest cannot migrate to any sled at all, if so. */
export function whyNotMigratable({
  state,
  config,
  host,
  platform,
}: VmmRecord): ConditionState | undefined {
  const local = config.disks.filter(({ shared }) => !shared).map(({ name }) => name);
  if (local.length > 0) {
    const remedy =
      host.policy === 'Draining'
        ? ' Stop the instance while the sled is out of service, or set spec.onDrain to Restart.'
        : '';
    return conditionFalse(
      InstanceReason.LocalDisks,
      `The instance has Local disks (${listSome(local)}), which cannot leave sled ${host.name}.${remedy}`,
    );
  }
  if (host.problem !== undefined)
    return conditionFalse(
      InstanceReason.SledUnreachable,
      `Sled ${host.name} must answer before the guest can migrate.`,
    );
  if (state !== 'running')
    return conditionFalse(InstanceReason.NotRunning, 'The instance migrates once it is running.');
  return platform
    ? undefined
    : conditionFalse(
        InstanceReason.NotMovable,
        `The agent of sled ${host.name} cannot migrate this guest: the agent is too old, or gave it the CPU model host or max. Restart the instance to place it elsewhere.`,
      );
}

export function describeFailedMigrations(failed: FailedMigrations): ConditionState {
  return conditionFalse(
    InstanceReason.MigrationFailed,
    `${sentence(`The migration to sled ${failed.sleds.at(-1) ?? ''} failed: ${failed.cause}`)} The guest keeps running, and attempt ${failed.count + 1} is at ${timestamp(nextAttempt(failed))}.`,
  );
}

/** Describes the migration that is under way, if any. `blocker` says why it cannot go on. */
export function describeMigration(
  { vmm, incoming }: InstanceRecord,
  blocker = '',
): ConditionState | undefined {
  if (!vmm) return undefined;
  if (isResuming(vmm))
    return conditionTrue(InstanceReason.Migrating, `Resuming on sled ${vmm.host.name}.`);
  if (!incoming) return undefined;
  const progress = vmm.outgoing?.to === incoming.id ? vmm.outgoing.message : blocker;
  const summary = `Migrating from sled ${vmm.host.name} to sled ${incoming.host.name}`;
  return conditionTrue(
    InstanceReason.Migrating,
    sentence(progress ? `${summary}: ${progress}` : summary),
  );
}
