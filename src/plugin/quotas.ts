import type { InstanceQuota } from '../api/instance-quota/instance-quota.js';
import { KINDS } from '../api/kinds.js';
import { parseMiB } from '../api/schema/quantity.js';
import type { KubeClient } from '../kube/client/client.js';
import { isNotFound } from '../kube/client/errors.js';
import { Resource } from '../kube/client/resource.js';
import type { Usage } from '../placement/model.js';
import { UserError } from '../util/errors.js';
import { listIfAllowed } from './failures.js';

/** A cluster with an older release has no such kind, and so no quotas. */
export function listQuotas(
  client: KubeClient,
  scope: { namespace?: string; labelSelector?: string },
): ReturnType<typeof listIfAllowed<InstanceQuota>> {
  return listIfAllowed(new Resource(client, KINDS.instanceQuota, scope)).catch((error: unknown) => {
    if (error instanceof UserError && isNotFound(error.cause)) return { items: [] };
    throw error;
  });
}

/** Absent until the operator has seen the quota. */
export function usageOf({ status: { used } }: InstanceQuota): Usage | undefined {
  return (
    used && {
      cpus: used.cpus,
      memoryMiB: parseMiB(used.memory),
      storageMiB: parseMiB(used.storage),
    }
  );
}
