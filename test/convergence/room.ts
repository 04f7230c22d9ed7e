// The manual's rules for placement and quotas, worked out from the guests that really run.
import {
  conditionOf,
  type Instance,
  isDeleting,
  mebibytes,
  named,
  nameOf,
  type Sled,
  sum,
} from './objects.js';
import type { View } from './world.js';

/** A disk that exists, or space that is held. A Shared one has no sled. */
interface Space {
  sled?: string;
  sizeMiB: number;
}

export const guestOf = (view: View, { metadata }: Instance) =>
  view.guests.find(({ launch }) => launch.instance.id === metadata.uid);

export function disksOf({ status }: Instance): (Space & { name: string })[] {
  return (status.disks ?? []).map((disk: any) => ({ ...disk, sizeMiB: mebibytes(disk.size) }));
}

export function matches({ spec }: Instance, { metadata }: Sled): boolean {
  const wanted = Object.entries(spec.sledSelector?.matchLabels ?? {});
  return wanted.every(([key, value]) => metadata.labels?.[key] === value);
}

/** What the instance takes on one sled, or else of its quotas. The largest of its claims counts. */
function sizeOf(view: View, instance: Instance, sled?: string) {
  const guest = guestOf(view, instance);
  const { uid } = instance.metadata;
  const sizes = [
    ...(guest ? [{ ...guest.launch, sled: guest.sled }] : []),
    ...view.holds.filter((one) => one.uid === uid),
    ...view.shares.flatMap((one) => (one.uid === uid ? { ...one, sled: undefined } : [])),
  ].filter((one) => sled === undefined || one.sled === sled);
  return {
    isThere: sizes.length > 0,
    cpus: Math.max(0, ...sizes.map(({ cpus }) => cpus)),
    memoryMiB: Math.max(0, ...sizes.map(({ memoryMiB }) => memoryMiB)),
  };
}

/** What these instances take on one sled, or in the whole fleet. */
export function usage(view: View, instances: Instance[], sled?: string) {
  const sizes = instances.map((instance) => sizeOf(view, instance, sled));
  return {
    cpus: sum(sizes.map(({ cpus }) => cpus)),
    memoryMiB: sum(sizes.map(({ memoryMiB }) => memoryMiB)),
  };
}

export function allSpace(view: View): Space[] {
  const held = view.heldSpace.map((one) => ({ ...one, sled: one.shared ? undefined : one.sled }));
  return [...view.instances.flatMap(disksOf), ...held];
}

export const total = (spaces: Space[]) => sum(spaces.map(({ sizeMiB }) => sizeMiB));
export const spaceOn = (spaces: Space[], sled: string | undefined) =>
  total(spaces.filter((one) => one.sled === sled));

/** What a start on this sled adds to the disks, less those that it discards. */
function growth(instance: Instance, sled: string): Space[] {
  const { spec } = instance;
  const existing = disksOf(instance);
  const added = spec.disks.map((disk) => {
    const old = existing.find(({ name }) => name === disk.name);
    const sizeMiB = Math.max(0, mebibytes(disk.size) - (old?.sizeMiB ?? 0));
    return { sled: old ? old.sled : disk.class === 'Local' ? sled : undefined, sizeMiB };
  });
  const kept = conditionOf(instance, 'SpecIgnored').message ?? '';
  const discarded = existing.filter(
    ({ name }) =>
      !spec.disks.some((disk) => disk.name === name) && !kept.includes(`Disk ${name} is no longer`),
  );
  return [...added, ...discarded.map((disk) => ({ ...disk, sizeMiB: -disk.sizeMiB }))];
}

const exceeds = (used: number, added: number, limit = Infinity) =>
  added > 0 && used + added > limit;

/** The sled to which the Local disks in its spec tie the instance. */
export function homeOf(instance: Instance): string | undefined {
  const isWanted = (name: string) => instance.spec.disks.some((disk) => disk.name === name);
  return disksOf(instance).find(({ name, sled }) => sled && isWanted(name))?.sled;
}

export function keepsGroupRules(view: View, instance: Instance, sled: Sled): boolean {
  return instance.spec.affinityGroups.every((name) => {
    const group = named(view.groups, name)?.spec;
    if (group?.policy !== 'Fail') return true;
    const domainOf = (one: Sled) =>
      group.topologyKey ? one.metadata.labels?.[group.topologyKey] : nameOf(one);
    const peers = view.instances.filter(
      (one) => one !== instance && one.spec.affinityGroups.includes(name),
    );
    const domains = view.sleds
      .filter((one) => peers.some((peer) => sizeOf(view, peer, nameOf(one)).isThere))
      .flatMap((one) => domainOf(one) ?? []);
    const domain = domainOf(sled);
    if (domain === undefined) return false;
    return group.type === 'Affinity'
      ? domains.every((one) => one === domain)
      : !domains.includes(domain);
  });
}

/** Whether the sled is open to the instance, and has room for a guest of this size. */
export function takesGuest(
  view: View,
  instance: Instance,
  sled: Sled,
  { cpus, memoryMiB }: { cpus: number; memoryMiB: number },
): boolean {
  const { policy, capacity } = sled.spec;
  const others = view.instances.filter((one) => one !== instance);
  const used = usage(view, others, nameOf(sled));
  return (
    policy === 'InService' &&
    !isDeleting(sled) &&
    matches(instance, sled) &&
    keepsGroupRules(view, instance, sled) &&
    used.cpus + cpus <= capacity.cpus &&
    used.memoryMiB + memoryMiB <= mebibytes(capacity.memory)
  );
}

export function sledsThatFit(view: View, instance: Instance): string[] {
  const size = { cpus: instance.spec.cpus, memoryMiB: mebibytes(instance.spec.memory) };
  const storeMiB = Math.min(...view.sleds.map(({ spec }) => mebibytes(spec.capacity.sharedStore)));
  const space = allSpace(view);
  const fits = (sled: Sled) => {
    const name = nameOf(sled);
    const added = growth(instance, name);
    const poolMiB = mebibytes(sled.spec.capacity.pools[0].size);
    return (
      (homeOf(instance) ?? name) === name &&
      takesGuest(view, instance, sled, size) &&
      !exceeds(spaceOn(space, name), spaceOn(added, name), poolMiB) &&
      !exceeds(spaceOn(space, undefined), spaceOn(added, undefined), storeMiB)
    );
  };
  return view.sleds.filter(fits).map(nameOf);
}

export function quotasInTheWay(view: View, instance: Instance): string[] {
  const { cpus, memory, priority = 0 } = instance.spec;
  const own = sizeOf(view, instance);
  const used = usage(view, view.instances);
  return view.quotas
    .filter(
      ({ spec }) =>
        (!own.isThere && priority > (spec.maxPriority ?? Infinity)) ||
        exceeds(used.cpus, cpus - own.cpus, spec.cpus) ||
        exceeds(used.memoryMiB, mebibytes(memory) - own.memoryMiB, mebibytes(spec.memory)) ||
        exceeds(total(allSpace(view)), total(growth(instance, '')), mebibytes(spec.storage)),
    )
    .map(nameOf);
}
