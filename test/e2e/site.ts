// Each test gets a site: a namespace, and sleds that only its own instances select.
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { KINDS } from '../../src/api/kinds.js';
import type { ApiRequest } from '../../src/kube/client/client.js';
import { isNotFound } from '../../src/kube/client/errors.js';
import { instance } from '../support/fleet.js';
import { collectionPath, flatten } from '../support/namespace.js';
import type { Cluster } from './cluster.js';

const SITE_LABEL = 'test.sledyard.io/site';
const TIMEOUT_MS = 90_000;
const PLURALS = Object.values(KINDS).map(({ plural }) => plural);

/**
 * Retries `assertion` until it stops throwing. The pauses grow with the wait, so that a quick step
 * is noticed at once, and a slow cluster is not made slower by the polling.
 */
export async function eventually<T>(
  assertion: () => Promise<T>,
  timeoutMs = TIMEOUT_MS,
): Promise<T> {
  const started = performance.now();
  for (;;) {
    try {
      return await assertion();
    } catch (error) {
      const waitedMs = performance.now() - started;
      if (waitedMs > timeoutMs) throw error;
      await sleep(Math.min(20 + waitedMs / 5, 1000));
    }
  }
}

interface Manifest {
  readonly kind: string;
  readonly metadata: { readonly name: string; readonly labels?: object };
}

export type Site = Awaited<ReturnType<typeof openSite>>;

/** The `it` of a file whose tests all run on the fleet that `open` gives. */
export function testsOn<Fleet extends Cluster>(open: () => Promise<Fleet>) {
  let shared: Fleet | undefined;
  beforeAll(async () => {
    shared = await open();
  });
  afterAll(() => shared?.stop());
  const site = async ({ fleet }: { fleet: Fleet }, use: (site: Site) => Promise<void>) => {
    const opened = await openSite(fleet);
    await use(opened);
    await opened.close();
  };
  return test.extend<{ fleet: Fleet; site: Site; otherSite: Site }>({
    // eslint-disable-next-line no-empty-pattern -- vitest reads a fixture's needs from the pattern
    fleet: ({}, use) => use(shared!),
    site,
    otherSite: site,
  });
}

async function openSite(cluster: Cluster) {
  const { namespace, kubectl, apply: applyWithKubectl } = await cluster.newNamespace();
  const ours = { [SITE_LABEL]: namespace };
  const labelSelector = `${SITE_LABEL}=${namespace}`;
  const sleds = new Set<string>();
  /** Sleds belong to no namespace, so their names carry the site's. */
  const sledName = (name: string) => `${namespace}-${name}`;

  const labelled = ({ metadata, ...rest }: Manifest) => ({
    ...rest,
    metadata: { ...metadata, labels: { ...metadata.labels, ...ours } },
  });
  const pathOf = (kind: string, ...name: string[]) => {
    const collection =
      collectionPath(kind, namespace) ?? `/api/v1/namespaces/${namespace}/${kind}s`;
    return [collection, ...name].join('/');
  };
  const request = (
    method: ApiRequest['method'],
    path: string,
    rest: Partial<ApiRequest> = {},
  ): Promise<any> => cluster.client.request({ method, path, ...rest });
  const get = (kind: string, name: string) => request('GET', pathOf(kind, name));
  const list = async (kind: string): Promise<any[]> =>
    (await request('GET', pathOf(kind), { query: { labelSelector } })).items;
  const patch = (kind: string, name: string, body: object) =>
    request('PATCH', pathOf(kind, name), { body });
  const startDeleting = (kind: string, name: string) => request('DELETE', pathOf(kind, name));

  const statuses = async (kind = 'instances'): Promise<Record<string, any>> =>
    Object.fromEntries((await list(kind)).map((one) => [one.metadata.name, flatten(one.status)]));

  /** Waits for a status of the current generation that matches. Conditions are given by type. */
  const until = (kind: string, name: string, expected: object, timeoutMs?: number) =>
    eventually(async () => {
      const { metadata, status } = await get(kind, name);
      const flat = flatten(status);
      expect(flat).toMatchObject({ ...expected, observedGeneration: metadata.generation });
      return flat;
    }, timeoutMs);

  const untilGone = (kind: string, name: string) =>
    eventually(() => expect(get(kind, name)).rejects.toMatchObject({ status: 404 }));

  async function removeAll(kinds: readonly string[]) {
    for (const kind of kinds) {
      for (const { metadata } of await list(kind)) {
        await startDeleting(kind, metadata.name).catch((error: unknown) => {
          if (!isNotFound(error)) throw error;
        });
      }
    }
    for (const kind of kinds) {
      await eventually(async () => {
        expect((await list(kind)).map(({ metadata }) => metadata.name)).toEqual([]);
      });
    }
  }

  return {
    namespace,
    /** Only for tests of what kubectl itself shows or does: each call is a new process. */
    kubectl,
    get,
    list,
    patch,
    startDeleting,
    until,
    untilGone,
    async remove(kind: string, name: string) {
      await startDeleting(kind, name);
      await untilGone(kind, name);
    },
    running: (name: string) => until('instance', name, RUNNING),
    /** kubectl's flag for this site's objects. */
    selector: `--selector=${labelSelector}`,
    sledName,
    /** By name. */
    statuses,
    sled(name: string, capacity: object = {}, labels: Record<string, string> = {}, spec = {}) {
      sleds.add(sledName(name));
      return cluster.sled(
        sledName(name),
        { capacity: { cpus: 8, memory: '32Gi', ...capacity }, ...spec },
        { host: name, ...labels },
      );
    },
    /** An Instance that keeps to this site's sleds, or to the one that `on` names. */
    instance: (name: string, { on, sledSelector, ...spec }: Record<string, any> = {}) =>
      instance(name, {
        ...spec,
        sledSelector: {
          ...sledSelector,
          matchLabels: { ...ours, ...(on && { host: on }), ...sledSelector?.matchLabels },
        },
      }),
    /** Server-side apply, in the order given. */
    async apply(...items: Manifest[]) {
      for (const item of items) {
        await request('PATCH', pathOf(item.kind.toLowerCase(), item.metadata.name), {
          contentType: 'application/apply-patch+yaml',
          query: { fieldManager: 'e2e', force: true, fieldValidation: 'Strict' },
          body: labelled(item),
        });
      }
    },
    applyWithKubectl: (...items: Manifest[]) => applyWithKubectl(...items.map(labelled)),
    edit: (name: string, spec: object) => patch('instance', name, { spec }),
    editSled: (name: string, spec: object) => patch('sled', sledName(name), { spec }),
    labelSled: (name: string, labels: object) =>
      patch('sled', sledName(name), { metadata: { labels } }),
    untilSled: (name: string, expected: object) => until('sled', sledName(name), expected),
    /** Waits until the instances, by name, all match. */
    untilAll: (expected: Record<string, object>, timeoutMs?: number) =>
      eventually(async () => {
        const all = await statuses();
        expect(all).toMatchObject(expected);
        return all;
      }, timeoutMs),
    /** What really ran for an instance, as in `['started', 'Crashed', 'started']`. */
    runs: async (name: string) =>
      (await cluster.sim.history())
        .filter(({ config }) => config.instance.namespace === namespace)
        .filter(({ config }) => config.instance.name === name)
        .map(({ event, reason }) => reason ?? event),
    crash: (name: string) => cluster.sim.crash({ namespace, name }),
    /** Everything must go, whatever state the test left it in. */
    async close() {
      await Promise.all([...sleds].map((sled) => cluster.sim.heal(sled)));
      // Shared disks can be destroyed only through a sled.
      await removeAll(PLURALS.filter((kind) => kind !== 'sleds'));
      await removeAll(['sleds']);
      await request('DELETE', `/api/v1/namespaces/${namespace}`);
    },
  };
}

export const RUNNING = { state: 'Running', Ready: { status: 'True' } };
export const STOPPED = { state: 'Stopped', Ready: { status: 'True', reason: 'Stopped' } };

/** A condition that is False, with `words` in its message. */
export function because(reason: string, words = '') {
  return { status: 'False', reason, message: expect.stringContaining(words) };
}

export function unplaced(reason: string, words?: string) {
  return { state: 'Pending', Placed: because(reason, words), Ready: because(reason, words) };
}

export function unaddressed(reason: string, words?: string) {
  const condition = because(reason, words);
  return { state: 'Pending', AddressesAllocated: condition, Ready: condition };
}

/** The spec of an instance with one interface. */
export function attachedTo(subnet: string, fixed: { ipv4?: string; ipv6?: string } = {}) {
  return { networkInterfaces: [{ subnet, ...fixed }] };
}

export function runningAt(addresses: { ipv4?: string; ipv6?: string }) {
  return { ...RUNNING, networkInterfaces: [addresses] };
}

export function names(prefix: string, count: number) {
  return Array.from({ length: count }, (_, index) => `${prefix}-${index}`);
}

export function each(keys: string[], expected: object) {
  return Object.fromEntries(keys.map((key) => [key, expected]));
}

/** How many statuses have each value of a field. */
export function tally(statuses: Record<string, any>, field: string) {
  const counts: Record<string, number> = {};
  for (const { [field]: value } of Object.values(statuses))
    counts[value] = (counts[value] ?? 0) + 1;
  return counts;
}
