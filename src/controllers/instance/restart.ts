// A restart that the user asked for. The guest is stopped only when its next start has all that it
// needs: addresses, user data, a hold on a sled, and the images on that sled. Until then it runs on,
// unless a drain needs it gone and its spec allows that.
import { FEATURES } from '../../api/features.js';
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { KINDS } from '../../api/kinds.js';
import { sentence } from '../../api/schema/prose.js';
import { conditionFalse, type ConditionState } from '../../lifecycle/conditions.js';
import { unappliedEdits } from '../../lifecycle/instance/edits.js';
import { preparedHold } from '../../lifecycle/instance/hold.js';
import type { HoldRecord, VmmRecord } from '../../lifecycle/instance/record.js';
import { sledRequestOf } from '../../lifecycle/instance/vmm-config.js';
import { combine, DONE, REREAD, wait } from '../runtime/result.js';
import { checkStartBlockers } from './blockers.js';
import { askAgent, command, COMMAND_RETRY_MS, type Scope, type StepResult } from './scope.js';
import { afterPlacement, releaseHold, releaseHoldIfBlocked } from './start.js';

export async function restart(
  scope: Scope,
  spec: InstanceSpec,
  vmm: VmmRecord,
): Promise<StepResult> {
  const { deps, record, signal } = scope;
  if (vmm.host.problem !== undefined) return wait();
  const check = await checkStartBlockers(scope, spec);
  if (check.kind !== 'done') return releaseHoldIfBlocked(scope, check);

  const hold = preparedHold(record);
  if (!hold)
    return afterPlacement(
      await deps.schedule({ record, spec, request: sledRequestOf(spec, record) }),
    );
  const launch = await prepareLaunch(scope, hold);
  if (launch.kind !== 'done') return launch;

  const userData = await deps.userData.read(record, spec.cloudInit, signal);
  if (userData.kind === 'wait') return releaseHoldIfBlocked(scope, userData);
  deps.preparations.keepUserData(record, spec.cloudInit, userData);
  return command(scope, vmm, (target) => deps.agents.stopVmm(target, vmm.id, signal));
}

/**
 * For `onDrain: Restart`, where the guest cannot migrate. The restart is recorded first, so that the
 * instance starts again whatever becomes of this operator. It is then prepared like any other, and
 * comes back here only if that is blocked: the guest is stopped all the same.
 */
export async function restartForDrain(
  scope: Scope,
  vmm: VmmRecord,
  cause: ConditionState,
): Promise<StepResult> {
  const { deps, record, signal } = scope;
  const message = `The guest cannot migrate off sled ${vmm.host.name} (${cause.reason}), so it is shut down, as spec.onDrain asks. It starts again as soon as a sled takes it.`;
  if (!record.startRequested) {
    // A guest that is ending by itself is not started again.
    if (vmm.host.problem !== undefined || vmm.state === 'stopping')
      return wait({ blockers: { migration: cause } });
    const instance = deps.instances.cache.byUid(record.id);
    const reason = InstanceReason.RestartedForDrain;
    if ((await deps.store.instances.requestRestart({ record })) === 'written' && instance)
      deps.manager.recorder.record(KINDS.instance, instance, { type: 'Warning', reason, message });
    return REREAD;
  }
  const stop =
    vmm.state === 'stopping' || vmm.state === 'ended'
      ? DONE
      : await command(scope, vmm, (target) => deps.agents.stopVmm(target, vmm.id, signal));
  const migration = conditionFalse(InstanceReason.Restarting, message);
  return combine(stop, wait({ blockers: { migration } }));
}

/** Has the hold's sled fetch the images and check the disks. An older agent cannot. */
async function prepareLaunch(scope: Scope, hold: Required<HoldRecord>): Promise<StepResult> {
  const { deps, record, signal } = scope;
  if (!hold.features.includes(FEATURES.prepare)) return DONE;
  const now = deps.clock();
  let failure = deps.preparations.failureOf(record);
  if (!failure || failure.retryAt <= now.getTime()) {
    const answer = await askAgent(scope, hold.host, (target) =>
      deps.agents.prepareVmm(target, hold.id, hold.prepared.config, signal),
    );
    if (answer.kind === 'wait') return answer;
    const { state, message } = answer.reply;
    if (state === 'ready') return DONE;
    if (state === 'failed')
      failure = deps.preparations.noteFailure(record, message ?? 'no cause is known', now);
    if (!failure) return wait({ afterMs: COMMAND_RETRY_MS, blockers: { preparation: message } });
  }
  const start = conditionFalse(
    InstanceReason.PreparationFailed,
    sentence(`Sled ${hold.host.name} could not start it: ${failure.message}`),
  );
  const afterMs = Math.max(COMMAND_RETRY_MS, failure.retryAt - now.getTime());
  return wait({ afterMs, blockers: { start } });
}

/** Gives up a hold that the spec no longer calls for. A start decides itself whether its hold stays. */
export async function releaseOutdatedHold(scope: Scope): Promise<StepResult> {
  const { deps, record } = scope;
  const { hold, vmm, intent } = record;
  if (!hold) {
    if (vmm?.state !== 'reserved') deps.preparations.forget(record);
    return DONE;
  }
  if (intent !== 'run') return releaseHold(scope);
  // While the VMM has its own room, a new hold can be prepared without any gap. But a guest on a
  // silent sled may be stopping for this one.
  const mayBeStopping = hold.host.problem !== undefined && hold.host.name === vmm?.host.name;
  return vmm && !mayBeStopping && !preparedHold(record) ? releaseHold(scope) : DONE;
}

/**
 * For a guest with edits that wait for its next start: finds what would block that start. It leaves
 * the guest alone and reserves nothing, but does discard retained disks that the spec names by id.
 */
export async function foreseeRestart(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { deps, record } = scope;
  if (record.startRequested || record.intent !== 'run' || record.incoming) return DONE;
  if (record.vmm?.state !== 'running' || unappliedEdits(spec, record).length === 0) return DONE;
  const check = await checkStartBlockers(scope, spec);
  if (check.kind !== 'done') return check;
  const choice = await deps.dryRun(sledRequestOf(spec, record));
  // It is no waiter, so only the sweep looks again.
  return choice.kind === 'unplaceable' ? wait({ blockers: { placement: choice } }) : DONE;
}
