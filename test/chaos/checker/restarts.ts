// What really happened around each restart, by the agent's history: invariants 9 and 14.
import { isDeepStrictEqual } from 'node:util';
import {
  type Ask,
  BAD_KERNELS,
  type Breach,
  breach,
  mib,
  MISSING,
  type RunLog,
} from './evidence.js';
import type { Holds, Preparation } from './holds.js';
import { describe, type Life } from './timeline.js';

/** Whether its user may have wanted the instance down, or was told that it is, by `time`. */
function isGivenUp({ instance, served, writtenOffAt }: Life, time: number, log: RunLog): boolean {
  return (
    writtenOffAt <= time ||
    log.isDeleted(instance.id, time) ||
    log.asksOf(instance, served, time).some(({ spec }) => spec.runState === 'Stopped')
  );
}

/** The journal must be complete up to the time `known`. */
export function* judgeRestartStops(
  lives: readonly Life[],
  holds: Holds,
  known: number,
  log: RunLog,
): Iterable<Breach> {
  const preparations = [...holds.prepared.values()];
  for (const life of lives) {
    const { ended, instance, served } = life;
    if (ended?.reason !== 'Stopped' || ended.time >= known) continue;
    const asks = log.asksOf(instance, served + 1, ended.time);
    // A stop that nobody asked for is a breach of invariant 8.
    const isAsked = asks.some(({ starts, generation }) => starts && generation > 1);
    if (!isAsked || isGivenUp(life, ended.time, log)) continue;
    if (log.mayRestartForDrain(instance, ended.time)) continue;

    const held = asks.filter((ask) =>
      preparations.some((hold) => hold.instance_id === instance.id && isFor(hold, ask, ended.time)),
    );
    const lacks = held.map((ask) => lackOf(ask, ended.time, log));
    if (lacks.every((lack) => lack !== undefined))
      yield breach(
        9,
        `${describe(life)} was stopped for a restart without ${lacks[0] ?? 'a hold'}`,
      );
  }
}

function isFor(hold: Preparation, { generation, spec }: Ask, time: number): boolean {
  return (
    hold.at <= time + 1 &&
    hold.generation === generation &&
    hold.guest_cpus === spec.cpus &&
    hold.guest_memory_mib === mib(spec.memory)
  );
}

/** What the spec needs, and could not have had at any moment up to `time`. */
function lackOf({ spec, at }: Ask, time: number, log: RunLog): string | undefined {
  if (spec.affinityGroups.includes(MISSING)) return 'its group';
  if (spec.cloudInit?.secretRef.name === MISSING) return 'its Secret';
  const isKernelBad = spec.kernel !== undefined && spec.kernel.image.url in BAD_KERNELS;
  const mayHaveWorked = log.imageLapses.some(({ from, until }) => from <= time && at <= until);
  return isKernelBad && !mayHaveWorked ? 'its kernel' : undefined;
}

/** A guest that is to start again at once must leave its room to a hold, in one transaction. */
export function* judgeKeptRoom(
  lives: readonly Life[],
  holds: Holds,
  cooldownMs: number,
  log: RunLog,
): Iterable<Breach> {
  for (const life of lives) {
    const { started, ended, instance, served } = life;
    const time = holds.bareReleases.get(life.id);
    if (time === undefined || !started || !ended || ended.reason === 'GuestShutdown') continue;
    if (isGivenUp(life, time, log)) continue;
    const asks = log.asksOf(instance, served, time);
    const isDue =
      ended.reason === 'Stopped'
        ? asks.some(({ starts, generation }) => starts && generation > Math.max(served, 1))
        : ended.time - started.time > cooldownMs &&
          asks.every(({ spec }) => spec.autoRestart.policy === 'BestEffort');
    if (isDue) yield breach(14, `the room of ${describe(life)} was freed before its restart`);
  }
}

/** Until its interfaces are edited, an instance boots with the same addresses each time. */
export function* judgeKeptAddresses(lives: readonly Life[], log: RunLog): Iterable<Breach> {
  const firsts = new Map<string, unknown>();
  for (const life of lives) {
    if (!life.started) continue;
    const { instance, reservedBy, started } = life;
    const addresses = started.config.interfaces.map(({ mac, ipv4, ipv6 }) => [mac, ipv4, ipv6]);
    const wanted = log.asksOf(instance, 1, reservedBy).map(({ spec }) => spec.networkInterfaces);
    if (!wanted.every((one) => isDeepStrictEqual(one, wanted[0]))) continue;
    if (!firsts.has(instance.id)) firsts.set(instance.id, addresses);
    if (!isDeepStrictEqual(firsts.get(instance.id), addresses))
      yield breach(14, `${describe(life)} did not keep the addresses of its instance`);
  }
}
