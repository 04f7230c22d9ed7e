// A fleet that two namespaces share. The quiet one is `default`, whose rules are checked at the end.
import { z } from 'zod';
import { sleep } from '../../src/util/time.js';
import { type Fleet, stopAndCheck } from '../fleet/burst.js';
import { NOISY, NOISY_PATHS, PATHS, subnet } from '../manifests.js';
import { withCluster } from '../rig/cluster.js';
import { INSTANCE_FEED, jsonFeed } from '../rig/feeds.js';
import { Observer } from '../rig/observer.js';
import { launchOperator } from '../rig/operator.js';
import type { Run } from '../run.js';

const POLL_MS = 250;

export interface SharedFleet extends Fleet {
  /** Watches the other namespace's instances. */
  readonly noisy: Observer;
}

export function withSharedFleet(
  run: Run,
  name: string,
  work: (fleet: SharedFleet) => Promise<void>,
): Promise<void> {
  return withCluster(run, { policy: true }, async (cluster) => {
    const { api } = cluster;
    await api.send('POST', '/api/v1/namespaces', { metadata: { name: NOISY } });
    await api.createAll(PATHS.subnets, [subnet()]);
    const fleet: SharedFleet = {
      ...cluster,
      observer: await Observer.open(api, INSTANCE_FEED),
      noisy: await Observer.open(api, jsonFeed(NOISY_PATHS.instances)),
      operator: await launchOperator(cluster, name),
      hosts: [],
      workloads: [],
      expunged: new Set(),
    };
    await work(fleet);
    fleet.noisy.close();
    await stopAndCheck(fleet);
  });
}

/** Deletes every object at the path, and waits for their finalizers. */
export async function deleteAll({ api, signal }: Fleet, path: string): Promise<void> {
  await api.send('DELETE', path);
  while ((await api.list(z.unknown(), `${path}?limit=1`)).length > 0) await sleep(POLL_MS, signal);
}
