// Runs the operator's allocator on the addresses that the instances' statuses show.
import type { Instance } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { FAMILIES, type Family, parseAddress } from '../../api/schema/address.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { SubnetReason } from '../../api/subnet/reasons.js';
import type { Subnet } from '../../api/subnet/subnet.js';
import { type AddressRequest, allocate } from '../../ipam/allocate.js';
import type { OpenSubnet } from '../../ipam/attempt.js';
import type { VmmInterface } from '../../api/vmm.js';
import { type AddressRefusal, BlockAllocator, refuse } from '../../ipam/block-allocator.js';
import { AddressDemand } from '../../ipam/demand.js';
import { isSatisfied, outgoing } from '../../ipam/interfaces.js';
import {
  familiesOf,
  networkOf,
  overlap,
  usableRanges,
  withBlocksInForce,
} from '../../ipam/layout.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { groupBy, keyBy } from '../../util/collections.js';
import { keyOf, subnetKeyOf } from '../objects.js';
import { afterApply, type ClusterState } from './cluster-state.js';

type Subnets = ReadonlyMap<string, Subnet>;

export interface Addressing {
  readonly interfaces: InstanceRecord['interfaces'];
  readonly refusal?: AddressRefusal;
}

/** An instance's request, as it stands after the rounds so far. */
interface Request extends AddressRequest {
  readonly instance: Instance;
  held: InstanceRecord['interfaces'];
  inUse: AddressRequest['inUse'];
  next?: InstanceRecord['interfaces'];
  refusal?: AddressRefusal;
}

/**
 * The addresses of each instance in the manifest. An instance in `keepRunning` releases none,
 * because its guest still uses them.
 */
export function planAddresses(
  cluster: ClusterState,
  keepRunning: ReadonlySet<Instance>,
  notes: string[],
): Map<Instance, Addressing> {
  const subnets = keyBy(afterApply(cluster.subnets), keyOf);
  const edited = new Set(cluster.instances.edits.values());
  const requests = [...edited, ...afterApply(cluster.instances).filter((one) => !edited.has(one))]
    .filter(({ metadata }) => !cluster.unseenSubnets.has(metadata.namespace))
    .filter((instance) => edited.has(instance) || !instance.metadata.deletionTimestamp)
    .map((instance): Request => {
      const live = cluster.instances.live.get(keyOf(instance));
      const held = allocatedTo(live, subnets);
      const wanted = instance.spec.networkInterfaces.map((one) => {
        const id = subnetKeyOf(instance, one.subnet);
        return { ...one, subnetId: subnets.has(id) ? id : undefined };
      });
      const runs = live?.status.vmm !== undefined && instance.spec.runState === 'Running';
      const isRestarting = runs && edited.has(instance) && !keepRunning.has(instance);
      const { name } = instance.metadata;
      const inUse = runs ? held : [];
      return { instance, name, wanted, held, inUse, isRestarting, mayYield: !runs };
    });

  const demand = new AddressDemand();
  for (const { instance, wanted, held } of requests) {
    const owner = { id: keyOf(instance), namespace: instance.metadata.namespace };
    demand.set('requested', owner, wanted);
    demand.set('outgoing', owner, outgoing(wanted, held));
  }
  // An instance outside the manifest matters if it may make way, as the other half of a swap does.
  allocateInRounds(
    requests.filter((one) => edited.has(one.instance) || outgoing(one.wanted, one.held).length > 0),
    openSubnets(cluster, subnets, demand, notes),
    subnets,
  );
  return new Map(
    requests
      .filter(({ instance }) => edited.has(instance))
      .map((one) => [
        one.instance,
        { interfaces: one.held, refusal: one.refusal ?? withdrawnGrant(one, cluster) },
      ]),
  );
}

/** What one round releases may let the next serve an instance that was refused. */
function allocateInRounds(
  requests: readonly Request[],
  open: ReadonlyMap<string, OpenSubnet>,
  subnets: Subnets,
): void {
  // A new MAC is random, so a plan cannot predict it. It only tells interfaces apart.
  let macs = 0;
  for (let hasChanged = true; hasChanged;) {
    hasChanged = false;
    const due = requests.filter(({ wanted, held }) => !isSatisfied(wanted, held));
    for (const [request, allocation] of allocate(due, open, () => `new-${++macs}`)) {
      request.refusal = allocation.kind === 'refused' ? allocation : undefined;
      if (allocation.kind !== 'allocated') continue;
      hasChanged = true;
      request.held = onSubnets(allocation.interfaces, subnets);
      request.next = allocation.next && onSubnets(allocation.next, subnets);
      // With its next addresses held, the guest stops.
      if (request.next) request.inUse = [];
    }
  }
}

function onSubnets(
  interfaces: readonly VmmInterface[],
  subnets: Subnets,
): InstanceRecord['interfaces'] {
  return interfaces.flatMap((one) => {
    const { metadata, spec } = subnets.get(one.subnetId) ?? {};
    if (!metadata || !spec) return [];
    return {
      ...one,
      subnet: metadata.name,
      families: familiesOf(spec),
      network: networkOf(spec, 0),
    };
  });
}

function allocatedTo(
  instance: Instance | undefined,
  subnets: Subnets,
): InstanceRecord['interfaces'] {
  if (!instance) return [];
  const held = instance.status.networkInterfaces ?? [];
  return onSubnets(
    held.map((one) => ({ ...one, subnetId: subnetKeyOf(instance, one.subnet) })),
    subnets,
  );
}

/** Once a subnet's bridge grant is withdrawn, even an instance with addresses may not start. */
function withdrawnGrant(
  { wanted }: AddressRequest,
  cluster: ClusterState,
): AddressRefusal | undefined {
  const ready = wanted
    .flatMap(({ subnetId = '' }) => cluster.subnets.live.get(subnetId) ?? [])
    .map((subnet) => conditionOf(subnet, 'Ready'))
    .find((condition) => condition?.reason === SubnetReason.BridgeNotGranted);
  return ready && refuse(InstanceReason.SubnetNotReady, ready.message);
}

function openSubnets(
  cluster: ClusterState,
  subnets: Subnets,
  demand: AddressDemand,
  notes: string[],
): Map<string, OpenSubnet> {
  const held = groupBy(
    [...cluster.instances.live.values()].flatMap((instance) =>
      allocatedTo(instance, subnets).map((one) => ({ ...one, holder: instance.metadata.name })),
    ),
    ({ subnetId }) => subnetId,
  );
  // Of two overlapping subnets the older is in force, and only it has counts in its status.
  const inForce = new Map(
    [...cluster.subnets.live]
      .filter(([, { status }]) => status.ipv4 ?? status.ipv6)
      .map(([id, subnet]) => [id, withBlocksInForce(subnet)]),
  );
  const open = new Map<string, OpenSubnet>();
  for (const [id, subnet] of subnets) {
    const { metadata, spec } = subnet;
    const live = cluster.subnets.live.get(id);
    const closed = whyClosed(subnet, live) ?? findOverlap(subnet, inForce);
    if (closed === undefined) inForce.set(id, subnet);
    if (!live && spec.bridge !== undefined) {
      notes.push(
        `Subnet ${metadata.name} is new. The plan assumes that namespace ${metadata.namespace} is granted bridge ${spec.bridge}, and that no other has these addresses there.`,
      );
    }
    const allocatorOf = (family: Family): [Family, BlockAllocator] => {
      const holders = new Map(
        (held.get(id) ?? []).flatMap((one) =>
          one[family] ? [[parseAddress(one[family]).value, one.holder]] : [],
        ),
      );
      const state = {
        free: usableRanges(spec, family, [...holders.keys()]),
        holders,
        demand: demand.on(metadata.namespace, metadata.name, family),
      };
      return [family, new BlockAllocator(metadata.name, family, spec, state)];
    };
    open.set(id, { id, closed, allocators: Object.fromEntries(familiesOf(spec).map(allocatorOf)) });
  }
  return open;
}

/** An existing subnet's Ready condition still holds, unless it is about a block that is edited. */
function whyClosed(subnet: Subnet, live: Subnet | undefined): string | undefined {
  if (subnet.metadata.deletionTimestamp !== undefined) return 'It is being deleted.';
  const ready = conditionOf(live, 'Ready');
  if (ready?.status !== 'False') return undefined;
  const isEdited = FAMILIES.some((family) => subnet.spec[family] !== live?.spec[family]);
  return isEdited && ready.reason !== SubnetReason.BridgeNotGranted ? undefined : ready.message;
}

function findOverlap(subnet: Subnet, inForce: Subnets): string | undefined {
  const { metadata, spec } = subnet;
  for (const [id, other] of inForce) {
    const sharesSegment =
      other.spec.bridge === spec.bridge &&
      (spec.bridge !== undefined || other.metadata.namespace === metadata.namespace);
    const blocks = sharesSegment && id !== keyOf(subnet) && overlap(spec, other.spec);
    if (blocks) return `Block ${blocks[0]} overlaps ${blocks[1]} of subnet ${other.metadata.name}.`;
  }
  return undefined;
}
