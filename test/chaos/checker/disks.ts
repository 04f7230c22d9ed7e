// Invariant 10: each disk that a guest has run on, and the act that let it go.
import type { HistoryEntry } from '../../../src/agent-api/sim-protocol.js';
import { type Breach, breach, type RunLog, type Who } from './evidence.js';
import { byId, type DiskRow, type Snapshot, type Tables } from './snapshot.js';

interface Disk extends Pick<DiskRow, 'id' | 'name' | 'owner' | 'sled_name'> {
  /** The instance that it was made for. Unknown if that had gone when the disk was first seen. */
  readonly instance: Who | undefined;
  /** It was made for this generation of the spec, or a later one. */
  readonly born: number;
  isRetained: boolean;
  /** Infinity until a snapshot shows it discarded or gone. */
  condemnedBy: number;
}

export class Disks {
  private readonly seen = new Map<string, Disk>();

  constructor(private readonly log: RunLog) {}

  ownerOf(id: string): string | undefined {
    return this.seen.get(id)?.instance?.id;
  }

  add(before: Tables, now: Snapshot): void {
    const rows = new Map(now.disks.filter(({ held }) => !held).map((row) => [row.id, row]));
    for (const { id, name, owner, sled_name, instance_id } of rows.values()) {
      if (this.seen.has(id)) continue;
      const instance = byId(now.instances, instance_id);
      const born = byId(before.instances, instance_id)?.generation ?? 1;
      const fate = { isRetained: false, condemnedBy: Infinity };
      this.seen.set(id, { id, name, owner, sled_name, instance, born, ...fate });
    }
    for (const disk of this.seen.values()) {
      const row = rows.get(disk.id);
      const state = row?.state ?? 'discarded';
      disk.isRetained ||= row !== undefined && row.instance_id !== disk.instance?.id;
      // A forced deletion retains even a disk that was discarded, if it has not been destroyed yet.
      if (state === 'kept') disk.condemnedBy = Infinity;
      if (state === 'discarded') disk.condemnedBy = Math.min(disk.condemnedBy, now.to);
    }
  }

  *judge(history: readonly HistoryEntry[]): Iterable<Breach> {
    const used = new Set(history.flatMap(({ config }) => config.disks.map(({ id }) => id)));
    for (const disk of this.seen.values()) {
      if (disk.condemnedBy < Infinity && used.has(disk.id) && !this.wasNamed(disk))
        yield breach(10, `disk ${disk.name} (${disk.id}) of ${disk.owner} was destroyed unasked`);
    }
  }

  private wasNamed(disk: Disk): boolean {
    const { log } = this;
    const { id, name, instance, condemnedBy: time } = disk;
    if (log.expunges.some(({ sled, at }) => sled === disk.sled_name && at <= time)) return true;
    const namesakes = log.asks[disk.owner] ?? [];
    if (namesakes.some(({ spec, at }) => at <= time && spec.discardDisks.includes(id))) return true;
    if (disk.isRetained || !instance) return false;
    if (log.isDeleted(instance.id, time)) return true;

    // The entry must have been added while the disk existed.
    const specs = log.asksOf(instance, disk.born, time).map(({ spec }) => ({
      isWanted: spec.disks.some((one) => one.name === name),
      isListed: spec.discardDisks.includes(name),
    }));
    const made = specs.findIndex(({ isWanted }) => isWanted);
    const unlisted = specs.findIndex(({ isListed }, index) => index >= made && !isListed);
    return unlisted >= 0 && specs.slice(unlisted).some((one) => one.isListed && !one.isWanted);
  }
}

/** An instance must not get an empty disk in place of one that was retained under its name. */
export function* judgeBlankDisks(before: Tables, now: Tables): Iterable<Breach> {
  const lasting = now.disks.filter((disk) =>
    [disk, byId(before.disks, disk.id)].every(
      (row) => row && row.state !== 'discarded' && !row.held,
    ),
  );
  for (const { id, owner, name, instance_id } of now.disks.filter(
    ({ id }) => !byId(before.disks, id),
  )) {
    const isNamesake = (disk: DiskRow) => disk.owner === owner && disk.instance_id !== instance_id;
    if (lasting.some((disk) => isNamesake(disk) && disk.name === name))
      yield breach(10, `${owner} got the empty disk ${id}, though its disk ${name} was retained`);
  }
}
