// An instance that has the name of one whose disks were retained was probably restored from a
// manifest, and its user expects that data. So it never starts on empty disks without being told to.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { listSome } from '../../api/schema/prose.js';
import { formatMiB } from '../../api/schema/quantity.js';
import { conditionFalse, type ConditionState } from '../conditions.js';
import { disksOf } from './fields.js';
import { attachedDisks, type InstanceRecord } from './record.js';

export interface RetainedDisk {
  readonly id: string;
  readonly name: string;
  readonly sizeMiB: number;
  /** False until the earlier instance's guest has stopped. */
  readonly isFree: boolean;
}

/** The names of the disks that the next start would create. */
export function newDisks(spec: InstanceSpec, record: InstanceRecord): string[] {
  return disksOf(spec, record).flatMap(({ name, existing }) => (existing ? [] : name));
}

/** Why the instance may not create its new disks, if so. */
export function whyNoNewDisks(
  spec: InstanceSpec,
  record: InstanceRecord,
  retained: readonly RetainedDisk[],
): ConditionState | undefined {
  const names = newDisks(spec, record);
  const isFirstStart = !record.vmm && !record.lastRun && attachedDisks(record).length === 0;
  const inTheWay = retained.filter(({ name }) => isFirstStart || names.includes(name));
  if (inTheWay.length === 0) return undefined;
  const list = inTheWay.map(({ name, sizeMiB, id }) => `${name} (${formatMiB(sizeMiB)}, id ${id})`);
  return conditionFalse(
    InstanceReason.RetainedDisks,
    `Disks were retained under this instance's name, and it would start on empty ones instead: ${listSome(list, 12)}. ` +
      'To destroy them and start empty, add their ids to spec.discardDisks. To keep their data, give the instance another name, and ask an administrator to copy it.',
  );
}
