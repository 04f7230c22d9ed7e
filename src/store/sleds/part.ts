import { OwnedRecord, storePart } from '../db/part.js';
import { sql } from '../db/sql.js';
import { readSharedStores } from '../scheduling/shared-stores.js';
import { readAbandonedVmms } from '../vmms/abandoned.js';
import { type ConfigRequest, draftConfigs, issueConfigs } from './desired-state.js';
import { writeHealth } from './health.js';
import {
  claimPowerOff,
  confirmPowerOff,
  readSledsOfSystem,
  writeBmc,
  writeOutage,
} from './power.js';
import {
  findSledWithStore,
  listSleds,
  readInstancesOnSled,
  readSleds,
  readUsersOfLeavingStore,
  recomputeSledUsage,
  removeSled,
  writeSled,
} from './sleds.js';

export const sledStore = storePart(({ read, write, query, transact }) => {
  const draftConfig = read(draftConfigs);
  const issueConfig = write(issueConfigs);
  return {
    read: read(readSleds),
    list: query(listSleds),
    instances: query(readInstancesOnSled),
    /** Gives nothing for a sled that has no record. An unchanged config takes no transaction. */
    desiredState: async (sledId: string, options: Omit<ConfigRequest, 'sledId'>) => {
      const draft = await draftConfig({ sledId, ...options });
      return draft?.isNew ? issueConfig({ sledId, ...options }) : draft?.config;
    },
    abandonedVmms: query(readAbandonedVmms),
    withStore: query(findSledWithStore),
    usersOfLeavingStore: query(readUsersOfLeavingStore),
    sharedStore: read(readSharedStores),
    write: transact(writeSled),
    writeHealth: transact(writeHealth),
    writeBmc: transact(writeBmc),
    ofSystem: query(readSledsOfSystem),
    writeOutage: transact(writeOutage),
    claimPowerOff: transact(claimPowerOff),
    confirmPowerOff: transact(confirmPowerOff),
    remove: transact(removeSled),
    doctor: {
      ownedRecords: query((db) =>
        db.rows(
          OwnedRecord,
          sql`SELECT object_uid AS uid, 'sled ' || name AS subject, deleting AS "isDeleting" FROM sleds`,
        ),
      ),
      recomputeUsage: transact(recomputeSledUsage),
    },
  };
});
