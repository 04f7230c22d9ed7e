// Invariant 3. A reservation that is new in a snapshot was made at some moment since the one before,
// so it is held to whatever was true for all of that time. That lets a running instance join a
// group, and a rule or a label change, without any placement being blamed.
import { isSteady } from './capacity.js';
import { type Breach, breach, type RunLog, type Spec, type Who } from './evidence.js';
import { alongside } from './journal.js';
import {
  byId,
  type GroupRule,
  type SledRow,
  type Snapshot,
  type Tables,
  type VmmRow,
} from './snapshot.js';

interface Host {
  readonly name: string;
  readonly labels: Record<string, string>;
}

/** Whether a member may go to `sled` while others are on `peers`. */
export function allows(rule: GroupRule, sled: Host, peers: readonly Host[]): boolean {
  if (rule.policy !== 'Fail') return true;
  const domainOf = ({ name, labels }: Host) => (rule.topologyKey ? labels[rule.topologyKey] : name);
  const domain = domainOf(sled);
  const marked = peers.flatMap((peer) => domainOf(peer) ?? []);
  if (domain === undefined) return false;
  return marked.every((other) => (other === domain) === (rule.type === 'Affinity'));
}

export function selects({ sledSelector }: Spec, { labels }: Host): boolean {
  return Object.entries(sledSelector?.matchLabels ?? {}).every(([k, v]) => labels[k] === v);
}

/** Why the sled takes no work, if so. */
export function closure({ policy, cordoned, fenced }: SledRow): string | undefined {
  if (policy !== 'InService') return policy;
  if (fenced) return 'fenced';
  return cordoned ? 'cordoned' : undefined;
}

interface Reservation extends Pick<VmmRow, 'id' | 'instance_id' | 'sled_id' | 'role'> {
  readonly instance: Who;
  /** False for one that only takes over room: a hold after a failure, or a VMM after a prepared hold. */
  readonly isPlaced: boolean;
}

function reservationsOf({ vmms, holds, instances, journal }: Tables): Reservation[] {
  const takesHoldOver = ({ id, sled_id }: VmmRow) =>
    journal.some(
      (change) =>
        change.what === 'vmms INSERT' &&
        change.row.id === id &&
        alongside(journal, change).some(
          ({ what, row }) => what === 'holds DELETE' && row.generation && row.sled_id === sled_id,
        ),
    );
  return [
    ...vmms.map((vmm) => ({
      ...vmm,
      instance: vmm.config.instance,
      isPlaced: !takesHoldOver(vmm),
    })),
    ...holds.map((hold) => ({
      ...hold,
      role: 'active' as const,
      instance: byId(instances, hold.instance_id)!,
      isPlaced: hold.generation !== null,
    })),
  ];
}

export function* judgePlacements(before: Snapshot, now: Snapshot, log: RunLog): Iterable<Breach> {
  const heldThroughout = ({ instance }: Reservation, test: (spec: Spec) => boolean) => {
    const first = byId(before.instances, instance.id)?.generation ?? 1;
    const last = byId(now.instances, instance.id)?.generation ?? Infinity;
    const asks = log.asksOf(instance, first, now.to).filter((ask) => ask.generation <= last);
    return asks.length > 0 && asks.every(({ spec }) => test(spec));
  };
  const sledOf = (vmm: Reservation) => byId(now.sleds, vmm.sled_id)!;
  const steady = reservationsOf(now).filter(({ sled_id }) => isSteady(before, now, sled_id));
  const rules = now.affinity_groups.filter(({ revision }) =>
    before.affinity_groups.some((group) => group.revision === revision),
  );

  const isNew = ({ id }: Reservation) => !byId(before.vmms, id) && !byId(before.holds, id);
  // Of two that are both new, whichever came second had to heed the other, unless that was retired.
  const hadToHeed = (vmm: Reservation, other: Reservation) =>
    other.instance_id !== vmm.instance_id &&
    other.role !== 'spent' &&
    !(vmm.role === 'spent' && isNew(other));

  for (const vmm of steady.filter((one) => one.isPlaced && isNew(one))) {
    const sled = sledOf(vmm);
    const placed = `${vmm.instance.name} (${vmm.id}) was placed on ${sled.name}`;
    if (closure(sled)) yield breach(3, `${placed}, which is ${closure(sled)}`);
    if (heldThroughout(vmm, (spec) => !selects(spec, sled)))
      yield breach(3, `${placed}, against its selector`);

    for (const { namespace, name, spec: rule } of rules) {
      const isMember = (one: Reservation) =>
        one.instance.namespace === namespace &&
        heldThroughout(one, (s) => s.affinityGroups.includes(name));
      if (!isMember(vmm)) continue;
      const peers = steady.filter((other) => hadToHeed(vmm, other) && isMember(other)).map(sledOf);
      if (allows(rule, sled, peers)) continue;
      const where = peers.map((peer) => peer.name).join(', ');
      yield breach(3, `${placed}, against group ${name} with members on [${where}]`);
    }
  }
}
