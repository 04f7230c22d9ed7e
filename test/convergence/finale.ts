// The edits after which every spec can be met. They leave all that the fleet should sort out itself.
import { isDeepStrictEqual } from 'node:util';
import { holderOf } from './addresses.js';
import {
  BROKEN_IMAGE,
  conditionOf,
  GOOD_IMAGE,
  type Instance,
  isDeleting,
  type Kind,
  named,
  nameOf,
  type Nic,
  type Stored,
} from './objects.js';
import { disksOf, guestOf, homeOf, matches } from './room.js';
import { blockOf, GROUPS, SECRETS, SLEDS, type Step, SUBNETS } from './steps.js';
import type { View } from './world.js';

const ROOMY = { cpus: 99, memory: '256Gi', pools: [{ name: 'pool', size: '512Gi' }] };

const apply = (kind: Kind, name: string, set: object, restart = false): Step => ({
  do: 'apply',
  kind,
  name,
  set,
  restart,
});

const remove = (kind: Kind, objects: Stored<unknown>[]) =>
  objects.map((one): Step => ({ do: 'delete', kind, name: nameOf(one) }));

/** A block that is in force cannot be narrowed, so `back` has to go. */
const isFrontWidest = (view: View) =>
  named(view.subnets, 'front')?.status.ipv4?.block === blockOf('front', 26);

/** Whether the address is one that no other instance wants, or keeps for a guest that runs. */
function canBeHad(view: View, instance: Instance, nic: Nic): boolean {
  const holder = holderOf(view, nic);
  if (holder === instance) return true;
  const wants = (other: Instance) =>
    other.spec.networkInterfaces.some(({ subnet, ipv4 }) =>
      ipv4 ? ipv4 === nic.ipv4 : subnet === nic.subnet && other === holder,
    );
  const isStuck = (other: Instance) => other === holder && guestOf(view, other) !== undefined;
  return !view.instances.some((other) => other !== instance && (wants(other) || isStuck(other)));
}

/** An instance that gives up a fixed address keeps the one that it has, which another may be asking for. */
function withoutRivalry(view: View): View {
  const instances = view.instances.map((instance) => {
    const networkInterfaces = instance.spec.networkInterfaces.map((nic) =>
      !nic.ipv4 || canBeHad(view, instance, nic) ? nic : { subnet: nic.subnet },
    );
    return { ...instance, spec: { ...instance.spec, networkInterfaces } };
  });
  return isDeepStrictEqual(instances, view.instances)
    ? view
    : withoutRivalry({ ...view, instances });
}

function mendInstance(view: View, instance: Instance): Step {
  const { spec } = instance;
  const places = [guestOf(view, instance), ...disksOf(instance)].map((one) => one?.sled);
  if (view.sleds.some((sled) => isDeleting(sled) && places.includes(nameOf(sled))))
    return { do: 'delete', kind: 'Instance', name: nameOf(instance) };

  const isUsable = ({ subnet }: Nic) =>
    !named(view.subnets, subnet)?.metadata.deletionTimestamp &&
    !(subnet === 'back' && isFrontWidest(view));
  const hasSled = view.sleds.some(
    (sled) =>
      !isDeleting(sled) &&
      matches(instance, sled) &&
      (homeOf(instance) ?? nameOf(sled)) === nameOf(sled),
  );
  return apply('Instance', nameOf(instance), {
    networkInterfaces: spec.networkInterfaces.filter(isUsable),
    sledSelector: hasSled ? spec.sledSelector : undefined,
    disks: spec.disks.map((disk) =>
      disk.image?.url === BROKEN_IMAGE.url ? { ...disk, image: GOOD_IMAGE } : disk,
    ),
  });
}

function mendSubnets(view: View): Step[] {
  const open = { reserved: [], fixedOnly: [] };
  if (!isFrontWidest(view))
    return Object.keys(SUBNETS).map((name) =>
      apply('Subnet', name, { ...open, ipv4: blockOf(name, 27) }),
    );
  return [apply('Subnet', 'front', open), { do: 'delete', kind: 'Subnet', name: 'back' }];
}

/** Each gives the steps of one burst. The instances come first, so that only wake-ups move them later. */
export const MENDS: ((view: View) => Step[])[] = [
  (view) => withoutRivalry(view).instances.map((instance) => mendInstance(view, instance)),
  mendSubnets,
  () => SECRETS.map((name) => apply('Secret', name, {})),
  () => GROUPS.map((name) => apply('AffinityGroup', name, { policy: 'Allow' })),
  (view) => remove('InstanceQuota', view.quotas),
  () => SLEDS.map((name) => apply('Sled', name, { policy: 'InService', capacity: ROOMY })),
  // An edit waits for the next start, so asking for that belongs to the edit.
  (view) =>
    view.instances
      .filter((instance) => conditionOf(instance).reason === 'RestartRequired')
      .map((instance) => apply('Instance', nameOf(instance), {}, true)),
];

export function deleteAll(view: View): Step[] {
  return [
    ...SLEDS.map((name): Step => ({ do: 'delete', kind: 'Sled', name })),
    ...remove('Subnet', view.subnets),
    ...remove('AffinityGroup', view.groups),
    ...remove('InstanceQuota', view.quotas),
    ...remove('Instance', view.instances),
  ];
}
