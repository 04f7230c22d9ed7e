// Abandoned VMMs: those ended by a fence, an expunge or a repair, without their agent's proof. They
// are listed in `write_offs`, so that they are stopped if their host returns.
import type { VmmExit } from '../../api/vmm.js';
import { Id, type Session, sql, storableJson } from '../db/sql.js';

/** Ends every VMM on a sled without a report from its agent. */
export async function abandonVmms(
  tx: Session,
  sled: { id: string; name: string },
  exit: VmmExit,
): Promise<void> {
  await tx.run(sql`
    INSERT INTO write_offs (vmm_id, sled_name, sled_id)
    SELECT id, ${sled.name}::TEXT, sled_id FROM vmms WHERE sled_id = ${sled.id}::UUID
    ON CONFLICT (vmm_id) DO NOTHING`);
  await tx.run(sql`
    UPDATE instances SET last_exit = ${storableJson(exit)}::JSONB WHERE id IN (
      SELECT instance_id FROM vmms WHERE sled_id = ${sled.id}::UUID AND role = 'active' AND state <> 'ended')`);
  await tx.run(sql`
    UPDATE instances SET version = version + 1
    WHERE id IN (SELECT instance_id FROM vmms WHERE sled_id = ${sled.id}::UUID)`);
  // A VMM that has ended already keeps its own exit.
  await tx.run(sql`
    UPDATE vmms SET state = 'ended', written_off = true,
      details = ${storableJson({ exit })}::JSONB || coalesce(details, '{}'::JSONB)
    WHERE sled_id = ${sled.id}::UUID`);
}

/** For VMMs that have no reservation. */
export async function writeAbandonedVmms(
  tx: Session,
  abandonedVmms: readonly { vmmId: string; sled: string }[],
): Promise<void> {
  await tx.run(sql`
    INSERT INTO write_offs (vmm_id, sled_name, sled_id)
    SELECT w.vmm_id, w.sled_name, s.id FROM unnest(
      ${abandonedVmms.map(({ vmmId }) => vmmId)}::UUID[],
      ${abandonedVmms.map(({ sled }) => sled)}::TEXT[]
    ) AS w (vmm_id, sled_name)
    LEFT JOIN sleds AS s ON s.name = w.sled_name
    ON CONFLICT (vmm_id) DO NOTHING`);
}

export async function areAbandoned(db: Session, vmmIds: readonly string[]): Promise<boolean[]> {
  const found = new Set(
    await db.rows(
      Id,
      sql`SELECT vmm_id AS id FROM write_offs WHERE vmm_id = ANY (${vmmIds}::UUID[])`,
    ),
  );
  return vmmIds.map((id) => found.has(id));
}

/** The abandoned VMMs that the sled's agent has yet to prove gone. */
export function readAbandonedVmms(db: Session, sledId: string): Promise<string[]> {
  return db.rows(Id, sql`SELECT vmm_id AS id FROM write_offs WHERE sled_id = ${sledId}::UUID`);
}

/** For a sled with a new host. The old host's VMMs are still stopped wherever they are reported. */
export async function detachAbandonedVmms(tx: Session, sledId: string): Promise<void> {
  await tx.run(sql`UPDATE write_offs SET sled_id = NULL WHERE sled_id = ${sledId}::UUID`);
}

/** For VMMs that their agent has since proven gone. */
export async function forgetAbandonedVmms(tx: Session, vmmIds: readonly string[]): Promise<void> {
  await tx.run(sql`DELETE FROM write_offs WHERE vmm_id = ANY (${vmmIds}::UUID[])`);
}

/**
 * Forgets the VMMs of hosts that have stayed away for 30 days. A fenced sled keeps its rows, which
 * are no more than it had room for. See sled-monitor/strays.ts for a host that returns after all.
 */
export async function expireAbandonedVmms(tx: Session): Promise<void> {
  await tx.run(sql`
    DELETE FROM write_offs WHERE abandoned_at < now() - INTERVAL '30 days' AND (
      sled_id IS NULL OR sled_id NOT IN (SELECT id FROM sleds WHERE fenced AND policy <> 'Expunged'))`);
}
