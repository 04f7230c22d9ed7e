// The counters of what is in use of each sled and pool.
import { groupBy, sum } from '../../util/collections.js';
import { type Session, sql } from '../db/sql.js';

/**
 * A `new` charge must leave its sled or pool within capacity, which a constraint checks. A
 * `transfer` gives room back, or takes over room that the same transaction has just given back,
 * so it is allowed even where an administrator has cut the capacity below what is in use.
 */
export type ChargeKind = 'new' | 'transfer';

export interface SledChange {
  readonly sledId: string;
  readonly cpus: number;
  readonly memoryMiB: number;
}

export function refund({ sledId, cpus, memoryMiB }: SledChange): SledChange {
  return { sledId, cpus: -cpus, memoryMiB: -memoryMiB };
}

export async function changeSledUse(
  tx: Session,
  changes: readonly SledChange[],
  kind: ChargeKind,
): Promise<void> {
  if (changes.length === 0) return;
  const bySled = [...groupBy(changes, ({ sledId }) => sledId)];
  await tx.run(sql`
    UPDATE sleds AS s
    SET used_cpus = s.used_cpus + w.more_cpus, used_memory_mib = s.used_memory_mib + w.more_mib,
      shrunk = s.shrunk AND ${kind === 'transfer'}::BOOL
    FROM unnest(
      ${bySled.map(([id]) => id)}::UUID[],
      ${bySled.map(([, alike]) => sum(alike, ({ cpus }) => cpus))}::INT4[],
      ${bySled.map(([, alike]) => sum(alike, ({ memoryMiB }) => memoryMiB))}::INT8[]
    ) AS w (id, more_cpus, more_mib)
    WHERE s.id = w.id`);
}

export interface PoolChange {
  /** Null for a disk that takes no pool's space. */
  readonly sledId: string | null;
  readonly pool: string;
  readonly deltaMiB: number;
}

export async function changePoolUse(
  tx: Session,
  changes: readonly PoolChange[],
  kind: ChargeKind,
): Promise<void> {
  const local = changes.filter(({ sledId }) => sledId !== null);
  const totals = [...groupBy(local, ({ sledId, pool }) => `${sledId}/${pool}`).values()];
  if (totals.length === 0) return;
  await tx.run(sql`
    UPDATE pools AS p
    SET used_mib = p.used_mib + w.delta_mib, shrunk = p.shrunk AND ${kind === 'transfer'}::BOOL
    FROM unnest(
      ${totals.map(([change]) => change?.sledId)}::UUID[],
      ${totals.map(([change]) => change?.pool)}::TEXT[],
      ${totals.map((alike) => sum(alike, ({ deltaMiB }) => deltaMiB))}::INT8[]
    ) AS w (sled_id, name, delta_mib)
    WHERE p.sled_id = w.sled_id AND p.name = w.name`);
}
