import { type InstanceStatus, MAX_REPORTED } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { formatPlatform } from '../../api/platform.js';
import { timestamp } from '../../api/schema/prose.js';
import { formatMiB, parseMiB } from '../../api/schema/quantity.js';
import { matchesSelector } from '../../api/schema/selector.js';
import { isSatisfied } from '../../ipam/interfaces.js';
import {
  blockedBy,
  conditionFalse,
  conditionsOf,
  type ConditionState,
  conditionTrue,
  type Untimed,
} from '../conditions.js';
import { unappliedEdits } from './edits.js';
import { describeIgnored } from './ignored.js';
import { describeMigration } from './migration.js';
import { describeEdits, lossOfDisks, readiness, type Situation, stateOf } from './readiness.js';
import { attachedDisks, isExpunged, type SledRef } from './record.js';
import { cooldownEnd, lastRestartTime } from './restart.js';

/** The whole status, rebuilt from the record. Nothing is carried over from the old one. */
export function instanceStatus(situation: Situation, generation: number): Untimed<InstanceStatus> {
  const { spec, record, blockers, rules } = situation;
  const { vmm, lastExit } = record;
  const ready = readiness(situation);
  const edits = unappliedEdits(spec, record);
  const cooldown = cooldownEnd(record, rules);
  const lastRestart = lastRestartTime(record);

  return {
    observedGeneration: generation,
    uid: record.id,
    recordVersion: record.version,
    state: stateOf(situation),
    sled: vmm?.host.name,
    vmm: vmm?.id,
    targetSled: record.incoming?.host.name,
    ...sizeOf(situation),
    hardwareVersion: record.hardwareVersion,
    platform: vmm?.platform && formatPlatform(vmm.platform),
    networkInterfaces: unlessEmpty(
      record.interfaces.map(({ subnet, ipv4, ipv6, mac }) => ({ subnet, ipv4, ipv6, mac })),
    ),
    disks: unlessEmpty(
      attachedDisks(record)
        .slice(0, MAX_REPORTED)
        .map(({ name, shared, sled, pool, sizeMiB }) => ({
          name,
          ...(shared ? { sharedStore: pool } : { sled, pool }),
          size: formatMiB(sizeMiB),
        })),
    ),
    autoRestart: {
      enabled: rules.enabled && spec.autoRestart.policy === 'BestEffort',
      count: record.restarts,
      lastRestartTime: lastRestart && timestamp(lastRestart),
      cooldownExpirationTime: cooldown && timestamp(cooldown),
    },
    lastExit: lastExit && { reason: lastExit.reason, message: lastExit.message },
    conditions: conditionsOf(generation, {
      Ready: ready,
      Placed: placed(situation, edits),
      AddressesAllocated: addressesAllocated(situation),
      Reachable: vmm && reachability(vmm.host),
      Moving: describeMigration(record, blockers.agent) ?? blockers.migration,
      RestartRequired:
        edits.length > 0
          ? conditionTrue(InstanceReason.SpecChanged, describeEdits(edits, situation))
          : undefined,
      SpecIgnored: record.intent === 'delete' ? undefined : describeIgnored(spec, record),
      Stalled: isStalled(ready, situation) ? conditionTrue(ready.reason, ready.message) : undefined,
    }),
  };
}

function sizeOf({ spec, record }: Situation): Pick<InstanceStatus, 'cpus' | 'memory'> {
  const { cpus, memoryMiB } = record.vmm?.config ?? { ...spec, memoryMiB: parseMiB(spec.memory) };
  return { cpus, memory: formatMiB(memoryMiB) };
}

function unlessEmpty<T>(items: T[]): T[] | undefined {
  return items.length > 0 ? items : undefined;
}

function placed(
  { spec, record, blockers }: Situation,
  edits: readonly string[],
): ConditionState | undefined {
  if (record.vmm) {
    const { name, labels } = record.vmm.host;
    return matchesSelector(spec.sledSelector, labels) || edits.includes('spec.sledSelector')
      ? conditionTrue(InstanceReason.Placed)
      : conditionTrue(
          InstanceReason.SledRelabelled,
          `The labels of sled ${name} no longer match spec.sledSelector. The guest keeps running, but cannot start there again until the labels or the selector change.`,
        );
  }
  const blocker = lossOfDisks(record) ?? blockers.placement;
  return blocker && blockedBy(blocker);
}

function addressesAllocated({ spec, record, blockers }: Situation): ConditionState | undefined {
  if (blockers.addresses) return blockedBy(blockers.addresses);
  return record.vmm || isSatisfied(spec.networkInterfaces, record.interfaces)
    ? conditionTrue(InstanceReason.Allocated)
    : undefined;
}

function reachability(host: SledRef): ConditionState {
  if (isExpunged(host))
    return conditionFalse(InstanceReason.Expunged, `Sled ${host.name} was expunged.`);
  return host.problem === undefined
    ? conditionTrue(InstanceReason.Reachable)
    : conditionFalse(InstanceReason.SledUnreachable, `Sled ${host.name}: ${host.problem}`);
}

/** Waiting for capacity, an address or a missing object is not stalled: the wait may end by itself. */
function isStalled({ reason }: ConditionState, { spec, record, rules }: Situation): boolean {
  switch (reason) {
    case InstanceReason.AutoRestartDisabled:
    case InstanceReason.GuestShutdown:
    case InstanceReason.AddressNotAllowed:
    case InstanceReason.RetainedDisks:
      return true;
    case InstanceReason.StartFailed:
      return !rules.enabled || spec.autoRestart.policy === 'Never';
    case InstanceReason.LocalDisksUnavailable:
      return lossOfDisks(record) !== undefined;
    default:
      return false;
  }
}
