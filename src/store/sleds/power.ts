// The database's part in power fencing, which lifecycle/sled/power.ts explains.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { SledReason } from '../../api/sled/reasons.js';
import {
  type BmcRecord,
  maxPowerOffs,
  oneMoreRequest,
  type Outage,
  STORM_WINDOW_MS,
} from '../../lifecycle/sled/power.js';
import type { SledRecord } from '../../lifecycle/sled/sled.js';
import { type Session, sql, storableJson, type Written } from '../db/sql.js';
import { fenceSled } from './health.js';
import { isSameVersion, readSleds } from './sleds.js';

/** Whether the sled has the same settings, host, health and outage as when it was `seen`. */
async function isAsSeen(tx: Session, seen: SledRecord): Promise<boolean> {
  const [record] = await readSleds(tx, [seen.name]);
  const aspects = ({ agentId, problem, outage }: SledRecord): unknown => [
    agentId,
    !problem,
    outage,
  ];
  return (
    record !== undefined &&
    isSameVersion(record, seen) &&
    isDeepStrictEqual(aspects(record), aspects(seen))
  );
}

export async function writeBmc(tx: Session, seen: SledRecord, bmc: BmcRecord): Promise<Written> {
  if (!(await isAsSeen(tx, seen))) return 'stale';
  await tx.run(sql`UPDATE sleds SET bmc = ${storableJson(bmc)}::JSONB WHERE id = ${seen.id}::UUID`);
  return 'written';
}

/** The sleds that take the system of this identity for their host. */
export async function readSledsOfSystem(db: Session, identity: string): Promise<string[]> {
  const rows = await db.rows(
    z.object({ name: z.string() }),
    sql`
    SELECT name FROM sleds
    WHERE bmc -> 'system' ->> 'identity' = ${identity}::TEXT AND policy <> 'Expunged' ORDER BY name`,
  );
  return rows.map(({ name }) => name);
}

export async function writeOutage(tx: Session, seen: SledRecord, outage: Outage): Promise<Written> {
  if (!(await isAsSeen(tx, seen))) return 'stale';
  await tx.run(
    sql`UPDATE sleds SET outage = ${storableJson(outage)}::JSONB WHERE id = ${seen.id}::UUID`,
  );
  return 'written';
}

export type InOutage = SledRecord & { readonly outage: Outage };

const NO_ROW = { sleds: 0, others: Infinity, own: 0, waiting: 0 };

export type PowerOffClaim =
  { readonly kind: 'granted' | 'stale' } | { readonly kind: 'refused'; readonly limit: number };

/**
 * Records a request to power the host off, before it is sent, unless too many others have had one.
 * A host that fails again keeps its turn only while no other sled waits for one.
 */
export async function claimPowerOff(
  tx: Session,
  seen: InOutage,
  now: Date,
): Promise<PowerOffClaim> {
  const windowStart = new Date(now.getTime() - STORM_WINDOW_MS).toISOString();
  await tx.run(sql`DELETE FROM power_offs WHERE requested_at <= ${windowStart}::TIMESTAMPTZ`);
  const [{ sleds, others, own, waiting } = NO_ROW] = await tx.rows(
    z.object({ sleds: z.number(), others: z.number(), own: z.number(), waiting: z.number() }),
    sql`
    SELECT (SELECT count(*) FROM sleds WHERE policy <> 'Expunged')::INT4 AS sleds,
      (SELECT count(*) FROM power_offs WHERE sled_name <> ${seen.name}::TEXT)::INT4 AS others,
      (SELECT count(*) FROM power_offs WHERE sled_name = ${seen.name}::TEXT)::INT4 AS own,
      (SELECT count(*) FROM sleds WHERE name <> ${seen.name}::TEXT AND policy <> 'Expunged'
        AND outage -> 'hold' ->> 'reason' = ${SledReason.TooManyPowerOffs}::TEXT)::INT4 AS waiting`,
  );
  const limit = maxPowerOffs(sleds);
  const { id, powerOff } = seen.outage;
  const mustYield = own > 0 && waiting > 0 && !powerOff;
  if (others >= limit || mustYield) return { kind: 'refused', limit };

  const outage = { id, powerOff: oneMoreRequest(powerOff, now) };
  if ((await writeOutage(tx, seen, outage)) === 'stale') return { kind: 'stale' };
  await tx.run(sql`
    INSERT INTO power_offs (sled_name, requested_at)
    VALUES (${seen.name}::TEXT, ${now.toISOString()}::TIMESTAMPTZ)
    ON CONFLICT (sled_name) DO UPDATE SET requested_at = excluded.requested_at`);
  return { kind: 'granted' };
}

/** Fences the sled. `seen` must have been read before the BMC was asked, so that no answer lies between. */
export async function confirmPowerOff(tx: Session, seen: InOutage): Promise<Written> {
  const { id, powerOff } = seen.outage;
  if ((await writeOutage(tx, seen, { id, powerOff, wasOff: true })) === 'stale') return 'stale';
  if (!seen.fenced) await fenceSled(tx, seen);
  return 'written';
}
