// A subnet's free ranges and counts, when its spec changes or they are repaired.
import { z } from 'zod';
import { FAMILIES, type Family, parseAddress, type Range } from '../../api/schema/address.js';
import type { SubnetSpec } from '../../api/subnet/subnet.js';
import { difference, sizeOf, union } from '../../ipam/free-ranges.js';
import { usableRanges } from '../../ipam/layout.js';
import { inBatches } from '../../util/batch.js';
import { type Session, sql } from '../db/sql.js';
import {
  type BlockId,
  clearFreeRanges,
  readRangesAround,
  updateFreeRanges,
} from './free-ranges.js';
import { readHolders } from './holders.js';

/** Addresses are stored as text, so a range's holders are found one address at a time. */
const MAX_LOOK_UPS = 4096n;

/** Every address that is held in the subnet. */
export async function readHeld(tx: Session, id: string): Promise<Record<Family, bigint[]>> {
  const interfaces = await tx.rows(
    z.object({ ipv4: z.string().nullable(), ipv6: z.string().nullable() }),
    sql`SELECT ipv4, ipv6 FROM interfaces WHERE subnet_id = ${id}::UUID`,
  );
  const held = (family: Family): bigint[] =>
    interfaces.flatMap((one) => (one[family] === null ? [] : parseAddress(one[family]).value));
  return { ipv4: held('ipv4'), ipv6: held('ipv6') };
}

/**
 * Updates the free ranges of a new subnet, or after an edit that widens no block. It reads only near
 * the addresses that the edit concerns.
 */
export async function adjustUsage(
  tx: Session,
  id: string,
  before: SubnetSpec | undefined,
  after: SubnetSpec,
): Promise<void> {
  const ipv4 = await adjustBlock(tx, { subnetId: id, family: 'ipv4' }, before, after);
  const ipv6 = await adjustBlock(tx, { subnetId: id, family: 'ipv6' }, before, after);
  if (ipv4 === 0n && ipv6 === 0n) return;
  await tx.run(sql`
    UPDATE subnets SET
      ipv4_available = ipv4_available + ${ipv4.toString()}::DECIMAL,
      ipv6_available = ipv6_available + ${ipv6.toString()}::DECIMAL
    WHERE id = ${id}::UUID`);
}

/** Returns how many more addresses are free. */
async function adjustBlock(
  tx: Session,
  block: BlockId,
  before: SubnetSpec | undefined,
  after: SubnetSpec,
): Promise<bigint> {
  const { family } = block;
  const [was, is] = [before ? usableRanges(before, family) : [], usableRanges(after, family)];
  const [gained, lost] = [difference(is, was), difference(was, is)];
  const stored = was.length > 0 ? await readRangesAround(tx, block, [...gained, ...lost]) : [];

  // An address may have been set aside while it was held. A new subnet has none that is held.
  const held = before ? await readHeldAmong(tx, block, gained) : [];
  const free = union([...difference(stored, lost), ...difference(gained, held)]);
  await updateFreeRanges(
    tx,
    stored,
    free.map((range) => ({ ...block, ...range })),
  );
  return sizeOf(free) - sizeOf(stored);
}

/** At least the held addresses in `ranges`. */
async function readHeldAmong(
  tx: Session,
  block: BlockId,
  ranges: readonly Range[],
): Promise<Range[]> {
  const single = (address: bigint): Range => ({ first: address, last: address });
  if (sizeOf(ranges) > MAX_LOOK_UPS)
    return (await readHeld(tx, block.subnetId))[block.family].map(single);
  const addresses = ranges.flatMap(({ first, last }) =>
    Array.from({ length: Number(last - first) + 1 }, (_, step) => ({
      ...block,
      address: first + BigInt(step),
    })),
  );
  return (await readHolders(tx, addresses)).map(({ address }) => single(address));
}

/** Rebuilds the free ranges and the counts from the spec and the allocated addresses. */
export async function recomputeUsage(tx: Session, id: string, spec: SubnetSpec): Promise<void> {
  const held = await readHeld(tx, id);
  const [ipv4, ipv6] = FAMILIES.map((family) => {
    const free = usableRanges(spec, family, held[family]).map((range) => ({
      ...range,
      subnetId: id,
      family,
    }));
    return { free, allocated: held[family].length, available: sizeOf(free).toString() };
  });
  await clearFreeRanges(tx, id);
  for (const batch of inBatches([...(ipv4?.free ?? []), ...(ipv6?.free ?? [])]))
    await updateFreeRanges(tx, [], batch);
  await tx.run(sql`
    UPDATE subnets SET
      ipv4_allocated = ${ipv4?.allocated}::INT8, ipv4_available = ${ipv4?.available}::DECIMAL,
      ipv6_allocated = ${ipv6?.allocated}::INT8, ipv6_available = ${ipv6?.available}::DECIMAL
    WHERE id = ${id}::UUID`);
}
