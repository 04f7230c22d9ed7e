// A restart that the user asked for. The guest is stopped only when its next start has all that it
// needs: addresses, user data, a hold on a sled, and the images on that sled. Until then it runs on.
import { FEATURES } from '../../api/features.js';
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { sentence } from '../../api/schema/prose.js';
import { conditionFalse } from '../../lifecycle/conditions.js';
import { unappliedEdits } from '../../lifecycle/instance/edits.js';
import { preparedHold } from '../../lifecycle/instance/hold.js';
import type { HoldRecord, VmmRecord } from '../../lifecycle/instance/record.js';
import { sledRequestOf } from '../../lifecycle/instance/vmm-config.js';
import { DONE, wait } from '../runtime/result.js';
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
