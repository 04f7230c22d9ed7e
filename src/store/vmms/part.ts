import type { SledRequest } from '../../placement/model.js';
import { storePart } from '../db/part.js';
import { releaseHolds } from '../scheduling/holds.js';
import { reserve } from '../scheduling/reservations.js';
import { readSnapshot } from '../scheduling/snapshot.js';
import {
  areAbandoned,
  expireAbandonedVmms,
  forgetAbandonedVmms,
  writeAbandonedVmms,
} from './abandoned.js';
import { countMigrations, endMigrations } from './live-migrations.js';
import { releaseVmms } from './release.js';
import { recordObservations } from './vmms.js';

export const vmmStore = storePart(({ read, write, writeAll, query, transact }) => ({
  snapshot: query((db, requests: readonly SledRequest[]) => readSnapshot(db, requests)),
  migrationsFrom: query(countMigrations),
  reserve: transact(reserve),
  recordObservation: write(recordObservations),
  release: write(releaseVmms),
  reserveHeld: write(reserve),
  releaseHold: write(releaseHolds),
  endMigration: write(endMigrations),
  abandon: transact(writeAbandonedVmms),
  expireAbandoned: transact(expireAbandonedVmms),
  isAbandoned: read(areAbandoned),
  forgetAbandoned: writeAll(forgetAbandonedVmms),
  doctor: {},
}));
