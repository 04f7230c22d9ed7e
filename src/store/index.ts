// The store as controllers see it: one call for one object. Concurrent calls become one batch, so a
// burst of a thousand instances costs about as many statements as one instance does.
import type { Connection, DoctorHooks } from './db/part.js';
import type { Session } from './db/sql.js';
import { diskStore } from './disks/part.js';
import { instanceStore } from './instances/part.js';
import { subnetStore } from './networks/subnets.js';
import { quotaStore } from './quotas/quotas.js';
import { groupStore } from './scheduling/groups.js';
import { sledStore } from './sleds/part.js';
import { vmmStore } from './vmms/part.js';

export type Store = ReturnType<typeof createStore>;

/** The list of the store's parts. A new kind adds its line here. */
// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- It defines `Store`.
export function createStore(db: Connection) {
  return {
    instances: instanceStore(db),
    vmms: vmmStore(db),
    disks: diskStore(db),
    sleds: sledStore(db),
    subnets: subnetStore(db),
    groups: groupStore(db),
    quotas: quotaStore(db),
  };
}

/** A store whose every call runs inside the transaction `tx`. */
export function storeWithin(tx: Session): Store {
  return createStore({ ...tx, transaction: (work) => work(tx) });
}

/** Every part's hooks, all running inside the transaction `tx`. */
export function doctorHooks(tx: Session): DoctorHooks[] {
  return Object.values(storeWithin(tx)).map(({ doctor }) => doctor);
}
