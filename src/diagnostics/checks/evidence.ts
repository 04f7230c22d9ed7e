import type { SledInventory, SledTarget } from '../../agent-api/client/client.js';
import type { Instance } from '../../api/instance/instance.js';
import type { InstanceQuota } from '../../api/instance-quota/instance-quota.js';
import { type Kind, KINDS } from '../../api/kinds.js';
import type { Sled } from '../../api/sled/sled.js';
import type { Subnet } from '../../api/subnet/subnet.js';
import type { VmmConfig, VmmInterface, VmmReport } from '../../api/vmm.js';
import { type KubeObject, Resource } from '../../kube/client/resource.js';
import { type InstanceRecord, vmmsOf } from '../../lifecycle/instance/record.js';
import { agentTargetOf, holdsAnything } from '../../lifecycle/sled/sled.js';
import { readFleet } from '../../store/db/fleet.js';
import { type Audit, readAudit } from '../../store/recovery/audit.js';
import { keyBy } from '../../util/collections.js';
import {
  attempt,
  type Inventories,
  type Reading,
  readInventories,
  type Sources,
} from '../sources.js';

export interface ClusterView {
  readonly fleetId: string | undefined;
  readonly instances: readonly Instance[];
  readonly subnets: readonly Subnet[];
  readonly sleds: readonly Sled[];
  readonly quotas: readonly InstanceQuota[];
  /** The UIDs of all of these, and of any that could not be parsed. */
  readonly uids: ReadonlySet<string>;
}

export interface Evidence {
  readonly cluster: Reading<ClusterView>;
  readonly database: Reading<Audit>;
  readonly agents: Inventories;
}

/** Reads the sources in the order in which a change passes through them. */
export async function gatherEvidence(sources: Sources): Promise<Evidence> {
  const cluster = await attempt(() => readCluster(sources));
  const database = await attempt(async () => {
    const db = sources.database();
    return (await readFleet(db)) ? db.transaction(readAudit) : EMPTY;
  });
  const fleetId = cluster.value?.fleetId ?? database.value?.fleetId;
  return {
    cluster,
    database,
    agents: await readInventories(sources, fleetId, targetsOf(cluster.value, database.value)),
  };
}

const EMPTY: Audit = {
  fleetId: undefined,
  instances: [],
  sleds: [],
  subnets: [],
  groups: [],
  quotas: [],
  sharedStores: [],
  freeRanges: [],
  retainedDisks: [],
  reservations: [],
  abandonedVmms: [],
  ownedRecords: [],
};

async function readCluster(sources: Sources): Promise<ClusterView> {
  const client = sources.cluster();
  // Of any further kind with a finalizer, only the UIDs matter.
  const further = Object.values<Kind<KubeObject>>(KINDS).filter(
    (kind) =>
      kind.hasFinalizer &&
      ![KINDS.instance, KINDS.subnet, KINDS.sled].some((read) => read === kind),
  );
  const [fleetId, instances, subnets, sleds, quotas, ...others] = await Promise.all([
    sources.clusterFleetId(),
    new Resource(client, KINDS.instance).list(),
    new Resource(client, KINDS.subnet).list(),
    new Resource(client, KINDS.sled).list(),
    new Resource(client, KINDS.instanceQuota).list(),
    ...further.map((kind) => new Resource(client, kind).list()),
  ]);
  const uids = [instances, subnets, sleds, ...others].flatMap(({ items, unreadable }) => [
    ...items.map(({ metadata }) => metadata.uid),
    ...unreadable.map(({ uid }) => uid),
  ]);
  return {
    fleetId,
    instances: instances.items,
    subnets: subnets.items,
    sleds: sleds.items,
    quotas: quotas.items,
    uids: new Set(uids),
  };
}

/** Every sled in the cluster or the database, unless either says that it is expunged. */
export function targetsOf(
  cluster: ClusterView | undefined,
  audit: Audit | undefined,
): SledTarget[] {
  const targets = new Map<string, SledTarget>();
  const expunged = new Set<string>();
  for (const sled of audit?.sleds ?? []) {
    const { name, settings } = sled;
    targets.set(name, {
      ...agentTargetOf(sled),
      // Any agent may answer for a sled that holds nothing.
      agentId: holdsAnything(sled) ? sled.agentId : undefined,
    });
    if (settings.policy === 'Expunged') expunged.add(name);
  }
  for (const { metadata, spec } of cluster?.sleds ?? []) {
    const { name } = metadata;
    targets.set(name, { ...targets.get(name), name, address: spec.address });
    if (spec.policy === 'Expunged') expunged.add(name);
  }
  return [...targets.values()].filter(({ name }) => !expunged.has(name));
}

export interface ObservedVmm {
  readonly id: string;
  readonly sled: string;
  readonly isLive: boolean;
  readonly config: VmmConfig;
  readonly report: VmmReport;
}

/** A migration target before the handover: it waits for the guest, or has it paused. */
export function isWaitingTarget({ report }: ObservedVmm): boolean {
  return report.state !== 'ended' && report.incoming !== undefined;
}

export function hasHandedOver({ report }: ObservedVmm): boolean {
  return report.outgoing?.state === 'handed-over';
}

export function executes(vmm: ObservedVmm): boolean {
  return vmm.isLive && !isWaitingTarget(vmm) && !hasHandedOver(vmm);
}

/** Whether the record has a reservation for the VMM, in any role. */
export function reserves(record: InstanceRecord | undefined, vmmId: string): boolean {
  return record !== undefined && vmmsOf(record).some(({ id }) => id === vmmId);
}

/** The VMMs that the agents have, or have had and not yet released. */
export function observedVmms(agents: Inventories): ObservedVmm[] {
  return [...agents].flatMap(([sled, { value }]) =>
    (value?.vmms ?? []).flatMap(({ report, config }) =>
      config ? { id: report.id, sled, isLive: report.state !== 'ended', config, report } : [],
    ),
  );
}

/** Equal keys are a conflict: an IP address must be unique in its subnet, and a MAC in the fleet. */
export function addressesOf(one: VmmInterface): { address: string; key: string }[] {
  const ips = [one.ipv4, one.ipv6].filter((address) => address !== undefined);
  return [
    ...ips.map((address) => ({ address, key: `${one.subnetId} ${address}` })),
    { address: one.mac, key: one.mac },
  ];
}

export type ObservedDisk = SledInventory['disks'][number] & { readonly sled: string };

/** A Shared disk is listed once, with one of the sleds that see it. */
export function observedDisks(agents: Inventories): ObservedDisk[] {
  const disks = [...agents].flatMap(([sled, { value }]) =>
    (value?.disks ?? []).map((disk) => ({ ...disk, sled })),
  );
  return [...keyBy(disks, ({ id }) => id).values()];
}

/** Whether an agent that has the disk's pool or store answered. Only then does its absence mean anything. */
export function isInSight(
  { sleds }: Audit,
  agents: Inventories,
  { shared, sled, pool }: { shared: boolean; sled: string; pool: string },
): boolean {
  return sleds.some(
    ({ name, reported, pools }) =>
      agents.get(name)?.value !== undefined &&
      (shared
        ? reported?.sharedStore === pool
        : name === sled && pools.some((one) => one.name === pool && one.sizeMiB > 0)),
  );
}
