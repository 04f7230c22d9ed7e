// An instance's state, and the one sentence that says whether it matches its spec and why not.
import type { InstanceSpec, InstanceStatus } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { sentence, timestamp } from '../../api/schema/prose.js';
import { FENCED_ANNOTATION } from '../../api/sled/sled.js';
import type { AddressRefusal } from '../../ipam/block-allocator.js';
import { explainExpungedDisk } from '../../placement/explain.js';
import type { Unplaceable } from '../../placement/model.js';
import {
  blockedBy,
  conditionFalse,
  type ConditionState,
  conditionTrue,
  conditionUnknown,
} from '../conditions.js';
import { unappliedEdits } from './edits.js';
import { waitsForRetiredVmm } from './migration.js';
import { isResuming } from './next-step.js';
import {
  attachedDisks,
  type InstanceRecord,
  isAbandoned,
  isExpunged,
  isLost,
  type SledRef,
  type VmmRecord,
  vmmsOf,
} from './record.js';
import { decideRestart, hasFailed, hasLostHost, type RestartRules } from './restart.js';

/** What blocked a reconcile of the instance. The record does not show these. */
export interface Blockers {
  addresses?: AddressRefusal;
  placement?: Unplaceable;
  /** Why an agent could not be asked, or how it failed to answer. */
  agent?: string;
  /** Why the instance may not start, even if it has its addresses and a sled. */
  start?: ConditionState;
  /** What a restart that is not blocked is doing before it stops the guest. */
  preparation?: string;
  /** Why the instance stays on its sled, though a migration is wanted. */
  migration?: ConditionState;
}

export interface Situation {
  readonly spec: InstanceSpec;
  readonly record: InstanceRecord;
  readonly blockers: Blockers;
  readonly rules: RestartRules;
  readonly now: Date;
}

type InstanceState = NonNullable<InstanceStatus['state']>;

const EXITS: Readonly<Record<string, string>> = {
  StartFailed: 'The instance failed to start',
  Stopped: 'The VMM was stopped',
};

/** The plugin tells by these words that a restart has been asked for. */
export const RESTART_WAITS = 'The restart waits';

const START_BY_HAND = 'Change spec.restartGeneration to start it now.';

export function stateOf({ record }: Situation): InstanceState {
  const { vmm } = record;
  if (hasFailed(record)) return 'Failed';
  if (!vmm) return record.intent === 'run' && record.startRequested ? 'Pending' : 'Stopped';
  if (vmm.state === 'stopping' || vmm.state === 'ended') return 'Stopping';
  if (record.intent !== 'run') return 'Stopping';
  if (record.incoming || isResuming(vmm)) return 'Migrating';
  return vmm.state === 'running' ? 'Running' : 'Starting';
}

export function readiness(situation: Situation): ConditionState {
  const { record, blockers } = situation;
  const state = stateOf(situation);
  if (record.intent === 'delete')
    return conditionFalse(InstanceReason.Deleting, describeDeletion(situation));
  if (record.vmm) return withVmm(situation, record.vmm, state);
  const loss = lossOfDisks(record);
  if (loss) return blockedBy(loss);
  if (blockers.start) return blockers.start;
  if (state === 'Failed') return afterFailure(situation);
  if (state === 'Stopped' && record.intent === 'run') {
    return conditionFalse(
      InstanceReason.GuestShutdown,
      `The guest shut itself down. ${START_BY_HAND}`,
    );
  }
  const blocker = blockers.addresses ?? blockers.placement;
  if (blocker) return blockedBy(blocker);
  return state === 'Stopped'
    ? conditionTrue(InstanceReason.Stopped, 'Stopped, as spec.runState asks.')
    : conditionFalse(InstanceReason.Pending, 'About to start.');
}

/** Lost disks are reported at once, and not only when the instance next tries to start. */
export function lossOfDisks(record: InstanceRecord): Unplaceable | undefined {
  const lost = attachedDisks(record).find(isLost);
  return lost && explainExpungedDisk(lost.name, lost.sled);
}

function withVmm(situation: Situation, vmm: VmmRecord, state: InstanceState): ConditionState {
  const { record, blockers } = situation;
  if (state === 'Running' || state === 'Migrating') return whileRunning(situation, vmm);
  if (state === 'Starting' && record.startRequested && whyNoStart(blockers))
    return whileRestartWaits(situation);
  if (state === 'Starting' && blockers.start) return blockers.start;
  const message = `${describeStep(record, vmm, state)} ${waitingFor(situation)}`;
  return conditionFalse(InstanceReason[state], message.trim());
}

function describeStep(record: InstanceRecord, vmm: VmmRecord, state: InstanceState): string {
  if (state === 'Failed') return `${describeExit(record)} The VMM is being cleaned up.`;
  const where = `${state} on sled ${vmm.host.name}.`;
  return state === 'Starting' ? `${where} ${stepOfStart(record, vmm)}` : where;
}

function stepOfStart(record: InstanceRecord, vmm: VmmRecord): string {
  if (vmm.state !== 'reserved') return sentence(vmm.progress ?? 'The agent is launching the VMM');
  return waitsForRetiredVmm(record, vmm)
    ? 'Waiting for the agent to release the VMM that a migration left there.'
    : 'Waiting for the agent to accept the launch.';
}

function whileRunning(situation: Situation, vmm: VmmRecord): ConditionState {
  const { spec, record, blockers } = situation;
  const sled = vmm.host.name;
  if (vmm.host.problem !== undefined) {
    return conditionUnknown(
      InstanceReason.SledUnreachable,
      `The guest was running when sled ${sled} last answered. ${waitingFor(situation)}`,
    );
  }
  if (blockers.addresses) {
    const { reason, message } = blockers.addresses;
    const restart = record.startRequested ? ` ${RESTART_WAITS} for the new addresses.` : '';
    return conditionFalse(
      reason,
      `${message} The guest keeps running with its current addresses.${restart}`,
    );
  }
  if (record.startRequested) return whileRestartWaits(situation);
  const edits = unappliedEdits(spec, record);
  return edits.length > 0
    ? conditionFalse(InstanceReason.RestartRequired, describeEdits(edits, situation))
    : conditionTrue(InstanceReason.Running, `Running on sled ${sled}.`);
}

function whyNoStart({
  start,
  addresses,
  placement,
}: Blockers): Omit<ConditionState, 'status'> | undefined {
  return start ?? addresses ?? placement;
}

function whileRestartWaits({ blockers }: Situation): ConditionState {
  const blocker = whyNoStart(blockers);
  if (blocker)
    return conditionFalse(
      blocker.reason,
      `${RESTART_WAITS}, and the guest keeps running. ${blocker.message}`,
    );
  const step = blockers.agent ?? blockers.preparation;
  return conditionFalse(
    InstanceReason.Restarting,
    `The guest keeps running until its next start is prepared.${step ? ` ${sentence(step)}` : ''}`,
  );
}

export function describeEdits(fields: readonly string[], situation: Situation): string {
  const summary = `The guest gets the new ${fields.join(', ')} at its next start.`;
  if (stateOf(situation) === 'Stopping' || situation.record.startRequested) return summary;
  const blocker = whyNoStart(situation.blockers);
  return blocker
    ? `${summary} A restart would have to wait: ${blocker.message}`
    : `${summary} Change spec.restartGeneration to restart it now.`;
}

function afterFailure({ spec, record, blockers, rules, now }: Situation): ConditionState {
  const decision = decideRestart(spec, record, rules, now);
  // The cause of a failed start matters more to the user than the wait that follows.
  const failure = (reason: InstanceReason, outlook: string): ConditionState =>
    conditionFalse(
      record.lastExit?.reason === 'StartFailed' ? InstanceReason.StartFailed : reason,
      `${describeExit(record)} ${outlook}`,
    );

  switch (decision.kind) {
    case 'disabled': {
      const cause =
        decision.by === 'policy'
          ? 'spec.autoRestart.policy is Never'
          : 'Automatic restarts are switched off';
      return failure(InstanceReason.AutoRestartDisabled, `${cause}. ${START_BY_HAND}`);
    }
    case 'cooling-down': {
      const cause = hasLostHost(record)
        ? 'The guest has lost three hosts within one cooldown, and may be the cause'
        : 'The instance was restarted a short while ago';
      return failure(
        InstanceReason.CoolingDown,
        `${cause}, so the next restart is at ${timestamp(decision.until)}. ${START_BY_HAND}`,
      );
    }
    case 'backing-off':
      return failure(
        InstanceReason.Failed,
        `The cause may pass, so the next try is at ${timestamp(decision.until)}.`,
      );
    case 'due':
    case 'retry':
      return blockers.placement
        ? blockedBy(blockers.placement)
        : failure(InstanceReason.Failed, 'The instance is about to restart.');
  }
}

function describeExit({ lastExit }: InstanceRecord): string {
  const what = EXITS[lastExit?.reason ?? ''] ?? 'The VMM failed';
  return sentence(lastExit?.message ? `${what}: ${lastExit.message}` : what);
}

function describeDeletion(situation: Situation): string {
  const [vmm] = vmmsOf(situation.record);
  const step = vmm
    ? `Shutting down on sled ${vmm.host.name}. The instance is deleted once the guest has stopped.`
    : 'The instance is deleted once its disks have been destroyed.';
  return `${step} ${waitingFor(situation)}`.trim();
}

/** Names the sled that the instance is waiting for, and the remedy. */
function waitingFor({ record, blockers }: Situation): string {
  const hosts = hostsAwaited(record);
  const unreachable = hosts.find((host) => !isExpunged(host) && host?.problem !== undefined);
  if (!unreachable) return blockers.agent === undefined ? '' : sentence(blockers.agent);
  const fence = unreachable.fenced
    ? ''
    : `If its host is off, fence it with the annotation ${FENCED_ANNOTATION}. `;
  return (
    `Sled ${unreachable.name} is unreachable (${unreachable.problem ?? ''}), so the operator waits for it to answer. ` +
    `${fence}If its host is off for good, set the Sled's policy to Expunged.`
  );
}

function hostsAwaited(record: InstanceRecord): (SledRef | undefined)[] {
  const { vmm, incoming, spent, disks } = record;
  if (vmm) return isAbandoned(vmm) ? [incoming?.host] : [vmm.host];
  return (spent.length > 0 ? spent : disks).map(({ host }) => host);
}
