// The Lease that a Node's kubelet renews, which shows that a host lives though its agent is silent.
import { z } from 'zod';
import type { KubeClient } from '../../kube/client/client.js';
import { isNotFound } from '../../kube/client/errors.js';

const Lease = z.object({
  spec: z
    .object({ renewTime: z.string().nullish(), leaseDurationSeconds: z.number().default(40) })
    .prefault({}),
});

/** Follows one Node's Lease through an outage. Its times are `performance.now()`'s. */
export class NodeLease {
  /** The host counts as alive until then. */
  expiresAt = -Infinity;
  /** As the kubelet wrote it. Absent if there is no Lease. */
  renewTime: string | undefined;
  private hasLooked = false;

  async look(client: KubeClient, nodeName: string, signal: AbortSignal): Promise<void> {
    const path = `/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases/${encodeURIComponent(nodeName)}`;
    const reply = await client
      .request({ method: 'GET', path, queue: 'node-leases', signal })
      .catch((error: unknown) => {
        if (isNotFound(error)) return {};
        throw error;
      });
    const { renewTime, leaseDurationSeconds } = Lease.parse(reply).spec;
    if (renewTime && renewTime !== this.renewTime) {
      // The host's clock may be wrong, so a renewal that is seen counts from now, whatever its time.
      const ageMs = this.hasLooked ? 0 : Math.max(0, Date.now() - Date.parse(renewTime));
      this.expiresAt = performance.now() - ageMs + leaseDurationSeconds * 1000;
      this.renewTime = renewTime;
    }
    this.hasLooked = true;
  }
}
