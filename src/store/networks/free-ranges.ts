// Each block's free addresses, as rows of ranges. A batch reads only the rows that it can touch.
import { z } from 'zod';
import type { Family, Range } from '../../api/schema/address.js';
import { FreeRanges, sizeOf } from '../../ipam/free-ranges.js';
import { chunks, groupBy, keyBy, unique } from '../../util/collections.js';
import { type Session, sql } from '../db/sql.js';

export interface BlockId {
  readonly subnetId: string;
  readonly family: Family;
}

export type FreeRange = BlockId & Range;
export type BlockAddress = BlockId & { readonly address: bigint };

const RangeRow = z.object({ first: z.coerce.bigint(), last: z.coerce.bigint() });

/** Statements that are sent together share a deadline, so their number is bounded. */
const MAX_SCANS_AT_ONCE = 128;
const BEYOND_ALL_ADDRESSES = 2n ** 128n;

/**
 * At least the ranges with each block's `lowest` first addresses that are not `avoided`, and those
 * that hold or touch each of `near`.
 *
 * Each scan is a statement of its own. CockroachDB would answer a `LATERAL` join with a `LIMIT` by
 * reading all of a block's ranges. Most blocks have so few that their first scan is the only one.
 */
export async function readFreeRanges(
  tx: Session,
  blocks: readonly (BlockId & { readonly avoided: readonly bigint[] })[],
  lowest: number,
  near: readonly BlockAddress[],
): Promise<FreeRange[]> {
  const nearOf = groupBy(near, blockKey);
  const namedIn = (block: BlockId): bigint[] =>
    unique((nearOf.get(blockKey(block)) ?? []).map(({ address }) => address));

  const openings = blocks.map(({ avoided, subnetId, family }) => {
    const block = { subnetId, family };
    return { block, avoided, from: 0n, limit: Math.max(1, lowest + 2 * namedIn(block).length) };
  });
  const heads = await scanAll(tx, openings);
  const beyond = openings.flatMap(({ block, avoided, limit }, index) => {
    const head = heads[index] ?? [];
    const reached = head[limit - 1]?.last;
    // A scan that stopped short of its limit has read the whole block.
    if (reached === undefined) return [];
    const scans = namedIn(block)
      .filter((address) => address >= reached)
      .map((address) => ({ block, from: address - 1n, limit: 2 }));
    const free = new FreeRanges(head);
    const choices = sizeOf(head) - BigInt(avoided.filter((address) => free.has(address)).length);
    return choices < limit
      ? [...scans, { block, from: reached + 1n, limit: avoided.length }]
      : scans;
  });
  return distinct([...heads, ...(await scanAll(tx, beyond))]);
}

/** The ranges of a block that overlap or touch any of `ranges`. */
export async function readRangesAround(
  tx: Session,
  block: BlockId,
  ranges: readonly Range[],
): Promise<FreeRange[]> {
  const scans = ranges.flatMap(({ first, last }) => [
    { block, from: first - 1n, to: last, limit: Number.MAX_SAFE_INTEGER },
    { block, from: last + 1n, limit: 1 },
  ]);
  return distinct(await scanAll(tx, scans));
}

function distinct(results: readonly FreeRange[][]): FreeRange[] {
  return [...keyBy(results.flat(), keyOf).values()];
}

/** The first `limit` ranges of a block that end between `from` and `to`. */
interface Scan {
  readonly block: BlockId;
  readonly from: bigint;
  readonly to?: bigint;
  readonly limit: number;
}

async function scanAll(tx: Session, scans: readonly Scan[]): Promise<FreeRange[][]> {
  const results: FreeRange[][] = [];
  for (const chunk of chunks(scans, MAX_SCANS_AT_ONCE))
    results.push(...(await Promise.all(chunk.map((one) => scan(tx, one)))));
  return results;
}

async function scan(
  tx: Session,
  { block, from, to = BEYOND_ALL_ADDRESSES, limit }: Scan,
): Promise<FreeRange[]> {
  const ranges = await tx.rows(
    RangeRow,
    sql`
    SELECT first_address::TEXT AS first, last_address::TEXT AS last FROM free_ranges
    WHERE subnet_id = ${block.subnetId}::UUID AND ip_family = ${block.family}::TEXT
      AND last_address >= ${from.toString()}::DECIMAL AND last_address <= ${to.toString()}::DECIMAL
    ORDER BY last_address LIMIT ${limit}::INT8`,
  );
  return ranges.map((range) => ({ ...block, ...range }));
}

export const blockKey = ({ subnetId, family }: BlockId): string => `${subnetId}/${family}`;
const keyOf = (range: FreeRange): string => `${blockKey(range)}/${range.last.toString()}`;

/** Writes what differs between the ranges as they were read and as they are now. */
export async function updateFreeRanges(
  tx: Session,
  before: readonly FreeRange[],
  after: readonly FreeRange[],
): Promise<void> {
  const firstBefore = new Map(before.map((range) => [keyOf(range), range.first]));
  const remaining = new Set(after.map(keyOf));
  const gone = before.filter((range) => !remaining.has(keyOf(range)));
  const changed = after.filter((range) => firstBefore.get(keyOf(range)) !== range.first);

  if (gone.length > 0) {
    await tx.run(sql`
      DELETE FROM free_ranges WHERE (subnet_id, ip_family, last_address) IN (
        SELECT w.subnet_id, w.ip_family, w.last_address FROM unnest(
          ${gone.map(({ subnetId }) => subnetId)}::UUID[],
          ${gone.map(({ family }) => family)}::TEXT[],
          ${gone.map(({ last }) => last.toString())}::DECIMAL[]
        ) AS w (subnet_id, ip_family, last_address))`);
  }
  if (changed.length > 0) {
    await tx.run(sql`
      INSERT INTO free_ranges (subnet_id, ip_family, first_address, last_address)
      SELECT w.subnet_id, w.ip_family, w.first_address, w.last_address FROM unnest(
        ${changed.map(({ subnetId }) => subnetId)}::UUID[],
        ${changed.map(({ family }) => family)}::TEXT[],
        ${changed.map(({ first }) => first.toString())}::DECIMAL[],
        ${changed.map(({ last }) => last.toString())}::DECIMAL[]
      ) AS w (subnet_id, ip_family, first_address, last_address)
      ON CONFLICT (subnet_id, ip_family, last_address) DO UPDATE SET first_address = excluded.first_address`);
  }
}

export async function clearFreeRanges(tx: Session, subnetId: string): Promise<void> {
  await tx.run(sql`DELETE FROM free_ranges WHERE subnet_id = ${subnetId}::UUID`);
}
