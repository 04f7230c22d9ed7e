// The reservations of a group's other members make their domains:
//
//                  Fail       Allow
//   Affinity       required   preferred
//   AntiAffinity   banned     disfavoured
import { type Group, groupKey, type SledLoad, type SledRequest, type Snapshot } from './model.js';

/**
 * The request's groups that exist, and the names of those that do not. The instance's own
 * reservation or hold is left out of the counts.
 */
export function groupsOf(
  snapshot: Snapshot,
  request: Pick<SledRequest, 'namespace' | 'groups' | 'migration' | 'own'>,
): { groups: Group[]; missing: string[] } {
  const groups: Group[] = [];
  const missing: string[] = [];
  for (const name of request.groups) {
    const group = snapshot.groups.get(groupKey(request.namespace, name));
    if (group) groups.push(group);
    else missing.push(name);
  }
  const from = groups.length > 0 && (request.migration?.from ?? request.own?.sled);
  const source = from && snapshot.sleds.find(({ name }) => name === from);
  return { groups: source ? groups.map((group) => withoutOneAt(source, group)) : groups, missing };
}

function withoutOneAt(sled: SledLoad, group: Group): Group {
  const domain = domainOf(sled, group);
  if (domain === undefined) return group;
  const peers = new Map(group.peers);
  const others = peersAt(sled, group) - 1;
  if (others > 0) peers.set(domain, others);
  else peers.delete(domain);
  return { ...group, peers };
}

/** The sled's name, or its value of the group's topology label. Without that label it has none. */
export function domainOf(sled: SledLoad, { topologyKey }: Group): string | undefined {
  if (topologyKey === undefined) return sled.name;
  return Object.hasOwn(sled.labels, topologyKey) ? sled.labels[topologyKey] : undefined;
}

export function describeDomain(group: Pick<Group, 'topologyKey'>, domain: string): string {
  return group.topologyKey === undefined ? `sled ${domain}` : `${group.topologyKey}=${domain}`;
}

function peersAt(sled: SledLoad, group: Group): number {
  const domain = domainOf(sled, group);
  return domain === undefined ? 0 : (group.peers.get(domain) ?? 0);
}

/** Whether the group ties a new member to where its peers are. */
export function isRequiring(group: Group): boolean {
  return group.type === 'Affinity' && group.policy === 'Fail' && group.peers.size > 0;
}

/** A group that requires a domain in which the sled does not lie. */
export function unmetRequirement(sled: SledLoad, groups: readonly Group[]): Group | undefined {
  // Peers in two domains require both, which no sled can satisfy.
  return groups.find((g) => isRequiring(g) && (g.peers.size > 1 || peersAt(sled, g) === 0));
}

export function banningGroup(sled: SledLoad, groups: readonly Group[]): Group | undefined {
  return groups.find(
    (g) => g.type === 'AntiAffinity' && g.policy === 'Fail' && peersAt(sled, g) > 0,
  );
}

/** A hard group whose topology label the sled lacks. */
export function groupWithMissingLabel(sled: SledLoad, groups: readonly Group[]): Group | undefined {
  return groups.find((g) => g.policy === 'Fail' && domainOf(sled, g) === undefined);
}

/** How the soft groups see a sled. Tier -1 is preferred, 0 neutral and 1 disfavoured. */
export function softGroupRank(
  sled: SledLoad,
  groups: readonly Group[],
): { tier: number; antiAffinePeers: number } {
  let affinePeers = 0;
  let antiAffinePeers = 0;
  for (const group of groups) {
    if (group.policy === 'Fail') continue;
    if (group.type === 'Affinity') affinePeers += peersAt(sled, group);
    else antiAffinePeers += peersAt(sled, group);
  }
  return { tier: Math.sign(antiAffinePeers) - Math.sign(affinePeers), antiAffinePeers };
}
