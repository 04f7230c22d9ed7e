// Whether an instance could have what it waits for, by trying everything.
import { freeIn, valueOf } from './addresses.js';
import { disksOn, loadOf, sharedDisks } from './capacity.js';
import { keyOf, mib, MISSING, type Spec, total, type Who } from './evidence.js';
import { canRun } from './migrations.js';
import { allows, closure, selects } from './placement.js';
import { limitsOf, RESOURCES, shareOf, usageOf } from './quotas.js';
import {
  byId,
  type DiskRow,
  FAMILIES,
  type SledRow,
  type Tables,
  type VmmRow,
} from './snapshot.js';

/** `neighbours` are the specs of its namespace. An address that one asks for is not chosen automatically. */
export function addressesFit(
  now: Tables,
  who: Who,
  spec: Spec,
  neighbours: readonly Spec[],
): boolean {
  const others = now.interfaces.filter(({ instance_id }) => instance_id !== who.id);
  return spec.networkInterfaces.every(({ subnet: name }) => {
    const subnet = now.subnets.find((one) => keyOf(one) === keyOf({ ...who, name }));
    if (!subnet?.spec || subnet.deleting || subnet.overlap) return false;
    const wantedBy = ({ networkInterfaces }: Spec) =>
      networkInterfaces.filter((one) => one.subnet === name);
    return FAMILIES.every((family) => {
      const fixedBy = (one: Spec) =>
        wantedBy(one)
          .flatMap((nic) => nic[family] ?? [])
          .map(valueOf);
      const fixed = fixedBy(spec);
      if (!subnet.spec?.[family]) return fixed.length === 0;
      const free = freeIn(subnet, family, others);
      const unheld = freeIn(subnet, family, now.interfaces);
      const taken = [
        ...fixed,
        ...neighbours.flatMap(fixedBy).filter((one) => unheld.includes(one)),
      ];
      const automatic = free.filter((address) => !taken.includes(address));
      return (
        fixed.every((one) => free.includes(one)) &&
        fixed.length + automatic.length >= wantedBy(spec).length
      );
    });
  });
}

/** A guest migrates as it is, whatever edits are waiting. */
export function sledsToMoveTo(now: Tables, vmm: VmmRow, spec: Spec): SledRow[] {
  const size = { cpus: vmm.cpus, memory: `${vmm.memory_mib}Mi`, disks: [] };
  return sledsThatFit(now, vmm.config.instance, { ...spec, ...size }).filter(
    (sled) => sled.id !== vmm.sled_id && canRun(sled, vmm),
  );
}

/** The reasons, other than its addresses and the sleds, for which the instance may not start. */
export function startBlockers(now: Tables, who: Who, spec: Spec): string[] {
  const blockers = {
    UserDataUnavailable: spec.cloudInit?.secretRef.name === MISSING,
    RetainedDisks: awaitsRetainedDisks(now, who, spec),
    QuotaExceeded: exceedsQuota(now, who, spec),
  };
  return Object.entries(blockers).flatMap(([reason, isSo]) => (isSo ? reason : []));
}

export function attachedTo({ disks }: Tables, uid: string): DiskRow[] {
  return disks.filter(
    (disk) => disk.instance_id === uid && disk.state === 'attached' && !disk.held,
  );
}

function awaitsRetainedDisks(now: Tables, who: Who, spec: Spec): boolean {
  const own = attachedTo(now, who.id);
  const added = spec.disks.filter(({ name }) => !own.some((disk) => disk.name === name));
  const hasRun = byId(now.instances, who.id)?.last_run ?? now.vmms.some(isOf(who));
  return now.disks.some(
    ({ id, owner, state, name }) =>
      owner === keyOf(who) &&
      state === 'kept' &&
      !spec.discardDisks.includes(id) &&
      added.some((disk) => disk.name === name || (!hasRun && own.length === 0)),
  );
}

function exceedsQuota(now: Tables, who: Who, spec: Spec): boolean {
  const share = shareOf(now, who.id);
  const used = usageOf(now, who.namespace);
  const added = {
    cpus: spec.cpus - share.cpus,
    memory: mib(spec.memory) - share.memory,
    storage: netGrowth(now, who, spec, () => true),
  };
  return now.quotas
    .filter(({ namespace }) => namespace === who.namespace)
    .some(
      (quota) =>
        (share.cpus === 0 && (spec.priority ?? 0) > (quota.spec.maxPriority ?? Infinity)) ||
        RESOURCES.some((key) => added[key] > 0 && used[key] + added[key] > limitsOf(quota)[key]),
    );
}

const isOf =
  ({ id }: Who) =>
  ({ instance_id }: { instance_id: string | null }) =>
    instance_id === id;

/** The disks that a restart destroys, whose space is its own. */
function doomedDisks(now: Tables, who: Who, spec: Spec): DiskRow[] {
  return attachedTo(now, who.id).filter(
    ({ name, discardable }) =>
      discardable &&
      spec.discardDisks.includes(name) &&
      !spec.disks.some((disk) => disk.name === name),
  );
}

function growthOf(own: readonly DiskRow[], { name, size }: Spec['disks'][number]): number {
  return Math.max(0, mib(size) - (own.find((disk) => disk.name === name)?.size_mib ?? 0));
}

function netGrowth(now: Tables, who: Who, spec: Spec, counts: (isShared: boolean) => boolean) {
  const own = attachedTo(now, who.id);
  const wanted = spec.disks.filter((disk) => counts(disk.class === 'Shared'));
  const doomed = doomedDisks(now, who, spec).filter(({ shared }) => counts(shared === true));
  return total(wanted, (disk) => growthOf(own, disk)) - total(doomed, ({ size_mib }) => size_mib);
}

/** The room that the instance has counts as free. */
export function sledsThatFit(now: Tables, who: Who, spec: Spec): SledRow[] {
  const isOther = (row: { instance_id: string }) => row.instance_id !== who.id;
  const others = { ...now, vmms: now.vmms.filter(isOther), holds: now.holds.filter(isOther) };
  const groupAllows = (name: string, sled: SledRow) => {
    const group = now.affinity_groups.find(
      (one) => one.namespace === who.namespace && one.name === name,
    );
    const members = now.group_members.filter(
      (one) => one.namespace === who.namespace && one.group_name === name,
    );
    const peers = [...others.vmms, ...others.holds]
      .filter(({ instance_id }) => members.some((one) => one.instance_id === instance_id))
      .map(({ sled_id }) => byId(now.sleds, sled_id)!);
    return group !== undefined && allows(group.spec, sled, peers);
  };
  const { sizeMiB, usedMiB } = sharedDisks(now);
  if (netGrowth(now, who, spec, (isShared) => isShared) > Math.max(0, sizeMiB - usedMiB)) return [];
  return now.sleds.filter((sled) => {
    const load = loadOf(others, sled.id);
    return (
      !closure(sled) &&
      selects(spec, sled) &&
      load.cpus + spec.cpus <= sled.cpus &&
      load.memoryMiB + mib(spec.memory) <= sled.memory_mib &&
      spec.affinityGroups.every((name) => groupAllows(name, sled)) &&
      localDisksFit(now, who, spec, sled)
    );
  });
}

function localDisksFit(now: Tables, who: Who, spec: Spec, sled: SledRow): boolean {
  const own = attachedTo(now, who.id);
  const doomed = doomedDisks(now, who, spec);
  const lasting = { ...now, disks: now.disks.filter((disk) => !doomed.includes(disk)) };
  const pools = now.pools.filter(({ sled_id }) => sled_id === sled.id);
  const local = spec.disks.filter((disk) => disk.class !== 'Shared');

  const placeRest = (chosen: { pool: string; growth: number }[]): boolean => {
    const disk = local[chosen.length];
    if (!disk) return true;
    const existing = own.find(({ name }) => name === disk.name);
    const growth = growthOf(own, disk);
    return pools.some((pool) => {
      if (existing && (existing.sled_id !== sled.id || existing.pool !== pool.name)) return false;
      const beside = chosen.filter((other) => other.pool === pool.name);
      if (spec.spreadDisks && beside.length > 0) return false;
      const needed = beside.reduce((sum, other) => sum + other.growth, growth);
      const free = Math.max(0, pool.size_mib - disksOn(lasting, pool).sizeMiB);
      return needed <= free && placeRest([...chosen, { pool: pool.name, growth }]);
    });
  };
  return placeRest([]);
}
