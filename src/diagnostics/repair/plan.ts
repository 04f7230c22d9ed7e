// Catches a database up with its fleet, after a restore from an older backup.
//
// The agents know what runs and which disks exist. The statuses know the rest: addresses of stopped
// instances, restart times, a guest's shutdown. This is the one place where a status is believed,
// and only on an administrator's command. Nothing that an object owns is stopped or destroyed.
import { hardwareVersionOf } from '../../api/hardware.js';
import { type Instance, isOwnStatus } from '../../api/instance/instance.js';
import { type VmmConfig, VmmExit, type VmmInterface } from '../../api/vmm.js';
import { type InstanceRecord, vmmsOf } from '../../lifecycle/instance/record.js';
import { isOutdated } from '../../lifecycle/instance/restore.js';
import type { AbandonedVmm, Audit } from '../../store/recovery/audit.js';
import type { Rebuild, Repair } from '../../store/recovery/repair.js';
import { groupBy, keyBy } from '../../util/collections.js';
import { UserError } from '../../util/errors.js';
import {
  type ClusterView,
  observedDisks,
  type ObservedVmm,
  observedVmms,
  reserves,
} from '../checks/evidence.js';
import { nameOf } from '../checks/finding.js';
import type { Inventories } from '../sources.js';
import { settleAddresses } from './addresses.js';
import { attachDisks, strayDisks, vanishedDisks } from './disks.js';
import { checkedSled, type Fleet, hadGuest, isSilent, notYetRecorded } from './fleet.js';
import { type Copies, currentCopy, isInFlight, withoutFencedCopies } from './migrations.js';
import { misrecordedSegments } from './segments.js';

export type Plan =
  | { readonly kind: 'ready'; readonly repair: Repair; readonly notes: readonly string[] }
  /** These guests are migrating, and nothing can be planned until their migrations have ended. */
  | { readonly kind: 'migrating'; readonly migrations: readonly Copies[] };

export function planRepair(cluster: ClusterView, audit: Audit, agents: Inventories): Plan {
  const fleet = { cluster, audit, agents, sleds: keyBy(audit.sleds, ({ name }) => name) };
  const records = keyBy(audit.instances, ({ id }) => id);
  const abandonedVmms = new Set(audit.abandonedVmms.map(({ vmmId }) => vmmId));
  const vmms = observedVmms(agents).filter(({ id }) => !abandonedVmms.has(id));
  const copiesOf = groupBy(vmms, ({ config }) => config.instance.id);
  const disksOf = groupBy(observedDisks(agents), ({ instance }) => instance.id);
  const lacksReservation = ({ id, isLive, config }: ObservedVmm): boolean =>
    isLive && !reserves(records.get(config.instance.id), id);

  const outdated = cluster.instances
    .map((instance) => ({ instance, vmms: copiesOf.get(instance.metadata.uid) ?? [] }))
    .filter(
      ({ instance, vmms }) =>
        isOutdated(records.get(instance.metadata.uid), instance) || vmms.some(lacksReservation),
    )
    .map((copies) => withoutFencedCopies(copies, cluster.sleds));
  if (outdated.length > 0) requireEveryAgent(fleet);
  requireReadableOwners(fleet, [
    ...vmms.filter(lacksReservation).map(({ config }) => config.instance),
    ...observedDisks(agents).flatMap(({ instance }) => (records.has(instance.id) ? [] : instance)),
  ]);
  const migrations = outdated.filter(isInFlight);
  if (migrations.length > 0) return { kind: 'migrating', migrations };

  const rebuilds = outdated.map((copies) =>
    rebuild(fleet, copies, records.get(copies.instance.metadata.uid)),
  );
  const attached = rebuilds.flatMap((one) =>
    attachDisks(fleet, one, disksOf.get(one.instance.metadata.uid) ?? []),
  );
  const ownerless = vmms.filter(
    (vmm) => lacksReservation(vmm) && !cluster.uids.has(vmm.config.instance.id),
  );
  const orphans =
    rebuilds.length === 0 ? [] : audit.instances.filter(({ id }) => !cluster.uids.has(id));
  const obsolete = orphans.filter(({ id }) => !copiesOf.get(id)?.some(({ isLive }) => isLive));
  const replaced = new Set([
    ...rebuilds.map(({ instance }) => instance.metadata.uid),
    ...obsolete.map(({ id }) => id),
  ]);
  const addresses = settleAddresses(
    rebuilds,
    audit.instances.filter(({ id }) => !replaced.has(id)),
  );
  const repair = {
    rebuilds: addresses.rebuilds,
    obsolete,
    foundDisks: [...attached, ...strayDisks(fleet, rebuilds, attached)],
    vanishedDisks: vanishedDisks(fleet, obsolete),
    segments: misrecordedSegments(vmms, audit),
    abandonedVmms: [
      ...rebuilds.flatMap((one) =>
        leftOvers(fleet, one, copiesOf.get(one.instance.metadata.uid) ?? []),
      ),
      ...ownerless.map(({ id, sled }) => ({ vmmId: id, sled })),
    ].filter(({ vmmId }) => !abandonedVmms.has(vmmId)),
  };
  return { kind: 'ready', repair, notes: addresses.notes };
}

/** A fenced sled was declared off, so it runs nothing and need not answer. */
function requireEveryAgent({ agents, sleds }: Fleet): void {
  for (const [sled, { error }] of agents) {
    if (error === undefined || sleds.get(sled)?.fenced) continue;
    throw new UserError(
      `Nothing was repaired: sled ${sled} may run what the database has forgotten, and did not answer (${error}). ` +
        'Bring its agent and its storage back. If its host is off, fence it, or set its policy to Expunged if that is for good.',
    );
  }
}

/** Passing over an Instance that cannot be parsed would give its addresses and its room to others. */
function requireReadableOwners({ cluster }: Fleet, owners: readonly VmmConfig['instance'][]): void {
  const readable = new Set(cluster.instances.map(({ metadata }) => metadata.uid));
  const owner = owners.find(({ id }) => cluster.uids.has(id) && !readable.has(id));
  if (!owner) return;
  throw new UserError(
    `Nothing was repaired: ${nameOf('instance', owner)} has a guest or a disk that the database has forgotten, ` +
      'and this release cannot read its object. Correct the object, or repair with the release that wrote it.',
  );
}

/**
 * Every VMM but the one that the rebuild keeps. One on a fenced sled is stopped if the sled
 * returns.
 */
function leftOvers(
  fleet: Fleet,
  { instance, seen, vmm: kept }: Rebuild,
  observed: readonly ObservedVmm[],
): AbandonedVmm[] {
  const { vmm: id, sled } = instance.status;
  const unseen = [
    ...(seen ? vmmsOf(seen) : []).map(({ id, host }) => ({ id, sled: host.name })),
    ...(id === undefined || sled === undefined ? [] : [{ id, sled }]),
  ].filter(({ sled }) => isSilent(fleet, sled));
  return [...keyBy([...observed, ...unseen], ({ id }) => id).values()]
    .filter(({ id }) => id !== kept?.vmmId)
    .map(({ id, sled }) => ({ vmmId: id, sled }));
}

function rebuild(fleet: Fleet, copies: Copies, seen: InstanceRecord | undefined): Rebuild {
  const { instance } = copies;
  const vmm = currentCopy(copies);
  const sled = vmm && checkedSled(fleet, vmm.sled);

  if (!vmm) requireSledOf(fleet, instance);

  const interfaces = vmm?.config.interfaces ?? interfacesInStatus(fleet, instance, seen);
  for (const { subnetId } of interfaces) {
    if (!fleet.audit.subnets.some(({ id }) => id === subnetId))
      notYetRecorded(`subnet ${subnetId}`);
  }
  return {
    instance,
    seen,
    interfaces,
    startRequested: !vmm && awaitsStart(instance),
    hardwareVersion: hardwareVersionOf(vmm?.config ?? instance.status),
    lastExit: lastExitOf(instance, vmm),
    report: vmm?.report,
    vmm: sled && {
      vmmId: vmm.id,
      config: vmm.config,
      sled,
      memoryMiB: vmm.config.memoryMiB + sled.reported.vmmOverheadMiB,
    },
  };
}

/** A Sled that was forced away was known only to the database, and its host may still run the guest. */
function requireSledOf({ cluster, sleds }: Fleet, { metadata, status }: Instance): void {
  const { sled } = status;
  if (sled === undefined || sleds.has(sled)) return;
  if (cluster.sleds.some((one) => one.metadata.name === sled)) return;
  throw new UserError(
    `Nothing was repaired: ${nameOf('instance', metadata)} last ran on sled ${sled}, which has no Sled. ` +
      'Apply that Sled again, with the policy Expunged if its host is off for good.',
  );
}

function lastExitOf({ status }: Instance, vmm: ObservedVmm | undefined): VmmExit | undefined {
  if (vmm || status.vmm === undefined) return VmmExit.safeParse(status.lastExit).data;
  return { reason: 'Crashed', message: `sled ${status.sled ?? ''} no longer has it` };
}

/** Whether `runState: Running` would start the instance. Not after a failure or a guest's shutdown. */
function awaitsStart({ status }: Instance): boolean {
  const wasShutDown = status.state === 'Stopped' && status.lastExit?.reason === 'GuestShutdown';
  return !wasShutDown && status.state !== 'Failed' && !hadGuest(status);
}

function interfacesInStatus(
  { cluster }: Fleet,
  instance: Instance,
  seen: InstanceRecord | undefined,
): VmmInterface[] {
  // The addresses in a copied status were not allocated to this instance, and may be the original's.
  if (!isOwnStatus(instance)) return [];
  const { metadata, status } = instance;
  return (status.networkInterfaces ?? []).flatMap(({ subnet, mac, ipv4, ipv6 }) => {
    const subnetId =
      seen?.interfaces.find((held) => held.mac === mac)?.subnetId ??
      cluster.subnets.find(
        (one) => one.metadata.namespace === metadata.namespace && one.metadata.name === subnet,
      )?.metadata.uid;
    return subnetId === undefined ? [] : { subnetId, mac, ipv4, ipv6 };
  });
}
