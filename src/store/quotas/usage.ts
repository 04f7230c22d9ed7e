// A namespace's usage is summed from its reservations at each read, so no counter can drift.
import { z } from 'zod';
import type { Usage } from '../../placement/model.js';
import { groupBy, sum, unique } from '../../util/collections.js';
import { type Session, sql } from '../db/sql.js';

const UsageRow = z.object({
  namespace: z.string(),
  cpus: z.coerce.number(),
  memoryMiB: z.coerce.number(),
  storageMiB: z.coerce.number(),
});

/**
 * An instance counts once, as `chargedSize` says. A retained disk has no instance, so disks are found
 * by their owner's name. The space that holds keep is among them.
 */
export async function readUsage(db: Session, namespaces: readonly string[]): Promise<Usage[]> {
  if (namespaces.length === 0) return [];
  const distinct = unique(namespaces);
  const rows = await db.rows(
    UsageRow,
    sql`
    SELECT g.namespace, sum(g.cpus)::INT8 AS cpus, sum(g.memory_mib)::INT8 AS "memoryMiB",
      0::INT8 AS "storageMiB"
    FROM (
      SELECT i.namespace,
        max(greatest(coalesce(v.cpus, 0)::INT8, coalesce(h.guest_cpus, 0)::INT8,
          coalesce(i.lost_guest ->> 'cpus', '0')::INT8)) AS cpus,
        max(greatest(coalesce(v.config ->> 'memoryMiB', '0')::INT8, coalesce(h.guest_memory_mib, 0),
          coalesce(i.lost_guest ->> 'memoryMiB', '0')::INT8)) AS memory_mib
      FROM instances AS i
      LEFT JOIN vmms AS v ON v.instance_id = i.id
      LEFT JOIN holds AS h ON h.instance_id = i.id
      WHERE i.namespace = ANY (${distinct}::TEXT[])
      GROUP BY i.namespace, i.id
    ) AS g
    GROUP BY 1
    UNION ALL
    SELECT split_part(owner, '/', 1)::TEXT, 0::INT8, 0::INT8, sum(size_mib)::INT8
    FROM disks WHERE split_part(owner, '/', 1) = ANY (${distinct}::TEXT[])
    GROUP BY 1`,
  );
  const partsOf = groupBy(rows, ({ namespace }) => namespace);
  return namespaces.map((namespace) => {
    const parts = partsOf.get(namespace) ?? [];
    return {
      cpus: sum(parts, ({ cpus }) => cpus),
      memoryMiB: sum(parts, ({ memoryMiB }) => memoryMiB),
      storageMiB: sum(parts, ({ storageMiB }) => storageMiB),
    };
  });
}
