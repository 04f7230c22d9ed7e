// Which copy of a guest a repair keeps, when the database has forgotten a migration.
//
// Two agents finish a migration by themselves, so one in flight could end either way after a repair
// had chosen. So the repair ends it first: a cancel makes the source give its final outcome.
import type { AgentClient, SledTarget } from '../../agent-api/client/client.js';
import type { Instance } from '../../api/instance/instance.js';
import { conditionOf } from '../../api/schema/conditions.js';
import type { Sled } from '../../api/sled/sled.js';
import { executes, hasHandedOver, isWaitingTarget, type ObservedVmm } from '../checks/evidence.js';

/** Every VMM that the agents report for one instance. */
export interface Copies {
  readonly instance: Instance;
  readonly vmms: readonly ObservedVmm[];
}

/** Leaves out the VMMs that a fence abandoned, except one that the instance's status still names. */
export function withoutFencedCopies({ instance, vmms }: Copies, sleds: readonly Sled[]): Copies {
  const isAbandoned = ({ id, sled: name }: ObservedVmm): boolean => {
    if (id === instance.status.vmm) return false;
    const sled = sleds.find(({ metadata }) => metadata.name === name);
    return sled !== undefined && conditionOf(sled, 'Fenced')?.status === 'True';
  };
  return { instance, vmms: vmms.filter((vmm) => !isAbandoned(vmm)) };
}

/** The VMM that has the guest, or else had it last. It is never a target that only waited for it. */
export function currentCopy({ instance, vmms }: Copies): ObservedVmm | undefined {
  const refused = new Set(
    vmms.flatMap(({ report: { outgoing } }) => (outgoing?.state === 'failed' ? outgoing.to : [])),
  );
  const holders = vmms.filter(
    (vmm) => !isWaitingTarget(vmm) && !hasHandedOver(vmm) && !refused.has(vmm.id),
  );
  const live = holders.filter(executes);
  const choices = live.length > 0 ? live : holders;
  return choices.find(({ id }) => id === instance.status.vmm) ?? choices[0];
}

/** Whether a handover may still happen, or has yet to be followed by a resume. */
export function isInFlight(copies: Copies): boolean {
  return copies.vmms.some(
    (vmm) => undecidedTarget(vmm, copies) !== undefined || awaitsResume(vmm, copies),
  );
}

/** On one sled: cancels an undecided migration, and resumes a target that was handed the guest. */
export async function settleMigrations(
  agents: AgentClient,
  sled: SledTarget,
  copies: Copies,
): Promise<void> {
  for (const vmm of copies.vmms.filter((one) => one.sled === sled.name)) {
    const to = undecidedTarget(vmm, copies);
    if (to !== undefined)
      await agents.cancelSend(sled, vmm.id, { to, generation: vmm.report.generation });
    if (awaitsResume(vmm, copies)) await agents.resumeVmm(sled, vmm.id);
  }
}

/** The target that the VMM migrates to, or could after a delayed request. A cancel prevents both. */
function undecidedTarget(vmm: ObservedVmm, { vmms }: Copies): string | undefined {
  const { state, outgoing } = vmm.report;
  if (state !== 'running') return undefined;
  if (outgoing?.state === 'sending') return outgoing.to;
  const targets = vmms.filter(isWaitingTarget).map(({ id }) => id);
  return outgoing && targets.includes(outgoing.to) ? undefined : targets[0];
}

/** A status names a target only after the handover, and is still there when the source has gone. */
function awaitsResume(vmm: ObservedVmm, { instance, vmms }: Copies): boolean {
  if (!isWaitingTarget(vmm) || vmm.report.state !== 'starting') return false;
  if (vmms.some((other) => hasHandedOver(other) && other.report.outgoing?.to === vmm.id))
    return true;
  return instance.status.vmm === vmm.id && !vmms.some(executes);
}
