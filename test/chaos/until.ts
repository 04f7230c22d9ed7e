import { sleep } from '../../src/util/time.js';

/** It only ends a hang: a loaded machine is no failure. */
export const PATIENCE_MS = 120_000;

/** Tries until `attempt` gives something truthy, and gives that. */
export async function until<T>(
  what: string,
  signal: AbortSignal,
  attempt: () => Promise<T | undefined>,
): Promise<T> {
  const deadline = performance.now() + PATIENCE_MS;
  for (;;) {
    const result = await attempt();
    if (result) return result;
    if (performance.now() > deadline) throw new Error(`gave up waiting until ${what}`);
    await sleep(200, signal);
    signal.throwIfAborted();
  }
}
