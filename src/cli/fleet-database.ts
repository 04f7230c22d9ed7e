// Opens the operator's database, after checking that it is this fleet's and migrating it.
import {
  adoptFleetId,
  type Cluster,
  type FleetConfig,
  readFleetConfig,
  verifyFleetId,
} from '../controllers/recovery/fleet-id.js';
import { Database, type DatabaseOptions } from '../store/db/database.js';
import { DatabaseEmpty } from '../store/db/errors.js';
import { claimFleet, createFleet, readFleet } from '../store/db/fleet.js';
import { migrate } from '../store/db/migrate.js';
import type { Session } from '../store/db/sql.js';
import { messageOf, UserError } from '../util/errors.js';
import type { Logger } from '../util/log.js';
import { backoffMs, sleep } from '../util/time.js';

export interface FleetDatabaseOptions extends Pick<DatabaseOptions, 'url' | 'onRetry'> {
  readonly cluster: Cluster;
  readonly log: Logger;
  /** The database has turned out to be one that must not be used, at the start or later. */
  readonly onFatal: (error: UserError) => void;
}

export interface FleetDatabase {
  readonly fleetId: string;
  /** The port that the fleet was created with. */
  readonly vxlanPort: number;
  readonly db: Database;
  readonly verify: () => Promise<void>;
}

/**
 * A cluster that has a fleet id needs no database to get this far. So the controllers can start
 * during an outage of the database, and say so on the objects.
 */
export async function openFleetDatabase(
  options: FleetDatabaseOptions,
  signal: AbortSignal,
): Promise<FleetDatabase> {
  const { url, cluster, log, onRetry, onFatal } = options;
  const withOwnConnection = async <T>(work: (db: Database) => Promise<T>): Promise<T> => {
    const db = new Database({ url });
    return work(db).finally(() => db.close());
  };
  const read = (): Promise<FleetConfig | undefined> => readFleetConfig(cluster, signal);
  const create = async (): Promise<FleetConfig> => {
    await persist('setting up the database', log, signal, () =>
      withOwnConnection((db) => setUpDatabase(db, url, signal)),
    );
    return persist("copying the fleet's id from the database to the API server", log, signal, () =>
      withOwnConnection((db) => adoptFleetId(cluster, db, signal)),
    );
  };
  const known = await persist("reading the fleet's id from the API server", log, signal, read);
  const { id: fleetId, vxlanPort } = known ?? (await create());

  let preparing: Promise<void> | undefined;
  let hasWorked = false;
  const checkConnection = async (session: Session): Promise<void> => {
    try {
      // Every new connection is checked: the same address may lead elsewhere after an outage.
      await verifyFleetId(session, fleetId, cluster.namespace);
      await (preparing ??= migrate(url, signal).then(() => withOwnConnection(claimFleet)));
      hasWorked = true;
    } catch (error) {
      preparing = undefined;
      // The operator outlasts the loss of its data, to report it. Meanwhile every statement fails here.
      if (error instanceof DatabaseEmpty && hasWorked) db.recheckConnections();
      else if (error instanceof UserError) onFatal(error);
      throw error;
    }
  };
  const db = new Database({ url, checkConnection, onRetry });
  return { fleetId, vxlanPort, db, verify: () => checkConnection(db) };
}

/**
 * Migrates the database and gives it a fleet id. The two steps must be retried together, because the tables
 * that the first finds may belong to `sledyard doctor --database`, which drops them when it ends.
 */
export async function setUpDatabase(db: Database, url: string, signal: AbortSignal): Promise<void> {
  // A database that may be another cluster's is not even migrated.
  if (!(await readFleet(db))?.claimed) await migrate(url, signal);
  await createFleet(db);
}

/** Tries until it works, or until the fault is one that only a person can fix. */
export async function persist<T>(
  step: string,
  log: Logger,
  signal: AbortSignal,
  attempt: () => Promise<T>,
): Promise<T> {
  for (let failures = 1; ; failures++) {
    try {
      return await attempt();
    } catch (error) {
      signal.throwIfAborted();
      if (error instanceof UserError) throw error;
      log.warn({ step, error: messageOf(error) }, 'cannot start yet; will retry');
      await sleep(backoffMs({ firstMs: 200, maxMs: 5000 }, failures), signal);
    }
  }
}
