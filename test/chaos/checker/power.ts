// A host is powered off only after a long silence, and only so many are.
import { type Breach, breach, type RunLog } from './evidence.js';
import type { Snapshot } from './snapshot.js';

/** A call that a fault cuts short may have begun this long before the fault. */
const CALL_MS = 1500;
/** An operator may be stopped for this long between its last look and its request. */
const STALL_MS = 25_000;
const WINDOW_MS = 600_000;

export function* judgePowerOffs(
  log: RunLog,
  fenceAfterMs: number,
  limit: number,
): Iterable<Breach> {
  for (const { sled, at } of log.powerOffs) {
    const wasSilent = log.silences.some(
      (span) =>
        span.sled === sled &&
        span.from <= at - fenceAfterMs + CALL_MS &&
        at - STALL_MS <= span.until,
    );
    if (!wasSilent) yield breach('fence', `sled ${sled} was powered off without a long silence`);

    const recent = log.powerOffs.filter(
      (one) => one.at <= at && one.at > at - WINDOW_MS + STALL_MS,
    );
    const sleds = new Set(recent.map((one) => one.sled));
    if (sleds.size > limit)
      yield breach('fence', `${[...sleds].join(' and ')} were powered off within ten minutes`);
  }
}

/** Call it after the snapshot's fences are judged. */
export function retireOffReadings({ sleds, from }: Snapshot, log: RunLog): void {
  for (const reading of log.offReadings) {
    const hasAnswered = sleds.some(({ name, problem }) => name === reading.sled && !problem);
    if (hasAnswered && reading.from < from) reading.until = Math.min(reading.until, from);
  }
}
