import { randomInt } from 'node:crypto';
import { FAMILIES, parseAddress } from '../../api/schema/address.js';
import type { VmmInterface } from '../../api/vmm.js';
import {
  type AddressRequest,
  allocate,
  type Allocation,
  type OpenSubnet,
} from '../../ipam/allocate.js';
import { BlockAllocator } from '../../ipam/block-allocator.js';
import { without } from '../../ipam/interfaces.js';
import { familiesOf } from '../../ipam/layout.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { groupBy, sum, unique } from '../../util/collections.js';
import { type Session, sql } from '../db/sql.js';
import { bumpVersions, stillCurrent } from '../instances/records.js';
import { type BlockId, type FreeRange, readFreeRanges, updateFreeRanges } from './free-ranges.js';
import { readSubnets, type SubnetRecord } from './subnets.js';

export interface AddressWrite {
  readonly record: InstanceRecord;
  readonly wanted: AddressRequest['wanted'];
}

export type AddressOutcome = Allocation | { readonly kind: 'stale' };

/** Gives each instance the interfaces that it wants, and releases those that it no longer does. */
export async function allocateAddresses(
  tx: Session,
  writes: readonly AddressWrite[],
): Promise<AddressOutcome[]> {
  const requests = (await stillCurrent(tx, writes)).map((write) => ({
    write,
    wanted: write.wanted,
    held: write.record.interfaces,
    inUse: write.record.vmm?.config.interfaces ?? [],
    next: write.record.nextInterfaces,
    isRestarting: write.record.intent === 'run' && write.record.startRequested,
  }));
  const ids = unique(
    requests.flatMap(({ wanted, held, next = [] }) =>
      [...wanted, ...held, ...next].flatMap(({ subnetId }) => subnetId ?? []),
    ),
  );
  const records = (await readSubnets(tx, ids)).filter((subnet) => subnet !== undefined);
  const blocks = records.flatMap(({ id, spec }) =>
    (spec ? familiesOf(spec) : []).map((family) => ({ subnetId: id, family })),
  );
  const before = await readFreeRanges(
    tx,
    blocks,
    sum(requests, ({ wanted }) => wanted.length),
    namedAddresses(requests),
  );

  const rangesOf = groupBy(before, ({ subnetId }) => subnetId);
  const subnets = new Map(
    records.map((record) => [record.id, open(record, rangesOf.get(record.id) ?? [])]),
  );
  const allocations = [...allocate(requests, subnets, newMac)];

  const changes = allocations.flatMap(([{ write }, allocation]) =>
    allocation.kind === 'allocated' ? { record: write.record, ...allocation } : [],
  );
  if (changes.length > 0) {
    // The subnet's row is written first, so that a lost race shows as contention. Contention is
    // retried many times, while a duplicate key in `interfaces` soon counts as a fault.
    await Promise.all([
      writeAllocators(tx, [...subnets.values()], before),
      writeInterfaces(tx, changes),
      bumpVersions(
        tx,
        changes.map(({ record }) => record.id),
      ),
    ]);
  }
  const outcomes = new Map(allocations.map(([{ write }, allocation]) => [write, allocation]));
  return writes.map((write) => outcomes.get(write) ?? { kind: 'stale' });
}

/** Locally administered and unicast. A collision breaks a constraint, and the retry draws anew. */
function newMac(): string {
  return `02${randomInt(2 ** 40)
    .toString(16)
    .padStart(10, '0')
    .replace(/../g, ':$&')}`;
}

/** The addresses that the batch may take as fixed addresses, or release. */
function namedAddresses(requests: readonly AddressRequest[]): (BlockId & { address: bigint })[] {
  return requests.flatMap(({ wanted, held, next = [] }) =>
    [...wanted, ...held, ...next].flatMap((one) => {
      // An interface stays on its subnet, even if a newer Subnet has taken the same name.
      const namesakes = [one, ...held.filter(({ subnet }) => subnet === one.subnet)];
      return unique(namesakes.flatMap(({ subnetId }) => subnetId ?? [])).flatMap((subnetId) =>
        FAMILIES.flatMap((family) =>
          one[family] ? { subnetId, family, address: parseAddress(one[family]).value } : [],
        ),
      );
    }),
  );
}

function open(
  { id, name, spec, overlap, deleting }: SubnetRecord,
  ranges: readonly FreeRange[],
): OpenSubnet {
  const allocators: OpenSubnet['allocators'] = {};
  for (const family of FAMILIES) {
    const free = ranges.filter((range) => range.family === family);
    if (spec?.[family]) allocators[family] = new BlockAllocator(name, family, spec, free);
  }
  const closed = deleting ? 'It is being deleted. Use another subnet.' : overlap;
  return { id, allocators, closed };
}

export async function deleteInterfaces(tx: Session, instanceIds: readonly string[]): Promise<void> {
  await tx.run(sql`DELETE FROM interfaces WHERE instance_id = ANY (${instanceIds}::UUID[])`);
}

/**
 * An address that is held only for the next VMM has a row too, so that the constraints, the counts
 * and a subnet's deletion treat it like any other. The instance's first row lists the next interfaces.
 */
export async function writeInterfaces(
  tx: Session,
  changes: readonly {
    record: Pick<InstanceRecord, 'id' | 'interfaces'>;
    interfaces: readonly VmmInterface[];
    next?: readonly VmmInterface[];
  }[],
): Promise<void> {
  const edited = changes
    .filter(({ record }) => record.interfaces.length > 0)
    .map(({ record }) => record.id);
  if (edited.length > 0) await deleteInterfaces(tx, edited);

  const rows = changes.flatMap(({ record, interfaces, next }) => {
    // An interface that keeps its MAC has that in its present row.
    const spare = without(next ?? [], interfaces).map((one) =>
      interfaces.some(({ mac }) => mac === one.mac) ? { ...one, mac: newMac() } : one,
    );
    return [...interfaces, ...spare].map((one, slot) => ({
      ...one,
      slot,
      instanceId: record.id,
      isNextOnly: slot >= interfaces.length,
      next: slot === 0 && next ? JSON.stringify(next) : null,
    }));
  });
  if (rows.length === 0) return;
  await tx.run(sql`
    INSERT INTO interfaces (instance_id, slot, subnet_id, mac, ipv4, ipv6, next_only, next_list)
    SELECT w.instance_id, w.slot, w.subnet_id, w.mac, w.ipv4, w.ipv6, w.next_only, w.next_list::JSONB
    FROM unnest(
      ${rows.map(({ instanceId }) => instanceId)}::UUID[],
      ${rows.map(({ slot }) => slot)}::INT4[],
      ${rows.map(({ subnetId }) => subnetId)}::UUID[],
      ${rows.map(({ mac }) => mac)}::TEXT[],
      ${rows.map(({ ipv4 }) => ipv4 ?? null)}::TEXT[],
      ${rows.map(({ ipv6 }) => ipv6 ?? null)}::TEXT[],
      ${rows.map(({ isNextOnly }) => isNextOnly)}::BOOL[],
      ${rows.map(({ next }) => next)}::TEXT[]
    ) AS w (instance_id, slot, subnet_id, mac, ipv4, ipv6, next_only, next_list)`);
}

async function writeAllocators(
  tx: Session,
  subnets: readonly OpenSubnet[],
  before: readonly FreeRange[],
): Promise<void> {
  const after = subnets.flatMap(({ id, allocators }) =>
    FAMILIES.flatMap((family) =>
      (allocators[family]?.free.ranges ?? []).map((range) => ({ ...range, subnetId: id, family })),
    ),
  );
  await tx.run(sql`
    UPDATE subnets AS s SET
      ipv4_allocated = s.ipv4_allocated + w.ipv4_taken,
      ipv4_available = s.ipv4_available + w.ipv4_freed,
      ipv6_allocated = s.ipv6_allocated + w.ipv6_taken,
      ipv6_available = s.ipv6_available + w.ipv6_freed
    FROM unnest(
      ${subnets.map(({ id }) => id)}::UUID[],
      ${subnets.map(({ allocators }) => allocators.ipv4?.allocated ?? 0)}::INT8[],
      ${subnets.map(({ allocators }) => String(allocators.ipv4?.freed ?? 0))}::DECIMAL[],
      ${subnets.map(({ allocators }) => allocators.ipv6?.allocated ?? 0)}::INT8[],
      ${subnets.map(({ allocators }) => String(allocators.ipv6?.freed ?? 0))}::DECIMAL[]
    ) AS w (id, ipv4_taken, ipv4_freed, ipv6_taken, ipv6_freed)
    WHERE s.id = w.id`);
  await updateFreeRanges(tx, before, after);
}
