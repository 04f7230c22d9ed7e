// Every field of an Instance's spec: when an edit of it applies, what it gives a VMM, and how to
// tell that a VMM has it. A field that is missing from the table is a compile error.
import { isDeepStrictEqual } from 'node:util';
import { hardwareVersionOf } from '../../api/hardware.js';
import { hostnameOf, type ImageSource } from '../../api/instance/guest.js';
import type { InstanceSpec } from '../../api/instance/instance.js';
import { checksumOf, digestOf } from '../../api/schema/checksum.js';
import { parseMiB } from '../../api/schema/quantity.js';
import { matchesSelector } from '../../api/schema/selector.js';
import type { Image, VmmConfig, VmmDisk } from '../../api/vmm.js';
import { isSatisfied } from '../../ipam/interfaces.js';
import { attachedDisks, type DiskRecord, type InstanceRecord, type VmmRecord } from './record.js';

/** Where a new VMM's disks go. */
export interface DiskPlacement {
  /** The pool of each Local disk, by the disk's name. */
  readonly pools: ReadonlyMap<string, string>;
  readonly sharedStore: string | undefined;
  readonly newDiskId: () => string;
}

interface Comparison {
  readonly spec: InstanceSpec;
  readonly record: InstanceRecord;
  readonly vmm: VmmRecord;
  /** The config that a start would get now. */
  readonly next: VmmConfig;
}

export type FieldPolicy =
  /** The operator acts on the field without a new VMM. */
  | { readonly applies: 'at-once' }
  /** Placement reads the field whenever it next chooses a sled. An edit asks for no restart. */
  | { readonly applies: 'at-next-placement' }
  /** A VMM keeps the value that it started with. An edit shows as `RestartRequired`. */
  | {
      readonly applies: 'at-next-start';
      /** The field's part of a new VMM's config. */
      readonly config: (
        spec: InstanceSpec,
        record: InstanceRecord,
        placement: DiskPlacement,
      ) => Partial<VmmConfig>;
      readonly isApplied: (comparison: Comparison) => boolean;
    };

/** Compares one aspect of the VMM's config with that of the next. */
function same(aspect: (config: VmmConfig) => unknown): (comparison: Comparison) => boolean {
  return ({ vmm, next }) => isDeepStrictEqual(aspect(vmm.config), aspect(next));
}

const sameInterfaces = same(({ interfaces }) =>
  interfaces.map(({ mac, ipv4, ipv6 }) => [mac, ipv4, ipv6]),
);

/** Messages list unapplied fields in this order. */
export const INSTANCE_FIELDS = {
  runState: { applies: 'at-once' },
  restartGeneration: { applies: 'at-once' },
  restartedAt: { applies: 'at-once' },
  priority: { applies: 'at-next-placement' },
  autoRestart: { applies: 'at-once' },
  onDrain: { applies: 'at-once' },
  migration: { applies: 'at-once' },
  discardDisks: { applies: 'at-once' },
  affinityGroups: { applies: 'at-next-placement' },
  spreadDisks: { applies: 'at-next-placement' },
  cpus: {
    applies: 'at-next-start',
    config: ({ cpus }) => ({ cpus }),
    isApplied: same(({ cpus }) => cpus),
  },
  memory: {
    applies: 'at-next-start',
    config: ({ memory }) => ({ memoryMiB: parseMiB(memory) }),
    isApplied: same(({ memoryMiB }) => memoryMiB),
  },
  disks: {
    applies: 'at-next-start',
    config: (spec, record, { pools, sharedStore, newDiskId }) => ({
      disks: disksOf(spec, record).map(({ existing, ...disk }) => ({
        ...disk,
        id: existing?.id ?? newDiskId(),
        pool: (disk.shared ? sharedStore : pools.get(disk.name)) ?? '',
        mustExist: existing?.used || undefined,
      })),
    }),
    // An image only fills a new disk, so an edit of one needs no restart.
    isApplied: same(({ disks }) => disks.map(({ name, sizeMiB }) => [name, sizeMiB])),
  },
  networkInterfaces: {
    applies: 'at-next-start',
    config: (_, { interfaces }) => ({
      interfaces: interfaces.map(({ subnet, families, ...nic }) => nic),
    }),
    // The addresses are allocated first, so the record may lag the spec, and the VMM the record.
    isApplied: (comparison) =>
      isSatisfied(comparison.spec.networkInterfaces, comparison.record.interfaces) &&
      sameInterfaces(comparison),
  },
  sledSelector: {
    applies: 'at-next-start',
    config: () => ({}),
    // If the sled's labels have changed instead, the tenant has nothing to apply.
    isApplied: ({ spec, record, vmm: { host, placedFor } }) =>
      matchesSelector(spec.sledSelector, host.labels) ||
      (placedFor ? placedFor.selector === selectorDigest(spec) : record.generation === 1),
  },
  kernel: {
    applies: 'at-next-start',
    config: ({ kernel }) => ({
      kernel: kernel && {
        image: imageOf(kernel.image),
        initrd: kernel.initrd && imageOf(kernel.initrd),
        args: kernel.args,
      },
    }),
    // The same content from another URL is no change.
    isApplied: same(
      ({ kernel }) =>
        kernel && [
          checksumOf(kernel.image),
          kernel.initrd && checksumOf(kernel.initrd),
          kernel.args,
        ],
    ),
  },
  hardwareVersion: {
    applies: 'at-next-start',
    config: (spec, record) => ({ hardwareVersion: spec.hardwareVersion ?? record.hardwareVersion }),
    isApplied: same(hardwareVersionOf),
  },
  hostname: {
    applies: 'at-next-start',
    config: (spec, record) => ({ hostname: spec.hostname ?? hostnameOf(record.name) }),
    // A VMM of an earlier release may have the whole name.
    isApplied: ({ record, vmm, next }) =>
      hostnameOf(vmm.config.hostname ?? record.name) === next.hostname,
  },
  cloudInit: {
    applies: 'at-next-start',
    config: ({ cloudInit }) => ({
      cloudInitDigest:
        cloudInit &&
        digestOf([cloudInit.userData, cloudInit.secretRef?.name, cloudInit.secretRef?.key]),
    }),
    isApplied: same(({ cloudInitDigest }) => cloudInitDigest),
  },
} satisfies Record<keyof InstanceSpec, FieldPolicy>;

export function selectorDigest({ sledSelector = {} }: InstanceSpec): string {
  return digestOf(sledSelector);
}

/** For a config that is only compared or sized, and never launched. */
const UNPLACED: DiskPlacement = { pools: new Map(), sharedStore: undefined, newDiskId: () => '' };

/** The config of the instance's next VMM: the spec, on the addresses and disks of the record. */
export function vmmConfig(
  spec: InstanceSpec,
  record: InstanceRecord,
  placement = UNPLACED,
): VmmConfig {
  const instance = { id: record.id, namespace: record.namespace, name: record.name };
  // The table overwrites all of these but `instance`.
  const config: VmmConfig = { instance, cpus: 0, memoryMiB: 0, interfaces: [], disks: [] };
  for (const field of Object.values<FieldPolicy>(INSTANCE_FIELDS)) {
    if (field.applies === 'at-next-start')
      Object.assign(config, field.config(spec, record, placement));
  }
  return config;
}

interface WantedDisk extends Pick<VmmDisk, 'name' | 'sizeMiB' | 'shared' | 'image'> {
  readonly existing: DiskRecord | undefined;
}

/** The spec's disks. One that exists keeps its class and its size, even if it was dropped and named again. */
export function disksOf(spec: InstanceSpec, record: InstanceRecord): WantedDisk[] {
  const held = attachedDisks(record);
  return spec.disks.map(({ name, size, class: diskClass, image }) => {
    const existing = held.find((disk) => disk.name === name);
    const isShared = existing?.shared ?? diskClass === 'Shared';
    return {
      name,
      sizeMiB: Math.max(parseMiB(size), existing?.sizeMiB ?? 0),
      shared: isShared || undefined,
      image: image && imageOf(image),
      existing,
    };
  });
}

/** The API server lets in exactly one sum. Were there none, the agent would refuse the empty one. */
function imageOf({ url, sha256 = '', sha512 }: ImageSource): Image {
  return sha512 ? { url, sha512: sha512.toLowerCase() } : { url, sha256: sha256.toLowerCase() };
}
