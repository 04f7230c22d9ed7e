// Runs a manifest through the operator's own placement code.
//
// The operator places what it can at once, while the guests that it must stop are still stopping.
// So there are two rounds. The first places the instances that have no reservation. The second,
// with the capacity that the manifest frees, places those that restart and those that did not fit.
// A restart counts its own room as free, and gives that up only if it fits.
import type { Instance } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { count } from '../../api/schema/prose.js';
import { sledRequestOf } from '../../lifecycle/instance/vmm-config.js';
import { groupsOf } from '../../placement/affinity.js';
import { assume } from '../../placement/check.js';
import { choose } from '../../placement/choose.js';
import { explainSled } from '../../placement/explain.js';
import { requestOn } from '../../placement/filters.js';
import { withOwnRoomFree } from '../../placement/own-room.js';
import type { SledRequest, Snapshot, Strategy, Unplaceable } from '../../placement/model.js';
import { hasUnknownSize, isRunning, keyOf } from '../objects.js';
import { actionFor, type PlannedAction } from './action.js';
import { type Addressing, planAddresses } from './addresses.js';
import { afterApply, type ClusterState } from './cluster-state.js';
import { chargedSizeOf } from './limits.js';
import { ownRoomOf, recordOf, release, snapshotOf } from './snapshot.js';

export type Prediction =
  | {
      readonly outcome: 'Starts' | 'Restarts';
      readonly sled: string;
      readonly pools: Record<string, string>;
    }
  | { readonly outcome: 'Stays'; readonly sled: string; readonly targetSled?: string }
  | { readonly outcome: 'Stopped' }
  | {
      readonly outcome: 'Blocked';
      readonly reason: string;
      readonly message: string;
      /** The sled on which the guest runs on while its restart waits. */
      readonly runsOn?: string;
      /** Why each sled does not fit. Empty if the cause lies elsewhere. */
      readonly sleds: readonly { readonly name: string; readonly message: string }[];
    };

export type Forecast = Prediction & {
  readonly namespace: string;
  readonly name: string;
  readonly networkInterfaces: readonly { subnet: string; ipv4?: string; ipv6?: string }[];
};

interface PlannedInstance extends Addressing {
  readonly next: Instance;
  readonly live: Instance | undefined;
  readonly action: PlannedAction;
}

export function simulate(cluster: ClusterState, strategy: Strategy, notes: string[]): Forecast[] {
  const snapshot = snapshotOf(cluster, notes);
  const plannedInstances = planInstances(cluster, snapshot, notes);
  const predict = (planned: PlannedInstance): Prediction => decide(snapshot, planned, strategy);
  const releaseCapacity = ({ live, next }: PlannedInstance): void =>
    live && release(snapshot, live, next);

  const starting = plannedInstances.filter(({ action }) => action.kind === 'start');
  starting.forEach(releaseCapacity);
  const early = new Map(starting.map((planned) => [planned, predict(planned)]));
  const stopping = plannedInstances.filter(({ action }) => action.kind === 'stop');
  stopping.forEach(releaseCapacity);
  // One restart may free what another waits for.
  let waiting = plannedInstances.filter(({ action }) => action.kind === 'restart');
  for (let tried = Infinity; waiting.length < tried;) {
    tried = waiting.length;
    for (const planned of waiting) early.set(planned, predict(planned));
    waiting = waiting.filter((planned) => early.get(planned)?.outcome === 'Blocked');
  }
  const releasing = plannedInstances.filter(releasesCapacity);

  notes.push(
    ...plannedInstances.flatMap(caveatsAbout),
    ...notesOnDrains(cluster),
    ...noteOnCompetitors(cluster, releasing),
  );
  return plannedInstances.map((planned) => {
    const { namespace, name } = planned.next.metadata;
    const first = early.get(planned);
    const prediction = first && first.outcome !== 'Blocked' ? first : predict(planned);
    const networkInterfaces = planned.interfaces.map(({ subnet, ipv4, ipv6 }) => ({
      subnet,
      ipv4,
      ipv6,
    }));
    const { live } = planned;
    const runsOn = prediction.outcome === 'Blocked' &&
      planned.action.kind === 'restart' &&
      live &&
      isRunning(live) && { runsOn: live.status.sled };
    return { namespace, name, ...prediction, ...runsOn, networkInterfaces };
  });
}

function planInstances(
  cluster: ClusterState,
  snapshot: Snapshot,
  notes: string[],
): PlannedInstance[] {
  const plannedInstances = [...cluster.instances.edits].map(([key, next]) => {
    const live = cluster.instances.live.get(key);
    return { next, live, action: actionFor(next, live, snapshot) };
  });
  const staying = plannedInstances
    .filter(({ action }) => action.kind === 'stay')
    .map(({ next }) => next);
  const addresses = planAddresses(cluster, new Set(staying), notes);
  return plannedInstances.map((planned) => ({
    ...planned,
    interfaces: [],
    ...addresses.get(planned.next),
  }));
}

/** A running guest is not stopped for a restart that lacks its addresses. */
function releasesCapacity({ action, refusal }: PlannedInstance): boolean {
  return action.kind === 'stop' || (action.kind === 'restart' && !refusal);
}

function decide(snapshot: Snapshot, planned: PlannedInstance, strategy: Strategy): Prediction {
  const { next, live, action, refusal, interfaces } = planned;
  if (action.kind === 'stop') return { outcome: 'Stopped' };
  if (action.kind === 'stay') return stays(live);
  const blocker = action.kind === 'stay-down' ? action : refusal;
  if (blocker)
    return { outcome: 'Blocked', reason: blocker.reason, message: blocker.message, sleds: [] };

  const record = recordOf(snapshot, next, live, interfaces);
  const request = requestOn(snapshot.sleds, {
    ...sledRequestOf(next.spec, record),
    charged: chargedSizeOf(live),
  });
  const restarting = action.kind === 'restart' ? live : undefined;
  const own = restarting && ownRoomOf(snapshot, restarting, next);
  const choice = choose(snapshot, { ...request, own }, strategy);
  if (choice.kind === 'unplaceable')
    return withOwnRoomFree(snapshot, own, () => blocked(snapshot, { ...request, own }, choice));
  if (restarting) release(snapshot, restarting, next);
  return {
    outcome: restarting ? 'Restarts' : 'Starts',
    sled: assume(snapshot, request, choice).name,
    pools: Object.fromEntries(choice.pools),
  };
}

function stays(live: Instance | undefined): Prediction {
  const { sled = '', targetSled } = live?.status ?? {};
  return { outcome: 'Stays', sled, targetSled };
}

function blocked(
  snapshot: Snapshot,
  request: SledRequest,
  { reason, message }: Unplaceable,
): Prediction {
  const { groups } = groupsOf(snapshot, request);
  const isNotAboutSleds =
    reason === InstanceReason.AffinityGroupNotFound ||
    reason === InstanceReason.QuotaExceeded ||
    reason === InstanceReason.LocalDisksUnavailable;
  const sleds = (isNotAboutSleds ? [] : snapshot.sleds)
    .map((sled) => ({ name: sled.name, message: explainSled(sled, request, groups) }))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
  return { outcome: 'Blocked', reason, message, sleds };
}

function caveatsAbout(planned: PlannedInstance): string[] {
  const { next, live, action, refusal } = planned;
  const caveats: string[] = [];
  if (refusal && (action.kind === 'stay' || action.kind === 'stop'))
    caveats.push(`could not start again as it stands. ${refusal.message}`);
  if (live && releasesCapacity(planned) && hasUnknownSize(live))
    caveats.push(
      'runs with a size that its spec no longer shows, so the capacity that it frees is an estimate.',
    );
  return caveats.map((caveat) => `Instance ${next.metadata.name} ${caveat}`);
}

/**
 * Notes the instances outside the manifest that compete for the capacity which it frees or adds.
 */
function noteOnCompetitors(
  { instances, sleds }: ClusterState,
  releasing: readonly PlannedInstance[],
): string[] {
  if (sleds.edits.size === 0 && !releasing.some(({ live }) => live?.status.sled)) return [];
  const expunged = [...sleds.edits.values()].filter(({ spec }) => spec.policy === 'Expunged');
  const competitors = [...instances.live.values()].filter(
    (one) =>
      !instances.edits.has(keyOf(one)) &&
      (conditionOf(one, 'Placed')?.status === 'False' ||
        expunged.some(({ metadata }) => metadata.name === one.status.sled)),
  );
  if (competitors.length === 0) return [];
  return [
    `${count(competitors.length, 'instance')} outside the manifest would need capacity too, and may take it first.`,
  ];
}

/** Migrations off a draining sled take capacity, at times that a plan cannot predict. */
function notesOnDrains({ sleds }: ClusterState): string[] {
  return afterApply(sleds)
    .filter(
      (sled) => sled.spec.policy === 'Draining' && sleds.live.get(keyOf(sled))?.status.instances,
    )
    .map(
      ({ metadata: { name } }) =>
        `The instances of sled ${name} will migrate, and may take the capacity first. See kubectl sledyard drain ${name} --dry-run.`,
    );
}
