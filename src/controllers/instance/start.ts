// Starting a guest: what may block it, the reservation, the launch, and restarts after a failure.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { whyNotGranted } from '../../lifecycle/bridges.js';
import { conditionFalse } from '../../lifecycle/conditions.js';
import { waitsForRetiredVmm } from '../../lifecycle/instance/migration.js';
import { nextStep } from '../../lifecycle/instance/next-step.js';
import type { VmmRecord } from '../../lifecycle/instance/record.js';
import { decideRestart } from '../../lifecycle/instance/restart.js';
import { bridgesOf, sledRequestOf } from '../../lifecycle/instance/vmm-config.js';
import { isDeleting } from '../runtime/informer.js';
import { DONE, REREAD, wait } from '../runtime/result.js';
import type { Placement } from '../scheduler/scheduler.js';
import type { RestartResult } from './auto-restart.js';
import {
  awaitSledConfigs,
  checkRestoreGuard,
  command,
  type Scope,
  type StepResult,
  WakeUp,
} from './scope.js';

export async function start(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const check = await checkStartBlockers(scope, spec);
  return check.kind === 'done' ? afterPlacement(await reserve(scope, spec)) : check;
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
  const userData = await deps.userData.read(record, spec.cloudInit, signal);
  if (userData.kind === 'wait') return userData;
  const request = { ...vmm.config, userData: userData.base64 };
  return command(scope, vmm, (target) => deps.agents.startVmm(target, vmm.id, request, signal));
}

export async function autoRestart(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { settings, clock, restarter } = scope.deps;
  const decision = decideRestart(spec, scope.record, settings.restart, clock());
  if (decision.kind === 'disabled') return DONE;
  if (decision.kind === 'cooling-down')
    return wait({ afterMs: decision.until.getTime() - clock().getTime() });
  const check = await checkStartBlockers(scope, spec);
  if (check.kind !== 'done') return check;

  const outcome = await restarter.run(() => restart(scope, spec));
  return outcome.kind === 'edited' ? wait({ afterMs: 1000 }) : afterPlacement(outcome);
}

async function restart(scope: Scope, spec: InstanceSpec): Promise<RestartResult> {
  const { record, deps, signal } = scope;
  // The cache may have missed a stop. Nobody asked for this start, so it checks the live object.
  const { object } = await deps.instances.resource.readLive(record, signal);
  const isAsRecorded =
    object?.metadata.uid === record.id && object.metadata.generation === record.generation;
  if (!isAsRecorded || isDeleting(object)) return { kind: 'edited' };

  const placement = await reserve(scope, spec, deps.clock());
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

/** Reserves a sled for a new VMM: the one way in which any instance starts. */
function reserve(
  { deps, record }: Scope,
  spec: InstanceSpec,
  restartTime?: Date,
): Promise<Placement> {
  return deps.schedule({ record, spec, request: sledRequestOf(spec, record), restartTime });
}

function afterPlacement(placement: Placement): StepResult {
  return placement.kind === 'unplaceable'
    ? wait({ on: [WakeUp.capacity], blockers: { placement } })
    : REREAD;
}

/** Checked before a sled is reserved, so that an instance which must wait holds no capacity meanwhile. */
async function checkStartBlockers(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { deps, record, signal } = scope;
  const guard = await checkRestoreGuard(scope);
  if (guard.kind !== 'done') return guard;
  // A bridge grant may have been withdrawn since the addresses were allocated.
  for (const bridge of bridgesOf(record)) {
    const why = whyNotGranted(deps.settings.bridgeGrants, record.namespace, bridge);
    if (why !== undefined)
      return wait({ blockers: { start: conditionFalse(InstanceReason.SubnetNotReady, why) } });
  }
  return deps.userData.check(record, spec.cloudInit, signal);
}
