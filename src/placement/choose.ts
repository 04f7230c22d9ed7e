import { banningGroup, groupsOf, softGroupRank, unmetRequirement } from './affinity.js';
import { check } from './check.js';
import { explainLostDisks, explainMissingGroups, explainNoSled, explainTarget } from './explain.js';
import { failedFilter } from './filters.js';
import type {
  Choice,
  Group,
  SledLoad,
  SledRequest,
  Snapshot,
  Strategy,
  Unplaceable,
} from './model.js';
import { withOwnRoomFree } from './own-room.js';
import { matchPools, PoolMatcher } from './pools.js';
import { explainQuota } from './quota.js';

/**
 * Chooses a sled and pools for one instance, or says why there is none.
 *
 * Of the candidates that every hard rule allows, it takes the best tier of the soft groups, then
 * the fewest anti-affinity peers, then the load that the strategy favours, then the first name.
 * With `among`, it looks only at those sleds, and takes them in that order instead of by load.
 */
export function choose(
  snapshot: Snapshot,
  request: SledRequest,
  strategy: Strategy,
  among?: readonly SledLoad[],
): Choice | Unplaceable {
  const { groups, missing } = groupsOf(snapshot, request);
  const hopeless = explainLostDisks(snapshot, request) ?? explainMissingGroups(request, missing);
  const to = request.migration?.to;
  const search = (): Choice | Unplaceable => {
    const sleds = among ?? snapshot.ranked(strategy);
    if (to === undefined)
      return (
        bestOf(sleds, request, groups) ?? explainNoSled(among ?? snapshot.sleds, request, groups)
      );
    const named = sleds.filter(({ name }) => name === to);
    return bestOf(named, request, groups) ?? explainTarget(to, named[0], request, groups);
  };
  return (
    hopeless ?? explainQuota(snapshot, request) ?? withOwnRoomFree(snapshot, request.own, search)
  );
}

/** Of sleds that rank equally, the first wins. */
function bestOf(
  sleds: readonly SledLoad[],
  request: SledRequest,
  groups: readonly Group[],
): Choice | undefined {
  const soft = groups.filter(({ policy }) => policy === 'Allow');
  const avoid = request.migration?.avoid ?? [];
  const hasAffinePeers = soft.some(({ type, peers }) => type === 'Affinity' && peers.size > 0);
  const ideal = { avoided: -1, tier: hasAffinePeers ? -1 : 0, antiAffinePeers: 0 };
  const matcher = new PoolMatcher(request);
  let best: { rank: Rank; choice: Choice } | undefined;
  for (const sled of sleds) {
    const { tier, antiAffinePeers } = softGroupRank(sled, soft);
    const rank = { avoided: avoid.indexOf(sled.name), tier, antiAffinePeers };
    // Filter only the sleds that would win, and match pools last, since that costs the most.
    if ((best && !outranks(rank, best.rank)) || !isAllowed(sled, request, groups)) continue;
    const pools = matcher.match(sled.pools);
    if (!pools) continue;
    best = { rank, choice: { kind: 'chosen', sledId: sled.id, pools } };
    if (!outranks(ideal, rank)) break;
  }
  return best?.choice;
}

/** Other pools on the sled of an earlier choice, if that sled is still good and has some. */
export function chooseOtherPools(
  snapshot: Snapshot,
  request: SledRequest,
  sledId: string,
): Choice | undefined {
  const sled = snapshot.sledById(sledId);
  const pools = sled && matchPools(sled.pools, request);
  const choice: Choice | undefined = pools && { kind: 'chosen', sledId, pools };
  return choice && !check(snapshot, request, choice) ? choice : undefined;
}

interface Rank {
  readonly avoided: number;
  readonly tier: number;
  readonly antiAffinePeers: number;
}

function isAllowed(sled: SledLoad, request: SledRequest, groups: readonly Group[]): boolean {
  return !(
    failedFilter(sled, request, groups) ??
    unmetRequirement(sled, groups) ??
    banningGroup(sled, groups)
  );
}

function outranks(a: Rank, b: Rank): boolean {
  return (a.avoided - b.avoided || a.tier - b.tier || a.antiAffinePeers - b.antiAffinePeers) < 0;
}
