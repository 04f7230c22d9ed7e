// A hold may last only milliseconds, so snapshots would miss most. Triggers in the run's database
// note the changes that matter. They only insert, so they add no conflict between transactions.
import type { HoldRow, SledRow, VmmRow } from './snapshot.js';

export type Change = {
  readonly id: number;
  /** The transaction that made it. */
  readonly tx: string;
  /** Before that transaction committed. */
  readonly at: number;
} & (
  | { readonly what: 'holds INSERT' | 'holds DELETE'; readonly row: Omit<HoldRow, 'config'> }
  | { readonly what: 'vmms INSERT' | 'vmms DELETE'; readonly row: Omit<VmmRow, 'config'> }
  | { readonly what: 'sleds UPDATE'; readonly row: Pick<SledRow, 'id'> }
);

export const INSTALL_JOURNAL = `
  BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE;
  CREATE SCHEMA chaos;
  CREATE TABLE chaos.journal (id BIGSERIAL, tx TEXT, at INT8, what TEXT, "row" JSONB);
  CREATE FUNCTION chaos.note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO chaos.journal (tx, at, what, "row") VALUES (
      pg_current_xact_id()::TEXT, ceil(extract(epoch FROM clock_timestamp()) * 1000),
      TG_TABLE_NAME || ' ' || TG_OP, coalesce(to_jsonb(NEW), to_jsonb(OLD)) - 'config');
    RETURN NULL;
  END $$;
  CREATE TRIGGER note AFTER INSERT OR DELETE ON holds FOR EACH ROW EXECUTE FUNCTION chaos.note();
  CREATE TRIGGER note AFTER INSERT OR DELETE ON vmms FOR EACH ROW EXECUTE FUNCTION chaos.note();
  CREATE TRIGGER note AFTER UPDATE ON sleds FOR EACH ROW
    WHEN (OLD.version <> NEW.version OR OLD.problem IS DISTINCT FROM NEW.problem)
    EXECUTE FUNCTION chaos.note();
  COMMIT`;

export const trimJournal = (ids: readonly number[]) => `
  BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE;
  DELETE FROM chaos.journal WHERE id IN (${ids.join()});
  COMMIT`;

/** What the transaction that made `change` also did to the same instance. */
export function alongside(
  journal: readonly Change[],
  change: { tx: string; row: { instance_id: string } },
): Change[] {
  return journal.filter(
    (other) =>
      other.tx === change.tx &&
      other.what !== 'sleds UPDATE' &&
      other.row.instance_id === change.row.instance_id,
  );
}
