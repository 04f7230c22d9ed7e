// Copies each InstanceQuota's limits into the database, and reports what its namespace uses.
// A quota holds no allocation, so it has no finalizer.
import { isDeepStrictEqual } from 'node:util';
import type { InstanceQuota } from '../../api/instance-quota/instance-quota.js';
import { KINDS } from '../../api/kinds.js';
import { quotaStatus } from '../../lifecycle/quota-status.js';
import { quotaOf } from '../../placement/quota.js';
import type { Store } from '../../store/index.js';
import { type Changes, recordsOf } from '../changes.js';
import type { Metrics } from '../metrics.js';
import {
  type Controller,
  defineController,
  type ReconcileCall,
  type Reconciled,
} from '../runtime/controller.js';
import { eventsOnConditions } from '../runtime/events.js';
import type { Manager } from '../runtime/manager.js';
import { DONE, REREAD } from '../runtime/result.js';
import type { QuotaCache } from './cache.js';

interface Deps {
  readonly manager: Manager;
  readonly store: Pick<Store, 'quotas'>;
  readonly changes: Changes;
  readonly metrics: Pick<Metrics, 'count'>;
  readonly quotas: QuotaCache;
}

export function instanceQuotaController(deps: Deps): Controller {
  const { manager, store, changes, quotas } = deps;
  const reconciler = new QuotaReconciler(deps);
  manager.add(deps.metrics.count('quotas', quotas.informer.cache));
  return defineController(manager, {
    kind: KINDS.instanceQuota,
    informer: quotas.informer,
    key: 'name',
    concurrency: 32,
    events: eventsOnConditions(['WithinLimits']),
    storedKeys: async () =>
      (await store.quotas.list()).map(({ namespace, name }) => `${namespace}/${name}`),
    watch(controller) {
      changes.instanceRecord.subscribe((change) => {
        for (const { namespace } of recordsOf(change))
          for (const { name } of quotas.of(namespace)) controller.refresh(`${namespace}/${name}`);
      });
    },
    reconcile: (quota, call) => reconciler.sync(quota, call),
    finalize: (quota, call) => reconciler.sync(quota, call),
  });
}

class QuotaReconciler {
  /** For each quota's key, the revision of its record when this operator last published it. */
  private readonly published = new Map<string, string>();

  constructor(private readonly deps: Deps) {}

  async sync(
    quota: InstanceQuota | undefined,
    { key, informer, signal }: ReconcileCall<InstanceQuota>,
  ): Promise<Reconciled<InstanceQuota>> {
    const { store, changes } = this.deps;
    const [namespace = '', name = ''] = key.split('/');
    const record = (await store.quotas.inNamespace(namespace)).find((one) => one.name === name);
    if (!isDeepStrictEqual(quota?.spec, record?.spec)) {
      // The cache may be older than the record. A live read that follows the record's read never is.
      const { object } = await informer.resource.readLive({ namespace, name }, signal);
      // If only the cache is behind, the watch queues the quota again.
      if (isDeepStrictEqual(object?.spec, record?.spec)) return DONE;
      await store.quotas.write({ namespace, name }, record?.revision, object?.spec);
      return REREAD;
    }

    // The cache and the record both limit a start, so waiters are woken once the two agree.
    if (!record || this.published.get(key) !== record.revision)
      await changes.quota.publish(namespace);
    if (!quota || !record) {
      this.published.delete(key);
      return DONE;
    }
    this.published.set(key, record.revision);
    const used = await store.quotas.usage(namespace);
    const { generation } = quota.metadata;
    return { ...DONE, status: quotaStatus(quotaOf(name, record.spec), used, generation) };
  }
}
