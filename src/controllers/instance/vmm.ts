// Takes the steps in a VMM's life that lifecycle/instance/next-step.ts chooses.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { isResuming, nextStep, type Step } from '../../lifecycle/instance/next-step.js';
import { isAbandoned, LastRun, type VmmRecord } from '../../lifecycle/instance/record.js';
import { isAboutToStart } from '../../lifecycle/instance/restart.js';
import type { Release } from '../../store/vmms/release.js';
import { combine, DONE, REREAD, wait } from '../runtime/result.js';
import { driveMigration } from './migration.js';
import { restart } from './restart.js';
import { command, remove, type Scope, type StepResult, underLock } from './scope.js';
import { autoRestart, launch, releaseHold, start } from './start.js';

export async function driveVmm(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  if (scope.record.incoming) return driveMigration(scope, spec);
  const step = nextStep(scope.record, scope.lacksAddresses);
  switch (step.kind) {
    case 'start':
      return start(scope, spec);
    case 'auto-restart':
      return autoRestart(scope, spec);
    case 'launch':
      return launch(scope, spec, step.vmm);
    case 'restart': {
      const result = await restart(scope, spec, step.vmm);
      // A restart that has to wait does not hold up the start before it.
      const isUnlaunched = result.kind === 'wait' && step.vmm.state === 'reserved';
      return isUnlaunched ? combine(await launch(scope, spec, step.vmm), result) : result;
    }
    case 'clean-up': {
      const { settings, clock } = scope.deps;
      return release(
        scope,
        step.vmm,
        isAboutToStart(spec, scope.record, settings.restart, clock()),
      );
    }
    case 'rest':
      // A start that lacks its addresses.
      return scope.record.hold && !scope.record.vmm ? releaseHold(scope) : DONE;
    case 'resume':
    case 'stop':
      return stepWithoutSpec(scope, step);
  }
}

/** For an instance that is being deleted, and whose object may be gone. */
export async function endAllVmms(scope: Scope): Promise<StepResult> {
  const retired = await releaseRetiredVmms(scope);
  if (retired.kind === 'reread') return retired;
  const { record } = scope;
  const active = record.incoming ? driveMigration(scope) : stepWithoutSpec(scope, nextStep(record));
  return combine(retired, await active);
}

/** Releases the VMMs that migrations have left behind. */
export async function releaseRetiredVmms(scope: Scope): Promise<StepResult> {
  const { vmm, spent } = scope.record;
  // Resuming a guest that may still be paused is more urgent.
  if (vmm && isResuming(vmm)) return DONE;
  let result: StepResult = DONE;
  for (const retired of spent) {
    result = combine(result, await release(scope, retired));
    if (result.kind === 'reread') break;
  }
  return result;
}

async function stepWithoutSpec(scope: Scope, step: Step): Promise<StepResult> {
  if (!('vmm' in step)) return DONE;
  const { kind, vmm } = step;
  if (kind === 'clean-up') return release(scope, vmm);
  const { agents } = scope.deps;
  return command(scope, vmm, (target) =>
    agents[kind === 'resume' ? 'resumeVmm' : 'stopVmm'](target, vmm.id, scope.signal),
  );
}

async function release(scope: Scope, vmm: VmmRecord, keepsRoom = false): Promise<StepResult> {
  if (!isAbandoned(vmm) && vmm.host.problem !== undefined) return wait();
  const { agents, store } = scope.deps;
  return underLock(scope, async (lock) => {
    // That a VMM has ended is not enough: after a host's reboot, a delayed launch could run it
    // again. The agent must tombstone its id first.
    const tombstoned = isAbandoned(vmm)
      ? DONE
      : await remove(scope, vmm.host, (target) => agents.releaseVmm(target, vmm.id, scope.signal));
    if (tombstoned.kind !== 'done') return tombstoned;
    await store.vmms.release({ lock, vmmId: vmm.id, outcome: outcomeOf(scope, vmm, keepsRoom) });
    return REREAD;
  });
}

function outcomeOf(
  { deps, record }: Scope,
  vmm: VmmRecord,
  keepsRoom: boolean,
): Release['outcome'] {
  if (vmm.id !== record.vmm?.id) return undefined;
  const { exit, config } = vmm;
  const count = (record.failedStarts?.count ?? 0) + 1;
  return {
    keepsRoom,
    failedStarts: exit?.reason === 'StartFailed' ? { count, time: deps.clock() } : undefined,
    run: exit?.neverRan ? undefined : LastRun.parse(config),
  };
}
