import pg from 'pg';
import { codeOf, messageOf, UserError } from '../../util/errors.js';

/** The database cannot be reached. A write that ends in this error may or may not have committed. */
export class DatabaseUnavailable extends Error {
  constructor(cause: unknown, message = `The database is unavailable: ${messageOf(cause)}`) {
    super(message, { cause });
  }

  /** An open connection broke, as opposed to a timeout or a failure to connect. A retry may work. */
  get wasCutOff(): boolean {
    return (
      ['ECONNRESET', 'EPIPE', '40003', '57P01', '25P03'].includes(codeOf(this.cause) ?? '') ||
      /terminated unexpectedly|not queryable/.test(messageOf(this.cause))
    );
  }
}

/** The server hung up on a transaction while this process was busy. A smaller one may succeed. */
export class ClientTooSlow extends DatabaseUnavailable {
  constructor(cause: unknown) {
    super(
      cause,
      'The database ended a transaction that this process was too slow to continue. ' +
        `Give the process more CPU. The error: ${messageOf(cause)}`,
    );
  }
}

/** The database is not the one that this fleet runs on. Nothing in it may be acted upon. */
export class FleetMismatch extends UserError {}

/** The database has no fleet id: it is new, or its tables were dropped or emptied. */
export class DatabaseEmpty extends FleetMismatch {}

const OUTAGE_CODES = [
  '08', // The connection failed. PgBouncer gives all of its own errors this class.
  '25006', // A read-only standby.
  '25P03', // An idle transaction was ended.
  '28', // The login was refused.
  '3D000', // The database does not exist.
  '40003', // The outcome of a commit is unknown.
  '53', // The server is out of disk space or connections.
  '57', // The server is shutting down, or cancelled the statement.
  '58', // The server has an I/O error, or cannot reach another node.
  'XXC02', // CockroachDB is throttling a cluster that has no licence key.
];

/** One large statement can exceed CockroachDB's memory budget, and its halves may then succeed. */
const OUT_OF_MEMORY = '53200';

/** A CockroachDB range that has lost its quorum has no error code of its own. */
const LOST_QUORUM = /\breplica unavailable\b/;

function isOutage({ code = '', message }: pg.DatabaseError): boolean {
  if (code === OUT_OF_MEMORY) return false;
  // Only an internal error's message is searched, because other messages can quote users' text.
  if (code.startsWith('XX') && LOST_QUORUM.test(message)) return true;
  return OUTAGE_CODES.some((prefix) => code.startsWith(prefix));
}

/** Sorts what the driver threw into an outage, or an error of the statement itself. */
export function classify(error: unknown): Error {
  const isOwnError = error instanceof pg.DatabaseError && !isOutage(error);
  return isOwnError ? error : new DatabaseUnavailable(error);
}

/** The detail and the hint that the server gave with its error. */
export function notesOn(error: unknown): string[] {
  const notes = error instanceof pg.DatabaseError ? [error.detail, error.hint] : [];
  return notes.filter((note) => note !== undefined);
}

/** The transaction lost a race and was rolled back. */
export function isContention(error: unknown): boolean {
  return ['40001', '40P01'].includes(codeOf(error) ?? '');
}

export function isDuplicateKey(error: unknown): boolean {
  return codeOf(error) === '23505';
}

/** A value that its column cannot hold. Sending it again would fail again. */
export function isBadValue(error: unknown): error is pg.DatabaseError {
  return error instanceof pg.DatabaseError && /^(22|54)/.test(error.code ?? '');
}

export function isMissingTable(error: unknown): boolean {
  return codeOf(error) === '42P01';
}

/** As `messageOf`, for a command that reads the database without migrating it. */
export function explainFailure(error: unknown): string {
  if (!lacksSchema(error)) return messageOf(error);
  return (
    `The database is empty, or has the schema of an older release (${messageOf(error)}). ` +
    'Run the same version of sledyard as the operator, or upgrade the operator first.'
  );
}

export function lacksSchema(error: unknown): boolean {
  return isMissingTable(error) || codeOf(error) === '42703';
}

/** An error that no single member of a batch is to blame for. */
export function failsAll(error: unknown, batchSize: number): boolean {
  // A smaller batch may be quick enough. If even one item is too slow, so are all the others.
  if (error instanceof ClientTooSlow) return batchSize === 1;
  return (
    error instanceof DatabaseUnavailable || error instanceof FleetMismatch || isContention(error)
  );
}
