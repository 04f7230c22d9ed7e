// Every start after a stop (invariant 7), and every end (invariant 8), needs a cause in the log.
import type { HistoryEntry } from '../../../src/agent-api/sim-protocol.js';
import { type Breach, breach, keyOf, type RunLog } from './evidence.js';
import { describe, type Life } from './timeline.js';

export function* judgeStarts(lives: readonly Life[], log: RunLog): Iterable<Breach> {
  for (const life of lives) {
    // A stop binds once it is recorded or reported. A VMM that was reserved before it was recorded
    // may still launch, but not once the status has said Stopped.
    const launchedAt = Math.min(life.started?.time ?? life.reservedBy, life.writtenOffAt);
    const reported = log.reportedStops.findLast(
      ({ uid, at }) => uid === life.instance.id && at < launchedAt,
    );
    const wasStopped = (generation: number, until: number) => {
      const asks = log.asksOf(life.instance, generation, until);
      return asks.length > 0 && asks.every(({ spec }) => spec.runState === 'Stopped');
    };
    if (wasStopped(life.generation, life.reservedBy))
      yield breach(7, `${describe(life)} was reserved after its user's stop was recorded`);
    else if (reported && life.started && wasStopped(reported.generation, life.started.time))
      yield breach(7, `${describe(life)} started after its user's stop was reported`);
  }

  for (const life of lives) {
    // A sled that is expunged or fenced may take the news of a shutdown with it.
    if (life.ended?.reason !== 'GuestShutdown' || life.writtenOffAt <= life.releasedBy) continue;
    for (const later of lives) {
      if (later.instance.id !== life.instance.id || !follows(later, life)) continue;
      const asks = log.asksOf(life.instance, life.served + 1, later.reservedBy);
      if (
        !asks.some(({ starts }) => starts) &&
        !log.mayRestartForDrain(life.instance, later.reservedBy)
      )
        yield breach(7, `${describe(later)} was started unasked, after its guest had shut down`);
    }
  }
}

/** One that was abandoned may be an earlier VMM whose launch was delayed. */
function follows(later: Life, life: Life): boolean {
  // A target may be reserved before the news is in, but then gets no guest.
  if (later.isTarget) return false;
  if (later.reservedAfter > life.ended!.time) return true;
  const hasStartedSince = (later.started?.sequence ?? 0) > life.ended!.sequence;
  return hasStartedSince && later.started!.time < later.writtenOffAt;
}

export function* judgeEnds(lives: readonly Life[], log: RunLog): Iterable<Breach> {
  for (const life of lives) {
    if (life.ended && !hasCause(life, life.ended, log))
      yield breach(8, `${describe(life)} ended as ${life.ended.reason}, and nobody asked for that`);
  }
}

/** A guest that was paused to be sent must go on somewhere, unless one of the two ends was struck. */
export function* judgeLosses(lives: readonly Life[], log: RunLog): Iterable<Breach> {
  const handedOver = new Set(lives.map(({ started }) => started?.from));
  for (const sender of lives) {
    const { paused, instance } = sender;
    if (!paused || handedOver.has(sender.id)) continue;
    const receivers = lives.filter(
      (one) =>
        one.isTarget &&
        !one.started &&
        one.instance.id === instance.id &&
        one.reservedAfter <= paused.time &&
        paused.time <= one.releasedBy,
    );
    const ends = [sender, ...receivers];
    const time = Math.max(...ends.map(({ releasedBy }) => releasedBy));
    if (time === Infinity || ends.some(({ writtenOffAt }) => writtenOffAt <= time)) continue;
    // A target that no snapshot shows may have been on any sled.
    const isAnEnd = (sled?: string) => receivers.length === 0 || ends.some((e) => e.sled === sled);
    const wasRebooted = log.blows.some(
      ({ reason, sled, from, until }) =>
        reason === 'Rebooted' && isAnEnd(sled) && from <= time && paused.time <= until,
    );
    if (!wasRebooted && !hasCause(sender, { reason: 'Stopped', time }, log))
      yield breach(8, `the guest of ${describe(sender)} was lost in a move`);
  }
}

function hasCause(
  life: Life,
  { reason, time }: Pick<HistoryEntry, 'reason' | 'time'>,
  log: RunLog,
): boolean {
  const { instance, sled, served } = life;
  if (reason !== 'Stopped') {
    return log.blows.some(
      (blow) =>
        blow.reason === reason &&
        (blow.sled === sled || blow.instance === keyOf(instance)) &&
        blow.from <= time &&
        time <= blow.until,
    );
  }
  return (
    life.writtenOffAt <= time ||
    log.isDeleted(instance.id, time) ||
    log.mayRestartForDrain(instance, time) ||
    log
      .asksOf(instance, served, time)
      .some(
        ({ spec, starts, generation }) =>
          spec.runState === 'Stopped' || (starts && generation > Math.max(served, 1)),
      )
  );
}
