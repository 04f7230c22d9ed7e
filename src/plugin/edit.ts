// Edits of an Instance's spec that depend on what the instance is like now.
import type { Instance } from '../api/instance/instance.js';
import { InstanceReason } from '../api/instance/reasons.js';
import { ApiError, hasStatus } from '../kube/client/errors.js';
import type { Resource } from '../kube/client/resource.js';
import { backoffMs, sleep } from '../util/time.js';
import { explainApiError } from './failures.js';
import { failure, type Outcome } from './wait.js';

const ATTEMPTS = 20;
const BACKOFF = { firstMs: 10, maxMs: 500 };

export const GONE = failure('NotFound', 'It was deleted.');
export const DELETING = failure(InstanceReason.Deleting, 'It is being deleted.');

/** Takes off what `kubectl get -o name` and its like put before an instance's name. */
export function bareName(arg: string): string {
  return arg.replace(/^(inst|instances?)(\.sledyard\.io)?\//i, '');
}

/** Returns the patched instance, or the outcome that `edit` or the API server gave instead. */
export async function editSpec(
  instances: Resource<Instance>,
  seen: Instance,
  edit: (current: Instance) => { spec: object } | Outcome,
): Promise<Instance | Outcome> {
  let current: Instance | undefined = seen;
  for (let attempt = 1; current?.metadata.uid === seen.metadata.uid; attempt++) {
    const patch = edit(current);
    if ('ok' in patch) return patch;
    try {
      // The edit is computed from the version that was read, and `patch` applies only to that one.
      return instances.kind.schema.parse(await instances.patch(current, patch));
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      if (!hasStatus(error, 404, 409) || attempt === ATTEMPTS)
        return failure('Refused', explainApiError(error));
    }
    await sleep(backoffMs(BACKOFF, attempt));
    current = (await instances.readLive(seen.metadata)).object;
  }
  return GONE;
}
