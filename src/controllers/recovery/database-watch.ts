// Notices a database that has lost its contents under the operator. An idle fleet reads little
// else, and without this would look healthy until the next sweep.
import type { Instance } from '../../api/instance/instance.js';
import { isOutdated } from '../../lifecycle/instance/restore.js';
import { DatabaseEmpty } from '../../store/db/errors.js';
import type { Store } from '../../store/index.js';
import type { Logger } from '../../util/log.js';
import { Topic } from '../changes.js';
import type { Metrics } from '../metrics.js';
import { type Informer, isDeleting } from '../runtime/informer.js';
import type { RestoreGuard } from './restore-guard.js';

interface Deps {
  readonly instances: Informer<Instance>;
  readonly store: Pick<Store, 'instances'>;
  readonly restoreGuard: RestoreGuard;
  readonly metrics: Pick<Metrics, 'databaseBehind'>;
  readonly log: Logger;
  readonly verifyFleet: () => Promise<void>;
}

export class DatabaseWatch {
  /** The database was found empty, or has been filled again. Every status is out of date then. */
  readonly changed = new Topic<void>();
  private isEmpty = false;

  constructor(private readonly deps: Deps) {}

  /** Whether the database is older than the fleet, by two small reads. Throws if it is empty. */
  async isBehind(): Promise<boolean> {
    await this.requireContents();
    await this.sampleInstance();
    return (await this.deps.restoreGuard.blocker()) !== undefined;
  }

  /** Throws unless the database has this fleet's id. */
  async requireContents(): Promise<void> {
    try {
      await this.deps.verifyFleet();
    } catch (error) {
      if (error instanceof DatabaseEmpty) await this.foundEmpty(error);
      throw error;
    }
    await this.foundFilled();
  }

  private async foundEmpty({ message }: DatabaseEmpty): Promise<void> {
    const { restoreGuard, metrics, log } = this.deps;
    // What fills it may be an old backup, so allocation waits for the next comparison.
    restoreGuard.isBehind = true;
    metrics.databaseBehind.set(1);
    if (this.isEmpty) return;
    this.isEmpty = true;
    log.error({ error: message }, 'the database is empty');
    await this.changed.publish();
  }

  private async foundFilled(): Promise<void> {
    if (!this.isEmpty) return;
    this.isEmpty = false;
    this.deps.log.info('the database is no longer empty');
    await this.changed.publish();
  }

  /** Tables can be emptied with the fleet's id left in place. Any one instance shows that. */
  private async sampleInstance(): Promise<void> {
    const { instances, store, restoreGuard } = this.deps;
    for (const instance of instances.cache.values()) {
      if (isDeleting(instance) || instance.status.recordVersion === undefined) continue;
      const { uid } = instance.metadata;
      if (isOutdated(await store.instances.read(uid), instance)) restoreGuard.suspect(uid);
      return;
    }
  }
}
