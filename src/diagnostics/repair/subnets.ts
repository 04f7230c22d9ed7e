// The subnets that a rebuild puts into an empty database.
import {
  ADDRESS_BITS,
  type Family,
  formatAddress,
  parseAddress,
} from '../../api/schema/address.js';
import { SubnetSpec } from '../../api/subnet/subnet.js';
import type { VmmInterface } from '../../api/vmm.js';
import { withBlocksInForce } from '../../ipam/layout.js';
import type { Store } from '../../store/index.js';
import { compareText, keyBy } from '../../util/collections.js';
import { type ClusterView, observedVmms } from '../checks/evidence.js';
import type { Inventories } from '../sources.js';

/** Only those that were in force. The operator judges the others afterwards, so none is displaced. */
export async function recordSubnets(
  store: Store,
  { instances, subnets, uids }: ClusterView,
  agents: Inventories,
): Promise<void> {
  const uses = observedVmms(agents).flatMap(({ config: { instance, interfaces } }) =>
    interfaces.map((one) => ({ ...one, owner: instance })),
  );
  const inUse = keyBy(uses, ({ subnetId }) => subnetId);
  const inForce = subnets
    .filter(({ metadata, status }) => status.ipv4 ?? status.ipv6 ?? inUse.has(metadata.uid))
    .sort((a, b) => compareText(a.metadata.creationTimestamp, b.metadata.creationTimestamp));
  for (const subnet of inForce) await store.subnets.admit(withBlocksInForce(subnet));

  // A Subnet that was deleted by force stays on record until its guests have left it.
  for (const [uid, use] of inUse) {
    if (uids.has(uid)) continue;
    const { status } = instances.find(({ metadata }) => metadata.uid === use.owner.id) ?? {};
    const name = status?.networkInterfaces?.find(({ mac }) => mac === use.mac)?.subnet ?? uid;
    const metadata = { uid, namespace: use.owner.namespace, name, generation: 1 };
    await store.subnets.admit({ metadata, spec: specFromInterface(use) });
  }
}

/** The part of a subnet's spec that a VMM's interface on it contains. */
function specFromInterface(one: VmmInterface): SubnetSpec {
  const blockOf = (family: Family): string | undefined => {
    const [address, prefix] = [one[family], one.network?.[`${family}Prefix`]];
    if (address === undefined || prefix === undefined) return undefined;
    const hostBits = BigInt(ADDRESS_BITS[family] - prefix);
    return `${formatAddress(family, (parseAddress(address).value >> hostBits) << hostBits)}/${prefix}`;
  };
  const { segment, gateways, dnsServers } = one.network ?? {};
  const bridge = segment?.kind === 'bridge' ? segment.bridge : undefined;
  return SubnetSpec.parse({
    ipv4: blockOf('ipv4'),
    ipv6: blockOf('ipv6'),
    bridge,
    gateways,
    dnsServers,
  });
}
