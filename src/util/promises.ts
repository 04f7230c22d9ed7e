// Ways to wait for promises and events.
import { type EventEmitter, once } from 'node:events';
import { aborted, onAbort, withDeadline } from './time.js';

/** Like `Promise.all`, but fails only once all have ended, so that none runs on during a clean-up. */
export async function allOrFirstFailure<T extends readonly unknown[] | []>(
  work: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

/** Stops waiting for `promise` when `signal` aborts. The work behind it carries on. */
export function abortable<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void =>
      reject(signal.reason instanceof Error ? signal.reason : new Error('aborted'));
    void promise.then(resolve, reject).finally(onAbort(signal, giveUp));
  });
}

/** Resolves when `promise` does, or after `ms` at the latest. */
export async function waitAtMost(ms: number, promise: Promise<unknown> | undefined): Promise<void> {
  await withDeadline(ms, undefined, (late) => Promise.race([promise, aborted(late)]));
}

/**
 * Resolves at the emitter's next `change` event, after `ms`, or when `signal` aborts, whichever is
 * first. Rejects if `signal` was aborted before the call.
 */
export async function nextChange(
  emitter: EventEmitter,
  ms: number,
  signal: AbortSignal,
): Promise<void> {
  await withDeadline(ms, signal, (over) =>
    once(emitter, 'change', { signal: over }).catch(() => undefined),
  );
}
