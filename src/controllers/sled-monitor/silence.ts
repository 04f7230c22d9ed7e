// For how long a sled's host has shown no sign of life. It is kept in memory, on a monotonic clock,
// so each term of leadership begins to count afresh.
import type { AgentError } from '../../agent-api/client/client.js';
import { codeOf } from '../../util/errors.js';

/** How a call fails when nothing is at the far end, or a proxy finds nothing there. */
const NOBODY_THERE = [
  'EHOSTUNREACH',
  'ENETUNREACH',
  'EHOSTDOWN',
  'ETIMEDOUT',
  'ECONNRESET',
  'EPIPE',
  'UND_ERR_SOCKET',
];

/** A call, a look or a decision that takes this long was made by an operator that had stalled. */
export const MAX_DELAY_MS = 5000;

/** `unclear`: the call never got as far as the host, as when its name does not resolve. */
export type Heard = 'reply' | 'refusal' | 'unclear' | 'nothing';

/** A person who asks for a fence has looked at the host. Nobody has here, so much more counts as life. */
export function heardIn(error: AgentError | undefined): Heard {
  if (error?.kind === 'timeout') return 'nothing';
  if (error?.kind !== 'connection') return 'reply';
  const code = codeOf(error.cause) ?? '';
  if (code === 'ECONNREFUSED') return 'refusal';
  return NOBODY_THERE.includes(code) ? 'nothing' : 'unclear';
}

export class Silence {
  /** What the last call heard. Absent until one has ended. */
  heard: Heard | undefined;
  /** When the first of the calls began that have all heard nothing. */
  since: number | undefined;
  /** The sled is fenced or in maintenance, so its silence says nothing of the network. */
  isExpected = false;
  private notBefore = -Infinity;

  /** Takes the outcome of a call that began at `startedAt`. */
  note(startedAt: number, error?: AgentError): void {
    const heard = heardIn(error);
    if (heard !== 'nothing') this.restart();
    // A call that hangs says nothing against one that was answered meanwhile.
    else if (startedAt < this.notBefore && this.heard !== 'nothing') return;
    else this.since ??= Math.max(startedAt, this.notBefore);
    this.heard = heard;
  }

  /** Waits for a call to the database. If it stalls, the fault may be in the operator's network. */
  async across<T>(call: Promise<T>): Promise<T> {
    const startedAt = performance.now();
    const result = await call;
    if (performance.now() - startedAt > MAX_DELAY_MS) this.restart();
    return result;
  }

  /** The silence so far does not count, as when the fault may have been the operator's own. */
  restart(): void {
    this.since = undefined;
    this.notBefore = performance.now();
  }
}
