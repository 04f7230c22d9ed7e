import type { InstanceSpec } from '../../api/instance/instance.js';
import { startDigest } from './edits.js';
import type { InstanceRecord } from './record.js';
import { retryTime } from './retry.js';

const START_BACKOFF = { firstMs: 1000, maxMs: 300_000 };
/** Within one cooldown. After the next, the instance waits. */
const TOLERATED_HOST_LOSSES = 2;

/** The administrator's settings. */
export interface RestartRules {
  readonly enabled: boolean;
  readonly cooldownMs: number;
}

/** A `retry`, and the backoff before one, is of a start that failed. It uses up no restart. */
export type RestartDecision =
  | { readonly kind: 'due' | 'retry' }
  | { readonly kind: 'backing-off'; readonly until: Date }
  | { readonly kind: 'cooling-down'; readonly until: Date }
  | { readonly kind: 'disabled'; readonly by: 'policy' | 'operator' };

/** The last VMM ended though neither the user nor the guest asked, and no start has been requested. */
export function hasFailed(record: InstanceRecord): boolean {
  const hasEnded = record.vmm === undefined || record.vmm.state === 'ended';
  const wasMeantToRun = record.intent === 'run' && !record.startRequested;
  return hasEnded && wasMeantToRun && record.lastExit?.reason !== 'GuestShutdown';
}

/** The guest was lost while a restart was pending, and the instance still has all of its addresses. */
export function canReturnAsItWas(record: InstanceRecord): boolean {
  const { lostGuest, startRequested, formerInterfaces, lastExit } = record;
  if (!lostGuest || (lastExit?.reason === 'StartFailed' && !lastExit.transient)) return false;
  return record.intent === 'run' && startRequested && !formerInterfaces;
}

/**
 * The cooldown guards against a guest that keeps failing. So the loss of its host neither waits for
 * the cooldown nor starts it, unless the guest has lost so many that it may be the cause.
 */
export function cooldownEnd(record: InstanceRecord, rules: RestartRules): Date | undefined {
  const since = hasLostHost(record)
    ? record.hostRestarts?.afterLosses.at(-TOLERATED_HOST_LOSSES)
    : record.lastRestart;
  return since && new Date(since.getTime() + rules.cooldownMs);
}

export function hasLostHost({ vmm, lastExit }: InstanceRecord): boolean {
  return lastExit?.hostLost === true && (vmm === undefined || vmm.state === 'ended');
}

/** What an automatic restart at `time` changes in the record. */
export function afterRestart(
  { lastExit, hostRestarts }: InstanceRecord,
  time: Date,
): Pick<InstanceRecord, 'lastRestart' | 'hostRestarts'> {
  if (!lastExit?.hostLost && lastExit?.reason !== 'Stopped') return { lastRestart: time };
  const losses = [...(hostRestarts?.afterLosses ?? []), ...(lastExit.hostLost ? [time] : [])];
  return { hostRestarts: { last: time, afterLosses: losses.slice(-TOLERATED_HOST_LOSSES) } };
}

/** When the last automatic restart began, whatever its cause. */
export function lastRestartTime({ lastRestart, hostRestarts }: InstanceRecord): Date | undefined {
  const other = hostRestarts?.last;
  return lastRestart && other && other > lastRestart ? other : (lastRestart ?? other);
}

/** Whether the instance, having failed, may be restarted at `now`. */
export function decideRestart(
  spec: InstanceSpec,
  record: InstanceRecord,
  rules: RestartRules,
  now: Date,
): RestartDecision {
  const { lastExit, failedStarts } = record;
  // An edit is the user's own act, so no policy holds it back.
  if (lastExit?.reason === 'StartFailed' && isEditedSinceStart(spec, record))
    return { kind: 'retry' };
  if (spec.autoRestart.policy === 'Never') return { kind: 'disabled', by: 'policy' };
  if (!rules.enabled) return { kind: 'disabled', by: 'operator' };
  // A VMM that was stopped without a request went down with its host, which is no crash loop.
  if (lastExit?.reason === 'Stopped') return { kind: 'due' };
  if (lastExit?.transient) {
    const until = failedStarts && retryTime(failedStarts, START_BACKOFF);
    return until && until > now ? { kind: 'backing-off', until } : { kind: 'retry' };
  }
  const until = cooldownEnd(record, rules);
  return until && until > now ? { kind: 'cooling-down', until } : { kind: 'due' };
}

function isEditedSinceStart(
  spec: InstanceSpec,
  { generation, startedSpec }: InstanceRecord,
): boolean {
  if (!startedSpec || startedSpec.generation === generation) return false;
  return startedSpec.digest !== startDigest(spec);
}

/** Whether an instance whose VMM has ended starts again soon, and so keeps its room meanwhile. */
export function isAboutToStart(
  spec: InstanceSpec,
  record: InstanceRecord,
  rules: RestartRules,
  now: Date,
): boolean {
  if (!hasFailed(record)) return record.intent === 'run' && record.startRequested;
  return restartsSoon(decideRestart(spec, record, rules, now));
}

export function restartsSoon({ kind }: RestartDecision): boolean {
  return kind !== 'disabled' && kind !== 'cooling-down';
}
