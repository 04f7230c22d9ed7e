// Leader election. It saves duplicate work and is no lock: a leader that was paused can wake and
// act for a moment after its successor has begun.
import { setMaxListeners } from 'node:events';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import { onAbort, sleep, withDeadline } from '../../util/time.js';
import { isConflict } from '../client/errors.js';
import { Lease, type LeaseOptions } from './lease.js';
import type { KubeMetrics } from './metrics.js';

const RELEASE_DEADLINE_MS = 2000;

interface Timing {
  /** How long standbys wait after the last renewal that they saw. */
  readonly leaseDurationMs: number;
  /** How long the leader carries on without a renewal. */
  readonly renewDeadlineMs: number;
  readonly retryPeriodMs: number;
}

export interface LeaderOptions extends Omit<LeaseOptions, keyof Timing>, Partial<Timing> {
  readonly metrics: KubeMetrics;
  readonly log: Logger;
}

type Lead = (signal: AbortSignal) => Promise<void>;

interface Candidate extends Timing {
  readonly lease: Lease;
  readonly log: Logger;
}

/**
 * Calls `lead` each time this process wins the Lease, and aborts it when the Lease is lost.
 * Ends, giving the Lease up, once `signal` has aborted or `lead` has returned or thrown by itself.
 */
export async function runAsLeader(
  options: LeaderOptions,
  signal: AbortSignal,
  lead: Lead,
): Promise<void> {
  const { name, namespace, identity, metrics } = options;
  const { leaseDurationMs = 15_000, renewDeadlineMs = 10_000, retryPeriodMs = 2000 } = options;
  if (!(retryPeriodMs < renewDeadlineMs && renewDeadlineMs < leaseDurationMs)) {
    throw new RangeError('leader election needs retry period < renew deadline < lease duration');
  }
  const log = options.log.child({ lease: `${namespace}/${name}`, identity });
  const lease = new Lease({ ...options, leaseDurationMs });
  const candidate = { lease, log, leaseDurationMs, renewDeadlineMs, retryPeriodMs };

  metrics.leader.set({ name }, 0);
  try {
    for (;;) {
      const claimedAt = await standBy(candidate, signal);
      if (claimedAt === undefined) return;
      log.info('became the leader');
      metrics.leader.set({ name }, 1);
      const ending = await serveTerm(candidate, claimedAt, signal, lead).finally(() =>
        metrics.leader.set({ name }, 0),
      );
      if (ending === 'finished') return;
    }
  } finally {
    await withDeadline(RELEASE_DEADLINE_MS, undefined, (limit) => lease.release(limit)).catch(
      (error: unknown) =>
        log.warn({ error: messageOf(error) }, 'cannot give up the Lease; it will expire'),
    );
  }
}

/** Returns the time at which the winning claim began, or undefined if `signal` aborts first. */
async function standBy(candidate: Candidate, signal: AbortSignal): Promise<number | undefined> {
  const { log, renewDeadlineMs, retryPeriodMs } = candidate;
  if (!signal.aborted) log.info('standing by for the Lease');
  while (!signal.aborted) {
    const startedAt = performance.now();
    if ((await claim(candidate, renewDeadlineMs / 2, signal)) === 'ours') return startedAt;
    await sleep(retryPeriodMs, signal);
  }
  return undefined;
}

async function serveTerm(
  candidate: Candidate,
  claimedAt: number,
  signal: AbortSignal,
  lead: Lead,
): Promise<'finished' | 'lost'> {
  const term = new AbortController();
  setMaxListeners(0, term.signal);
  const endTerm = (): void => term.abort();
  const unfollow = onAbort(signal, endTerm);

  // Renewal has its own signal: it goes on while `lead` drains, so that no successor overlaps it.
  const renewal = new AbortController();
  const renewing = renewUntilLost(candidate, claimedAt, renewal.signal).finally(endTerm);
  try {
    await lead(term.signal).catch((error: unknown) => {
      if (!term.signal.aborted || error !== term.signal.reason) throw error;
    });
    return term.signal.aborted && !signal.aborted ? 'lost' : 'finished';
  } finally {
    unfollow();
    renewal.abort();
    await renewing;
  }
}

async function renewUntilLost(
  candidate: Candidate,
  claimedAt: number,
  signal: AbortSignal,
): Promise<void> {
  const { log, renewDeadlineMs, retryPeriodMs } = candidate;
  // Counted from before each request, since a standby may see the write long before we hear of it.
  let renewedAt = claimedAt;
  const remainingMs = (): number => renewedAt + renewDeadlineMs - performance.now();
  for (;;) {
    await sleep(Math.max(0, Math.min(retryPeriodMs, remainingMs())), signal);
    if (signal.aborted) return;
    const startedAt = performance.now();
    // Half the deadline at most, so that one dead connection leaves time to try another.
    const limitMs = Math.min(remainingMs(), renewDeadlineMs / 2);
    const outcome = limitMs > 0 ? await claim(candidate, limitMs, signal) : 'expired';
    if (outcome === 'ours') renewedAt = startedAt;
    if (outcome === 'taken' || outcome === 'expired') {
      log.warn({ cause: outcome }, 'lost the Lease');
      return;
    }
  }
}

async function claim(
  { lease, log }: Candidate,
  limitMs: number,
  signal: AbortSignal,
): Promise<'ours' | 'taken' | 'unknown'> {
  try {
    const won = await withDeadline(Math.ceil(limitMs), signal, (limit) => lease.claim(limit));
    return won ? 'ours' : 'taken';
  } catch (error) {
    if (!signal.aborted && !isConflict(error)) {
      log.warn({ error: messageOf(error) }, 'cannot read or write the Lease; will retry');
    }
    return 'unknown';
  }
}
