// How an instance's spec differs from what its last start was given.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { digestOf } from '../../api/schema/checksum.js';
import { formatMiB, parseMiB } from '../../api/schema/quantity.js';
import { widenedSubnets } from '../../ipam/interfaces.js';
import { type FieldPolicy, INSTANCE_FIELDS, vmmConfig } from './fields.js';
import { attachedDisks, type InstanceRecord } from './record.js';

/** The fields of the spec, and the edits of its Subnets, that the instance's VMM does not reflect. */
export function unappliedEdits(spec: InstanceSpec, record: InstanceRecord): string[] {
  const { vmm } = record;
  if (!vmm || vmm.state === 'ended') return [];
  const comparison = { spec, record, vmm, next: vmmConfig(spec, record) };
  const fields = Object.entries<FieldPolicy>(INSTANCE_FIELDS)
    .filter(([, field]) => field.applies === 'at-next-start' && !field.isApplied(comparison))
    .map(([name]) => `spec.${name}`);
  const widened = widenedSubnets(vmm.config.interfaces, record.interfaces);
  return [...fields, ...widened.map((name) => `prefix length of subnet ${name}`)];
}

/** Stands for all that a VMM is built from, so it changes with any edit that could mend a failed start. */
export function startDigest(spec: InstanceSpec): string {
  const policies = new Map(Object.entries<FieldPolicy>(INSTANCE_FIELDS));
  return digestOf(
    Object.entries(spec).filter(([name]) => policies.get(name)?.applies === 'at-next-start'),
  );
}

/** The spec without the edits that ask for more room than the last guest had, if it has any. */
export function withoutGrowth(
  spec: InstanceSpec,
  record: InstanceRecord,
): InstanceSpec | undefined {
  if (!record.lastRun) return undefined;
  const { cpus, memoryMiB } = record.lastRun;
  const sizes = new Map(attachedDisks(record).map(({ name, sizeMiB }) => [name, sizeMiB]));
  const grows =
    spec.cpus > cpus ||
    parseMiB(spec.memory) > memoryMiB ||
    spec.disks.some(({ name, size }) => parseMiB(size) > (sizes.get(name) ?? 0));
  const [boot] = spec.disks;
  if (!grows || (boot && !sizes.has(boot.name))) return undefined;
  return {
    ...spec,
    cpus: Math.min(spec.cpus, cpus),
    memory: formatMiB(Math.min(parseMiB(spec.memory), memoryMiB)),
    disks: spec.disks.flatMap((disk) => {
      const sizeMiB = sizes.get(disk.name);
      return sizeMiB === undefined ? [] : { ...disk, size: formatMiB(sizeMiB) };
    }),
  };
}
