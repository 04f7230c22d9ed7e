import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { KINDS } from '../../api/kinds.js';
import { formatMiB } from '../../api/schema/quantity.js';
import { changedConsents, droppedDisks, hasConsent } from '../../lifecycle/instance/discards.js';
import { type DiskRecord, isExpunged, isLost } from '../../lifecycle/instance/record.js';
import { DONE, REREAD, wait } from '../runtime/result.js';
import { remove, type Scope, type StepResult, underLock, WakeUp } from './scope.js';

/** Destroys the disks that the spec has dropped. A disk that has to wait does not hold up a start. */
export async function discardDisks(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { record } = scope;
  const { disks } = scope.deps.store;
  const consents = changedConsents(spec, record);
  if (consents.length > 0) {
    await disks.recordConsents({ record, disks: consents });
    return REREAD;
  }
  const dropped = droppedDisks(spec, record);
  if (dropped.length > 0) {
    const named = dropped.filter((disk) => hasConsent(spec, disk)).map(({ name }) => name);
    await disks.discard(
      record,
      dropped.map(({ id }) => id),
      named,
    );
    return REREAD;
  }

  const discarded = record.disks.filter((disk) => disk.discarded && canBeDestroyed(disk));
  if (discarded.length === 0) return DONE;
  return underLock(scope, async (lock) => {
    const result = await destroyDisks(scope, discarded, 'spec.discardDisks asked');
    if (result.kind !== 'done') return result;
    await disks.release(
      lock,
      discarded.map(({ id }) => id),
    );
    return REREAD;
  });
}

/** False for a Local disk whose sled does not answer. */
export function canBeDestroyed({ host }: DiskRecord): boolean {
  return isExpunged(host) || host?.problem === undefined;
}

/** It is done once all the disks are gone. */
export async function destroyDisks(
  scope: Scope,
  disks: readonly DiskRecord[],
  because: string,
): Promise<StepResult> {
  const { deps, signal } = scope;
  for (const disk of disks) {
    if (isLost(disk)) continue;
    const sled = disk.host ?? (await deps.store.sleds.withStore(disk.pool));
    if (!sled) {
      const agent = `No reachable sled has the store ${disk.pool} of its Shared disks`;
      return wait({ on: [WakeUp.capacity], blockers: { agent } });
    }
    const result = await remove(scope, sled, (target) =>
      deps.agents.destroyDisk(target, disk.id, signal, disk),
    );
    if (result.kind !== 'done') return result;
  }
  reportDestruction(scope, disks, because);
  return DONE;
}

/** It comes before the disks' rows are deleted, so a crash repeats the Event rather than lose it. */
function reportDestruction(
  { deps, record }: Scope,
  disks: readonly DiskRecord[],
  because: string,
): void {
  // A start that fails leaves disks that no guest has seen, again at each try.
  const withData = disks.filter(({ used }) => used || !record.lastExit?.neverRan);
  if (withData.length === 0) return;
  const { id, namespace, name } = record;
  deps.log.info(
    { namespace, name, disks: withData.map(({ id }) => id), because },
    'destroyed disks',
  );
  const instance = deps.instances.cache.byUid(id);
  if (!instance) return;
  const list = withData.map(({ name, sizeMiB }) => `${name} (${formatMiB(sizeMiB)})`).join(', ');
  deps.manager.recorder.record(KINDS.instance, instance, {
    type: 'Normal',
    reason: InstanceReason.DisksDestroyed,
    message: `Destroyed ${withData.length === 1 ? 'disk' : 'disks'} ${list}, as ${because}.`,
  });
}
