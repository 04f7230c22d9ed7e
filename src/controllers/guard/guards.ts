// The guard pods by Sled, and what they ask of it.
import type { Sled } from '../../api/sled/sled.js';
import type { KubeClient } from '../../kube/client/client.js';
import { WatchCache } from '../../kube/runtime/cache.js';
import { isDrainRequested } from '../../lifecycle/sled/guard.js';
import type { Logger } from '../../util/log.js';
import { type GuardPod, GuardPods } from './pods.js';

export class Guards {
  readonly pods: GuardPods;
  readonly cache: WatchCache<GuardPod>;
  /** By a Sled's name, why its guard could not be created. */
  readonly failures = new Map<string, string>();
  isSynced = false;
  private readonly bySled = new Map<string, Map<string, GuardPod>>();

  constructor(client: KubeClient, namespace: string, log: Logger) {
    this.pods = new GuardPods(client, namespace);
    this.cache = new WatchCache(this.pods, log);
    void this.cache.synced.then(() => (this.isSynced = true));
    this.cache.onChange((current, previous) => {
      if (previous) this.forget(previous);
      if (!current) return;
      const guards = this.bySled.get(current.sled) ?? new Map<string, GuardPod>();
      this.bySled.set(current.sled, guards.set(current.metadata.uid, current));
    });
  }

  /** Oldest first, so that two operators keep the same one. */
  of(sled: string): GuardPod[] {
    const age = ({ metadata }: GuardPod): string => metadata.creationTimestamp + metadata.name;
    return [...(this.bySled.get(sled)?.values() ?? [])].sort((a, b) => (age(a) < age(b) ? -1 : 1));
  }

  cachedRequest({ metadata, spec: { nodeName = '' } }: Sled): boolean | undefined {
    return isDrainRequested(this.of(metadata.name), { nodeName, sledUid: metadata.uid });
  }

  /** The cache may still show the guard of a drain that was cancelled, or one that is evicted by now. */
  async liveRequest(sled: Sled, signal: AbortSignal): Promise<boolean | undefined> {
    if (this.cachedRequest(sled) === undefined) return undefined;
    const { nodeName = '' } = sled.spec;
    const { items } = await this.pods.listWhere('spec.nodeName', nodeName, signal);
    return isDrainRequested(items, { nodeName, sledUid: sled.metadata.uid });
  }

  run(signal: AbortSignal): Promise<void> {
    return this.cache.run(signal);
  }

  private forget({ sled, metadata }: GuardPod): void {
    const guards = this.bySled.get(sled);
    guards?.delete(metadata.uid);
    if (guards?.size === 0) this.bySled.delete(sled);
  }
}
