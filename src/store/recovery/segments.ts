import { networkOf } from '../../ipam/layout.js';
import { Id, type Session, sql } from '../db/sql.js';
import { chooseVni } from '../networks/segments.js';
import { readSubnets } from '../networks/subnets.js';

/** The VXLAN id that a private subnet's running guests use. */
export interface Segment {
  readonly subnetId: string;
  readonly vni: number;
}

/**
 * Gives subnets that were recorded anew the ids that their guests use. Otherwise a guest that starts
 * later would be cut off from them, and could land in another tenant's segment.
 */
export async function restoreSegments(tx: Session, segments: readonly Segment[]): Promise<void> {
  if (segments.length === 0) return;
  const ids = segments.map(({ subnetId }) => subnetId);
  // The ids are unique, and two subnets may have to swap.
  const freed = await tx.rows(
    Id,
    sql`
    UPDATE subnets SET vni = NULL
    WHERE id = ANY (${ids}::UUID[]) OR vni = ANY (${segments.map(({ vni }) => vni)}::INT4[])
    RETURNING id`,
  );
  for (const { subnetId, vni } of segments) await setVni(tx, subnetId, vni);
  for (const id of freed) if (!ids.includes(id)) await setVni(tx, id, await chooseVni(tx, id));
}

async function setVni(tx: Session, id: string, vni: number): Promise<void> {
  const [subnet] = await readSubnets(tx, [id]);
  const network = subnet?.spec && networkOf(subnet.spec, vni);
  await tx.run(sql`
    UPDATE subnets SET vni = ${vni}::INT4, network = ${JSON.stringify(network)}::JSONB
    WHERE id = ${id}::UUID`);
}
