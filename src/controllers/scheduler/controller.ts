// Runs the scheduling queue in a term of leadership, and tells it when the fleet has changed.
import { isDeepStrictEqual } from 'node:util';
import type { Instance } from '../../api/instance/instance.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import type { Strategy } from '../../placement/model.js';
import type { Store } from '../../store/index.js';
import { type Changes, vmmsOnlyIn } from '../changes.js';
import type { QuotaCache } from '../instance-quota/cache.js';
import type { Metrics } from '../metrics.js';
import type { SyncBarrier } from '../runtime/barrier.js';
import type { Informer } from '../runtime/informer.js';
import type { Manager } from '../runtime/manager.js';
import { SchedulingQueue } from './scheduler.js';

interface Deps {
  readonly manager: Manager;
  readonly instances: Informer<Instance>;
  readonly store: Pick<Store, 'vmms'>;
  readonly changes: Changes;
  readonly placementBarrier: SyncBarrier;
  readonly groupBarrier: SyncBarrier;
  readonly quotas: Pick<QuotaCache, 'of'>;
  readonly metrics: Pick<Metrics, 'refusals' | 'searches'>;
  readonly settings: { readonly strategy: Strategy };
}

export function schedulingController(deps: Deps): SchedulingQueue {
  const { changes, metrics } = deps;
  const queue: SchedulingQueue = new SchedulingQueue({
    store: deps.store.vmms,
    strategy: deps.settings.strategy,
    createdAt: (uid) => deps.instances.cache.byUid(uid)?.metadata.creationTimestamp,
    quotasOf: (namespace) => deps.quotas.of(namespace),
    barriers: { sleds: deps.placementBarrier, groups: deps.groupBarrier },
    requestReview: () => reviews.add('waiters'),
    onRefusal: (check) => metrics.refusals.inc({ check }),
    onSearches: (count) => metrics.searches.inc(count),
  });
  const reviews = deps.manager.queue({
    name: 'scheduler',
    concurrency: 1,
    // A review is no object's reconcile.
    metrics: undefined,
    reconcile: () => queue.review().then(() => undefined),
  });

  changes.sled.subscribe(() => queue.fleetChanged());
  changes.group.subscribe(() => queue.fleetChanged());
  changes.quota.subscribe((namespace) => queue.quotaChanged(namespace));
  changes.instanceRecord.subscribe(({ before, after }) => {
    if (before && (!after || freesCapacity(before, after))) queue.fleetChanged();
  });
  return queue;
}

function freesCapacity(before: InstanceRecord, after: InstanceRecord): boolean {
  const { vmm, incoming, groups, disks, hold } = before;
  if (hold && hold.id !== after.hold?.id) return true;
  if (before.lostGuest && !after.lostGuest) return true;
  if (disks.length > after.disks.length) return true;
  if (vmmsOnlyIn(before, after).length > 0) return true;
  // The end of a migration frees a domain, and lets the source's next migration begin.
  if (incoming && incoming.id !== after.incoming?.id) return true;
  return vmm !== undefined && !isDeepStrictEqual(groups.toSorted(), after.groups.toSorted());
}
