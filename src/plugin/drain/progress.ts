// Tracks each instance of a draining sled, and prints a line when its state changes.
import type { Instance } from '../../api/instance/instance.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { keyOf } from '../objects.js';
import type { Watch } from '../wait.js';
import { describeProgress } from './rules.js';

export interface InstanceProgress {
  readonly namespace: string;
  readonly name: string;
  /** `Left` is any other way off the sled: a stop, a restart, a failure or a deletion. */
  readonly outcome: 'Moved' | 'Left' | 'Moving' | 'Stays';
  /** The sled that the instance is on now. */
  readonly sled?: string;
  readonly targetSled?: string;
  readonly reason?: string;
  readonly message?: string;
}

export class DrainProgress {
  private readonly present = new Map<string, Instance>();
  private readonly entries = new Map<string, InstanceProgress>();
  private readonly shown = new Map<string, string>();
  private lookUps = Promise.resolve();

  constructor(private readonly watch: Watch<Instance>) {}

  /** The instances that are still on the sled. */
  get remaining(): Instance[] {
    return [...this.present.values()];
  }

  /** `instance` is undefined if the instance has left the sled. */
  see(uid: string, instance: Instance | undefined): void {
    if (instance) {
      this.present.set(uid, instance);
      this.note(instance, progressOf(instance), describeProgress(instance));
      return;
    }
    const last = this.present.get(uid);
    this.present.delete(uid);
    if (last) this.lookUps = this.lookUps.then(() => this.reportDeparture(last));
  }

  async close(): Promise<InstanceProgress[]> {
    await this.lookUps;
    return [...this.entries.values()];
  }

  /** A watch of one sled's instances does not show where an instance went, so read the instance. */
  private async reportDeparture(last: Instance): Promise<void> {
    const { namespace, name, uid } = last.metadata;
    const left = { namespace, name, outcome: 'Left' } as const;
    const read = await this.watch.resource.readLive(last.metadata).catch(() => undefined);
    if (read?.object?.metadata.uid !== uid) {
      this.note(last, left, read ? 'deleted.' : 'has left.');
      return;
    }
    const { state = 'Pending', sled, lastExit } = read.object.status;
    const whereabouts = sled ? `${state} on ${sled}` : state;
    if (sled !== undefined && lastExit?.reason === 'Migrated')
      this.note(last, { ...left, outcome: 'Moved', sled }, `migrated to ${sled}.`);
    else this.note(last, { ...left, sled }, `left without a migration, and is ${whereabouts}.`);
  }

  private note(instance: Instance, entry: InstanceProgress, line: string | undefined): void {
    const { uid } = instance.metadata;
    this.entries.set(uid, entry);
    if (line === undefined || line === this.shown.get(uid)) return;
    this.shown.set(uid, line);
    this.watch.progress(`${keyOf(instance)}: ${line}`);
  }
}

function progressOf(instance: Instance): InstanceProgress {
  const { namespace, name } = instance.metadata;
  const { sled, targetSled } = instance.status;
  const { status, reason, message } = conditionOf(instance, 'Moving') ?? {};
  const outcome = status === 'True' && targetSled ? 'Moving' : 'Stays';
  return { namespace, name, outcome, sled, targetSled, reason, message };
}
