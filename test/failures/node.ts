// A Node for a scene's sled. It has no kubelet, so the test plays that part.
import type { TestFleet } from '../support/fleet.js';
import type { Scene } from './scene.js';

const PODS = '/api/v1/namespaces/default/pods';
const LEASES = '/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases';

export async function withNode({ client }: TestFleet, scene: Scene, name = scene.sled) {
  const path = `/api/v1/nodes/${name}`;
  const apply = (to: string, body: object) =>
    client.request({
      method: 'PATCH',
      path: to,
      query: { fieldManager: 'test' },
      contentType: 'application/apply-patch+yaml',
      body: { ...body, metadata: { name: to.split('/').at(-1) } },
    });
  // No pod is admitted without it, and no controller manager runs here to make it.
  await apply('/api/v1/namespaces/default/serviceaccounts/default', {
    apiVersion: 'v1',
    kind: 'ServiceAccount',
  });
  await apply(path, { apiVersion: 'v1', kind: 'Node' });
  await scene.patch('sled', name, { spec: { nodeName: name } });

  const patch = (body: object) => client.request({ method: 'PATCH', path, body });
  return {
    name,
    patch,
    edit: (spec: object) => patch({ spec }),
    remove: () => client.request({ method: 'DELETE', path }),
    async pods(): Promise<any[]> {
      const query = { fieldSelector: `spec.nodeName=${name}` };
      return ((await client.request({ method: 'GET', path: PODS, query })) as any).items;
    },
    setPodStatus: (pod: string, status: object) =>
      client.request({ method: 'PATCH', path: `${PODS}/${pod}/status`, body: { status } }),
    deletePod: (pod: string) => client.request({ method: 'DELETE', path: `${PODS}/${pod}` }),
    /** `skewMs` is how far the host's clock is ahead. */
    renewLease: (leaseDurationSeconds: number, skewMs = 0) =>
      apply(`${LEASES}/${name}`, {
        apiVersion: 'coordination.k8s.io/v1',
        kind: 'Lease',
        spec: {
          leaseDurationSeconds,
          renewTime: new Date(Date.now() + skewMs).toISOString().replace('Z', '000Z'),
        },
      }),
  };
}
