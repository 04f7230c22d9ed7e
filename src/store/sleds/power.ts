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
  const requests = await tx.rows(
    z.object({ name: z.string() }),
    sql`SELECT sled_name AS name FROM power_offs`,
  );
  const sleds = await tx.rows(
    z.object({ name: z.string(), hold: z.string() }),
    sql`
    SELECT name, coalesce(outage -> 'hold' ->> 'reason', '') AS hold
    FROM sleds WHERE policy <> 'Expunged'`,
  );
  const limit = maxPowerOffs(sleds.length);
  const others = requests.filter(({ name }) => name !== seen.name).length;
  const isAnotherWaiting = sleds.some(
    ({ name, hold }) => name !== seen.name && hold === SledReason.TooManyPowerOffs,
  );
  const { id, powerOff } = seen.outage;
  const mustYield = !powerOff && requests.length > others && isAnotherWaiting;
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
