// Compares the disks that the agents have with those that the database lists.
import { formatMiB } from '../../api/schema/quantity.js';
import { attachedDisks, isLost } from '../../lifecycle/instance/record.js';
import { isOutdated } from '../../lifecycle/instance/restore.js';
import { type Audit, hasNoSled } from '../../store/recovery/audit.js';
import { keyBy } from '../../util/collections.js';
import type { Inventories } from '../sources.js';
import { type ClusterView, isInSight, observedDisks } from './evidence.js';
import { breach, describeHome, type Finding, nameOf, REPAIRABLE, warning } from './finding.js';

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

/** Invariant 10: a disk that holds data, and that nobody has given up, still exists. */
export function* checkData(
  cluster: ClusterView,
  agents: Inventories,
  audit: Audit,
): Generator<Finding> {
  const existing = new Set(observedDisks(agents).map(({ id }) => id));
  const records = keyBy(audit.instances, ({ id }) => id);
  for (const instance of cluster.instances) {
    const record = records.get(instance.metadata.uid);
    // A restored database may have missed a discard.
    if (!record || record.intent === 'delete' || isOutdated(record, instance)) continue;
    for (const disk of attachedDisks(record)) {
      if (!disk.used || isLost(disk) || existing.has(disk.id)) continue;
      if (!isInSight(audit, agents, disk)) continue;
      yield breach(
        10,
        nameOf('instance', record),
        `Disk ${disk.name} (${disk.id}) holds data and was not discarded, but is missing from ${describeHome(disk)}. ` +
          'Check that its folder is mounted, and put its files back. Otherwise discard the disk.',
      );
    }
  }
}
