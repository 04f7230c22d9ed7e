// A VMM's life, and the operator's step at each stage:
//
//   (none) --start--> reserved --launch--> starting --> running --stop--> stopping --> ended
//      ^                                                                                 |
//      +------------------------------------ clean-up -----------------------------------+
//
// A VMM may end from any state. A new one is reserved only after the old one is cleaned up.
// A restart stops the old one only once the new one is sure to start: see hold.ts.
// The target of a migration (see migration.ts) is resumed instead of launched.
import type { InstanceRecord, VmmRecord } from './record.js';
import { canReturnAsItWas, hasFailed } from './restart.js';

export type Step =
  | {
      readonly kind: 'launch' | 'resume' | 'restart' | 'stop' | 'clean-up';
      readonly vmm: VmmRecord;
    }
  | { readonly kind: 'start' | 'auto-restart' | 'rest' };

/** `lacksAddresses`: the addresses that the spec asks for cannot be allocated at present. */
export function nextStep(record: InstanceRecord, lacksAddresses = false): Step {
  const { vmm } = record;
  if (!vmm) return stepWithoutVmm(record, lacksAddresses);
  if (vmm.state === 'ended') return { kind: 'clean-up', vmm };
  if (vmm.state === 'stopping') return { kind: 'rest' };
  // Resume even an unwanted VMM, because a paused guest cannot shut down cleanly.
  if (isResuming(vmm)) return { kind: 'resume', vmm };
  if (record.intent !== 'run') return { kind: 'stop', vmm };
  if (record.startRequested && !lacksAddresses) return { kind: 'restart', vmm };
  return vmm.state === 'reserved' ? { kind: 'launch', vmm } : { kind: 'rest' };
}

function stepWithoutVmm(record: InstanceRecord, lacksAddresses: boolean): Step {
  // A failed instance restarts with the addresses that it has, even if an edit cannot be met.
  if (hasFailed(record) || (lacksAddresses && canReturnAsItWas(record)))
    return { kind: 'auto-restart' };
  const canStart = record.intent === 'run' && record.startRequested && !lacksAddresses;
  return { kind: canStart ? 'start' : 'rest' };
}

/** The VMM is a migration's target after the handover, and has not yet been reported running. */
export function isResuming({ movedFrom, state }: VmmRecord): boolean {
  return movedFrom !== undefined && (state === 'reserved' || state === 'starting');
}
