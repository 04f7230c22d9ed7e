// The change feed: how one controller tells the others what it has changed in the database. A
// publisher knows nothing of its subscribers, and each subscribes in its own `watch`.
import { type InstanceRecord, type VmmRecord, vmmsOf } from '../lifecycle/instance/record.js';

export class Topic<Change> {
  private readonly subscribers: ((change: Change) => unknown)[] = [];

  subscribe(subscriber: (change: Change) => unknown): void {
    this.subscribers.push(subscriber);
  }

  /** Rejects if a subscriber does. The publisher must then publish the change again. */
  async publish(change: Change): Promise<void> {
    await Promise.all(this.subscribers.map((subscriber) => subscriber(change)));
  }
}

/** Two successive versions of an instance's record. A side is absent where no record is known. */
export interface RecordChange {
  readonly before: InstanceRecord | undefined;
  readonly after: InstanceRecord | undefined;
}

export class Changes {
  readonly instanceRecord = new Topic<RecordChange>();
  /** An agent has reported on a VMM of the instance with this UID. */
  readonly vmmObserved = new Topic<string>();
  /** An instance on the draining sled of this name has a new status. */
  readonly drainProgress = new Topic<string>();
  /** A sled's settings, capacity or reachability changed. */
  readonly sled = new Topic<{ id: string; name: string }>();
  readonly sledLabels = new Topic<void>();
  /** A sled's tunnel address changed, so the other sleds' peer lists are out of date. */
  readonly sledTunnel = new Topic<void>();
  /** The status of the sled of this name is out of date, or its record may have changed. */
  readonly sledStatus = new Topic<string>();
  /** The sled of this name has applied its desired state, or has failed to. */
  readonly sledConfig = new Topic<string>();
  /** A check of the sled found this generation of its desired state in force. */
  readonly sledConfigReported = new Topic<{ name: string; generation: number }>();
  /** A subnet's spec was put in force, or its deletion has begun. */
  readonly subnet = new Topic<{
    uid: string;
    namespace: string;
    name: string;
    hasNewBlocks?: boolean;
  }>();
  /** An affinity group's rule changed. */
  readonly group = new Topic<void>();
  /** A quota of this namespace was set, changed or removed. */
  readonly quota = new Topic<string>();
}

/** Both sides of a change, as far as they are known. */
export function recordsOf({ before, after }: RecordChange): InstanceRecord[] {
  return [before, after].filter((record) => record !== undefined);
}

/** The VMMs of `record` that `other` lacks. */
export function vmmsOnlyIn(record: InstanceRecord, other: InstanceRecord | undefined): VmmRecord[] {
  const otherIds = other ? vmmsOf(other).map(({ id }) => id) : [];
  return vmmsOf(record).filter(({ id }) => !otherIds.includes(id));
}
