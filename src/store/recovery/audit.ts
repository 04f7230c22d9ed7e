// Reads for `sledyard doctor` and `sledyard inspect`.
import { z } from 'zod';
import { FAMILIES } from '../../api/schema/address.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import type { SledRecord } from '../../lifecycle/sled/sled.js';
import type { Usage } from '../../placement/model.js';
import { inBatches } from '../../util/batch.js';
import { unique } from '../../util/collections.js';
import { readFleet } from '../db/fleet.js';
import type { OwnedRecord } from '../db/part.js';
import { optional, type Session, sql } from '../db/sql.js';
import { doctorHooks } from '../index.js';
import { readRecords, readVersions } from '../instances/records.js';
import type { FreeRange } from '../networks/free-ranges.js';
import { listSubnets, readSubnets, type SubnetRecord } from '../networks/subnets.js';
import { auditQuotas, type QuotaRecord } from '../quotas/quotas.js';
import { type GroupRecord, listGroups, readGroups } from '../scheduling/groups.js';
import { readSharedStores, type SharedStore } from '../scheduling/shared-stores.js';
import { listSleds, readSleds } from '../sleds/sleds.js';

const RetainedDisk = z.object({
  id: z.string(),
  /** The instance that it was made for, as `namespace/name`. */
  owner: z.string(),
  name: z.string(),
  shared: z.boolean(),
  sled: z.string(),
  /** Absent for a Shared disk, and for one whose Sled was deleted. */
  sledId: optional(z.string()),
  pool: z.string(),
  sizeMiB: z.coerce.number(),
});
export type RetainedDisk = z.infer<typeof RetainedDisk>;

/** A Local disk whose Sled was deleted. A later Sled of that name may be another host. */
export function hasNoSled({ shared, sledId }: RetainedDisk): boolean {
  return !shared && sledId === undefined;
}

const ReservationRow = z.object({
  sledId: z.string(),
  cpus: z.number(),
  memoryMiB: z.coerce.number(),
});

const AbandonedVmm = z.object({ vmmId: z.string(), sled: z.string() });
export type AbandonedVmm = z.infer<typeof AbandonedVmm>;

/** The whole database at one moment. */
export interface Audit {
  readonly fleetId: string | undefined;
  readonly instances: readonly InstanceRecord[];
  readonly sleds: readonly SledRecord[];
  readonly subnets: readonly SubnetRecord[];
  readonly groups: readonly GroupRecord[];
  readonly quotas: readonly (QuotaRecord & { readonly used: Usage })[];
  /** Those that have a limit. */
  readonly sharedStores: readonly SharedStore[];
  readonly freeRanges: readonly FreeRange[];
  readonly retainedDisks: readonly RetainedDisk[];
  /** The CPUs and memory of each reservation. */
  readonly reservations: readonly z.infer<typeof ReservationRow>[];
  readonly abandonedVmms: readonly AbandonedVmm[];
  /** The records of every kind that has a finalizer. */
  readonly ownedRecords: readonly OwnedRecord[];
}

/** Reads in batches, so that no statement exceeds the server's memory or the client's deadline. */
async function readAll<Key, Row>(
  tx: Session,
  keys: readonly Key[],
  read: (tx: Session, keys: readonly Key[]) => Promise<(Row | undefined)[]>,
): Promise<Row[]> {
  const rows: Row[] = [];
  for (const batch of inBatches(keys))
    rows.push(...(await read(tx, batch)).filter((row) => row !== undefined));
  return rows;
}

export async function readAudit(tx: Session): Promise<Audit> {
  const owned = doctorHooks(tx).flatMap(({ ownedRecords }) => ownedRecords?.() ?? []);
  const sleds = await readAll(tx, await listSleds(tx), readSleds);
  const storeIds = unique(sleds.flatMap(({ reported }) => reported?.sharedStore ?? []));
  return {
    ownedRecords: (await Promise.all(owned)).flat(),
    fleetId: (await readFleet(tx))?.id,
    instances: await readAll(tx, [...(await readVersions(tx)).keys()], readRecords),
    sleds,
    sharedStores: await readAll(tx, storeIds, readSharedStores),
    quotas: await auditQuotas(tx),
    subnets: await readAll(tx, await listSubnets(tx), readSubnets),
    groups: await readAll(tx, await listGroups(tx), readGroups),
    freeRanges: await tx.rows(
      z.object({
        subnetId: z.string(),
        family: z.enum(FAMILIES),
        first: z.coerce.bigint(),
        last: z.coerce.bigint(),
      }),
      sql`
      SELECT subnet_id AS "subnetId", ip_family AS "family", first_address::TEXT AS "first", last_address::TEXT AS "last"
      FROM free_ranges ORDER BY last_address`,
    ),
    retainedDisks: await tx.rows(
      RetainedDisk,
      sql`
      SELECT id, owner, name, shared, sled_name AS sled, sled_id AS "sledId", pool, size_mib AS "sizeMiB"
      FROM disks WHERE state = 'kept' ORDER BY owner, name`,
    ),
    reservations: await tx.rows(
      ReservationRow,
      sql`SELECT sled_id AS "sledId", cpus, memory_mib AS "memoryMiB" FROM vmms
      UNION ALL SELECT sled_id, cpus, memory_mib FROM holds`,
    ),
    abandonedVmms: await tx.rows(
      AbandonedVmm,
      sql`SELECT vmm_id AS "vmmId", sled_name AS sled FROM write_offs ORDER BY vmm_id`,
    ),
  };
}

const LockState = z.object({
  id: z.string(),
  holder: optional(z.string()),
  generation: z.coerce.number(),
  expires: optional(z.date()),
});

export interface NamedRecord extends InstanceRecord {
  readonly lock: Omit<z.infer<typeof LockState>, 'id'>;
}

/** An instance's records by name. There are several while a deleted one of that name is cleaned up. */
export async function readRecordsNamed(
  db: Session,
  namespace: string,
  name: string,
): Promise<NamedRecord[]> {
  const locks = await db.rows(
    LockState,
    sql`
    SELECT id, lock_holder AS holder, lock_generation AS generation, lock_expires AS expires
    FROM instances WHERE namespace = ${namespace}::TEXT AND name = ${name}::TEXT`,
  );
  const records = await readRecords(
    db,
    locks.map(({ id }) => id),
  );
  return locks.flatMap(({ id, ...lock }, index) =>
    records[index]?.id === id ? { ...records[index], lock } : [],
  );
}
