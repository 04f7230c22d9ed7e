// Fencing. A fence request is a person's statement that a host is off. It is decided by the first
// health check that begins after it was stored:
//
//   no answer  fences the sled: its VMMs are abandoned
//   an answer  rejects the request for good, so that it cannot fence a later outage
//
// A BMC's word that the host is off fences its sled too: see power.ts. Either way, a fence lasts
// until the agent answers and has stopped every abandoned VMM.
import { z } from 'zod';
import { digestOf } from '../../api/schema/checksum.js';
import { SledReason } from '../../api/sled/reasons.js';
import { FENCED_ANNOTATION, OUT_OF_SERVICE_TAINT, type SledPolicy } from '../../api/sled/sled.js';
import {
  conditionFalse,
  type ConditionState,
  conditionTrue,
  conditionUnknown,
} from '../conditions.js';
import { BmcSettings, describeOutage, type Outage } from './power.js';

/** The part of a sled's settings that concerns fences, or comes from its Node. */
export const FenceSettings = z.object({
  /** No operator has read the sled's Node yet, as after an upgrade from a release that read none. */
  nodeUnread: z.literal(true).optional(),
  cordoned: z.literal(true).optional(),
  /** `kubectl drain` has evicted the guard, so the policy counts as Draining. See guard.ts. */
  nodeDraining: z.literal(true).optional(),
  bmc: BmcSettings.optional(),
  /** The fence requests that are set now, whether pending or rejected. */
  marks: z.array(z.string()).optional(),
});
type FenceSettings = z.infer<typeof FenceSettings>;

/** The part of a `SledRecord` that fencing reads. */
interface FenceRecord {
  readonly settings: FenceSettings & { readonly policy: SledPolicy };
  readonly disprovedMarks?: readonly string[];
  readonly fenced?: boolean;
  readonly outage?: Outage;
  readonly problem?: { readonly kind: string; readonly message: string };
}

/** What a Node contributes to the Sleds that name it. */
export interface NodeFacts {
  readonly unread?: boolean;
  readonly cordoned: boolean;
  /** Absent if no guard pod says either. */
  readonly isDrainRequested?: boolean;
  readonly fenceRequests: readonly string[];
  readonly bmc?: Pick<BmcSettings, 'url' | 'secret'>;
}

export const NO_NODE: NodeFacts = { cordoned: false, fenceRequests: [] };

/** The problem of a sled whose agent is back after a fence, or after an expunge. */
export const RETURNING = {
  kind: 'returning',
  message: 'The agent answers again, and is stopping the abandoned VMMs.',
};

/** As `RETURNING`, where nothing says that the VMMs may be stopped. */
export const HAS_STRAYS = {
  kind: RETURNING.kind,
  message:
    'The agent answers, but its host runs VMMs that the database does not know. Run `sledyard doctor --repair`.',
};

const TAINT = 'taint:';

export function annotationFenceRequests(value = ''): string[] {
  const isDenial = ['', 'false'].includes(value.trim().toLowerCase());
  return isDenial ? [] : [`annotation:${digestOf([value])}`];
}

/** `identity` distinguishes one setting of the taint from a later one. */
export function taintFenceRequest(identity: (string | undefined)[]): string {
  return TAINT + digestOf(identity);
}

/** Stands in while Nodes cannot be read. A fence request that was forgotten would be decided twice. */
export function rememberedNode(settings: FenceSettings | undefined): NodeFacts {
  const { cordoned = false, marks = [], bmc } = settings ?? {};
  const unread = !settings || settings.nodeUnread;
  const fenceRequests = marks.filter((request) => request.startsWith(TAINT));
  return { unread, cordoned, fenceRequests, ...(bmc?.fromNode && { bmc }) };
}

/**
 * The fence requests of `next` that count as rejected. A request that was removed and set again is
 * new. A taint found when the Node is first read may be from an earlier outage, so it is rejected
 * too.
 */
export function stillRejected(record: FenceRecord | undefined, next: FenceSettings): string[] {
  return (next.marks ?? []).filter(
    (request) =>
      (record?.settings.nodeUnread && request.startsWith(TAINT)) ||
      record?.disprovedMarks?.includes(request),
  );
}

/** The fence requests that no answer from the agent has rejected. */
export function pendingFenceRequests({ settings, disprovedMarks = [] }: FenceRecord): string[] {
  return (settings.marks ?? []).filter((request) => !disprovedMarks.includes(request));
}

export function fencing(sled: FenceRecord): ConditionState | undefined {
  const { marks = [], policy } = sled.settings;
  if (policy === 'Expunged') return undefined;
  if (sled.fenced) return describeFence(sled);
  if (pendingFenceRequests(sled).length > 0)
    return conditionUnknown(
      SledReason.Unchecked,
      'A fence was requested. The next health check decides.',
    );
  const powerFence = sled.outage && describeOutage(sled.outage);
  if (powerFence || marks.length === 0) return powerFence;
  const names = marks.map((request) =>
    request.startsWith(TAINT)
      ? `its Node's taint ${OUT_OF_SERVICE_TAINT}`
      : `the annotation ${FENCED_ANNOTATION}`,
  );
  return conditionFalse(
    SledReason.MarkDisproved,
    `The agent has answered in spite of ${[...new Set(names)].join(' and ')}, so the fence request is rejected and will not fence a later outage. ` +
      'Remove the request. To fence the sled, set it again with a new value once the host is off.',
  );
}

function describeFence({ problem, outage }: FenceRecord): ConditionState {
  if (problem?.kind === RETURNING.kind)
    return conditionTrue(
      SledReason.Returning,
      `${problem.message} The sled takes instances once those VMMs are gone.`,
    );
  const proof = outage?.wasOff ? 'The BMC has reported the host off' : 'The host was declared off';
  const power =
    outage?.wasOff && outage.hold ? ` It is not powered on. ${outage.hold.message}` : '';
  return conditionTrue(
    SledReason.Fenced,
    `${proof}, so its VMMs were abandoned.${power} The sled stays fenced until its agent reconnects and stops them.`,
  );
}
