// Reads what a batch of address requests can reach of its subnets.
import { FAMILIES, parseAddress } from '../../api/schema/address.js';
import type { AddressRequest } from '../../ipam/allocate.js';
import type { OpenSubnet } from '../../ipam/attempt.js';
import { BlockAllocator } from '../../ipam/block-allocator.js';
import { type AddressDemand, type Addresses, NO_DEMAND } from '../../ipam/demand.js';
import { familiesOf } from '../../ipam/layout.js';
import { groupBy, sum, unique } from '../../util/collections.js';
import type { Session } from '../db/sql.js';
import { type BlockAddress, blockKey, type FreeRange, readFreeRanges } from './free-ranges.js';
import { readHolders } from './holders.js';
import { readSubnets, type SubnetRecord } from './subnets.js';

export async function openSubnets(
  tx: Session,
  requests: readonly AddressRequest[],
  demand: AddressDemand | undefined,
): Promise<{ subnets: Map<string, OpenSubnet>; ranges: FreeRange[] }> {
  const ids = unique(
    requests.flatMap(({ wanted, held, next = [] }) =>
      [...wanted, ...held, ...next].flatMap(({ subnetId }) => subnetId ?? []),
    ),
  );
  const records = (await readSubnets(tx, ids)).filter((subnet) => subnet !== undefined);
  const blocks = records.flatMap(({ id, namespace, name, spec }) =>
    (spec ? familiesOf(spec) : []).map((family) => {
      const own = demand?.on(namespace, name, family) ?? NO_DEMAND;
      return { subnetId: id, family, demand: own, avoided: [...own.requested, ...own.preferred] };
    }),
  );
  const fixed = requests.flatMap(({ wanted, held }) =>
    wanted.flatMap((one) => addressesOf(one, subnetsOf(one, held))),
  );
  const [ranges, holders] = await Promise.all([
    readFreeRanges(
      tx,
      blocks,
      sum(requests, ({ wanted }) => wanted.length),
      [...fixed, ...requests.flatMap(otherAddresses)],
    ),
    readHolders(tx, fixed),
  ]);

  const blocksOf = groupBy(blocks, ({ subnetId }) => subnetId);
  const [rangesOf, holdersOf] = [groupBy(ranges, blockKey), groupBy(holders, blockKey)];
  const open = (record: SubnetRecord): OpenSubnet => {
    const { id, namespace, name, spec, overlap, blockedBy, deleting } = record;
    const own = blocksOf.get(id) ?? [];
    const allocators: OpenSubnet['allocators'] = {};
    for (const block of own) {
      if (!spec) continue;
      allocators[block.family] = new BlockAllocator(name, block.family, spec, {
        free: rangesOf.get(blockKey(block)) ?? [],
        demand: block.demand,
        holders: new Map(
          (holdersOf.get(blockKey(block)) ?? []).map((holder) => [
            holder.address,
            holder.namespace === namespace ? holder.name : undefined,
          ]),
        ),
      });
    }
    if (!deleting) return { id, allocators, closed: overlap, blockedBy };
    const isAbandoned = own.every(
      (block) => block.demand.outgoing.size >= record[block.family].allocated,
    );
    return { id, allocators, closed: 'It is being deleted. Use another subnet.', isAbandoned };
  };
  return { subnets: new Map(records.map((record) => [record.id, open(record)])), ranges };
}

/** The addresses that the request may release, or take because it prefers them. */
function otherAddresses({ wanted, held, next = [] }: AddressRequest): BlockAddress[] {
  return [
    ...[...held, ...next].flatMap((one) => addressesOf(one, [one.subnetId])),
    ...wanted.flatMap((one) => addressesOf(one.preferred ?? {}, subnetsOf(one, held))),
  ];
}

/** An interface stays on its subnet, even if a newer Subnet has taken the same name. */
function subnetsOf(
  wanted: AddressRequest['wanted'][number],
  held: AddressRequest['held'],
): string[] {
  const namesakes = [wanted, ...held.filter(({ subnet }) => subnet === wanted.subnet)];
  return unique(namesakes.flatMap(({ subnetId }) => subnetId ?? []));
}

function addressesOf(addresses: Addresses, subnetIds: readonly string[]): BlockAddress[] {
  return subnetIds.flatMap((subnetId) =>
    FAMILIES.flatMap((family) => {
      const text = addresses[family];
      return text === undefined ? [] : { subnetId, family, address: parseAddress(text).value };
    }),
  );
}
