import { DatabaseUnavailable } from './errors.js';
import { type Session, sql } from './sql.js';

/**
 * One attempt at a serializable transaction.
 *
 * `work` may send several statements before it awaits them, which saves their round trips. They run
 * in the order sent. COMMIT is never among them, so an attempt that fails before it has written nothing.
 */
export async function serializably<T>(
  connection: Session,
  work: (tx: Session) => Promise<T>,
): Promise<T> {
  let end: { readonly cause: unknown } | undefined;
  const whileOpen = async <Result>(send: () => Promise<Result>): Promise<Result> => {
    // It would run outside the transaction, and commit by itself.
    if (end) throw end.cause;
    try {
      return await send();
    } catch (cause) {
      // Those behind the first to fail say only that the transaction is aborted.
      throw (end ??= { cause }).cause;
    }
  };
  const tx: Session = {
    rows: (schema, statement) => whileOpen(() => connection.rows(schema, statement)),
    run: (statement) => whileOpen(() => connection.run(statement)),
  };

  await tx.run(sql`BEGIN ISOLATION LEVEL SERIALIZABLE`);
  try {
    const result = await work(tx);
    await tx.run(sql`COMMIT`);
    return result;
  } catch (error) {
    end ??= { cause: error };
    if (!(error instanceof DatabaseUnavailable)) await connection.run(sql`ROLLBACK`);
    throw error;
  }
}
