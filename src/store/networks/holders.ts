// Who holds particular addresses. Each is one look-up in a unique index.
import { z } from 'zod';
import { FAMILIES, formatAddress, parseAddress } from '../../api/schema/address.js';
import { type Session, sql } from '../db/sql.js';
import type { BlockAddress } from './free-ranges.js';

export interface Holder extends BlockAddress {
  readonly namespace: string;
  readonly name: string;
}

const HolderRow = z.object({
  subnetId: z.string(),
  family: z.enum(FAMILIES),
  address: z.string().transform((text) => parseAddress(text).value),
  namespace: z.string(),
  name: z.string(),
});

/** Addresses that nobody holds are left out. */
export async function readHolders(
  tx: Session,
  addresses: readonly BlockAddress[],
): Promise<Holder[]> {
  if (addresses.length === 0) return [];
  const [ipv4, ipv6] = FAMILIES.map((family) => {
    const own = addresses.filter((one) => one.family === family);
    return {
      subnetIds: own.map(({ subnetId }) => subnetId),
      texts: own.map(({ address }) => formatAddress(family, address)),
    };
  });
  return tx.rows(
    HolderRow,
    sql`
    SELECT n.subnet_id AS "subnetId", 'ipv4' AS "family", n.ipv4 AS address, i.namespace, i.name
    FROM unnest(${ipv4?.subnetIds}::UUID[], ${ipv4?.texts}::TEXT[]) AS w (subnet_id, address)
    JOIN interfaces AS n ON n.subnet_id = w.subnet_id AND n.ipv4 = w.address
    JOIN instances AS i ON i.id = n.instance_id
    UNION ALL
    SELECT n.subnet_id, 'ipv6', n.ipv6, i.namespace, i.name
    FROM unnest(${ipv6?.subnetIds}::UUID[], ${ipv6?.texts}::TEXT[]) AS w (subnet_id, address)
    JOIN interfaces AS n ON n.subnet_id = w.subnet_id AND n.ipv6 = w.address
    JOIN instances AS i ON i.id = n.instance_id`,
  );
}
