// Watches instances until each has its outcome.
import type { Instance } from '../../api/instance/instance.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { keyBy } from '../../util/collections.js';
import { GONE } from '../edit.js';
import { answerTo, failure, keepWatching, NO_ANSWER, type Outcome, type Watch } from '../wait.js';
import { type Action, outcomeOf } from './rules.js';

export interface PowerRequest {
  readonly title: string;
  /** The Instance as the patch returned it. */
  readonly patched: Instance;
  latest: Instance;
  /** The last line of progress. */
  shown?: string;
  outcome?: Outcome;
}

interface PowerWait extends Watch<Instance> {
  readonly action: Action;
  readonly timeoutMs: number;
}

/** Sets the outcome of every request, by the timeout at the latest. */
export async function follow(wait: PowerWait, requests: readonly PowerRequest[]): Promise<void> {
  const open = keyBy(requests, ({ patched }) => patched.metadata.uid);
  const over = new AbortController();
  const see = (uid: string, instance: Instance | undefined): void => {
    const request = open.get(uid);
    if (!request) return;
    request.outcome = instance ? advance(wait, request, instance) : GONE;
    if (request.outcome) open.delete(uid);
    if (open.size === 0) over.abort();
  };
  for (const { patched } of requests) see(patched.metadata.uid, patched);
  if (open.size === 0) return;

  const timer = setTimeout(() => over.abort(), wait.timeoutMs);
  const why = await keepWatching(wait, see, over.signal);
  clearTimeout(timer);
  for (const request of open.values()) {
    request.outcome = why
      ? failure('Refused', `The request stands, but cannot be followed. ${why}`)
      : failure('Timeout', `Timed out, but the request stands. ${request.shown ?? NO_ANSWER}`);
  }
}

function advance(
  { action, progress }: PowerWait,
  request: PowerRequest,
  now: Instance,
): Outcome | undefined {
  request.latest = now;
  const line = answerTo(request.patched, now, 'Ready') ? describe(now) : request.shown;
  if (line !== undefined && line !== request.shown) progress(`${request.title}: ${line}`);
  request.shown = line;
  return outcomeOf(action, request.patched, now);
}

function describe(instance: Instance): string {
  const { state = 'Pending' } = instance.status;
  const { reason = state, message = '' } = conditionOf(instance, 'Ready') ?? {};
  if (reason === state && message.startsWith(state)) return message;
  return `${state}${reason === state ? '' : ` (${reason})`}. ${message}`.trim();
}
