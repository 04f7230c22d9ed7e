// Each VMM's life, pieced together from the snapshots and from the agent's history.
import type { HistoryEntry } from '../../../src/agent-api/sim-protocol.js';
import { mib, type RunLog, type Spec, type Who } from './evidence.js';
import { Fences } from './fences.js';
import { byId, type Snapshot } from './snapshot.js';

export interface Life {
  readonly id: string;
  readonly instance: Who;
  readonly sled: string;
  /** Whether it was reserved to take a running guest over. */
  readonly isTarget: boolean;
  readonly started?: HistoryEntry;
  readonly ended?: HistoryEntry;
  /** A pause that no resume has followed. A source that hands over has this in place of an end. */
  readonly paused?: HistoryEntry;
  /** It was reserved after the first of these times and by the second. */
  readonly reservedAfter: number;
  readonly reservedBy: number;
  /** Infinity until a snapshot shows that its reservation has gone. */
  readonly releasedBy: number;
  /** When its host was declared off, or Infinity. From then on it counts as not executing. */
  readonly writtenOffAt: number;
  /** Infinity until a snapshot shows that the fence that wrote it off has lifted. */
  readonly unfencedBy: number;
  /** Its instance's record was at this generation or a later one when it was reserved. */
  readonly generation: number;
  /** No request for a start up to this generation is still to be served. */
  readonly served: number;
}

interface Observation extends Pick<Life, 'instance' | 'sled' | 'isTarget'> {
  readonly first: number;
  last: number;
  /** The last snapshot in which it was not abandoned, or else the first. */
  lastSound: number;
  served: number;
}

/** Keeps little of each snapshot, so that a long run stays small. */
export class Timeline {
  readonly history: HistoryEntry[] = [];
  private readonly moments: { from: number; to: number }[] = [];
  private readonly observations = new Map<string, Observation>();
  /** For each instance, the snapshots in which its recorded generation changed. */
  private readonly recorded = new Map<string, { from: number; generation: number }[]>();
  private readonly listedAsAbandoned = new Map<string, number>();
  private readonly subnetNames = new Map<string, string>();
  readonly fences = new Fences();

  constructor(private readonly log: RunLog) {}

  get snapshots(): number {
    return this.moments.length;
  }

  get reservations(): number {
    return this.observations.size;
  }

  hasSeen(vmm: string): boolean {
    return this.observations.has(vmm);
  }

  add(snapshot: Snapshot): void {
    const moment = this.moments.push({ from: snapshot.from, to: snapshot.to }) - 1;
    for (const { id, name } of snapshot.subnets) this.subnetNames.set(id, name);
    for (const { id, generation } of snapshot.instances) {
      const steps = this.recorded.get(id) ?? [];
      if (steps.at(-1)?.generation !== generation)
        this.recorded.set(id, [...steps, { from: snapshot.from, generation }]);
    }
    for (const { id, sled_id, config, role, moved_from, written_off } of snapshot.vmms) {
      const sled = byId(snapshot.sleds, sled_id)!.name;
      const { instance } = config;
      const seen = this.observations.get(id) ?? {
        instance,
        sled,
        isTarget: Boolean(moved_from),
        first: moment,
        last: moment,
        lastSound: moment,
        served: 0,
      };
      const record = byId(snapshot.instances, instance.id);
      if (record?.start_requested === false && role !== 'spent') seen.served = record.generation;
      if (!written_off) seen.lastSound = moment;
      seen.last = moment;
      this.observations.set(id, seen);
    }
    for (const { vmm_id } of snapshot.write_offs) {
      if (!this.listedAsAbandoned.has(vmm_id)) this.listedAsAbandoned.set(vmm_id, snapshot.to);
    }
    this.fences.add(snapshot);
  }

  lives(): Map<string, Life> {
    const firsts = new Map(this.history.toReversed().map((one) => [one.vmm, one]));
    const lasts = new Map(this.history.map((one) => [one.vmm, one]));
    const lives = new Map<string, Life>();
    const lastServed = new Map<string, number>();
    // In the order of their starts, so that a source comes before its target.
    for (const id of new Set([...lasts.keys(), ...this.observations.keys()])) {
      const [started, last] = [firsts.get(id), lasts.get(id)];
      const seen = this.observations.get(id);
      const { instance, sled } = seen ?? {
        instance: started!.config.instance,
        sled: started!.sled,
      };
      const times = this.timesOf(id, sled, started);
      const generation = this.generationAt(instance.id, times.reservedAfter);
      // A boot serves a request for a start. A migration passes it on, as does a return at the last
      // size or addresses.
      const mayBeReturn =
        started &&
        (this.isSmallerThanAsked(started, generation) ||
          this.hasOtherInterfaces(started, generation));
      const inherited = lives.get(started?.from ?? '')?.served;
      const served = Math.max(
        inherited ?? (mayBeReturn ? (lastServed.get(instance.id) ?? 0) : generation),
        seen?.served ?? 0,
      );
      if (started) lastServed.set(instance.id, served);
      lives.set(id, {
        id,
        instance,
        sled,
        isTarget: seen?.isTarget ?? started?.cause === 'migrated',
        started,
        ...outcomeOf(last),
        ...times,
        unfencedBy: this.fences.liftedBy(id),
        generation,
        served,
      });
    }
    return lives;
  }

  private isSmallerThanAsked({ config, time }: HistoryEntry, generation: number): boolean {
    const sizeOf = (name: string) => config.disks.find((disk) => disk.name === name)?.sizeMiB ?? 0;
    return this.log
      .asksOf(config.instance, generation, time)
      .some(
        ({ spec }) =>
          spec.cpus > config.cpus ||
          mib(spec.memory) > config.memoryMiB ||
          spec.disks.some(({ name, size }) => mib(size) > sizeOf(name)),
      );
  }

  private hasOtherInterfaces({ config, time }: HistoryEntry, generation: number): boolean {
    const isMet = (wanted: Spec['networkInterfaces']) =>
      wanted.length === config.interfaces.length &&
      config.interfaces.every(({ subnetId, ipv4, ipv6 }, slot) => {
        const one = wanted[slot]!;
        const hasAddresses = (one.ipv4 ?? ipv4) === ipv4 && (one.ipv6 ?? ipv6) === ipv6;
        return one.subnet === this.subnetNames.get(subnetId) && hasAddresses;
      });
    return this.log
      .asksOf(config.instance, generation, time)
      .some(({ spec }) => !isMet(spec.networkInterfaces));
  }

  private generationAt(instance: string, time: number): number {
    return this.recorded.get(instance)?.findLast(({ from }) => from <= time)?.generation ?? 0;
  }

  private timesOf(id: string, sled: string, started?: HistoryEntry) {
    const { moments } = this;
    const seen = this.observations.get(id);
    const reservedBy = Math.min(
      seen ? moments[seen.first]!.to : Infinity,
      started?.time ?? Infinity,
      this.listedAsAbandoned.get(id) ?? Infinity,
    );
    const after = seen ? moments[seen.last + 1] : moments.find(({ from }) => from > reservedBy);
    const releasedBy = after?.to ?? Infinity;
    const soundAt = seen ? moments[seen.lastSound]!.from : reservedBy;
    const writtenOffAt = this.declaredOffAt(sled, { reservedBy, soundAt, releasedBy });
    // One that no snapshot shows came and went between two, around its launch. Only one that was
    // abandoned may be launched after its release.
    const existedAt = Math.min(reservedBy, writtenOffAt);
    const before = seen ? moments[seen.first - 1] : moments.findLast(({ to }) => to < existedAt);
    return { reservedAfter: before?.from ?? 0, reservedBy, releasedBy, writtenOffAt };
  }

  /** A fence request does not count for a VMM that is seen to have come through it. */
  private declaredOffAt(
    sled: string,
    { reservedBy, soundAt, releasedBy }: Record<'reservedBy' | 'soundAt' | 'releasedBy', number>,
  ): number {
    const expunge = this.log.expunges.find(
      (one) => one.sled === sled && reservedBy <= (one.replacedAt ?? Infinity),
    );
    const mark = this.log.marks.find(
      (one) => one.sled === sled && one.from <= releasedBy && soundAt < one.until,
    );
    return Math.min(expunge?.at ?? Infinity, mark?.from ?? Infinity);
  }
}

function outcomeOf(last: HistoryEntry | undefined): Pick<Life, 'ended' | 'paused'> {
  if (last?.event !== 'ended') return {};
  return last.reason === 'Paused' ? { paused: last } : { ended: last };
}

/** Infinity while it executes, and 0 if it never has. */
export function executedUntil({ started, ended, paused }: Life): number {
  return started ? ((ended ?? paused)?.time ?? Infinity) : 0;
}

export function describe({ id, instance, sled }: Life): string {
  return `VMM ${id} of ${instance.namespace}/${instance.name} on ${sled}`;
}
