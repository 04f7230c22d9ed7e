// What the database knows of one instance. Every decision about it is made from such a record,
// and every write that follows is conditional on the record's version.
import { z } from 'zod';
import { FAMILIES } from '../../api/schema/address.js';
import { SLED_POLICIES } from '../../api/sled/sled.js';
import { Outgoing, VmmConfig, VmmExit, VmmNetwork, VmmPlatform } from '../../api/vmm.js';

/** The sled that holds a VMM or a disk. */
export const SledRef = z.object({
  name: z.string(),
  address: z.string(),
  agentId: z.string().optional(),
  policy: z.enum(SLED_POLICIES),
  labels: z.record(z.string(), z.string()),
  /** Why the sled's last health check failed. Absent while it is reachable. */
  problem: z.string().optional(),
  fenced: z.boolean().optional(),
  /** Present on sleds whose private segments reach other sleds. */
  tunnelAddress: z.string().optional(),
});
export type SledRef = z.infer<typeof SledRef>;

/** `reserved` lasts until the agent first reports the VMM. The other states come from the agent. */
export const VmmState = z.enum(['reserved', 'starting', 'running', 'stopping', 'ended']);
export type VmmState = z.infer<typeof VmmState>;

export const VmmRecord = z.object({
  id: z.string(),
  host: SledRef,
  state: VmmState,
  /** The generation of the last report that was stored. */
  generation: z.number().optional(),
  progress: z.string().optional(),
  config: VmmConfig,
  platform: VmmPlatform.optional(),
  outgoing: Outgoing.optional(),
  exit: VmmExit.optional(),
  /** For the target of a migration: the name of the source's sled. */
  movedFrom: z.string().optional(),
  /** The VMM is abandoned: a fence or an expunge ended it, and not a report from its agent. */
  writtenOff: z.boolean().optional(),
  /** The guest's memory and the sled's overhead for it. */
  reservedMiB: z.number(),
  /** The spec's generation and the digest of its `sledSelector`, when the sled was chosen. */
  placedFor: z.object({ generation: z.number(), selector: z.string() }).optional(),
});
export type VmmRecord = z.infer<typeof VmmRecord>;

/** An instance's consecutive failed migrations. `time` and `cause` are those of the latest. */
export const FailedMigrations = z.object({
  count: z.number(),
  time: z.coerce.date(),
  /** The target sleds, the latest last. */
  sleds: z.array(z.string()),
  cause: z.string(),
  /** Set if a request in the spec wanted them, and no drain: its `to`, or empty. */
  requestedTo: z.string().optional(),
});
export type FailedMigrations = z.infer<typeof FailedMigrations>;

export const DiskRecord = z.object({
  id: z.string(),
  name: z.string(),
  sizeMiB: z.number(),
  /** A Shared disk has an empty `sled` and no `host`, and its `pool` is the id of its store. */
  shared: z.boolean(),
  sled: z.string(),
  pool: z.string(),
  /** A guest has run on it, so it holds data. */
  used: z.boolean(),
  /** No longer the instance's, and waiting to be destroyed. */
  discarded: z.boolean(),
  /**
   * Whether an entry of this name in `spec.discardDisks` is consent to destroy the disk. It is not if
   * the entry is older than the disk. Absent until the operator has compared the two.
   */
  discardable: z.boolean().optional(),
  /** The spec lacked the disk when the operator last compared the two. */
  dropped: z.boolean().optional(),
  /** A restore of the cluster dropped the disk from the spec. */
  spared: z.boolean().optional(),
  /** The checksum of the image that it was filled from, or empty for a blank disk. */
  imageSum: z.string().optional(),
  /** Absent once its sled was expunged and deleted. */
  host: SledRef.optional(),
});
export type DiskRecord = z.infer<typeof DiskRecord>;

/** An amount of space in a sled's pool, or in the shared store whose id is `pool`. */
export const Space = z.object({ pool: z.string(), shared: z.boolean(), sizeMiB: z.number() });
export type Space = z.infer<typeof Space>;

/** Room on one sled that is kept for the instance's next VMM. See hold.ts. */
export const HoldRecord = z.object({
  id: z.string(),
  sledId: z.string(),
  host: SledRef,
  /** The features of that sled's agent. */
  features: z.array(z.string()).default([]),
  /** The size of the next guest. `reservedMiB` includes the sled's overhead. */
  guest: z.object({ cpus: z.number(), memoryMiB: z.number(), reservedMiB: z.number() }),
  /** What is charged for the hold, on top of the instance's VMM and disks. */
  cpus: z.number(),
  memoryMiB: z.number(),
  space: z.array(Space).default([]),
  /** Present if placement has checked this generation of the spec, and chosen the sled and pools. */
  prepared: z
    .object({ generation: z.number(), needs: z.string().optional(), config: VmmConfig })
    .optional(),
});
export type HoldRecord = z.infer<typeof HoldRecord>;

/** An instance's consecutive failed starts, and the time of the latest. */
export const FailedStarts = z.object({ count: z.number(), time: z.coerce.date() });
export type FailedStarts = z.infer<typeof FailedStarts>;

/** The automatic restarts that followed a failure or a shutdown of the instance's host. */
export const HostRestarts = z.object({
  last: z.coerce.date(),
  /** The times of the latest few that followed a failure, oldest first. */
  afterLosses: z.array(z.coerce.date()),
});
export type HostRestarts = z.infer<typeof HostRestarts>;

/** What the last VMM that ran a guest was given. */
export const LastRun = VmmConfig.pick({ cpus: true, memoryMiB: true, cloudInitDigest: true });
export type LastRun = z.infer<typeof LastRun>;

export const InterfaceRecord = z.object({
  subnetId: z.string(),
  subnet: z.string(),
  mac: z.string(),
  ipv4: z.string().optional(),
  ipv6: z.string().optional(),
  families: z.array(z.enum(FAMILIES)),
  network: VmmNetwork.optional(),
});

export const InstanceRecord = z.object({
  id: z.string(),
  namespace: z.string(),
  name: z.string(),
  /** The first resource version at which the object was seen. It orders instances of one second. */
  arrival: z.number().optional(),
  /** Grows with every change to the record. */
  version: z.number(),
  /** The object's generation from which the intent was taken. */
  generation: z.number(),
  /** `delete` is final. */
  intent: z.enum(['run', 'stop', 'delete']),
  /** The user asked for a start or a restart that no VMM has been reserved for yet. */
  startRequested: z.boolean(),
  /** The hardware version of the last start, or else the one that the instance was created with. */
  hardwareVersion: z.number(),
  restarts: z.number(),
  /** The last automatic restart after a failure of the guest's own. It began the cooldown. */
  lastRestart: z.coerce.date().optional(),
  hostRestarts: HostRestarts.optional(),
  lastExit: VmmExit.optional(),
  lastRun: LastRun.optional(),
  /**
   * The size of a guest that failed or is restarting, from its VMM's release until the instance
   * starts or is stopped. It counts against quotas meanwhile, so that none can refuse its return.
   */
  lostGuest: VmmConfig.pick({ cpus: true, memoryMiB: true }).optional(),
  /** The generation and the `startDigest` of the spec at the last start. */
  startedSpec: z.object({ generation: z.number(), digest: z.string() }).optional(),
  failedStarts: FailedStarts.optional(),
  hold: HoldRecord.optional(),
  /** Why cloud-init skips the user data of the last launch. */
  userDataWarning: z.string().optional(),
  groups: z.array(z.string()).default([]),
  interfaces: z.array(InterfaceRecord).default([]),
  /** All of the next VMM's interfaces, if a restart holds other ones than the present VMM uses. */
  nextInterfaces: z.array(InterfaceRecord).optional(),
  /** What it had before it gave up addresses to let a swap through, until it has its new ones. */
  formerInterfaces: z
    .array(InterfaceRecord.pick({ subnet: true, mac: true, ipv4: true, ipv6: true }))
    .optional(),
  disks: z.array(DiskRecord).default([]),
  failedMoves: FailedMigrations.optional(),
  /** The one VMM that may execute the guest. It, `incoming` and `spent` each hold a reservation. */
  vmm: VmmRecord.optional(),
  /** The target of a migration, until `vmm` has handed the guest over or failed to. */
  incoming: VmmRecord.optional(),
  /** Retired VMMs, left by migrations. They never execute, and wait to be proven gone. */
  spent: z.array(VmmRecord).default([]),
});
export type InstanceRecord = z.infer<typeof InstanceRecord>;

/**
 * A person has declared an expunged sled off for good. All that it held is gone, and it is never
 * called.
 */
export function isExpunged(host: SledRef | undefined): boolean {
  return host === undefined || host.policy === 'Expunged';
}

/** A Local disk is lost when its sled is expunged. */
export function isLost({ shared, host }: DiskRecord): boolean {
  return !shared && isExpunged(host);
}

/** The disks that a new VMM would get. */
export function attachedDisks(record: InstanceRecord): DiskRecord[] {
  return record.disks.filter((disk) => !disk.discarded);
}

/** Every reservation that the instance holds. */
export function vmmsOf({ vmm, incoming, spent }: InstanceRecord): VmmRecord[] {
  return [vmm, incoming, ...spent].filter((one) => one !== undefined);
}

/** The sleds on which the instance takes up anything. One may be listed several times. */
export function hostsOf(record: InstanceRecord): SledRef[] {
  return [...vmmsOf(record), record.hold, ...record.disks].flatMap((one) => one?.host ?? []);
}

/** A person has declared the VMM's host off, which replaces the agent's proof that the VMM ended. */
export function isAbandoned({ writtenOff, host }: VmmRecord): boolean {
  return writtenOff === true || isExpunged(host);
}
