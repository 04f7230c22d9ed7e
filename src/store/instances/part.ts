import { randomUUID } from 'node:crypto';
import { OwnedRecord, storePart } from '../db/part.js';
import { sql } from '../db/sql.js';
import { allocateAddresses } from '../networks/addresses.js';
import { recordDeletions, recordIntents, requestRestarts, rewindIntent } from './intents.js';
import { giveUpLocks, takeLocks } from './locks.js';
import { readRecords, readVersions } from './records.js';
import { removeInstances } from './removals.js';
import { noteUserData } from './user-data.js';

export const instanceStore = storePart(({ read, write, writeAll, query, transact }) => {
  /** Identifies this process as the holder of updater locks. */
  const holder = randomUUID();
  return {
    read: read(readRecords),
    versions: query(readVersions),
    recordIntent: write(recordIntents, ({ instance }) => instance.metadata.namespace),
    recordDeletion: writeAll(recordDeletions),
    requestRestart: write(requestRestarts),
    rewindIntent: transact(rewindIntent),
    allocateAddresses: write(allocateAddresses, ({ record }) => record.namespace),
    noteUserData: write(noteUserData),
    lock: write((tx, ids: readonly string[]) => takeLocks(tx, ids, holder)),
    unlock: write(giveUpLocks),
    remove: write(removeInstances),
    doctor: {
      ownedRecords: query((db) =>
        db.rows(
          OwnedRecord,
          sql`
          SELECT id AS uid, 'instance ' || namespace || '/' || name AS subject,
            intent = 'delete' AS "isDeleting"
          FROM instances`,
        ),
      ),
    },
  };
});
