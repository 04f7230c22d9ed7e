// Writes for `sledyard doctor --repair --rebuild`, which fills an empty database.
import { type Session, sql } from '../db/sql.js';

/** The running operator uses the database again from the moment that this commits. */
export async function restoreFleetId(tx: Session, id: string): Promise<void> {
  await tx.run(sql`
    INSERT INTO fleet (singleton, id, claimed) VALUES (true, ${id}::UUID, true)
    ON CONFLICT (singleton) DO NOTHING`);
}

/** For a sled that was fenced before the database was lost. It has no VMM on record to abandon. */
export async function restoreFence(tx: Session, name: string): Promise<void> {
  await tx.run(
    sql`UPDATE sleds SET fenced = true, version = version + 1 WHERE name = ${name}::TEXT`,
  );
}
