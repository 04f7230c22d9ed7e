// Starting a guest: the reservation, the launch, and restarts after a failure.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { withoutGrowth } from '../../lifecycle/instance/edits.js';
import {
  keepsHoldWhileBlocked,
  preparedHold,
  takesHeldStarts,
} from '../../lifecycle/instance/hold.js';
import { waitsForRetiredVmm } from '../../lifecycle/instance/migration.js';
import { nextStep } from '../../lifecycle/instance/next-step.js';
import type { VmmRecord } from '../../lifecycle/instance/record.js';
import { canReturnAsItWas, decideRestart, restartsSoon } from '../../lifecycle/instance/restart.js';
import { sledRequestOf } from '../../lifecycle/instance/vmm-config.js';
import { isDeleting } from '../runtime/informer.js';
import { combine, DONE, REREAD, wait } from '../runtime/result.js';
import type { Placement } from '../scheduler/scheduler.js';
import type { RestartResult } from './auto-restart.js';
import { checkStartBlockers } from './blockers.js';
import { canBeDestroyed } from './disks.js';
import { awaitSledConfigs, command, type Scope, type StepResult, WakeUp } from './scope.js';

export async function start(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { record } = scope;
  const result = await tryStart(scope, spec);
  // A guest that was lost while its restart waited returns, and the restart goes on waiting.
  const asItWas =
    canReturnAsItWas(record) && !preparedHold(record) && lastSizeIfBlocked(scope, spec, result);
  return asItWas
    ? combine(result, await autoRestart(scope, asItWas))
    : releaseHoldIfBlocked(scope, result);
}

async function tryStart(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const check = await checkStartBlockers(scope, spec);
  if (check.kind !== 'done') return check;
  if (await reserveHeldRoom(scope, spec)) return REREAD;
  return afterPlacement(await reserve(scope, spec));
}

/** Turns a prepared hold into a reservation. False if there is none, or its sled has lost the capacity. */
async function reserveHeldRoom({ deps, record }: Scope, spec: InstanceSpec): Promise<boolean> {
  const hold = preparedHold(record);
  if (!hold) return false;
  const { disks, hardwareVersion } = hold.prepared.config;
  const pools = new Map(disks.flatMap(({ name, pool, shared }) => (shared ? [] : [[name, pool]])));
  const outcome = await deps.store.vmms.reserveHeld({
    record,
    spec,
    request: { ...sledRequestOf(spec, record), hardwareVersion, isSecured: true },
    choice: { kind: 'chosen', sledId: hold.sledId, pools },
  });
  return outcome.kind !== 'refused';
}

export async function releaseHold({ deps, record }: Scope): Promise<StepResult> {
  await deps.store.vmms.releaseHold({ record });
  return REREAD;
}

/** An instance that waits for something else keeps no room from others. */
export async function releaseHoldIfBlocked(scope: Scope, result: StepResult): Promise<StepResult> {
  const { start, placement } = (result.kind === 'wait' ? result.blockers : undefined) ?? {};
  const blocker = start ?? placement;
  const mustGo =
    scope.record.hold && blocker && !keepsHoldWhileBlocked(scope.record, blocker.reason);
  return mustGo ? releaseHold(scope) : result;
}

export async function launch(
  scope: Scope,
  spec: InstanceSpec,
  vmm: VmmRecord,
): Promise<StepResult> {
  const { deps, record, signal } = scope;
  if (waitsForRetiredVmm(record, vmm)) return wait();
  const configs = await awaitSledConfigs(scope, vmm);
  if (configs.kind !== 'done') return configs;
  const current = await deps.userData.read(record, spec.cloudInit, signal);
  const userData =
    current.kind === 'read'
      ? current
      : (deps.preparations.userDataOf(record, spec.cloudInit) ?? current);
  if (userData.kind === 'wait') return userData;
  await deps.userData.noteLaunch(record, userData);
  const request = { ...vmm.config, userData: userData.base64 };
  return command(scope, vmm, (target) => deps.agents.startVmm(target, vmm.id, request, signal));
}

export async function autoRestart(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { record, deps } = scope;
  const now = deps.clock();
  const decision = decideRestart(spec, record, deps.settings.restart, now);
  if (record.hold && !restartsSoon(decision)) return releaseHold(scope);
  if (decision.kind === 'disabled') return DONE;
  if ('until' in decision) return wait({ afterMs: decision.until.getTime() - now.getTime() });
  // Each try makes its disks anew, so they would pile up. The step that destroys them says when to go on.
  if (record.disks.some((disk) => disk.discarded && !disk.used && canBeDestroyed(disk)))
    return wait();

  // A start that is not counted as an automatic restart would clear the user's request to restart.
  const isCounted = decision.kind === 'due' || record.startRequested;
  const result = await tryRestart(scope, spec, isCounted);
  const smaller = lastSizeIfBlocked(scope, spec, result);
  return releaseHoldIfBlocked(
    scope,
    smaller ? await tryRestart(scope, smaller, isCounted) : result,
  );
}

/** An edit that cannot be met must not keep a guest down, so a blocked start is tried at the last size. */
function lastSizeIfBlocked(
  { record }: Scope,
  spec: InstanceSpec,
  result: StepResult,
): InstanceSpec | undefined {
  return result.kind === 'wait' && result.blockers ? withoutGrowth(spec, record) : undefined;
}

async function tryRestart(
  scope: Scope,
  spec: InstanceSpec,
  isCounted: boolean,
): Promise<StepResult> {
  const check = await checkStartBlockers(scope, spec);
  if (check.kind !== 'done') return check;
  const { record, deps } = scope;
  // One whose hold is of use has its room already.
  if (isCounted && !(record.hold && takesHeldStarts(record.hold.host))) {
    const request = sledRequestOf(spec, record);
    deps.schedulingQueue.announce({ record, spec, request, restartTime: deps.clock() });
  }
  const outcome = await deps.restarter.run(record.namespace, () =>
    restartFailed(scope, spec, isCounted),
  );
  return outcome.kind === 'edited' ? wait({ afterMs: 1000 }) : afterPlacement(outcome);
}

async function restartFailed(
  scope: Scope,
  spec: InstanceSpec,
  isCounted: boolean,
): Promise<RestartResult> {
  const { record, deps, signal } = scope;
  // The cache may have missed a stop. Nobody asked for this start, so it checks the live object.
  const { object } = await deps.instances.resource.readLive(record, signal);
  const isAsRecorded =
    object?.metadata.uid === record.id && object.metadata.generation === record.generation;
  if (!isAsRecorded || isDeleting(object)) return { kind: 'edited' };

  const placement = await reserve(scope, spec, isCounted ? deps.clock() : undefined);
  if (placement.kind !== 'reserved') return placement;
  deps.log.info(
    { namespace: record.namespace, name: record.name, exit: record.lastExit?.reason },
    'restarting a failed instance',
  );

  // The launch is what loads a host, so it counts against the limit on restarts too. A launch
  // that must wait for its peers gives up its place, so that it cannot hold up other restarts.
  const reserved = await deps.store.instances.read(record.id);
  const step = reserved && nextStep(reserved);
  if (step?.kind === 'launch') await launch(scope, spec, step.vmm);
  return placement;
}

/** Reserves a sled for a new VMM. */
function reserve(
  { deps, record }: Scope,
  spec: InstanceSpec,
  restartTime?: Date,
): Promise<Placement> {
  return deps.schedule({ record, spec, request: sledRequestOf(spec, record), restartTime });
}

export function afterPlacement(placement: Placement): StepResult {
  return placement.kind === 'unplaceable'
    ? wait({ on: [WakeUp.capacity], blockers: { placement } })
    : REREAD;
}
