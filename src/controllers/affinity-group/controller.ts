// Copies each AffinityGroup's rule into the database, and reports whether its members keep it.
// A group holds no allocation, so it has no finalizer.
import { isDeepStrictEqual } from 'node:util';
import type { AffinityGroup } from '../../api/affinity-group/affinity-group.js';
import { KINDS } from '../../api/kinds.js';
import { groupStatus } from '../../lifecycle/group-status.js';
import { groupKey } from '../../placement/model.js';
import type { Store } from '../../store/index.js';
import { type Changes, recordsOf } from '../changes.js';
import type { SyncBarrier } from '../runtime/barrier.js';
import {
  type Controller,
  defineController,
  type ReconcileCall,
  type Reconciled,
} from '../runtime/controller.js';
import { eventsOnConditions } from '../runtime/events.js';
import type { Manager } from '../runtime/manager.js';
import { DONE, REREAD } from '../runtime/result.js';

interface Deps {
  readonly manager: Manager;
  readonly store: Pick<Store, 'groups'>;
  readonly changes: Changes;
  readonly groupBarrier: SyncBarrier;
}

export function affinityGroupController(deps: Deps): Controller {
  const { store, changes } = deps;
  return defineController(deps.manager, {
    kind: KINDS.affinityGroup,
    key: 'name',
    concurrency: 32,
    barrier: deps.groupBarrier,
    events: eventsOnConditions(['Satisfied']),
    storedKeys: async () =>
      (await store.groups.list()).map(({ namespace, name }) => groupKey(namespace, name)),
    watch(groups) {
      changes.instanceRecord.subscribe((change) => {
        for (const record of recordsOf(change))
          for (const name of record.groups) groups.refresh(groupKey(record.namespace, name));
      });
      // Labels decide which domain each member is in.
      changes.sledLabels.subscribe(() => {
        for (const { metadata } of groups.informer.cache.values())
          groups.refresh(groups.keyOf(metadata));
      });
    },
    reconcile: (group, call) => syncGroup(deps, group, call),
    finalize: (group, call) => syncGroup(deps, group, call),
  });
}

async function syncGroup(
  { store, changes }: Deps,
  group: AffinityGroup | undefined,
  { key, informer, signal }: ReconcileCall<AffinityGroup>,
): Promise<Reconciled<AffinityGroup>> {
  const [namespace = '', name = ''] = key.split('/');
  const record = await store.groups.read({ namespace, name });
  if (!isDeepStrictEqual(group?.spec, record?.spec)) {
    // The cache may be older than the record. A live read that follows the record's read never is.
    const { object } = await informer.resource.readLive({ namespace, name }, signal);
    if (!isDeepStrictEqual(object?.spec, record?.spec)) {
      await store.groups.write({ namespace, name }, record?.revision, object?.spec);
      await changes.group.publish();
      return REREAD;
    }
  }
  return { ...DONE, status: group && record && groupStatus(record, group.metadata.generation) };
}
