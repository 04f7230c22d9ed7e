// A shared store has no row of its own. Its size comes from its sleds, and its use from its disks.
import { z } from 'zod';
import { keyBy, unique } from '../../util/collections.js';
import { type Session, sql } from '../db/sql.js';

const SharedStore = z.object({
  id: z.string(),
  sizeMiB: z.coerce.number(),
  usedMiB: z.coerce.number(),
});
export type SharedStore = z.infer<typeof SharedStore>;

/**
 * Gives nothing for a store whose sleds give no size. Where they differ, the smallest size applies.
 * An unreachable sled counts too, so that an outage cannot raise the limit.
 */
export async function readSharedStores(
  db: Session,
  ids: readonly string[],
): Promise<(SharedStore | undefined)[]> {
  if (ids.length === 0) return [];
  const rows = await db.rows(
    SharedStore,
    sql`
    SELECT s.id, s.size_mib::INT8 AS "sizeMiB", coalesce(sum(d.size_mib), 0)::INT8 AS "usedMiB"
    FROM (
      SELECT capacity_reported ->> 'sharedStore' AS id, min(coalesce(
        capacity_override ->> 'sharedStoreMiB', capacity_reported ->> 'sharedStoreMiB')::INT8) AS size_mib
      FROM sleds
      WHERE capacity_reported ->> 'sharedStore' = ANY (${unique(ids)}::TEXT[]) AND policy <> 'Expunged'
      GROUP BY 1
    ) AS s
    LEFT JOIN disks AS d ON d.sled_id IS NULL AND d.pool = s.id AND d.shared
    WHERE s.size_mib IS NOT NULL
    GROUP BY 1, 2`,
  );
  const byId = keyBy(rows, ({ id }) => id);
  return ids.map((id) => byId.get(id));
}
