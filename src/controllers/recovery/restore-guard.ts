// A database that was restored from a backup may not know all that runs, and would give out
// addresses and capacity that are in use. While it is older than the fleet, nothing is allocated.
import type { Instance } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { conditionFalse, type ConditionState } from '../../lifecycle/conditions.js';
import { hasUnrecordedHandover, isAheadOfRecord } from '../../lifecycle/instance/restore.js';
import type { Store } from '../../store/index.js';
import type { Logger } from '../../util/log.js';
import { Topic } from '../changes.js';
import type { Metrics } from '../metrics.js';
import type { Informer } from '../runtime/informer.js';

export const DATABASE_BEHIND = conditionFalse(
  InstanceReason.DatabaseBehind,
  'The database is older than the fleet, as after a restore, so it may not know all that runs. Guests keep ' +
    'running, and nothing is allocated until an administrator has run `sledyard doctor --repair`.',
);

interface Deps {
  readonly instances: Informer<Instance>;
  readonly store: Pick<Store, 'instances'>;
  readonly metrics: Pick<Metrics, 'databaseBehind'>;
  readonly log: Logger;
  readonly verifyFleet: () => Promise<void>;
}

type Counts = Record<'records' | 'withoutObject' | 'outdated' | 'aheadOfDatabase', number>;

export class RestoreGuard {
  /** The UIDs whose object and record differ, or exist only on one side, after each comparison. */
  readonly differences = new Topic<string[]>();
  /** Whether the database is older than the fleet. Unknown at first, and again after `suspect`. */
  isBehind: boolean | undefined;
  private readonly suspects = new Set<string>();
  private suspicions = 0;
  private comparing: Promise<Counts> | undefined;

  constructor(private readonly deps: Deps) {}

  /** Why nothing may be allocated, if that is so. */
  async blocker(): Promise<ConditionState | undefined> {
    while (this.isBehind === undefined) await this.compare();
    return this.isBehind ? DATABASE_BEHIND : undefined;
  }

  /** An instance's record looks restored, so the next allocation waits for a new comparison. */
  suspect(uid: string): void {
    this.suspects.add(uid);
    this.suspicions++;
    if (this.isBehind === false) this.isBehind = undefined;
  }

  /** Compares every Instance with its record. Callers share a comparison that is under way. */
  compare(): Promise<Counts> {
    return (this.comparing ??= this.compareNow().finally(() => (this.comparing = undefined)));
  }

  private async compareNow(): Promise<Counts> {
    const { store, instances, metrics, log, verifyFleet } = this.deps;
    const suspicions = this.suspicions;
    const objects = [...instances.cache.values()];
    const versions = await store.instances.versions();
    // A restore can swap the contents under open connections, and another fleet's records all look orphaned.
    await verifyFleet();

    const orphans = [...versions.keys()].filter((id) => !instances.cache.byUid(id));
    const outdated = objects.filter(
      ({ metadata, status }) => status.recordVersion !== versions.get(metadata.uid),
    );
    await this.differences.publish([...orphans, ...outdated.map(({ metadata }) => metadata.uid)]);

    const ahead = outdated.filter((instance) => {
      const version = versions.get(instance.metadata.uid);
      return isAheadOfRecord(instance, version === undefined ? undefined : { version });
    });
    const isBehind = (await this.anyAlive(ahead, versions)) || (await this.anyUnrecordedHandover());
    if (isBehind && !this.isBehind)
      log.error({ instances: ahead.length }, 'the database is older than the fleet');
    // A suspicion that came during this comparison may concern a restore that it did not see.
    this.isBehind = isBehind || (suspicions === this.suspicions ? false : undefined);
    metrics.databaseBehind.set(Number(isBehind));
    return {
      records: versions.size,
      withoutObject: orphans.length,
      outdated: outdated.length,
      aheadOfDatabase: isBehind ? ahead.length : 0,
    };
  }

  /** Versions can miss this case: the source's reports raise the restored record's version again. */
  private async anyUnrecordedHandover(): Promise<boolean> {
    for (const uid of this.suspects) {
      const record = await this.deps.store.instances.read(uid);
      if (record && hasUnrecordedHandover(record)) return true;
      this.suspects.delete(uid);
    }
    return false;
  }

  /** An old cache may still show an instance that another operator has deleted since. */
  private async anyAlive(
    ahead: readonly Instance[],
    recorded: ReadonlyMap<string, number>,
  ): Promise<boolean> {
    for (const { metadata } of ahead) {
      if (recorded.has(metadata.uid)) return true;
      if ((await this.deps.instances.liveState(metadata.uid, metadata)) === 'alive') return true;
    }
    return false;
  }
}
