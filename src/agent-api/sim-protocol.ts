// The routes that only the sim driver has: faults, and its record of what really ran.
import { z } from 'zod';
import {
  ConfigGeneration,
  EXIT_REASONS,
  FeatureNames,
  VmmConfig,
  VmmLaunch,
  VmmPlatform,
} from '../api/vmm.js';
import { PeersRequest, SledName } from './protocol.js';

export const SIM_PATH = '/v1/sim';

export const InstanceName = VmmConfig.shape.instance.omit({ id: true });
export type InstanceName = z.infer<typeof InstanceName>;

/** The VMM that an injected fault ended. */
export const Victim = z.object({ sled: SledName, vmm: z.guid() });
export type Victim = z.infer<typeof Victim>;

/** `drop` cuts connections at once. `hang` leaves requests unanswered. Neither executes them. */
export const PartitionMode = z.enum(['drop', 'hang']);
export type PartitionMode = z.infer<typeof PartitionMode>;

/** A field that is left out keeps its value. 0, false, null or {} ends a fault. */
export const Faults = z
  .strictObject({
    partition: PartitionMode.nullable(),
    /** Only marks a host that `power-off` has lost, so that a simulated BMC can tell. */
    poweredOff: z.boolean(),
    /** A request takes effect only after this long, even if its caller has given up. */
    delayMs: z.number().nonnegative().max(3_600_000),
    /** A request takes effect, and then its connection is cut. */
    loseReplies: z.boolean(),
    /** Every request is answered with this bare HTTP status, and has no effect. */
    status: z.int().min(200).max(599).nullable(),
    /** This many of the next launches end as `StartFailed`. */
    failStarts: z.int().nonnegative(),
    /**
     * What fetching each of these URLs does, in a preparation and a launch alike. `slow` waits until
     * the fault changes. The image of a disk that exists is not fetched.
     */
    images: z.record(z.string(), z.enum(['permanent', 'transient', 'slow'])),
    /** A VMM runs, then crashes at once. */
    crashOnStart: z.boolean(),
    /** VMMs stay `starting`. */
    holdStarts: z.boolean(),
    /** VMMs stay `stopping`, and go on executing. A paused VMM that is discarded stays paused. */
    holdStops: z.boolean(),
    /** Migration sources stay `sending`, and their guests go on executing. */
    holdSends: z.boolean(),
    /** This many of the next migrations fail at the source, before the guest is paused. */
    failSends: z.int().nonnegative(),
    /** Targets take the whole guest, so that the source is paused, but do not become ready. */
    holdReceives: z.boolean(),
    /** This many of the next targets fail, after the source is paused. */
    failReceives: z.int().nonnegative(),
    /** Targets that become ready never get the source's `go`. */
    loseHandover: z.boolean(),
    /** New guests boot with this CPU model in place of `sim`, and the sled accepts no other. */
    cpuModel: VmmPlatform.shape.cpuModel.nullable(),
    /** The sled has only these features. With none, it takes peers only as an agent of 0.1.0 does. */
    features: FeatureNames.nullable(),
    /** The sled reports this tunnel address, without which an operator sends it no peers. */
    tunnelAddress: z.ipv4().nullable(),
    /** The sled reports this UUID for its host, and otherwise none. */
    systemUuid: z.guid().nullable(),
    /** The sled reports this size for its shared store, which otherwise has no limit. */
    sharedStoreMiB: z.int().positive().nullable(),
    /** `PUT /config` and `PUT /peers` wait, and take effect when the fault ends. */
    holdConfig: z.boolean(),
    /** `PUT /config` and `PUT /peers` fail, and have no effect. */
    failConfig: z.boolean(),
    /** The disks cannot be listed, as when a folder does not answer. */
    failDiskLists: z.boolean(),
  })
  .partial();
export type Faults = z.infer<typeof Faults>;

/** The moment at which a VMM began or ceased to execute. */
export const HistoryEntry = z.object({
  sequence: z.int().positive(),
  /** Milliseconds since the epoch. */
  time: z.number(),
  sled: SledName,
  vmm: z.guid(),
  event: z.enum(['started', 'ended']),
  /** After `Paused` the source still has the guest, and may resume it. */
  reason: z.enum([...EXIT_REASONS, 'Rebooted', 'Paused']).optional(),
  /** Why a VMM started, unless its guest booted. */
  cause: z.enum(['resumed', 'migrated']).optional(),
  /** The VMM that a `migrated` guest came from. */
  from: z.guid().optional(),
  /** On a `started` entry, unless the model is `sim`. */
  cpuModel: VmmPlatform.shape.cpuModel.optional(),
  config: VmmConfig,
});
export type HistoryEntry = z.infer<typeof HistoryEntry>;

/** What an executing guest was started with. */
export const SimLaunch = Victim.extend({ launch: VmmLaunch });
export type SimLaunch = z.infer<typeof SimLaunch>;

/** The network settings that a sled has applied. The generation is 0 if they came without one. */
export const AppliedConfig = PeersRequest.extend({ generation: ConfigGeneration.default(0) });
export type AppliedConfig = z.infer<typeof AppliedConfig>;

export const HISTORY_PAGE_SIZE = 5000;
