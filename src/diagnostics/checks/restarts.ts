// Invariant 9, as far as a record shows it: whether a restart holds the room of its next guest.
import { count } from '../../api/schema/prose.js';
import { formatMiB } from '../../api/schema/quantity.js';
import { chargeOf } from '../../lifecycle/instance/hold.js';
import type { Audit } from '../../store/recovery/audit.js';
import { breach, type Finding, nameOf, warning } from './finding.js';

export function* checkRestarts({ instances }: Audit): Generator<Finding> {
  for (const record of instances) {
    const { hold, vmm, intent, startRequested } = record;
    const subject = nameOf('instance', record);
    if (hold) {
      const needed = chargeOf(hold, record, []);
      if (hold.cpus >= needed.cpus && hold.memoryMiB >= needed.memoryMiB) continue;
      const show = ({ cpus, memoryMiB }: typeof needed): string =>
        `${count(cpus, 'CPU')} and ${formatMiB(memoryMiB)}`;
      yield breach(
        9,
        subject,
        `Its hold on sled ${hold.host.name} is charged ${show(hold)}, but its next guest needs ${show(needed)}, so its start may have to wait.`,
      );
    } else if (intent === 'run' && startRequested && vmm?.state === 'stopping') {
      // With `onDrain: Restart` the user has agreed to that.
      if (vmm.host.policy === 'Draining') continue;
      const message =
        'Its guest is stopping, and no room is held for its next start. That is expected only if the ' +
        "start was asked for, the spec was edited, or the hold's sled was closed, after the stop had begun.";
      yield { ...warning(subject, message), invariant: 9 };
    }
  }
}
