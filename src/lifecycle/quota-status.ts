import type { InstanceQuotaStatus } from '../api/instance-quota/instance-quota.js';
import { InstanceQuotaReason } from '../api/instance-quota/reasons.js';
import { formatMiB } from '../api/schema/quantity.js';
import type { Quota, Usage } from '../placement/model.js';
import { describeExcess } from '../placement/quota.js';
import { conditionFalse, conditionsOf, conditionTrue, type Untimed } from './conditions.js';

export function quotaStatus(
  quota: Quota,
  used: Usage,
  generation: number,
): Untimed<InstanceQuotaStatus> {
  const excess = findExcess(quota, used);
  return {
    observedGeneration: generation,
    used: {
      cpus: used.cpus,
      memory: formatMiB(used.memoryMiB),
      storage: formatMiB(used.storageMiB),
      floatingIPs: 0,
    },
    conditions: conditionsOf(generation, {
      Ready: conditionTrue(InstanceQuotaReason.Ready, 'The limits apply to every start.'),
      WithinLimits:
        excess === undefined
          ? conditionTrue(InstanceQuotaReason.WithinLimits, 'The namespace is within its limits.')
          : conditionFalse(InstanceQuotaReason.OverLimit, excess),
    }),
  };
}

/** No reservation crosses a limit, but a limit can be set below what is in use. */
export function findExcess(quota: Quota, used: Usage): string | undefined {
  const excess = describeExcess(quota, used);
  if (excess.length === 0) return undefined;
  return (
    `The namespace is over its limit of ${excess.join(' and ')}. ` +
    'Its guests keep running and can restart, but a start that needs more of that waits.'
  );
}
