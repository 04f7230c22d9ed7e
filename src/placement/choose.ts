import { banningGroup, groupsOf, standing, unmetRequirement } from './affinity.js';
import { check } from './check.js';
import { explainLostDisks, explainMissingGroups, explainNoSled } from './explain.js';
import {
  type Choice,
  type Demand,
  type Group,
  sledById,
  type SledLoad,
  type Snapshot,
  type Strategy,
  type Unplaceable,
} from './model.js';
import { obstacleAt } from './obstacles.js';
import { matchPools } from './pools.js';

/**
 * Chooses a sled and pools for one instance, or says why there is none.
 *
 * Of the candidates that every hard rule allows, it takes the best tier of the soft groups, then
 * the fewest anti-affinity peers, then the load that the strategy favours, then the first name.
 */
export function choose(
  snapshot: Snapshot,
  demand: Demand,
  strategy: Strategy,
): Choice | Unplaceable {
  const { groups, missing } = groupsOf(snapshot, demand);
  const hopeless = explainLostDisks(snapshot, demand) ?? explainMissingGroups(demand, missing);
  return (
    hopeless ??
    bestOf(snapshot.sleds, demand, groups, strategy) ??
    explainNoSled(snapshot.sleds, demand, groups)
  );
}

function bestOf(
  sleds: readonly SledLoad[],
  demand: Demand,
  groups: readonly Group[],
  strategy: Strategy,
): Choice | undefined {
  const soft = groups.filter(({ policy }) => policy === 'Allow');
  const avoid = demand.move?.avoid ?? [];
  const isPlain = soft.length === 0 && avoid.length === 0;
  let best: { rank: Rank; choice: Choice } | undefined;
  for (const sled of sleds) {
    const load = loadOf(sled, strategy);
    // The rules are put only to sleds that would win, and the dearest last.
    if (isPlain && best && !isAhead(load, sled.name, best.rank)) continue;
    const { tier, rivals } = standing(sled, soft);
    const rank = { avoided: avoid.indexOf(sled.name), tier, rivals, load, name: sled.name };
    if ((best && !outranks(rank, best.rank)) || !isAllowed(sled, demand, groups)) continue;
    const pools = matchPools(sled.pools, demand);
    if (pools) best = { rank, choice: { kind: 'chosen', sledId: sled.id, pools } };
  }
  return best?.choice;
}

/** Other pools on the sled of an earlier choice, if that sled is still good and has some. */
export function chooseOtherPools(
  snapshot: Snapshot,
  demand: Demand,
  sledId: string,
): Choice | undefined {
  const sled = sledById(snapshot, sledId);
  const pools = sled && matchPools(sled.pools, demand);
  const choice: Choice | undefined = pools && { kind: 'chosen', sledId, pools };
  return choice && !check(snapshot, demand, choice) ? choice : undefined;
}

interface Rank {
  readonly avoided: number;
  readonly tier: number;
  readonly rivals: number;
  readonly load: number;
  readonly name: string;
}

/** A sled is as loaded as its scarcer resource. The lower, the more the strategy favours it. */
function loadOf(sled: SledLoad, strategy: Strategy): number {
  const load = Math.max(sled.usedCpus / sled.cpus, sled.usedMemoryMiB / sled.memoryMiB);
  return strategy === 'spread' ? load : -load;
}

function isAllowed(sled: SledLoad, demand: Demand, groups: readonly Group[]): boolean {
  return !(
    obstacleAt(sled, demand, groups) ??
    unmetRequirement(sled, groups) ??
    banningGroup(sled, groups)
  );
}

function outranks(a: Rank, b: Rank): boolean {
  const order = a.avoided - b.avoided || a.tier - b.tier || a.rivals - b.rivals;
  return order === 0 ? isAhead(a.load, a.name, b) : order < 0;
}

function isAhead(load: number, name: string, other: Rank): boolean {
  return load === other.load ? name < other.name : load < other.load;
}
