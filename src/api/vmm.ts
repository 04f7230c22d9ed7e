// A VMM as the operator and the agent both describe it. The database and the agent's journal
// store these shapes, so a field added here must be optional or have a default.
import { z } from 'zod';
import { HardwareVersion } from './hardware.js';
import { HostProblem, MAX_HOST_PROBLEMS, VxlanPort } from './host.js';

/** A file, and the sum of that file as it is published. */
export const Image = z.xor(
  [
    z.object({ url: z.string().max(2048), sha256: z.string().regex(/^[0-9a-f]{64}$/) }),
    z.object({ url: z.string().max(2048), sha512: z.string().regex(/^[0-9a-f]{128}$/) }),
  ],
  'must have a url, and either a sha256 or a sha512 in lower-case hexadecimal',
);
export type Image = z.infer<typeof Image>;

/** What Linux takes as a device's name, less anything that a command line could misread. */
export const BRIDGE_NAME = /^[A-Za-z0-9][-_.A-Za-z0-9]{0,14}$/;

const IpAddress = z.union([z.ipv4(), z.ipv6()]);

/** The segment that an interface is attached to, and the network settings that its guest is given. */
export const VmmNetwork = z.object({
  segment: z.discriminatedUnion('kind', [
    z.object({ kind: z.literal('private'), vni: z.int().min(1).max(0xffffff) }),
    z.object({ kind: z.literal('bridge'), bridge: z.string().regex(BRIDGE_NAME) }),
  ]),
  ipv4Prefix: z.int().min(0).max(32).optional(),
  ipv6Prefix: z.int().min(0).max(128).optional(),
  gateways: z.array(IpAddress).max(8),
  dnsServers: z.array(IpAddress).max(8),
});
export type VmmNetwork = z.infer<typeof VmmNetwork>;

/** For each private segment on a sled: the tunnel addresses of the other sleds that have it. */
export const Peers = z.array(
  z.object({ vni: z.int().min(1).max(0xffffff), addresses: z.array(IpAddress) }),
);
export type Peers = z.infer<typeof Peers>;

export const ConfigGeneration = z.int().nonnegative();

/** A sled's desired state: all that it needs besides VMMs. */
export const SledConfig = z.object({
  generation: ConfigGeneration,
  peers: Peers,
  vxlanPort: VxlanPort,
});
export type SledConfig = z.infer<typeof SledConfig>;

const VmmInterface = z.object({
  subnetId: z.guid(),
  mac: z.string().regex(/^[0-9a-f]{2}(:[0-9a-f]{2}){5}$/),
  ipv4: z.ipv4().optional(),
  ipv6: z.ipv6().optional(),
  network: VmmNetwork.optional(),
});
export type VmmInterface = z.infer<typeof VmmInterface>;

/** The agent creates a disk when a VMM first names it, and grows it when one names it larger. */
const VmmDisk = z.object({
  id: z.guid(),
  name: z.string().min(1).max(63),
  /** A pool's name, or for a shared disk the id of the shared store. */
  pool: z.string().min(1).max(63),
  sizeMiB: z.int().positive(),
  shared: z.boolean().optional(),
  /** What a new disk is filled from. */
  image: Image.optional(),
  /** A guest has used this disk. If the disk is missing, the start fails rather than use an empty one. */
  mustExist: z.boolean().optional(),
});
export type VmmDisk = z.infer<typeof VmmDisk>;

/** Everything that one run of an instance needs. It is fixed when the VMM is reserved. */
export const VmmConfig = z.object({
  instance: z.object({ id: z.guid(), namespace: z.string().max(63), name: z.string().max(253) }),
  cpus: z.int().positive(),
  memoryMiB: z.int().positive(),
  interfaces: z.array(VmmInterface).max(8),
  disks: z.array(VmmDisk).max(12),
  kernel: z
    .object({ image: Image, initrd: Image.optional(), args: z.string().max(2048) })
    .optional(),
  hostname: z.string().max(253).optional(),
  /** Stands for the spec's `cloudInit`, so that an edit shows. The text itself is never stored. */
  cloudInitDigest: z.string().max(64).optional(),
  /** Read this with `hardwareVersionOf`, which supplies the default. */
  hardwareVersion: HardwareVersion.optional(),
});
export type VmmConfig = z.infer<typeof VmmConfig>;

export const MAX_USER_DATA_BYTES = 32 * 1024;

/** A config, with what the guest is given at launch only. User data may be binary: it is base64. */
export const VmmLaunch = VmmConfig.extend({
  userData: z
    .base64()
    .max(MAX_USER_DATA_BYTES * 2)
    .optional(),
});
export type VmmLaunch = z.infer<typeof VmmLaunch>;

export const EXIT_REASONS = [
  'Stopped',
  'GuestShutdown',
  'Crashed',
  'StartFailed',
  'Migrated',
] as const;

/**
 * How a VMM ended. `Stopped` means on the operator's request, and `Migrated` that the guest was
 * handed over to another VMM.
 */
export const VmmExit = z.object({
  reason: z.enum(EXIT_REASONS),
  message: z.string().max(1024),
  /** On a `StartFailed` whose cause may pass by itself, such as a network error or a disk's lock. */
  transient: z.boolean().optional(),
  /** The agent is certain that this VMM never executed. It does not say so of a migration's target that it created. */
  neverRan: z.boolean().optional(),
  /** On a `Crashed` VMM that went with its host, which rebooted, or was fenced or expunged. */
  hostLost: z.boolean().optional(),
});
export type VmmExit = z.infer<typeof VmmExit>;

export function lostWithHost(message: string): VmmExit {
  return { reason: 'Crashed', message, hostLost: true };
}

/** An operator of 0.1.0 refuses a whole report that has a longer name in it. */
export const MAX_PLATFORM_NAME_LENGTH = 63;
const PlatformName = z.string().min(1).max(MAX_PLATFORM_NAME_LENGTH);

/** The virtual hardware that a guest booted on. The guest can migrate only to a sled that runs the same. */
export const VmmPlatform = z.object({
  accelerator: PlatformName,
  machine: PlatformName,
  cpuModel: PlatformName,
  /** Under KVM, the vendor of the host's CPU. An agent of 0.1.0 does not report it. */
  cpuVendor: PlatformName.optional(),
});
export type VmmPlatform = z.infer<typeof VmmPlatform>;

/** The machine types and CPU models on which a host can take over a running guest. */
export const Accepts = z.object({
  machines: z.array(PlatformName).max(256),
  cpuModels: z.array(PlatformName).max(1024),
  cpuVendor: PlatformName.optional(),
});
export type Accepts = z.infer<typeof Accepts>;

/**
 * A VMM's latest attempt to migrate its guest away. The source alone decides the outcome, and both
 * outcomes are final: after `failed` the target `to` never executes, and after `handed-over` the
 * source never does again.
 */
export const Outgoing = z.object({
  to: z.guid(),
  state: z.enum(['sending', 'failed', 'handed-over']),
  /** The migration's progress, or why it failed. */
  message: z.string().max(1024),
});
export type Outgoing = z.infer<typeof Outgoing>;

/**
 * An exit as an agent reports it. A reason from a later release reads as `Crashed`, with its name in
 * the message: whatever the reason, the VMM has ended, and a crash is restarted most cautiously.
 */
const ReportedExit = z.union([
  VmmExit,
  VmmExit.extend({ reason: z.string().min(1).max(63) }).transform(
    ({ reason, message }): VmmExit => ({
      reason: 'Crashed',
      message: `${reason}: ${message}`.slice(0, 1024),
    }),
  ),
]);

const reported = {
  id: z.guid(),
  /** Grows with each change, across agent restarts too, so that a stale report can be recognized. */
  generation: z.int().nonnegative(),
  /** Repeated in every later report, the last included, until another attempt replaces it. */
  outgoing: Outgoing.optional(),
};

/** What an agent says of one VMM. `ended` is final, and means that nothing executes any more. */
export const VmmReport = z.discriminatedUnion('state', [
  z.object({
    ...reported,
    state: z.enum(['starting', 'running', 'stopping']),
    /** What a slow start is busy with. */
    progress: z.string().max(1024).optional(),
    /** On a `starting` VMM that is a migration's target. Once `ready`, it has the whole guest, paused. */
    incoming: z.enum(['receiving', 'ready']).optional(),
    /** On a `running` VMM whose guest can migrate. */
    platform: VmmPlatform.optional(),
  }),
  z.object({ ...reported, state: z.literal('ended'), exit: ReportedExit }),
]);
export type VmmReport = z.infer<typeof VmmReport>;

/** Names from features.ts. They are kept as text, because another release may know others. */
export const FeatureNames = z.array(z.string().min(1).max(63)).max(256);

/** What a host offers to instances. */
export const Capacity = z.object({
  cpus: z.int().nonnegative().max(1_000_000),
  memoryMiB: z.int().nonnegative(),
  /** Charged for each VMM on top of its guest's memory. */
  vmmOverheadMiB: z.int().nonnegative().max(1_000_000),
  pools: z
    .array(z.object({ name: z.string().min(1).max(63), sizeMiB: z.int().nonnegative() }))
    .max(64),
  /** How guests' instructions run: `kvm`, or `tcg` for emulation. */
  accelerator: z.string().max(63).optional(),
  /** The agent builds this version of the virtual hardware and all before it. Absent means the first. */
  maxHardwareVersion: z.int().positive().max(1_000_000).optional(),
  /** The host's bridges that guests can join. `*` stands for any. */
  bridges: z.array(z.string().max(15)).max(256).optional(),
  /** Sleds that give the same id see the same Shared disks. */
  sharedStore: z.string().min(1).max(63).optional(),
  /** How much of that store disks may take. Absent means no limit. */
  sharedStoreMiB: z.int().nonnegative().optional(),
  /** The address to which other sleds send the frames of private segments. */
  tunnelAddress: IpAddress.optional(),
  /** The UDP port of its VXLAN tunnels. An agent of release 0.1.0 does not report it. */
  vxlanPort: VxlanPort.optional(),
  /** Absent if the agent does not check its host. */
  problems: z.array(HostProblem).max(MAX_HOST_PROBLEMS).optional(),
  /** Absent if the sled cannot be the target of a migration. */
  accepts: Accepts.optional(),
  /** The host's UUID in its firmware, by which a BMC is known to be this host's. */
  systemUuid: z.guid().optional(),
  /** Absent for an agent of 0.1.0, which has none. */
  features: FeatureNames.optional(),
});
export type Capacity = z.infer<typeof Capacity>;
