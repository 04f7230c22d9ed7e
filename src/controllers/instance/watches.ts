// Everything that queues or wakes an instance, besides a change of its own object.
import type { Instance } from '../../api/instance/instance.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { holdingsOf, without } from '../../ipam/interfaces.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { DatabaseUnavailable } from '../../store/db/errors.js';
import type { Changes } from '../changes.js';
import type { KindController } from '../runtime/controller.js';
import { type InstanceDeps, WakeUp } from './scope.js';

export function watchForInstances(
  { changes, store, subnets, restoreGuard, schedulingQueue, userData, addressBook }: InstanceDeps,
  instances: KindController<Instance>,
): void {
  const { queue, informer } = instances;
  changes.vmmObserved.subscribe((uid) => queue.add(uid));
  schedulingQueue.woken.subscribe((uid) => queue.add(uid));
  changes.sledConfig.subscribe((name) => instances.wake(WakeUp.sledConfig(name)));
  userData.changed.subscribe((key) => instances.wake(key));
  changes.sled.subscribe(async ({ id, name }) => {
    instances.wake(WakeUp.capacity);
    // Nobody waits for the peer list of a sled that has stopped answering.
    instances.wake(WakeUp.sledConfig(name));
    for (const instance of await store.sleds.instances(id)) queue.add(instance.id);
  });

  subnets.onChange(({ namespace, name }, isEdit) => {
    if (isEdit) instances.wake(WakeUp.subnet(namespace, name));
  });
  addressBook.changed.subscribe(({ namespace, name }) =>
    instances.wake(WakeUp.subnet(namespace, name)),
  );
  changes.subnet.subscribe(async ({ uid, namespace, name, hasNewBlocks }) => {
    instances.wake(WakeUp.subnet(namespace, name));
    if (!hasNewBlocks) return;
    // The subnet's instances get an address of any family that it has gained, and hear of a new prefix.
    for (const { id } of await store.subnets.users(uid)) queue.addBackground(id);
  });

  changes.instanceRecord.subscribe(({ before, after }) => {
    if (!before) return;
    for (const { subnet } of without(holdingsOf(before), after ? holdingsOf(after) : []))
      instances.wake(WakeUp.subnet(before.namespace, subnet));
  });

  // The resync. A Ready instance whose status has its record's version needs no reconcile. One
  // that is not Ready may be waiting for a sled, whose changes do not move that version.
  restoreGuard.differences.subscribe((uids) => {
    for (const uid of uids) queue.addBackground(uid);
    for (const instance of informer.cache.values())
      if (conditionOf(instance, 'Ready')?.status !== 'True')
        queue.addBackground(instance.metadata.uid);
  });
}

/**
 * The successive records that each reconcile has seen. Their changes are published at its end, so
 * that a restarting instance takes its capacity again before waiting instances are woken for it.
 */
export class RecordHistory {
  private readonly seen = new Map<string, (InstanceRecord | undefined)[]>();

  constructor(private readonly changes: Changes) {}

  add(uid: string, record: InstanceRecord | undefined): InstanceRecord | undefined {
    this.seen.set(uid, [...(this.seen.get(uid) ?? []), record]);
    return record;
  }

  async publish(uid: string, error: unknown): Promise<void> {
    // The last write may have committed unseen, and released anything that the instance held.
    if (error instanceof DatabaseUnavailable) this.add(uid, undefined);
    const [first, ...later] = this.seen.get(uid) ?? [];
    this.seen.delete(uid);
    let before = first;
    for (const after of later) {
      if (before?.version !== after?.version)
        await this.changes.instanceRecord.publish({ before, after });
      before = after;
    }
  }
}
