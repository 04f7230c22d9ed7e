// A namespace's objects, over one kept connection. These tests take many small steps, and starting
// kubectl for each would cost more than all the rest.
import { randomBytes } from 'node:crypto';
import { expect } from 'vitest';
import type { KubeClient } from '../../src/kube/client/client.js';
import { flatten } from '../support/fleet.js';
import { eventually } from './wait.js';

export type Kind = 'instance' | 'sled' | 'subnet' | 'affinitygroup' | 'instancequota';

export async function newSpace(client: KubeClient) {
  const namespace = `test-${randomBytes(4).toString('hex')}`;
  const body = { metadata: { name: namespace } };
  await client.request({ method: 'POST', path: '/api/v1/namespaces', body });

  const root = '/apis/sledyard.io/v1alpha1';
  const all = (kind: string) =>
    kind === 'sled' ? `${root}/sleds` : `${root}/namespaces/${namespace}/${kind}s`;
  const read = (path: string): Promise<any> => client.request({ method: 'GET', path });
  const get = (kind: Kind, name: string) => read(`${all(kind)}/${name}`);
  const patch = (kind: Kind, name: string, body: object) =>
    client.request({ method: 'PATCH', path: `${all(kind)}/${name}`, body });
  const startDeleting = (kind: Kind, name: string) =>
    client.request({ method: 'DELETE', path: `${all(kind)}/${name}` });
  const gone = (kind: Kind, name: string) =>
    eventually(() => expect(get(kind, name)).rejects.toMatchObject({ status: 404 }));

  /** Waits for a status of the current generation that matches. Conditions are given by type. */
  const until = (kind: Kind, name: string, expected: object) =>
    eventually(async () => {
      const { metadata, status } = await get(kind, name);
      const flat = flatten(status);
      expect(flat).toMatchObject({ ...expected, observedGeneration: metadata.generation });
      return flat;
    });

  return {
    namespace,
    get,
    patch,
    startDeleting,
    gone,
    until,
    list: async (kind: Kind): Promise<any[]> => (await read(all(kind))).items,
    running: (name: string) =>
      until('instance', name, { state: 'Running', Ready: { status: 'True' } }),
    async create(...objects: { kind: string }[]) {
      for (const body of objects) {
        await client.request({ method: 'POST', path: all(body.kind.toLowerCase()), body });
      }
    },
    async remove(kind: Kind, name: string) {
      await startDeleting(kind, name);
      await gone(kind, name);
    },
    /** Deletes an object over the operator's head, as an impatient administrator does. */
    async forceAway(kind: Kind, name: string) {
      await startDeleting(kind, name);
      await patch(kind, name, { metadata: { finalizers: null } });
    },
  };
}
