// What blocks a start besides its addresses and its sled. It is checked before a sled is reserved,
// so that an instance which must wait holds no capacity meanwhile.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { whyNotGranted } from '../../lifecycle/bridges.js';
import { conditionFalse } from '../../lifecycle/conditions.js';
import { newDisks, whyNoNewDisks } from '../../lifecycle/instance/retained.js';
import { nextBridges } from '../../lifecycle/instance/vmm-config.js';
import { DONE, REREAD, wait } from '../runtime/result.js';
import { checkRestoreGuard, type Scope, type StepResult } from './scope.js';

const RETAINED_POLL = { minMs: 2000, maxMs: 60_000 };

export async function checkStartBlockers(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { deps, record, signal } = scope;
  const guard = await checkRestoreGuard(scope);
  if (guard.kind !== 'done') return guard;
  // A bridge grant may have been withdrawn since the addresses were allocated.
  for (const bridge of nextBridges(record)) {
    const why = whyNotGranted(deps.settings.bridgeGrants, record.namespace, bridge);
    if (why !== undefined)
      return wait({ blockers: { start: conditionFalse(InstanceReason.SubnetNotReady, why) } });
  }
  const retained = await checkRetainedDisks(scope, spec);
  if (retained.kind !== 'done' || deps.preparations.userDataOf(record, spec.cloudInit))
    return retained;
  return deps.userData.check(record, spec.cloudInit, signal);
}

async function checkRetainedDisks(
  { deps, record }: Scope,
  spec: InstanceSpec,
): Promise<StepResult> {
  if (newDisks(spec, record).length === 0) return DONE;
  const retained = await deps.store.disks.retained(record);
  const named = retained.filter(({ id, isFree }) => isFree && spec.discardDisks.includes(id));
  if (named.length > 0) {
    await deps.store.disks.discardRetained(
      record,
      named.map(({ id }) => id),
    );
    return REREAD;
  }
  const start = whyNoNewDisks(spec, record, retained);
  if (!start) return DONE;

  // `sledyard doctor` can destroy them unseen. They are read less often the longer the wait has been.
  const ready = conditionOf(deps.instances.cache.byUid(record.id), 'Ready');
  const waitedMs = ready ? deps.clock().getTime() - Date.parse(ready.lastTransitionTime) : 0;
  const afterMs = Math.min(RETAINED_POLL.maxMs, Math.max(RETAINED_POLL.minMs, waitedMs / 4));
  return wait({ afterMs, blockers: { start } });
}
