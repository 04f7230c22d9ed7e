// Power fencing: the operator has the BMC of a silent host power it off, and then fences its sled.
//
//   healthy: remember the system --> silent for long enough --> ask for ForceOff --> read Off
//                                      |                                               |
//                                      '--> held back                       fence <----'--> power on
//
// Only `Off` from the remembered system is proof. An answer from the agent ends the outage at any
// step, and a reading that was begun for one outage proves nothing of the next.
import { z } from 'zod';
import { SledReason } from '../../api/sled/reasons.js';
import {
  conditionFalse,
  type ConditionState,
  conditionTrue,
  conditionUnknown,
} from '../conditions.js';

/** No more than a fifth of the sleds are powered off in this time. */
export const STORM_WINDOW_MS = 600_000;

/** Longer than a BMC takes to act, so that a second request does not undo the power-on that follows. */
const REPEAT_AFTER_MS = 20_000;
const REQUESTS_IN_A_ROW = 3;
const LANDS_WITHIN_MS = 180_000;

/** The part of a sled's settings that names its BMC. A value that is missing or invalid is empty. */
export const BmcSettings = z.object({
  url: z.string(),
  secret: z.string(),
  powerOn: z.boolean(),
  /** The first two come from the Node's annotations. */
  fromNode: z.literal(true).optional(),
});
export type BmcSettings = z.infer<typeof BmcSettings>;

export const Obstacle = z.object({ reason: z.string(), message: z.string() });
export type Obstacle = z.infer<typeof Obstacle>;

/** What the last check of a healthy sled's BMC found. */
export const BmcRecord = z.object({
  /** The URL that was checked. */
  url: z.string(),
  problem: Obstacle.optional(),
  /** The system that is known to be the host, with the URL and the agent's address at that time. */
  system: z.object({ identity: z.string(), url: z.string(), address: z.string() }).optional(),
});
export type BmcRecord = z.infer<typeof BmcRecord>;

/** How often a change of power has been requested, and when last. */
const Requests = z.object({ count: z.number(), time: z.coerce.date() });
type Requests = z.infer<typeof Requests>;

/** A time in which a sled with a BMC does not answer. */
export const Outage = z.object({
  id: z.string(),
  hold: Obstacle.optional(),
  powerOff: Requests.optional(),
  /** The BMC has proven the host off. */
  wasOff: z.boolean().optional(),
  powerOn: Requests.optional(),
  /** The BMC has nothing more to do. */
  isSettled: z.boolean().optional(),
});
export type Outage = z.infer<typeof Outage>;

/** The part of a `SledRecord` that power fencing reads. */
export interface PowerRecord {
  readonly settings: { readonly address: string; readonly bmc?: BmcSettings };
  readonly bmc?: BmcRecord;
  readonly outage?: Outage;
  readonly problem?: unknown;
}

export function oneMoreRequest(earlier: Requests | undefined, time: Date): Requests {
  return { count: (earlier?.count ?? 0) + 1, time };
}

/** After a few requests in vain a BMC gets a long rest, so that another sled can have its turn. */
export function mayRequest(earlier: Requests | undefined, now: Date): boolean {
  if (!earlier) return true;
  const pauseMs = earlier.count % REQUESTS_IN_A_ROW === 0 ? STORM_WINDOW_MS * 1.1 : REPEAT_AFTER_MS;
  return now.getTime() - earlier.time.getTime() >= pauseMs;
}

/** Whether a repeated request to power off may yet land, after the host is on again. */
export function mayStillGoOff({ powerOff }: Outage, now: Date): boolean {
  return (
    !!powerOff && powerOff.count > 1 && now.getTime() - powerOff.time.getTime() < LANDS_WITHIN_MS
  );
}

export function maxPowerOffs(sleds: number): number {
  return Math.max(1, Math.floor(sleds / 5));
}

/**
 * So many are silent that the fault is more likely the network's. Exactly half is what a cut between
 * two racks looks like, but one sled of two is a single failure.
 */
export function areTooManySilent({ silent, sleds }: { silent: number; sleds: number }): boolean {
  return silent > 1 ? silent * 2 >= sleds : silent * 2 > sleds;
}

/** Whether two UUIDs are one. Firmware differs on the byte order of the first three groups. */
export function isSameUuid(a: string, b: string): boolean {
  const swapped = a
    .split('-')
    .map((group, index) => (index < 3 ? (group.match(/../g) ?? []).reverse().join('') : group));
  return [a, swapped.join('-')].some((spelling) => spelling.toLowerCase() === b.toLowerCase());
}

export const NOT_IDENTIFIED: Obstacle = {
  reason: SledReason.NotIdentified,
  message:
    'The system has not been identified while the agent answered at its present address, so it is not powered off.',
};

export const PAUSED: Obstacle = {
  reason: SledReason.FencingPaused,
  message: 'The operator runs with --fencing=false.',
};

/** The identity of the host's system. A new address may be a typing mistake, whose silence means nothing. */
export function knownIdentity({ bmc, settings }: PowerRecord): string | undefined {
  return bmc?.system?.address === settings.address ? bmc.system.identity : undefined;
}

export function fencingReadiness(sled: PowerRecord): ConditionState | undefined {
  const { settings, bmc, outage } = sled;
  if (!settings.bmc) return undefined;
  const identity = knownIdentity(sled);
  const isChecked = bmc?.url === settings.bmc.url;
  const reasons: readonly string[] = [SledReason.BmcNotReady, SledReason.FencingPaused];
  const inOutage = outage?.hold && reasons.includes(outage.hold.reason) ? outage.hold : undefined;
  const obstacle = inOutage ?? (isChecked ? bmc.problem : undefined);
  if (obstacle) return conditionFalse(obstacle.reason, obstacle.message);
  if (isChecked && identity !== undefined)
    return conditionTrue(SledReason.BmcReady, `The BMC answers for ${identity}.`);
  return outage && identity === undefined
    ? conditionFalse(NOT_IDENTIFIED.reason, NOT_IDENTIFIED.message)
    : conditionUnknown(SledReason.Unchecked, 'The BMC is checked while the agent answers.');
}

/** The Fenced condition of a sled that is not fenced, while its power fence is under way or held back. */
export function describeOutage({ hold, powerOff }: Outage): ConditionState | undefined {
  if (hold) return conditionFalse(hold.reason, `The power fence is held back. ${hold.message}`);
  return (
    powerOff &&
    conditionUnknown(
      SledReason.PoweringOff,
      'The BMC was asked to power the host off. The sled is fenced once the BMC reports that it is off.',
    )
  );
}
