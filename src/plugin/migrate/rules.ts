// The edits that request and cancel a migration, and how to tell their outcomes from the status.
import { isDeepStrictEqual } from 'node:util';
import type { Instance } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { DELETING } from '../edit.js';
import { isRunning } from '../objects.js';
import { failure, type Outcome } from '../wait.js';

type Edit = { spec: object } | Outcome;

/** The operator tries again by itself after these. Any other reason of `Moving=False` is a refusal. */
const PASSING_REASONS = new Set<string>([
  InstanceReason.Queued,
  InstanceReason.MigrationFailed,
  InstanceReason.NotRunning,
]);

export const UNSUPPORTED = failure(
  'Unsupported',
  'This fleet migrates guests only in a drain. Upgrade the operator and its CRDs.',
);

export const WITHDRAWAL = { spec: { migration: null } };

function isRequested({ spec, status }: Instance): boolean {
  return spec.migration !== undefined && spec.migration.vmm === status.vmm;
}

export function requestFor(instance: Instance, to: string | undefined): Edit {
  const { state = 'Pending', vmm } = instance.status;
  if (instance.metadata.deletionTimestamp !== undefined) return DELETING;
  if (!isRunning(instance) || vmm === undefined)
    return failure(InstanceReason.NotRunning, `It is ${state}, and only a running guest migrates.`);
  // In a merge patch, null removes the target of an earlier request.
  return { spec: { migration: { vmm, to: to ?? null } } };
}

export function cancellationFor(instance: Instance): Edit {
  if (isRequested(instance)) return WITHDRAWAL;
  return conditionOf(instance, 'Moving')
    ? failure(
        'NotRequested',
        'No migration is requested. If its sled is draining, cancel the drain.',
      )
    : { ok: true, reason: 'NotRequested', message: 'No migration is requested.' };
}

/** Returns undefined while the request is undecided. */
export function outcomeOfRequest(patched: Instance, now: Instance): Outcome | undefined {
  const { migration } = patched.spec;
  if (now.metadata.deletionTimestamp !== undefined) return DELETING;
  if (now.status.observedGeneration < patched.metadata.generation) return undefined;
  if (now.status.vmm !== migration?.vmm) return afterDeparture(now, migration?.to);
  if (!isDeepStrictEqual(now.spec.migration, migration))
    return failure('Superseded', 'Someone cancelled or changed the request meanwhile.');

  const moving = conditionOf(now, 'Moving');
  // Running and Ready, it waits neither for a restart nor for its sled.
  if (!moving) return conditionOf(now, 'Ready')?.status === 'True' ? UNSUPPORTED : undefined;
  return moving.status === 'False' && !PASSING_REASONS.has(moving.reason)
    ? failure(moving.reason, moving.message)
    : undefined;
}

function afterDeparture({ status }: Instance, to: string | undefined): Outcome | undefined {
  const { state = 'Pending', sled = '', lastExit, targetSled } = status;
  if (lastExit?.reason !== 'Migrated')
    return failure('Superseded', `Its guest ended before it had migrated. It is ${state} now.`);
  // It has been handed over, and has yet to be resumed.
  if (state === 'Migrating' && targetSled === undefined) return undefined;
  return to === undefined || to === sled
    ? { ok: true, reason: InstanceReason.Migrated, message: `Migrated to ${sled}.` }
    : failure('Superseded', `It has migrated to ${sled} instead, as when its sled is draining.`);
}

/** Returns undefined until the agents have ended the migration, one way or the other. */
export function outcomeOfCancellation(patched: Instance, now: Instance): Outcome | undefined {
  const { state = 'Pending', sled = 'no sled', vmm, observedGeneration } = now.status;
  if (observedGeneration < patched.metadata.generation || state === 'Migrating') return undefined;
  return vmm === patched.status.vmm
    ? { ok: true, reason: 'Cancelled', message: `Cancelled. It stays on ${sled}.` }
    : failure('TooLate', `It had left already, and is ${state} on ${sled}.`);
}

/** A line of progress, once the operator has answered the request. */
export function describeProgress(patched: Instance, now: Instance): string | undefined {
  if (now.status.observedGeneration < patched.metadata.generation) return undefined;
  const condition = conditionOf(now, 'Moving') ?? conditionOf(now, 'Ready');
  return condition?.message;
}
