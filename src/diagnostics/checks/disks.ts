// Compares the disks that the agents have with those that the database lists.
import { formatMiB } from '../../api/schema/quantity.js';
import { attachedDisks, isLost } from '../../lifecycle/instance/record.js';
import { type Audit, hasNoSled } from '../../store/recovery/audit.js';
import { keyBy } from '../../util/collections.js';
import type { Inventories } from '../sources.js';
import { observedDisks } from './evidence.js';
import { type Finding, nameOf, REPAIRABLE, warning } from './finding.js';

export function* checkDisks(agents: Inventories, audit: Audit): Generator<Finding> {
  const known = new Set(
    [...audit.instances.flatMap(({ disks }) => disks), ...audit.retainedDisks].map(({ id }) => id),
  );
  const uncounted = new Set(audit.retainedDisks.filter(hasNoSled).map(({ id }) => id));
  for (const { id, name, sled, instance } of observedDisks(agents)) {
    if (known.has(id) && !uncounted.has(id)) continue;
    const fault = known.has(id) ? 'whose space is not counted' : 'which the database lacks';
    yield warning(
      `disk ${id}`,
      `Sled ${sled} has disk ${name} of ${nameOf('instance', instance)}, ${fault}. ${REPAIRABLE}`,
    );
  }
}

/** The Local disks that instances lost with an expunged sled. Its host may return with them. */
export function* listLostDisks(agents: Inventories, audit: Audit): Generator<Finding> {
  const observed = keyBy(observedDisks(agents), ({ id }) => id);
  for (const record of audit.instances) {
    for (const { id, name, sizeMiB, sled, pool } of attachedDisks(record).filter(isLost)) {
      const found = observed.get(id);
      const outlook = found
        ? `It is intact in pool ${found.pool} of the present sled ${found.sled}, where its space is not counted.`
        : 'No sled reports it.';
      yield {
        severity: 'note',
        subject: `disk ${id}`,
        message: `Disk ${name} (${formatMiB(sizeMiB)}) of ${nameOf('instance', record)} was in pool ${pool} of sled ${sled}, which was expunged. ${outlook}`,
      };
    }
  }
}
