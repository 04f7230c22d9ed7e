// Sets a running fleet's records aside, and brings them back, as a restore from a backup would.
import type { TestFleet } from '../support/fleet.js';

// Each table comes after those that it refers to.
const TABLES = [
  'sleds',
  'pools',
  'instances',
  'vmms',
  'holds',
  'disks',
  'subnets',
  'free_ranges',
  'interfaces',
  'group_members',
  'write_offs',
];

export async function backUp(fleet: TestFleet) {
  for (const table of TABLES)
    await fleet.query(`CREATE TABLE backup_${table} AS SELECT * FROM ${table}`);
}

export async function restore(fleet: TestFleet) {
  for (const table of TABLES.toReversed()) await fleet.query(`DELETE FROM ${table} WHERE true`);
  for (const table of TABLES) {
    await fleet.query(`INSERT INTO ${table} SELECT * FROM backup_${table}`);
    await fleet.query(`DROP TABLE backup_${table}`);
  }
}
