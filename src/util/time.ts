import { setMaxListeners } from 'node:events';
import { setTimeout } from 'node:timers/promises';

/** The source of the current time, injected so that tests can move it. */
export type Clock = () => Date;

export const systemClock: Clock = () => new Date();

/** A time as Kubernetes writes it, in whole seconds. */
export function timestamp(time: Date): string {
  return time.toISOString().replace(/\.\d+Z$/, 'Z');
}

/** 24 days. Node fires a longer timer at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/** Resolves after `ms`, or as soon as `signal` aborts. It never rejects. */
export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  await setTimeout(ms, undefined, { signal }).catch(() => undefined);
}

/** Resolves once `signal` has aborted. */
export function aborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => onAbort(signal, resolve));
}

export interface Backoff {
  readonly firstMs: number;
  readonly maxMs: number;
}

/** The pause after `failures` failures in a row: it doubles, and has jitter so that replicas do not retry together. */
export function backoffMs({ firstMs, maxMs }: Backoff, failures: number): number {
  const ceiling = Math.min(maxMs, firstMs * 2 ** (failures - 1));
  return ceiling * (0.5 + Math.random() / 2);
}

/** The reason with which `withDeadline` aborts work that took too long. */
export class DeadlineExceeded extends Error {
  constructor(ms: number) {
    super(`no answer within ${ms} ms`);
  }
}

/** Calls `listener` when `signal` aborts, or now if it has. The returned function cancels that. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  const notify = (): void => listener();
  // Thousands of calls may share one signal.
  if (signal) setMaxListeners(0, signal);
  if (signal?.aborted) notify();
  else signal?.addEventListener('abort', notify, { once: true });
  return () => signal?.removeEventListener('abort', notify);
}

/**
 * Runs `work` with a signal that aborts after `ms`, or when `parent` does.
 * `AbortSignal.any` would do, but on Node 20 it leaks into a long-lived parent.
 */
export async function withDeadline<T>(
  ms: number,
  parent: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  parent?.throwIfAborted();
  const controller = new AbortController();
  const timer = globalThis.setTimeout(() => controller.abort(new DeadlineExceeded(ms)), ms);
  const unfollow = onAbort(parent, () => controller.abort(parent?.reason));
  try {
    return await work(controller.signal);
  } finally {
    clearTimeout(timer);
    unfollow();
  }
}
