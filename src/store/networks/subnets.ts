import { z } from 'zod';
import { FAMILIES, formatAddress } from '../../api/schema/address.js';
import { SubnetSpec } from '../../api/subnet/subnet.js';
import { VmmNetwork } from '../../api/vmm.js';
import { contains } from '../../ipam/free-ranges.js';
import { containsBlocks, familiesOf, interiorOf, networkOf } from '../../ipam/layout.js';
import { keyBy } from '../../util/collections.js';
import { sameJson } from '../../util/json.js';
import { OwnedRecord, storePart } from '../db/part.js';
import { Id, optional, type Session, sql, type Written } from '../db/sql.js';
import { clearFreeRanges } from './free-ranges.js';
import { type Conflict, findOverlap, type OfferedSubnet } from './overlaps.js';
import { chooseVni, readTunnelEnds } from './segments.js';
import { adjustUsage, readHeld, recomputeUsage } from './usage.js';

export const subnetStore = storePart(({ read, query, transact }) => ({
  read: read(readSubnets),
  list: query(listSubnets),
  users: query(readSubnetUsers),
  tunnelEnds: read(readTunnelEnds),
  admit: transact(admitSubnet),
  retire: transact(retireSubnet),
  doctor: {
    ownedRecords: query((db) =>
      db.rows(
        OwnedRecord,
        sql`
        SELECT id AS uid, 'subnet ' || namespace || '/' || name AS subject, deleting AS "isDeleting"
        FROM subnets`,
      ),
    ),
    recomputeUsage: transact(async (tx) => {
      for (const subnet of await readSubnets(tx, await listSubnets(tx)))
        if (subnet?.spec) await recomputeUsage(tx, subnet.id, subnet.spec);
    }),
  },
}));

const Counts = z.object({ allocated: z.coerce.bigint(), available: z.coerce.bigint() });

const SubnetRecord = z.object({
  id: z.string(),
  namespace: z.string(),
  name: z.string(),
  generation: z.coerce.number(),
  /** The newest spec that overlapped no other subnet. */
  spec: optional(SubnetSpec),
  /** Why the spec of this generation is not in force. */
  overlap: optional(z.string()),
  /** The id of the subnet that it overlaps, if that is why. */
  blockedBy: optional(z.string()),
  deleting: z.boolean(),
  /** The VXLAN id of a private subnet. */
  vni: optional(z.number()),
  network: optional(VmmNetwork),
  ipv4: Counts,
  ipv6: Counts,
});
export type SubnetRecord = z.infer<typeof SubnetRecord>;

export async function readSubnets(
  db: Session,
  ids: readonly string[],
): Promise<(SubnetRecord | undefined)[]> {
  const rows = await db.rows(
    SubnetRecord,
    sql`
    SELECT id, namespace, name, generation, spec, overlap, blocked_by AS "blockedBy", deleting,
      vni, network,
      jsonb_build_object('allocated', ipv4_allocated::TEXT, 'available', ipv4_available::TEXT) AS ipv4,
      jsonb_build_object('allocated', ipv6_allocated::TEXT, 'available', ipv6_available::TEXT) AS ipv6
    FROM subnets WHERE id = ANY (${ids}::UUID[])`,
  );
  const records = keyBy(rows, ({ id }) => id);
  return ids.map((id) => records.get(id));
}

export function listSubnets(db: Session): Promise<string[]> {
  return db.rows(Id, sql`SELECT id FROM subnets`);
}

/** The instances with an interface on the subnet. */
function readSubnetUsers(db: Session, id: string): Promise<{ id: string; name: string }[]> {
  return db.rows(
    z.object({ id: z.string(), name: z.string() }),
    sql`
    SELECT id, name FROM instances
    WHERE id IN (SELECT instance_id FROM interfaces WHERE subnet_id = ${id}::UUID) ORDER BY name`,
  );
}

/**
 * Puts a spec in force, unless it overlaps a subnet that is, or the caller has a `refusal`. No
 * constraint can express that on both databases: serializability is what keeps two overlapping
 * subnets from both passing.
 */
async function admitSubnet(
  tx: Session,
  subnet: OfferedSubnet,
  refusal?: Conflict,
): Promise<Written> {
  const { metadata, spec } = subnet;
  const [record] = await readSubnets(tx, [metadata.uid]);
  if (record && !acceptsGeneration(record, metadata.generation)) return 'stale';
  const before = record?.spec;
  const conflict = refusal ?? (await findConflict(tx, subnet, before));
  const inForce = conflict ? before : spec;
  if (record?.generation === metadata.generation && isUnchanged(record, inForce, conflict))
    return 'stale';

  const vni = record?.vni ?? (await chooseVni(tx, metadata.uid));
  await writeSubnet(tx, subnet, { inForce, conflict, vni });
  if (conflict) return 'written';
  // A repair may have recorded addresses in a block that was not yet in force.
  if (record && !(before && containsBlocks(before, spec)))
    await recomputeUsage(tx, metadata.uid, spec);
  else await adjustUsage(tx, metadata.uid, before, spec);
  return 'written';
}

async function writeSubnet(
  tx: Session,
  { metadata, spec }: OfferedSubnet,
  { inForce, conflict, vni }: { inForce?: SubnetSpec; conflict?: Conflict; vni: number },
): Promise<void> {
  await tx.run(sql`
    INSERT INTO subnets
      (id, namespace, name, generation, spec, families, overlap, blocked_by, network, bridge, vni)
    VALUES (${metadata.uid}::UUID, ${metadata.namespace}::TEXT, ${metadata.name}::TEXT,
      ${metadata.generation}::INT8, ${JSON.stringify(inForce)}::JSONB,
      ${JSON.stringify(inForce ? familiesOf(inForce) : [])}::JSONB,
      ${conflict?.message}::TEXT, ${conflict?.blockedBy}::UUID,
      ${JSON.stringify(inForce && networkOf(inForce, vni))}::JSONB, ${spec.bridge}::TEXT, ${spec.bridge === undefined ? vni : null}::INT4)
    ON CONFLICT (id) DO UPDATE SET generation = excluded.generation, spec = excluded.spec,
      families = excluded.families, overlap = excluded.overlap, blocked_by = excluded.blocked_by,
      network = excluded.network`);
}

function acceptsGeneration({ deleting, generation }: SubnetRecord, offered: number): boolean {
  return !deleting && generation <= offered;
}

function isUnchanged(record: SubnetRecord, inForce?: SubnetSpec, conflict?: Conflict): boolean {
  const { spec, overlap, blockedBy } = record;
  return (
    sameJson(spec, inForce) && overlap === conflict?.message && blockedBy === conflict?.blockedBy
  );
}

async function findConflict(
  tx: Session,
  subnet: OfferedSubnet,
  inForce: SubnetSpec | undefined,
): Promise<Conflict | undefined> {
  const { metadata, spec } = subnet;
  // The API server refuses a block that does not contain the one in force, but it judges by the
  // status, which can lag.
  if (inForce && !containsBlocks(spec, inForce)) {
    const held = await readHeld(tx, metadata.uid);
    for (const family of FAMILIES) {
      const [interior] = interiorOf(spec, family);
      const outside = held[family].find((address) => !interior || !contains(interior, address));
      if (outside === undefined) continue;
      return {
        message:
          `An instance holds ${formatAddress(family, outside)}, which this spec would not allow. ` +
          `Set spec.${family} back to ${inForce[family] ?? ''}.`,
      };
    }
  }
  return inForce && containsBlocks(inForce, spec) ? undefined : findOverlap(tx, subnet);
}

/** Closes the subnet to new interfaces, and removes it if it has none. Returns whether it is gone. */
async function retireSubnet(tx: Session, id: string): Promise<boolean> {
  const users = await tx.rows(
    z.unknown(),
    sql`SELECT slot FROM interfaces WHERE subnet_id = ${id}::UUID LIMIT 1`,
  );
  if (users.length > 0) {
    await tx.run(sql`UPDATE subnets SET deleting = true WHERE id = ${id}::UUID AND NOT deleting`);
    return false;
  }
  await clearFreeRanges(tx, id);
  await tx.run(sql`DELETE FROM subnets WHERE id = ${id}::UUID`);
  return true;
}
