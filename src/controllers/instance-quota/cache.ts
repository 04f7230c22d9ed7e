import type { InstanceQuota } from '../../api/instance-quota/instance-quota.js';
import type { Quota } from '../../placement/model.js';
import { quotaOf } from '../../placement/quota.js';
import type { Informer } from '../runtime/informer.js';

/**
 * The InstanceQuotas that the watch shows, by namespace. A request for a sled carries them along, so
 * a quota counts before its record is written, and after a restore has lost the record.
 */
export class QuotaCache {
  private readonly byNamespace = new Map<string, readonly Quota[]>();

  constructor(readonly informer: Informer<InstanceQuota>) {
    informer.cache.onChange((current, previous) => {
      const { namespace = '', name = '' } = (current ?? previous)?.metadata ?? {};
      // The name may have passed to a new object before the old one's deletion is announced.
      const object = informer.cache.byName(namespace, name);
      const quotas = this.of(namespace).filter((quota) => quota.name !== name);
      if (object) quotas.push(quotaOf(name, object.spec));
      if (quotas.length > 0) this.byNamespace.set(namespace, quotas);
      else this.byNamespace.delete(namespace);
    });
  }

  of(namespace: string): readonly Quota[] {
    return this.byNamespace.get(namespace) ?? [];
  }
}
