// Private subnets must be distinct within a namespace, and those on one bridge across all.
//
// The blocks in force in one such scope are disjoint, so in order of their last addresses, those that
// overlap a block come first among the ones that end at or after its start. An index finds them.
import { z } from 'zod';
import { type Family, parseRange } from '../../api/schema/address.js';
import { type Subnet, SubnetSpec } from '../../api/subnet/subnet.js';
import { overlap } from '../../ipam/layout.js';
import { type Session, sql } from '../db/sql.js';

/** How many of the subnets that a block overlaps are considered for the message. */
const MAX_NEIGHBOURS = 8;
/** With a small limit PostgreSQL uses the partial index, though it expects most rows to match. */
const INDEXED_AT_ONCE = 32;

export interface OfferedSubnet {
  readonly metadata: Pick<Subnet['metadata'], 'uid' | 'namespace' | 'name' | 'generation'>;
  readonly spec: SubnetSpec;
}

export interface Conflict {
  readonly message: string;
  /** The id of the subnet that is in the way. */
  readonly blockedBy?: string;
}

const Neighbour = z.object({
  id: z.string(),
  namespace: z.string(),
  name: z.string(),
  spec: SubnetSpec,
  deleting: z.boolean(),
});
type Neighbour = z.infer<typeof Neighbour>;

function scopeOf(namespace: string, { bridge }: SubnetSpec): string {
  return bridge === undefined ? `namespace/${namespace}` : `bridge/${bridge}`;
}

function endOf(spec: SubnetSpec, family: Family, end: 'first' | 'last'): string | null {
  const block = spec[family];
  return block === undefined ? null : parseRange(block)[end].toString();
}

export async function findOverlap(
  tx: Session,
  { metadata: { uid, namespace }, spec }: OfferedSubnet,
): Promise<Conflict | undefined> {
  await indexBlocks(tx);
  const scope = scopeOf(namespace, spec);
  const neighbours = await tx.rows(
    Neighbour,
    sql`
    (SELECT id, namespace, name, spec, deleting FROM subnets
      WHERE overlap_scope = ${scope}::TEXT AND id <> ${uid}::UUID
        AND ipv4_last >= ${endOf(spec, 'ipv4', 'first')}::DECIMAL
      ORDER BY ipv4_last LIMIT ${MAX_NEIGHBOURS}::INT8)
    UNION ALL
    (SELECT id, namespace, name, spec, deleting FROM subnets
      WHERE overlap_scope = ${scope}::TEXT AND id <> ${uid}::UUID
        AND ipv6_last >= ${endOf(spec, 'ipv6', 'first')}::DECIMAL
      ORDER BY ipv6_last LIMIT ${MAX_NEIGHBOURS}::INT8)`,
  );
  // One that is being deleted goes by itself, so any other matters more.
  for (const other of neighbours.sort((a, b) => Number(a.deleting) - Number(b.deleting))) {
    const blocks = overlap(spec, other.spec);
    if (blocks) return { blockedBy: other.id, message: describe(namespace, blocks, other) };
  }
  return undefined;
}

function describe(namespace: string, blocks: readonly [string, string], other: Neighbour): string {
  const overlaps = `Block ${blocks[0]} overlaps ${blocks[1]}`;
  // One tenant must not learn the names of another tenant's objects, nor what is being done to them.
  if (other.namespace !== namespace)
    return `${overlaps} of another namespace's subnet on bridge ${other.spec.bridge ?? ''}. Choose another block.`;
  const remedy = other.deleting
    ? 'That subnet is deleted when its last address is released. A running guest releases its addresses only when it stops.'
    : 'Choose another block, or delete that subnet.';
  return `${overlaps} of subnet ${other.name}. ${remedy}`;
}

/**
 * Brings the indexed columns up to date with the specs. That is done before each search, and not
 * with each write, so that it also covers the rows that an earlier release wrote.
 */
async function indexBlocks(tx: Session): Promise<void> {
  for (let isLast = false; !isLast;) {
    const batch = await tx.rows(
      Neighbour.pick({ id: true, namespace: true, spec: true }),
      sql`
      SELECT id, namespace, spec FROM subnets WHERE spec <> indexed_spec
      ORDER BY namespace LIMIT ${INDEXED_AT_ONCE}::INT8`,
    );
    if (batch.length === 0) return;
    isLast = batch.length < INDEXED_AT_ONCE;
    await tx.run(sql`
      UPDATE subnets AS s SET indexed_spec = coalesce(s.spec, s.indexed_spec),
        overlap_scope = w.scope_name, ipv4_last = w.ipv4_end, ipv6_last = w.ipv6_end
      FROM unnest(
        ${batch.map(({ id }) => id)}::UUID[],
        ${batch.map(({ namespace, spec }) => scopeOf(namespace, spec))}::TEXT[],
        ${batch.map(({ spec }) => endOf(spec, 'ipv4', 'last'))}::DECIMAL[],
        ${batch.map(({ spec }) => endOf(spec, 'ipv6', 'last'))}::DECIMAL[]
      ) AS w (id, scope_name, ipv4_end, ipv6_end)
      WHERE s.id = w.id`);
  }
}
