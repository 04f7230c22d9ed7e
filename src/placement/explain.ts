// Why an instance cannot be placed: the reason, the figures and a remedy.
import { InstanceReason } from '../api/instance/reasons.js';
import { count, listSome } from '../api/schema/prose.js';
import { banningGroup, describeDomain, isRequiring, unmetRequirement } from './affinity.js';
import { failedFilter } from './filters.js';
import { describeFilterFailure, explainFitErrors } from './fit-error.js';
import type { Group, SledLoad, SledRequest, Snapshot, Unplaceable } from './model.js';
import { PoolMatcher } from './pools.js';

function unplaceable(reason: InstanceReason, message: string): Unplaceable {
  return { kind: 'unplaceable', reason, message };
}

export function explainMissingGroups(
  request: SledRequest,
  missing: string[],
): Unplaceable | undefined {
  if (missing.length === 0) return undefined;
  return unplaceable(
    InstanceReason.AffinityGroupNotFound,
    `Namespace ${request.namespace} has no AffinityGroup ${listSome(missing)}. ` +
      'Create it, or take it out of spec.affinityGroups.',
  );
}

export function explainExpungedDisk(disk: string, sled: string): Unplaceable {
  return unplaceable(
    InstanceReason.LocalDisksUnavailable,
    `Local disk ${disk} is on sled ${sled}, which was expunged. ` +
      'To start on empty disks, rename them and list the old names in spec.discardDisks.',
  );
}

/** Explains disks that exist but are out of reach. The instance must never start on empty ones. */
export function explainLostDisks(
  snapshot: Snapshot,
  request: SledRequest,
): Unplaceable | undefined {
  const unavailable = (message: string): Unplaceable =>
    unplaceable(InstanceReason.LocalDisksUnavailable, message);

  for (const { name, existing, lost } of request.disks) {
    if (!existing) continue;
    const sled = snapshot.sleds.find((candidate) => candidate.name === existing.sled);
    const where = `Local disk ${name} is on sled ${existing.sled}`;
    if (lost || !sled || sled.policy === 'Expunged') {
      return explainExpungedDisk(name, existing.sled);
    }
    if (!sled.reachable) {
      return unavailable(`${where}, which is unreachable. The instance starts when it is back.`);
    }
    if (!sled.pools.some((pool) => pool.name === existing.pool && pool.sizeMiB > 0)) {
      return unavailable(
        `${where}, which no longer offers pool ${existing.pool}. Restore the pool.`,
      );
    }
  }
  return undefined;
}

/** Called when no sled is left. It finds the first rule to blame, from the most fundamental. */
export function explainNoSled(
  sleds: readonly SledLoad[],
  request: SledRequest,
  groups: readonly Group[],
): Unplaceable {
  const requiring = groups.filter(isRequiring);
  if (requiring.length === 0)
    return unplaceable(InstanceReason.NoSledFits, explainFitErrors(sleds, request, groups));

  const requirement = listSome(requiring.map(describeRequirement));
  const required = sleds.filter((sled) => !unmetRequirement(sled, groups));
  if (required.length === 0) {
    return unplaceable(
      InstanceReason.TooManyAffinityConstraints,
      `No single sled lies in every required domain: ${requirement}. ` +
        'Leave a group, set its policy to Allow, or bring its members together.',
    );
  }

  const bans = required.flatMap((sled) => banningGroup(sled, groups)?.name ?? []);
  if (bans.length === required.length) {
    const banning = listSome([...new Set(bans)].sort());
    return unplaceable(
      InstanceReason.ConflictingAffinityConstraints,
      `${capitalize(requirement)}, but anti-affinity group ${banning} bans ` +
        `the ${count(required.length, 'sled')} there. Leave a group, or set its policy to Allow.`,
    );
  }

  const matcher = new PoolMatcher(request);
  const hasCandidate = required.some(
    (sled) => !failedFilter(sled, request, groups) && matcher.match(sled.pools),
  );
  return unplaceable(
    hasCandidate ? InstanceReason.NoSledFits : InstanceReason.RequiredSledUnavailable,
    `${capitalize(requirement)}, where ${explainFitErrors(required, request, groups)}`,
  );
}

/** Why a guest cannot migrate to the one sled that was asked for. */
export function explainTarget(
  name: string,
  sled: SledLoad | undefined,
  request: SledRequest,
  groups: readonly Group[],
): Unplaceable {
  return unplaceable(
    InstanceReason.NoSledFits,
    sled ? `Sled ${name} ${explainSled(sled, request, groups)}.` : `There is no sled ${name}.`,
  );
}

/** Why one sled does not fit, when none does. The text follows the sled's name. */
export function explainSled(
  sled: SledLoad,
  request: SledRequest,
  groups: readonly Group[],
): string {
  const unmet = unmetRequirement(sled, groups);
  return unmet
    ? `is ruled out: ${describeRequirement(unmet)}`
    : describeFilterFailure(sled, request, groups);
}

function describeRequirement(group: Group): string {
  const domains = [...group.peers.keys()].sort().map((domain) => describeDomain(group, domain));
  return `affinity group ${group.name} requires ${listSome(domains)}`;
}

function capitalize(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}
