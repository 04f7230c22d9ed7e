import { Gauge, type Registry } from 'prom-client';
import type { InstanceQuota } from '../../api/instance-quota/instance-quota.js';
import { parseMiB } from '../../api/schema/quantity.js';
import { groupBy } from '../../util/collections.js';

const RESOURCES = ['cpus', 'memory', 'storage', 'floatingIPs'] as const;
type Amounts = Partial<Record<(typeof RESOURCES)[number], string | number>>;

/** The gauges read `quotas` at each scrape, so that a deleted quota leaves no series. */
export function registerQuotaGauges(
  registry: Registry,
  quotas: () => Iterable<InstanceQuota>,
): void {
  const register = (
    name: string,
    help: string,
    amountsOf: (quota: InstanceQuota) => Amounts | undefined,
    pick: (...amounts: number[]) => number,
  ): void => {
    const gauge: Gauge = new Gauge({
      name,
      help: `${help} Memory and storage are in bytes.`,
      labelNames: ['namespace', 'resource'],
      registers: [registry],
      collect() {
        gauge.reset();
        for (const [namespace, all] of groupBy(quotas(), ({ metadata }) => metadata.namespace)) {
          for (const resource of RESOURCES) {
            const isSize = resource === 'memory' || resource === 'storage';
            const amounts = all
              .flatMap((quota) => amountsOf(quota)?.[resource] ?? [])
              .map((amount) => (isSize ? parseMiB(amount) * 2 ** 20 : Number(amount)));
            if (amounts.length > 0) gauge.set({ namespace, resource }, pick(...amounts));
          }
        }
      },
    });
  };
  register(
    'sledyard_quota_limit',
    "The lowest limit among a namespace's quotas.",
    ({ spec }) => spec,
    Math.min,
  );
  register(
    'sledyard_quota_used',
    'What a namespace with a quota uses.',
    ({ status }) => status.used,
    Math.max,
  );
}
