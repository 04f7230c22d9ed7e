// Runs the operator's allocator on the addresses that the instances' statuses show.
import type { Instance } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { type Family, parseAddress } from '../../api/schema/address.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { SubnetReason } from '../../api/subnet/reasons.js';
import type { Subnet } from '../../api/subnet/subnet.js';
import { type AddressRequest, allocate, type OpenSubnet } from '../../ipam/allocate.js';
import { type AddressRefusal, BlockAllocator, refuse } from '../../ipam/block-allocator.js';
import { type AllocatedInterface, isSatisfied } from '../../ipam/interfaces.js';
import { familiesOf, networkOf, overlap, usableRanges } from '../../ipam/layout.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { groupBy, keyBy } from '../../util/collections.js';
import { keyOf, subnetKeyOf } from '../objects.js';
import { afterApply, type ClusterState } from './cluster-state.js';

type Subnets = ReadonlyMap<string, Subnet>;

export interface Addressing {
  readonly interfaces: InstanceRecord['interfaces'];
  readonly refusal?: AddressRefusal;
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
  const requests = [...cluster.instances.edits.values()]
    .filter(({ metadata }) => !cluster.unseenSubnets.has(metadata.namespace))
    .map((instance): AddressRequest & { instance: Instance } => {
      const held = allocatedTo(cluster.instances.live.get(keyOf(instance)), subnets);
      const wanted = instance.spec.networkInterfaces.map((one) => {
        const id = subnetKeyOf(instance, one.subnet);
        return { ...one, subnetId: subnets.has(id) ? id : undefined };
      });
      return { instance, wanted, held, inUse: keepRunning.has(instance) ? held : [] };
    });
  const allocations = allocate(
    requests.filter(({ wanted, held }) => !isSatisfied(wanted, held)),
    openSubnets(cluster, subnets, notes),
    // A new MAC is random, so a plan cannot predict it.
    () => '',
  );

  const addressingOf = (request: (typeof requests)[number]): Addressing => {
    const allocation = allocations.get(request);
    const given = allocation?.kind === 'allocated' ? allocation.interfaces : request.held;
    const interfaces = given.flatMap((one) => {
      const { metadata, spec } = subnets.get(one.subnetId) ?? {};
      if (!metadata || !spec) return [];
      return {
        ...one,
        subnet: metadata.name,
        families: familiesOf(spec),
        network: networkOf(spec, 0),
      };
    });
    const refusal = allocation?.kind === 'refused' ? allocation : withdrawnGrant(request, cluster);
    return { interfaces, refusal };
  };
  return new Map(requests.map((request) => [request.instance, addressingOf(request)]));
}

function allocatedTo(instance: Instance | undefined, subnets: Subnets): AllocatedInterface[] {
  if (!instance) return [];
  return (instance.status.networkInterfaces ?? []).map((held) => {
    const subnetId = subnetKeyOf(instance, held.subnet);
    const spec = subnets.get(subnetId)?.spec;
    return { ...held, subnetId, families: spec ? familiesOf(spec) : [] };
  });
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
  notes: string[],
): Map<string, OpenSubnet> {
  const held = groupBy(
    [...cluster.instances.live.values()].flatMap((instance) => allocatedTo(instance, subnets)),
    ({ subnetId }) => subnetId,
  );
  // Of two overlapping subnets the older is in force, and only it has counts in its status.
  const inForce = new Map(
    [...cluster.subnets.live].filter(([, { status }]) => status.ipv4 ?? status.ipv6),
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
      const addresses = (held.get(id) ?? []).flatMap((one) => one[family] ?? []);
      const taken = addresses.map((text) => parseAddress(text).value);
      const free = usableRanges(spec, family, taken);
      return [family, new BlockAllocator(metadata.name, family, spec, free)];
    };
    open.set(id, { id, closed, allocators: Object.fromEntries(familiesOf(spec).map(allocatorOf)) });
  }
  return open;
}

/**
 * An existing subnet's Ready condition still holds, since no edit can change a block or the bridge.
 */
function whyClosed(subnet: Subnet, live: Subnet | undefined): string | undefined {
  if (subnet.metadata.deletionTimestamp !== undefined) return 'It is being deleted.';
  const ready = conditionOf(live, 'Ready');
  return ready?.status === 'False' ? ready.message : undefined;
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
