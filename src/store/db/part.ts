// What each part of the store is built from, and what it owes to `sledyard doctor`.
import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import { batched } from '../../util/batch.js';
import { failsAll } from './errors.js';
import type { Session } from './sql.js';

export interface Connection extends Session {
  transaction<T>(work: (tx: Session) => Promise<T>, caller?: string): Promise<T>;
}

type Many<Item, Result> = (session: Session, items: readonly Item[]) => Promise<Result[]>;
type One<Item, Result> = (item: Item) => Promise<Result>;

/**
 * Each of these turns a function that takes a session into a call of the store. Each such call takes
 * its own turns at the database. With `namespaceOf`, the namespaces that make it take turns too.
 */
interface Wrappers {
  /** Concurrent calls become one read. */
  readonly read: <Item, Result>(many: Many<Item, Result>) => One<Item, Result>;
  /** Concurrent calls become one transaction. */
  readonly write: <Item, Result>(
    many: Many<Item, Result>,
    namespaceOf?: (item: Item) => string,
  ) => One<Item, Result>;
  /** As `write`, for a write that returns nothing. */
  readonly writeAll: (
    many: (tx: Session, ids: readonly string[]) => Promise<void>,
  ) => One<string, void>;
  /** Each call is a read of its own. */
  readonly query: <Args extends unknown[], Result>(
    work: (db: Session, ...args: Args) => Promise<Result>,
  ) => (...args: Args) => Promise<Result>;
  /** Each call is a transaction of its own. */
  readonly transact: <Args extends unknown[], Result>(
    work: (tx: Session, ...args: Args) => Promise<Result>,
    namespaceOf?: (first: Args[0]) => string,
  ) => (...args: Args) => Promise<Result>;
}

/** A record that must not outlive the Kubernetes object with this UID. */
export const OwnedRecord = z.object({
  uid: z.string(),
  /** Names the record in a finding, as in `subnet default/lan`. */
  subject: z.string(),
  isDeleting: z.boolean(),
});
export type OwnedRecord = z.infer<typeof OwnedRecord>;

export type ExpectEqual = (what: string, actual: unknown, expected: unknown) => void;

/** What `sledyard doctor` asks of every part, so that it needs no list of kinds of its own. */
export interface DoctorHooks {
  /** For a kind with a finalizer. A record whose object has gone is reported. */
  readonly ownedRecords?: () => Promise<OwnedRecord[]>;
  /** For `--repair`: derives the part's counters anew from the rows that they count. */
  readonly recomputeUsage?: () => Promise<void>;
  /** For `--database`: sends the part's statements that no other step does, and leaves no rows. */
  readonly databaseCheck?: {
    readonly name: string;
    readonly run: (expectEqual: ExpectEqual) => Promise<void>;
  };
}

export function storePart<Part extends { readonly doctor: DoctorHooks }>(
  build: (wrappers: Wrappers) => Part,
): (db: Connection) => Part {
  return (db) => {
    const write: Wrappers['write'] = (many, ownerOf) => {
      const caller = randomUUID();
      return batched((items) => db.transaction((tx) => many(tx, items), caller), {
        failsAll,
        ownerOf,
      });
    };
    return build({
      read: (many) => batched((items) => many(db, items), { failsAll }),
      write,
      writeAll: (many) => write((tx, ids) => many(tx, ids).then(() => ids.map(() => undefined))),
      query:
        (work) =>
        (...args) =>
          work(db, ...args),
      transact(work, namespaceOf) {
        const caller = randomUUID();
        return (...args) =>
          db.transaction((tx) => work(tx, ...args), caller + (namespaceOf?.(args[0]) ?? ''));
      },
    });
  };
}
