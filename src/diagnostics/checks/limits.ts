// Checks of quotas and of shared stores' sizes. A limit can be set below what is in use, so usage
// beyond one is no breach.
import { isDeepStrictEqual } from 'node:util';
import type { InstanceQuota } from '../../api/instance-quota/instance-quota.js';
import { listSome } from '../../api/schema/prose.js';
import { formatMiB } from '../../api/schema/quantity.js';
import { findExcess } from '../../lifecycle/quota-status.js';
import { effectiveCapacity } from '../../lifecycle/sled/sled.js';
import { quotaOf } from '../../placement/quota.js';
import type { QuotaRecord } from '../../store/quotas/quotas.js';
import type { Audit } from '../../store/recovery/audit.js';
import { keyBy } from '../../util/collections.js';
import { type Finding, nameOf, REPAIRABLE, warning } from './finding.js';

interface QuotaDifference extends Pick<QuotaRecord, 'namespace' | 'name'> {
  readonly object: InstanceQuota | undefined;
  readonly record: QuotaRecord | undefined;
}

/** The quotas whose object and record differ, or exist only on one side. */
export function quotaDifferences(
  objects: readonly InstanceQuota[],
  records: readonly QuotaRecord[],
): QuotaDifference[] {
  const objectOf = keyBy(objects, ({ metadata }) => nameOf('quota', metadata));
  const recordOf = keyBy(records, (record) => nameOf('quota', record));
  const names = [...objects.map(({ metadata }) => metadata), ...records];
  return [...keyBy(names, (one) => nameOf('quota', one))]
    .map(([key, { namespace, name }]) => ({
      namespace,
      name,
      object: objectOf.get(key),
      record: recordOf.get(key),
    }))
    .filter(({ object, record }) => !isDeepStrictEqual(object?.spec, record?.spec));
}

export function checkQuotaRecords(objects: readonly InstanceQuota[], audit: Audit): Finding[] {
  return quotaDifferences(objects, audit.quotas).map((difference) => {
    const { object, record } = difference;
    const stored = record ? `has the limits ${JSON.stringify(record.spec)}` : 'has no record';
    const wanted = object ? `its spec is ${JSON.stringify(object.spec)}` : 'its object has gone';
    const message = `The database ${stored}, but ${wanted}. ${REPAIRABLE}`;
    return { ...warning(nameOf('quota', difference), message), invariant: 13 };
  });
}

export function* checkQuotaUsage({ quotas }: Audit): Generator<Finding> {
  for (const quota of quotas) {
    const message = findExcess(quotaOf(quota.name, quota.spec), quota.used);
    if (message !== undefined) yield { severity: 'note', subject: nameOf('quota', quota), message };
  }
}

export function* checkSharedStores({ sharedStores, sleds }: Audit): Generator<Finding> {
  for (const { id, sizeMiB, usedMiB } of sharedStores) {
    const subject = `shared store ${id}`;
    if (usedMiB > sizeMiB) {
      yield warning(
        subject,
        `Its disks add up to ${formatMiB(usedMiB)}, more than its size of ${formatMiB(sizeMiB)}. No disk is added to it or grown.`,
      );
    }
    const sizes = sleds
      .filter(
        ({ reported, settings }) => reported?.sharedStore === id && settings.policy !== 'Expunged',
      )
      .map(({ name, reported, settings }) => ({
        name,
        size: effectiveCapacity(settings.override, reported).sharedStoreMiB,
      }));
    const largest = Math.max(...sizes.map(({ size = 0 }) => size));
    if (largest <= sizeMiB) continue;
    const smallest = listSome(
      sizes
        .filter(({ size }) => size === sizeMiB)
        .map(({ name }) => name)
        .sort(),
    );
    yield {
      severity: 'note',
      subject,
      message:
        `Its sleds give sizes from ${formatMiB(sizeMiB)} (${smallest}) to ${formatMiB(largest)}, and the smallest applies. ` +
        'Give every agent the same --shared-size, or restart those that measured the store before it grew.',
    };
  }
}
