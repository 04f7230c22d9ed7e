// Which disks an edit has given up. The API server refuses to drop a disk unless spec.discardDisks
// names it, but cannot tell how old that entry is. So an entry counts only if it came after the
// disk: one that is left over from an earlier disk of the same name destroys nothing.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { attachedDisks, type DiskRecord, type InstanceRecord, vmmsOf } from './record.js';

function isWanted(spec: InstanceSpec, disk: DiskRecord): boolean {
  return spec.disks.some(({ name }) => name === disk.name);
}

export function hasConsent(spec: InstanceSpec, disk: DiskRecord): boolean {
  return spec.discardDisks.includes(disk.name) && disk.discardable !== false;
}

/** Whether the disk is destroyed before the instance's next start. */
export function isDoomed(spec: InstanceSpec, disk: DiskRecord): boolean {
  return disk.discarded || (!isWanted(spec, disk) && hasConsent(spec, disk));
}

export interface Consent {
  readonly id: string;
  readonly discardable: boolean;
  readonly dropped: boolean;
}

/** What the spec changes in the disks' records. */
export function changedConsents(spec: InstanceSpec, record: InstanceRecord): Consent[] {
  return attachedDisks(record).flatMap((disk) => {
    const dropped = !isWanted(spec, disk);
    // An entry is used up once its disk has been dropped, even if the disk then returns. For a disk
    // of an earlier release, an entry counts only if the disk has been dropped already.
    const hasReturned = disk.dropped === true && !dropped;
    const discardable =
      !spec.discardDisks.includes(disk.name) || (!hasReturned && (disk.discardable ?? dropped));
    const isSame = discardable === disk.discardable && dropped === (disk.dropped ?? false);
    return isSame ? [] : { id: disk.id, discardable, dropped };
  });
}

/** Disks that the spec has dropped, that no VMM has open, and that may leave the instance. */
export function droppedDisks(spec: InstanceSpec, record: InstanceRecord): DiskRecord[] {
  return attachedDisks(record).filter(
    (disk) =>
      !isWanted(spec, disk) &&
      (hasConsent(spec, disk) || disk.spared === true) &&
      !vmmsOf(record).some(({ config }) => config.disks.some(({ id }) => id === disk.id)),
  );
}

/** Disks that the spec has dropped without consent. They stay the instance's, but no new VMM gets them. */
export function undiscardedDisks(spec: InstanceSpec, record: InstanceRecord): DiskRecord[] {
  return attachedDisks(record).filter(
    (disk) => !isWanted(spec, disk) && !hasConsent(spec, disk) && !disk.spared,
  );
}
