// What a spec asks for that no start will apply, and how to get it. The guest runs all the same.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { checksumOf } from '../../api/schema/checksum.js';
import { formatMiB, parseMiB } from '../../api/schema/quantity.js';
import { type ConditionState, conditionTrue } from '../conditions.js';
import { undiscardedDisks } from './discards.js';
import { disksOf, vmmConfig } from './fields.js';
import type { InstanceRecord } from './record.js';

const REPLACE = 'replace it with a disk of another name';

/** The condition `SpecIgnored`, if it holds. It has the reason of the first finding, and every message. */
export function describeIgnored(
  spec: InstanceSpec,
  record: InstanceRecord,
): ConditionState | undefined {
  const findings = [
    ...keptDisks(spec, record),
    ...diskEdits(spec, record),
    ...skippedUserData(record),
    ...userDataEdit(spec, record),
  ];
  const [first] = findings;
  return first && conditionTrue(first.reason, findings.map(({ message }) => message).join(' '));
}

function keptDisks(spec: InstanceSpec, record: InstanceRecord): ConditionState[] {
  return undiscardedDisks(spec, record).map(({ name }) => {
    const [why, remedy] = spec.discardDisks.includes(name)
      ? [
          'its entry in spec.discardDisks is older than the disk, or than its return to the spec',
          'remove that entry, and add it again once this message has changed',
        ]
      : ['spec.discardDisks does not name it', 'add it to spec.discardDisks'];
    return conditionTrue(
      InstanceReason.DiskNotDiscarded,
      `Disk ${name} is no longer in spec.disks, but its data is kept, because ${why}. To destroy it, ${remedy}. To use it, put it back in spec.disks.`,
    );
  });
}

function* diskEdits(spec: InstanceSpec, record: InstanceRecord): Generator<ConditionState> {
  for (const [index, { name, image, existing }] of disksOf(spec, record).entries()) {
    const wanted = spec.disks[index];
    if (!existing || !wanted) continue;
    if (parseMiB(wanted.size) < existing.sizeMiB) {
      const size = formatMiB(existing.sizeMiB);
      yield conditionTrue(
        InstanceReason.DiskUnchanged,
        `Disk ${name} has ${size}, and cannot shrink. Set its size to ${size} or more, or ${REPLACE}.`,
      );
    }
    if ((wanted.class === 'Shared') !== existing.shared) {
      yield conditionTrue(
        InstanceReason.DiskUnchanged,
        `Disk ${name} cannot change its class. Set it to ${existing.shared ? 'Shared' : 'Local'}, or ${REPLACE}.`,
      );
    }
    if (image && existing.used && checksumOf(image) !== (existing.imageSum ?? checksumOf(image))) {
      yield conditionTrue(
        InstanceReason.ImageNotApplied,
        `Disk ${name} keeps its data, because an image only fills a new disk. To start from the new image, rename the disk and add ${name} to spec.discardDisks. Otherwise remove the image from it.`,
      );
    }
  }
}

/** Until a VMM is launched, the warning is that of the one before. */
function skippedUserData({ vmm, userDataWarning }: InstanceRecord): ConditionState[] {
  return vmm && vmm.state !== 'reserved' && userDataWarning !== undefined
    ? [conditionTrue(InstanceReason.UserDataSkipped, userDataWarning)]
    : [];
}

/** It is shown until the end of the first run with the new user data. */
function userDataEdit(spec: InstanceSpec, record: InstanceRecord): ConditionState[] {
  const earlier = record.lastRun ?? record.vmm?.config;
  const bootsUsedDisk = disksOf(spec, record)[0]?.existing?.used === true;
  if (!spec.cloudInit || !earlier || !bootsUsedDisk) return [];
  if (earlier.cloudInitDigest === vmmConfig(spec, record).cloudInitDigest) return [];
  return [
    conditionTrue(
      InstanceReason.UserDataNotApplied,
      "spec.cloudInit has changed since the guest's first boot, and cloud-init runs most steps (users, SSH keys, packages, runcmd) only once. " +
        'To have them run again, run `cloud-init clean` in the guest and restart it. That also replaces its SSH host keys.',
    ),
  ];
}
