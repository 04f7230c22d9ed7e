import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import type { Database } from './database.js';
import { isMissingTable } from './errors.js';
import { DatabaseBeingChecked, SCRATCH_ID } from './scratch.js';
import { type Session, sql } from './sql.js';

const FleetRow = z.object({ id: z.string(), claimed: z.boolean() });
export type FleetRow = z.infer<typeof FleetRow>;

/** The fleet that the database belongs to. An empty database belongs to none. */
export async function readFleet(db: Session): Promise<FleetRow | undefined> {
  try {
    return (await db.rows(FleetRow, sql`SELECT id, claimed FROM fleet`))[0];
  } catch (error) {
    if (isMissingTable(error)) return undefined;
    throw error;
  }
}

/** Gives an empty database a new fleet id. Of several callers, the first one's stays. */
export async function createFleet(db: Database, id: string = randomUUID()): Promise<void> {
  await db.transaction(async (tx) => {
    if ((await readFleet(tx))?.id === SCRATCH_ID && id !== SCRATCH_ID)
      throw new DatabaseBeingChecked();
    await tx.run(sql`
      INSERT INTO fleet (singleton, id, claimed) VALUES (true, ${id}::UUID, false)
      ON CONFLICT (singleton) DO NOTHING`);
  });
}

/** Notes that a cluster holds the id, so that no other cluster may adopt this database. */
export async function claimFleet(db: Database): Promise<void> {
  await db.transaction((tx) => tx.run(sql`UPDATE fleet SET claimed = true WHERE NOT claimed`));
}
