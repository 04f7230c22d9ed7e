// What a hold must keep, and for how long: invariants 9 and 14, from snapshots and their journal.
import { isDeepStrictEqual } from 'node:util';
import { valueOf } from './addresses.js';
import { type Ask, type Breach, breach, type RunLog, type Spec, total } from './evidence.js';
import { alongside } from './journal.js';
import { byId, FAMILIES, type HoldRow, type Snapshot, type Tables } from './snapshot.js';

export interface Preparation extends Omit<HoldRow, 'config'> {
  readonly at: number;
  /** Its sled's settings or health have changed since. */
  isDisturbed: boolean;
}

export class Holds {
  /** Each hold that a restart has prepared, by its id. */
  readonly prepared = new Map<string, Preparation>();
  /** When each active VMM was released without a hold taking its room over. */
  readonly bareReleases = new Map<string, number>();

  constructor(private readonly log: RunLog) {}

  /** Gives the prepared holds that were given up, though nothing was asked and no fault struck. */
  add(before: Tables, { journal, instances, to }: Snapshot): Breach[] {
    for (const { what, row, at } of journal) {
      if (what === 'holds INSERT' && row.generation !== null && !this.prepared.has(row.id))
        this.prepared.set(row.id, { ...row, at, isDisturbed: false });
    }
    for (const { row } of journal.filter(({ what }) => what === 'sleds UPDATE')) {
      for (const hold of this.prepared.values()) hold.isDisturbed ||= hold.sled_id === row.id;
    }
    return journal.flatMap((change) => {
      if (change.what !== 'holds DELETE' && change.what !== 'vmms DELETE') return [];
      if (alongside(journal, change).some(({ what }) => what.endsWith('INSERT'))) return [];
      if (change.what === 'vmms DELETE' && change.row.role === 'active')
        this.bareReleases.set(change.row.id, change.at);

      const hold = change.what === 'holds DELETE' ? this.prepared.get(change.row.id) : undefined;
      const instance = hold && byId([...instances, ...before.instances], hold.instance_id);
      if (!instance || hold.isDisturbed || this.log.isDeleted(instance.id, to)) return [];
      const needs = this.log.asksOf(instance, hold.generation!, change.at).map(needsOf);
      if (needs.some((one) => !isDeepStrictEqual(one, needs[0]))) return [];
      return breach(9, `the restart of ${instance.name} lost its hold ${hold.id} for no reason`);
    });
  }
}

/** An edit that leaves this as it is must leave the hold too. */
function needsOf({ spec }: Ask) {
  return {
    ...spec,
    restartGeneration: 0,
    restartedAt: '',
    priority: 0,
    autoRestart: {},
    onDrain: '',
    migration: {},
  };
}

export function* judgeHolds(now: Tables, log: RunLog): Iterable<Breach> {
  for (const hold of now.holds) {
    const instance = byId(now.instances, hold.instance_id)!;
    const beside = now.vmms.filter(
      ({ instance_id, sled_id }) => instance_id === instance.id && sled_id === hold.sled_id,
    );
    const room = (what: 'cpus' | 'memory_mib') => total([hold, ...beside], (one) => one[what]);
    if (room('cpus') < hold.guest_cpus || room('memory_mib') < hold.guest_memory_mib)
      yield breach(14, `hold ${hold.id} of ${instance.name} leaves its guest's room to others`);

    if (hold.generation !== instance.generation) continue;
    const specs = log.specsAt(instance, instance.generation);
    if (!specs.some((spec) => ownsAddresses(now, instance.id, spec)))
      yield breach(9, `the restart of ${instance.name} is prepared without its addresses`);
  }
}

function ownsAddresses(now: Tables, uid: string, { networkInterfaces }: Spec): boolean {
  return networkInterfaces.every((wanted) => {
    const owned = now.interfaces.filter(
      (one) => one.instance_id === uid && byId(now.subnets, one.subnet_id)?.name === wanted.subnet,
    );
    const needed = networkInterfaces.filter(({ subnet }) => subnet === wanted.subnet).length;
    const ownsFixed = FAMILIES.every((family) => {
      const fixed = wanted[family];
      return !fixed || owned.some((one) => one[family] && valueOf(one[family]) === valueOf(fixed));
    });
    return ownsFixed && owned.length >= needed;
  });
}
