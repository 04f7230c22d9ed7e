import type pg from 'pg';
import type { z } from 'zod';
import { codeOf } from '../../util/errors.js';
import { backoffMs, sleep } from '../../util/time.js';
import {
  classify,
  ClientTooSlow,
  DatabaseUnavailable,
  isContention,
  isDuplicateKey,
} from './errors.js';
import { openPool, type Pool } from './pool.js';
import type { Session, Statement } from './sql.js';
import { serializably } from './transaction.js';
import { TransactionTurns } from './turns.js';

export interface DatabaseOptions {
  readonly url: string;
  /** How long the answer to a statement may take, from when it is sent. */
  readonly timeoutMs?: number;
  /** Runs on each new connection before it is used, and refuses it by throwing. */
  readonly checkConnection?: (session: Session) => Promise<void>;
  readonly onRetry?: (code: string) => void;
}

const RETRY_PAUSE = { firstMs: 4, maxMs: 500 };
/** How long a transaction may keep the others waiting. It grows, so that a large one is not aborted for ever. */
const TURN = { firstMs: 500, maxMs: 3000 };
const MAX_CONTENDED_ATTEMPTS = 25;
const MAX_OTHER_ATTEMPTS = 3;

/** Connections to CockroachDB or PostgreSQL, with deadlines and retries. */
export class Database implements Session {
  readonly #pool: Pool;
  readonly #options: DatabaseOptions;
  #prepared = new WeakSet<pg.PoolClient>();
  readonly #turns = new TransactionTurns();
  #lastOutage: DatabaseUnavailable | undefined;

  constructor(options: DatabaseOptions) {
    const timeoutMs = options.timeoutMs ?? 10_000;
    this.#options = options;
    this.#pool = openPool(options.url, {
      application_name: 'sledyard',
      max: 10,
      idleTimeoutMillis: 60_000,
      connectionTimeoutMillis: Math.min(timeoutMs, 5000),
      query_timeout: timeoutMs,
      keepAlive: true,
      pipeline: true,
    });
  }

  rows<Row>(schema: z.ZodType<Row>, statement: Statement): Promise<Row[]> {
    return this.#retrying(() => this.#connected((session) => session.rows(schema, statement)));
  }

  /** For schema changes, which run outside any transaction. Data is written by `transaction`. */
  run(statement: Statement): Promise<number> {
    return this.#retrying(() => this.#connected((session) => session.run(statement)));
  }

  /** As `run`, but a statement that may have taken effect is not sent again. */
  runAtMostOnce(statement: Statement): Promise<number> {
    return this.#retrying(
      () => this.#connected((session) => session.run(statement)),
      (error) => (isContention(error) ? MAX_CONTENDED_ATTEMPTS : 1),
    );
  }

  /**
   * Runs `work` in a serializable transaction, again from the start whenever it loses a race or
   * its connection. A commit whose reply was lost is run again too, so `work` must read before
   * it writes, and must do no other I/O.
   *
   * `caller` names whose turn it takes. Each attempt takes one, so nobody waits through a backoff.
   */
  transaction<T>(work: (tx: Session) => Promise<T>, caller = ''): Promise<T> {
    const earlierOutage = this.#lastOutage;
    const inTurn = async (attempt: number): Promise<T> => {
      // Queued transactions share an outage. Otherwise each would wait out every deadline before
      // it.
      if (this.#lastOutage && this.#lastOutage !== earlierOutage) throw this.#lastOutage;
      try {
        return await this.#connected((tx) => serializably(tx, work));
      } catch (error) {
        const isOutage = error instanceof DatabaseUnavailable && !(error instanceof ClientTooSlow);
        if (isOutage && attempt >= attemptsAllowed(error)) this.#lastOutage = error;
        throw error;
      }
    };
    return this.#retrying(
      (attempt) => {
        const holdMs = Math.min(TURN.maxMs, TURN.firstMs * attempt);
        return this.#turns.take(caller, holdMs, () => inTurn(attempt));
      },
      (error) => (error === this.#lastOutage ? 1 : attemptsAllowed(error)),
    );
  }

  /** Has `checkConnection` run again on each open connection, before it is next used. */
  recheckConnections(): void {
    this.#prepared = new WeakSet();
  }

  close(): Promise<void> {
    return this.#pool.close();
  }

  async #retrying<T>(
    work: (attempt: number) => Promise<T>,
    maxAttempts = attemptsAllowed,
  ): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await work(attempt);
      } catch (error) {
        if (attempt >= maxAttempts(error)) throw error;
        this.#options.onRetry?.(codeOf(error) ?? 'connection');
        await sleep(backoffMs(RETRY_PAUSE, attempt));
      }
    }
  }

  async #connected<T>(work: (session: Session) => Promise<T>): Promise<T> {
    const client = await this.#pool.connect().catch((error: unknown) => {
      throw new DatabaseUnavailable(error);
    });
    const session = sessionOn(client);
    let isBroken = false;
    try {
      if (!this.#prepared.has(client)) {
        await this.#options.checkConnection?.(session);
        this.#prepared.add(client);
      }
      return await work(session);
    } catch (error) {
      isBroken = error instanceof DatabaseUnavailable;
      throw error;
    } finally {
      client.release(isBroken);
    }
  }
}

function attemptsAllowed(error: unknown): number {
  if (isContention(error)) return MAX_CONTENDED_ATTEMPTS;
  // A lost race for a unique key: the next attempt reads the winner's row.
  if (isDuplicateKey(error)) return MAX_OTHER_ATTEMPTS;
  return error instanceof DatabaseUnavailable && error.wasCutOff ? MAX_OTHER_ATTEMPTS : 1;
}

const failedStatements = new WeakMap<Error, Statement>();

/** The statement that the server failed, or whose rows could not be read. */
export function statementOf(error: unknown): Statement | undefined {
  return error instanceof Error ? failedStatements.get(error) : undefined;
}

function sessionOn(client: pg.PoolClient): Session {
  async function send<T>(statement: Statement, read: (result: pg.QueryResult) => T): Promise<T> {
    try {
      const result = await client
        .query(statement.text, [...statement.values])
        .catch((error: unknown) => {
          throw classify(error);
        });
      return read(result);
    } catch (error) {
      if (error instanceof Error) failedStatements.set(error, statement);
      throw error;
    }
  }
  return {
    rows: (schema, statement) =>
      send(statement, ({ rows }) => rows.map((row) => schema.parse(row))),
    run: (statement) => send(statement, ({ rowCount }) => rowCount ?? 0),
  };
}
