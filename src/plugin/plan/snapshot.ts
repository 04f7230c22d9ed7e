// Builds a placement snapshot and instance records from Kubernetes objects. The operator reads them
// from the database, to which the plugin has no access.
import { ALL_FEATURES } from '../../api/features.js';
import { hardwareVersionOf, LATEST_HARDWARE_VERSION } from '../../api/hardware.js';
import type { Instance } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { parseMiB } from '../../api/schema/quantity.js';
import type { Sled } from '../../api/sled/sled.js';
import type { DiskRecord, InstanceRecord } from '../../lifecycle/instance/record.js';
import { domainOf } from '../../placement/affinity.js';
import {
  type Group,
  groupKey,
  type OwnRoom,
  type SledLoad,
  Snapshot,
} from '../../placement/model.js';
import { keyBy, unique } from '../../util/collections.js';
import { keyOf, loadOf, runningSizeOf } from '../objects.js';
import { afterApply, type ClusterState } from './cluster-state.js';
import { accountsOf, releaseLimits, withStoreLoads } from './limits.js';

export function snapshotOf(cluster: ClusterState, notes: string[]): Snapshot {
  const sleds = afterApply(cluster.sleds).map((sled) =>
    cluster.sleds.edits.has(keyOf(sled)) ? editedLoad(sled, cluster, notes) : loadOf(sled),
  );
  const groups = afterApply(cluster.groups).map(({ metadata, spec }): [string, Group] => [
    groupKey(metadata.namespace, metadata.name),
    { ...spec, name: metadata.name, peers: new Map() },
  ]);
  const snapshot = new Snapshot(
    withStoreLoads(sleds, cluster),
    new Map(groups),
    accountsOf(cluster),
  );
  const byName = keyBy(sleds, ({ name }) => name);
  for (const live of cluster.instances.live.values()) {
    // Membership follows the spec at once, even while the guest runs.
    const member = cluster.instances.edits.get(keyOf(live)) ?? live;
    for (const sled of reservationsOf(live).map((name) => byName.get(name))) {
      if (sled && sled.policy !== 'Expunged') countPeer(snapshot, member, sled, 1);
    }
  }
  return snapshot;
}

/** The sleds on which the instance has a reservation: two while it migrates. */
function reservationsOf({ status }: Instance): string[] {
  return [status.sled ?? [], status.targetSled ?? []].flat();
}

function editedLoad(sled: Sled, cluster: ClusterState, notes: string[]): SledLoad {
  const { name } = sled.metadata;
  const live = cluster.sleds.live.get(keyOf(sled));
  const override = sled.spec.capacity ?? {};
  const base = live ? loadOf({ ...sled, status: live.status }) : newLoad(sled, cluster, notes);
  if (Object.keys(live?.spec.capacity ?? {}).some((field) => !(field in override))) {
    notes.push(
      `Sled ${name} would go back to a capacity that only its agent knows. The plan counts the present one.`,
    );
  }
  const { cpus = base.cpus, memory, pools } = override;
  // A pool that is withdrawn still holds its disks.
  const names = unique([...base.pools, ...(pools ?? [])].map((pool) => pool.name));
  const resized = names.map((pool) => ({
    name: pool,
    sizeMiB: parseMiB(pools?.find((one) => one.name === pool)?.size ?? 0),
    usedMiB: base.pools.find((one) => one.name === pool)?.usedMiB ?? 0,
  }));
  return {
    ...base,
    cpus,
    memoryMiB: memory === undefined ? base.memoryMiB : parseMiB(memory),
    pools: pools ? resized : base.pools,
  };
}

/**
 * No agent has reported on a new sled, so copy from a sled with the same agent, if there is one.
 */
function newLoad(sled: Sled, cluster: ClusterState, notes: string[]): SledLoad {
  const { address, capacity } = sled.spec;
  const sameAgent = [...cluster.sleds.live.values()].find(({ spec }) => spec.address === address);
  const { vmmOverhead, bridges, sharedStore } = sameAgent?.status ?? {};
  const isSized = capacity?.cpus !== undefined && capacity.memory !== undefined;
  notes.push(
    isSized
      ? `Sled ${sled.metadata.name} is new. The plan assumes that its agent will answer.`
      : `Sled ${sled.metadata.name} is new, and only its agent knows its size. Set spec.capacity to have it counted.`,
  );
  const { maxHardwareVersion, features } = sameAgent?.status ?? {
    maxHardwareVersion: LATEST_HARDWARE_VERSION,
    features: [...ALL_FEATURES],
  };
  const reported = { vmmOverhead, bridges, sharedStore, maxHardwareVersion, features };
  const status = { ...sled.status, ...reported };
  return { ...loadOf({ ...sled, status }), reachable: isSized };
}

function countPeer(snapshot: Snapshot, member: Instance, sled: SledLoad, change: 1 | -1): void {
  for (const name of member.spec.affinityGroups) {
    const group = snapshot.groups.get(groupKey(member.metadata.namespace, name));
    const domain = group && domainOf(sled, group);
    if (!group || domain === undefined) continue;
    const peers = (group.peers.get(domain) ?? 0) + change;
    if (peers > 0) group.peers.set(domain, peers);
    else group.peers.delete(domain);
  }
}

/** What `release` would free on the instance's sled, and in its shared store. */
export function ownRoomOf(snapshot: Snapshot, live: Instance, next: Instance): OwnRoom | undefined {
  const sled = snapshot.sleds.find(({ name }) => name === live.status.sled);
  if (!sled || sled.policy === 'Expunged') return undefined;
  const guest = runningSizeOf(live);
  const space = (live.status.disks ?? [])
    .filter(({ name }) => !next.spec.disks.some((disk) => disk.name === name))
    .map(({ pool = '', sharedStore, size }) => ({
      pool: sharedStore ?? pool,
      shared: sharedStore !== undefined,
      sizeMiB: parseMiB(size),
    }));
  const memoryMiB = guest.memoryMiB + sled.vmmOverheadMiB;
  return { sled: sled.name, cpus: guest.cpus, memoryMiB, space, isInUse: true };
}

/** Releases the reservations of `live`, and the space of the disks that `next` drops. */
export function release(snapshot: Snapshot, live: Instance, next: Instance): void {
  releaseLimits(snapshot, live, next);
  const sledNamed = (name?: string): SledLoad | undefined =>
    snapshot.sleds.find((sled) => sled.name === name && sled.policy !== 'Expunged');
  for (const disk of live.status.disks ?? []) {
    if (next.spec.disks.some(({ name }) => name === disk.name)) continue;
    const pool = sledNamed(disk.sled)?.pools.find(({ name }) => name === disk.pool);
    if (pool) pool.usedMiB -= parseMiB(disk.size);
  }
  for (const sled of reservationsOf(live).map(sledNamed)) {
    if (sled) vacate(snapshot, sled, live, next);
  }
}

/** Releases one reservation of `live`. Group membership is taken from `next`. */
export function vacate(snapshot: Snapshot, sled: SledLoad, live: Instance, next = live): void {
  const { cpus, memoryMiB } = runningSizeOf(live);
  snapshot.setLoad(sled, {
    usedCpus: Math.max(0, sled.usedCpus - cpus),
    usedMemoryMiB: Math.max(0, sled.usedMemoryMiB - memoryMiB - sled.vmmOverheadMiB),
  });
  countPeer(snapshot, next, sled, -1);
}

/** Only the parts of a record that `sledRequestOf` reads are accurate. */
export function recordOf(
  snapshot: Snapshot,
  { metadata }: Instance,
  live: Instance | undefined,
  interfaces: InstanceRecord['interfaces'],
): InstanceRecord {
  return {
    id: metadata.uid,
    namespace: metadata.namespace,
    name: metadata.name,
    version: 0,
    generation: metadata.generation,
    intent: 'run',
    startRequested: true,
    hardwareVersion: live ? hardwareVersionOf(live.status) : LATEST_HARDWARE_VERSION,
    restarts: 0,
    groups: [],
    spent: [],
    interfaces,
    disks: live ? diskRecordsOf(snapshot, live) : [],
  };
}

function diskRecordsOf(snapshot: Snapshot, live: Instance): DiskRecord[] {
  // The disks may have been lost with an expunged sled whose name a new sled has since taken.
  const areLost = conditionOf(live, 'Stalled')?.reason === InstanceReason.LocalDisksUnavailable;
  return (live.status.disks ?? []).map(({ name, size, sled = '', pool = '', sharedStore }) => {
    const home = areLost ? undefined : snapshot.sleds.find((one) => one.name === sled);
    return {
      id: name,
      name,
      sizeMiB: parseMiB(size),
      shared: sharedStore !== undefined,
      sled,
      pool: sharedStore ?? pool,
      used: true,
      discarded: false,
      host: home && { name: sled, address: '', policy: home.policy, labels: home.labels },
    };
  });
}
