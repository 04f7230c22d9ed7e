import { randomInt } from 'node:crypto';
import { FAMILIES } from '../../api/schema/address.js';
import type { VmmInterface } from '../../api/vmm.js';
import { type AddressRequest, allocate, type Allocation } from '../../ipam/allocate.js';
import type { OpenSubnet } from '../../ipam/attempt.js';
import type { AddressDemand } from '../../ipam/demand.js';
import { without } from '../../ipam/interfaces.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { hasFailed } from '../../lifecycle/instance/restart.js';
import { type Session, sql } from '../db/sql.js';
import { stillCurrent } from '../instances/records.js';
import { type FreeRange, updateFreeRanges } from './free-ranges.js';
import { openSubnets } from './open-subnets.js';

export interface AddressWrite extends Pick<AddressRequest, 'wanted' | 'isProvisional'> {
  readonly record: InstanceRecord;
  /** That of all instances. The writes of a batch share one. */
  readonly demand?: AddressDemand;
  /** Its lost guest is due to return with the addresses that it has, unless it gets all the new ones. */
  readonly isReturning?: boolean;
}

export type AddressOutcome = Allocation | { readonly kind: 'stale' };

/** Gives each instance the interfaces that it wants, and releases those that it no longer does. */
export async function allocateAddresses(
  tx: Session,
  writes: readonly AddressWrite[],
): Promise<AddressOutcome[]> {
  const requests = (await stillCurrent(tx, writes)).map((write) => ({
    write,
    ...requestOf(write),
  }));
  const demand = writes.find((write) => write.demand)?.demand;
  const { subnets, ranges: before } = await openSubnets(tx, requests, demand);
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
      writeInstances(tx, changes),
    ]);
  }
  const outcomes = new Map(allocations.map(([{ write }, allocation]) => [write, allocation]));
  return writes.map((write) => outcomes.get(write) ?? { kind: 'stale' });
}

function requestOf({ record, wanted, isProvisional, isReturning }: AddressWrite): AddressRequest {
  return {
    name: record.name,
    wanted,
    isProvisional,
    held: record.interfaces,
    inUse: record.vmm?.config.interfaces ?? [],
    next: record.nextInterfaces,
    isRestarting: record.intent === 'run' && record.startRequested,
    // A failed instance restarts with the addresses that it has, even if an edit cannot be met.
    mayYield: !record.vmm && !hasFailed(record) && !isReturning,
  };
}

/** Locally administered and unicast. A collision breaks a constraint, and the retry draws anew. */
function newMac(): string {
  return `02${randomInt(2 ** 40)
    .toString(16)
    .padStart(10, '0')
    .replace(/../g, ':$&')}`;
}

/** An instance that yields remembers its interfaces until it has all of its new ones. */
async function writeInstances(
  tx: Session,
  changes: readonly { record: InstanceRecord; hasYielded?: boolean }[],
): Promise<void> {
  const former = changes.map(({ record: { formerInterfaces, interfaces }, hasYielded }) => {
    const present = interfaces.map(({ subnet, mac, ipv4, ipv6 }) => ({ subnet, mac, ipv4, ipv6 }));
    return hasYielded ? JSON.stringify(formerInterfaces ?? present) : null;
  });
  await tx.run(sql`
    UPDATE instances AS i SET version = i.version + 1, former_interfaces = w.former::JSONB
    FROM unnest(${changes.map(({ record }) => record.id)}::UUID[], ${former}::TEXT[]) AS w (id, former)
    WHERE i.id = w.id`);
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
