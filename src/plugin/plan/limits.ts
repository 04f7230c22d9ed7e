// The quotas and the sizes of shared stores that a plan is held to.
import type { Instance } from '../../api/instance/instance.js';
import { parseMiB } from '../../api/schema/quantity.js';
import type {
  Account,
  SledLoad,
  SledRequest,
  Snapshot,
  StoreLoad,
  Usage,
} from '../../placement/model.js';
import { NO_USAGE, quotaOf } from '../../placement/quota.js';
import { groupBy, sum } from '../../util/collections.js';
import { runningSizeOf } from '../objects.js';
import { usageOf } from '../quotas.js';
import { afterApply, type ClusterState } from './cluster-state.js';

export function accountsOf({ quotas, instances }: ClusterState): Map<string, Account> {
  const byNamespace = groupBy(afterApply(quotas), ({ metadata }) => metadata.namespace);
  return new Map(
    [...byNamespace].map(([namespace, objects]) => {
      // For a namespace's first quota, the instances' statuses must do. They omit retained disks.
      const used =
        objects.map(usageOf).find((usage) => usage !== undefined) ??
        usageOfAll(
          [...instances.live.values()].filter(({ metadata }) => metadata.namespace === namespace),
        );
      const limits = objects.map(({ metadata, spec }) => quotaOf(metadata.name, spec));
      return [namespace, { quotas: limits, used }];
    }),
  );
}

function usageOfAll(instances: readonly Instance[]): Usage {
  const guests = instances.flatMap((instance) => chargedSizeOf(instance) ?? []);
  return {
    cpus: sum(guests, ({ cpus }) => cpus),
    memoryMiB: sum(guests, ({ memoryMiB }) => memoryMiB),
    storageMiB: sum(
      instances.flatMap(({ status }) => status.disks ?? []),
      ({ size }) => parseMiB(size),
    ),
  };
}

export function chargedSizeOf(live: Instance | undefined): SledRequest['charged'] {
  const isCharged = live?.status.sled !== undefined || live?.status.state === 'Failed';
  return isCharged ? runningSizeOf(live) : undefined;
}

/** Gives back the guest of an instance that `next` stops, and the disks that `next` drops. */
export function releaseLimits(snapshot: Snapshot, live: Instance, next: Instance): void {
  const dropped = (live.status.disks ?? []).filter(
    ({ name }) => !next.spec.disks.some((disk) => disk.name === name),
  );
  for (const { sharedStore, size } of dropped) {
    const store = snapshot.sleds.find(
      (sled) => sharedStore && sled.sharedStore === sharedStore,
    )?.storeLoad;
    if (store) store.usedMiB -= parseMiB(size);
  }
  const account = snapshot.accounts.get(live.metadata.namespace);
  if (!account) return;
  const guest = (next.spec.runState === 'Stopped' ? chargedSizeOf(live) : undefined) ?? NO_USAGE;
  account.used = {
    cpus: account.used.cpus - guest.cpus,
    memoryMiB: account.used.memoryMiB - guest.memoryMiB,
    storageMiB: account.used.storageMiB - sum(dropped, ({ size }) => parseMiB(size)),
  };
}

/** Some sleds' statuses lag behind their store, so the highest figure for its use counts. */
export function withStoreLoads(sleds: readonly SledLoad[], cluster: ClusterState): SledLoad[] {
  const stores = new Map<string | undefined, StoreLoad>();
  for (const { spec, status } of cluster.sleds.live.values()) {
    const [size, used = 0] = [status.capacity?.sharedStore, status.allocated?.sharedStore];
    if (size === undefined || spec.policy === 'Expunged') continue;
    const known = stores.get(status.sharedStore);
    stores.set(status.sharedStore, {
      sizeMiB: Math.min(parseMiB(size), known?.sizeMiB ?? Infinity),
      usedMiB: Math.max(parseMiB(used), known?.usedMiB ?? 0),
    });
  }
  return sleds.map((sled) => Object.assign(sled, { storeLoad: stores.get(sled.sharedStore) }));
}
