// Whether a fleet is at rest, and each status is true. A complaint that never goes away is a fault:
// a false status, a wake-up that is missing, or something that is held for nobody.
import {
  closedSubnets,
  exhaustedSubnets,
  forbiddenAddresses,
  heldBy,
  missingSubnets,
  nicsOf,
  overlaps,
  satisfies,
  takenAddresses,
} from './addresses.js';
import type { Ledger } from './ledger.js';
import {
  BROKEN_IMAGE,
  conditionOf,
  type Instance,
  isDeleting,
  mebibytes,
  named,
  nameOf,
  type Stored,
} from './objects.js';
import {
  allSpace,
  disksOf,
  guestOf,
  matches,
  quotasInTheWay,
  sledsThatFit,
  spaceOn,
  takesGuest,
  total,
  usage,
} from './room.js';
import type { View } from './world.js';

/** Gives what really stands in the instance's way. Its message must name one of those. */
type Cause = (view: View, instance: Instance) => string[];

const noSled: Cause = (view, instance) => (sledsThatFit(view, instance).length > 0 ? [] : ['']);

const noSledInGroups: Cause = (view, instance) =>
  noSled(view, instance).flatMap(() => instance.spec.affinityGroups);

const brokenImage: Cause = (_, instance) =>
  instance.spec.disks
    .filter(({ name }) => !disksOf(instance).some((disk) => disk.name === name))
    .flatMap(({ image }) => (image?.url === BROKEN_IMAGE.url ? image.url : []));

const missingGroups: Cause = (view, { spec }) =>
  spec.affinityGroups.filter((name) => !named(view.groups, name));

const ADDRESS_CAUSES: Record<string, Cause> = {
  SubnetNotFound: missingSubnets,
  SubnetNotReady: closedSubnets,
  SubnetExhausted: exhaustedSubnets,
  AddressInUse: takenAddresses,
  AddressNotAllowed: forbiddenAddresses,
};

const START_CAUSES: Record<string, Cause> = {
  UserDataUnavailable: (view, { spec }) =>
    [spec.cloudInit?.secretRef.name ?? []].flat().filter((name) => !view.secrets.includes(name)),
  AffinityGroupNotFound: missingGroups,
  QuotaExceeded: quotasInTheWay,
  NoSledFits: noSled,
  RequiredSledUnavailable: noSledInGroups,
  TooManyAffinityConstraints: noSledInGroups,
  ConflictingAffinityConstraints: noSledInGroups,
  PreparationFailed: brokenImage,
  StartFailed: brokenImage,
};

export function complaints(view: View, ledger: Ledger): string[] {
  const { instances, subnets, groups, sleds, quotas } = view;
  const about = <T extends Stored<unknown>>(objects: T[], judge: (one: T) => Iterable<string>) =>
    objects.flatMap((one) => [...judge(one)].map((text) => `${nameOf(one)} ${text}`));
  const behind = about([...instances, ...subnets, ...groups, ...sleds, ...quotas], (one) =>
    one.status?.observedGeneration === one.metadata.generation ? [] : ['has no current status'],
  );
  if (behind.length > 0) return behind;

  const orphans = [
    ...view.guests.map(({ launch }) => launch.instance.id),
    ...[...view.holds, ...view.heldSpace, ...view.nextAddresses].map(({ uid }) => uid),
  ].filter((uid) => !instances.some(({ metadata }) => metadata.uid === uid));
  return [
    ...orphans.map((uid) => `the deleted instance ${uid} has a guest, or holds something`),
    ...about(instances, (one) => judgeGuest(view, one)),
    ...about(instances, (one) => judgeReadiness(view, one, ledger)),
    ...about(instances, (one) => judgeHoldings(view, one, ledger)),
    ...about(subnets, (one) => judgeSubnet(view, one)),
    ...about(sleds, (one) => judgeSled(view, one)),
    ...about(quotas, (one) => judgeQuota(view, one)),
    ...about(groups, (one) => expectReason(one, undefined)),
  ];
}

function* judgeGuest(view: View, instance: Instance) {
  const { spec, status } = instance;
  const guest = guestOf(view, instance);
  if (isDeleting(instance)) yield 'is still being deleted';
  if (guest && spec.runState === 'Stopped') yield 'still runs';
  if (guest?.vmm !== status.vmm || (status.state === 'Running') !== Boolean(guest))
    yield `is ${status.state} in VMM ${status.vmm}, but its guest is in ${guest?.vmm}`;
  if (!guest || named(view.sleds, guest.sled)?.spec.policy !== 'Draining') return;

  const moving = conditionOf(instance, 'Moving');
  if (moving.status !== 'False') yield 'is on a draining sled, and does not say what keeps it';
  const isTied = disksOf(instance).some(({ sled }) => sled);
  const target = view.sleds.find((sled) => takesGuest(view, instance, sled, guest.launch));
  if (target && !isTied && missingGroups(view, instance).length === 0 && !holdOf(view, instance))
    yield `could migrate to ${nameOf(target)}, but says ${moving.message}`;
}

const holdOf = (view: View, { metadata }: Instance) =>
  view.holds.find(({ uid }) => uid === metadata.uid);

/** Whether the guest has each part of the specs, by the words with which a message names it. */
function applied(view: View, instance: Instance): Record<string, boolean> {
  const { spec } = instance;
  const { launch, sled } = guestOf(view, instance)!;
  const subnetOf = (id: string) => view.subnets.find(({ metadata }) => metadata.uid === id);
  const nics = launch.interfaces.map((one) => ({
    ipv4: one.ipv4,
    subnet: subnetOf(one.subnetId)?.metadata.name ?? '',
  }));
  return {
    'spec.cpus': launch.cpus === spec.cpus,
    'spec.memory': launch.memoryMiB === mebibytes(spec.memory),
    'spec.cloudInit': Boolean(launch.userData) === Boolean(spec.cloudInit),
    'spec.disks':
      launch.disks.length === spec.disks.length &&
      spec.disks.every(
        ({ name, size }, n) =>
          launch.disks[n].name === name && launch.disks[n].sizeMiB >= mebibytes(size),
      ),
    'spec.networkInterfaces': satisfies(spec.networkInterfaces, nics),
    'spec.sledSelector':
      matches(instance, named(view.sleds, sled)!) ||
      conditionOf(instance, 'Placed').reason === 'SledRelabelled',
    'prefix length': launch.interfaces.every(({ subnetId, network }) =>
      subnetOf(subnetId)?.status.ipv4?.block?.endsWith(`/${network?.ipv4Prefix}`),
    ),
  };
}

function* judgeReadiness(view: View, instance: Instance, ledger: Ledger) {
  const { status, reason = '', message = '' } = conditionOf(instance);
  const { spec } = instance;
  const guest = guestOf(view, instance);
  const restart = ledger.restartOf(instance);
  const untrue = (why: string) => `says ${reason} (${message}), but ${why}`;
  if ((status === 'True') !== ['Running', 'Stopped'].includes(reason)) yield untrue(`is ${status}`);

  if (reason === 'Stopped') {
    if (spec.runState !== 'Stopped') yield untrue('should run');
    if (!satisfies(spec.networkInterfaces, nicsOf(instance))) yield untrue('lacks its addresses');
  } else if (reason === 'Running' || reason === 'RestartRequired') {
    if (!guest || guest.sled !== instance.status.sled || !named(view.sleds, guest.sled))
      return yield untrue('has no guest there');
    if (restart === 'owed') yield untrue('was asked to restart');
    const [summary] = message.split('at its next start');
    for (const [part, isApplied] of Object.entries(applied(view, instance)))
      if (summary.includes(part) === isApplied)
        yield untrue(`its guest ${isApplied ? 'has' : 'lacks'} the ${part}`);
  } else {
    const wantsStart = spec.runState === 'Running' && (!guest || restart !== 'none');
    const cause = ADDRESS_CAUSES[reason] ?? (wantsStart ? START_CAUSES[reason] : undefined);
    if (!cause?.(view, instance).some((culprit) => message.includes(culprit)))
      yield untrue('that does not hold it up');
  }
}

function* judgeHoldings(view: View, instance: Instance, ledger: Ledger) {
  const { reason } = conditionOf(instance);
  const hasSpace = view.heldSpace.some(({ uid }) => uid === instance.metadata.uid);
  // Only an image is fetched with the room in hand.
  if ((holdOf(view, instance) || hasSpace) && reason !== 'PreparationFailed')
    yield `holds room while it says ${reason}`;
  const hasLostGuest =
    instance.spec.runState === 'Running' && !guestOf(view, instance) && instance.status.lastExit;
  if (view.shares.some(({ uid }) => uid === instance.metadata.uid) && !hasLostGuest)
    yield 'keeps a share of its quotas for no lost guest';
  const awaitsRestart = guestOf(view, instance) && ledger.restartOf(instance) !== 'none';
  if (heldBy(view, instance).length > nicsOf(instance).length && !awaitsRestart)
    yield 'holds addresses for a restart that nobody waits for';
}

/** `reason` is why the object should not be Ready. */
function* expectReason(object: Stored<unknown>, reason: string | undefined) {
  const ready = conditionOf(object);
  if (reason ? ready.reason !== reason : ready.status !== 'True')
    yield `says ${ready.reason} (${ready.message}), not ${reason ?? 'that it is ready'}`;
}

function* expectFigures(reported: Record<string, number>, real: Record<string, number>) {
  for (const [key, value] of Object.entries(real))
    if (reported[key] !== value) yield `reports ${reported[key]} for ${key}, not ${value}`;
}

function* judgeSubnet(view: View, subnet: View['subnets'][number]) {
  const held = view.instances
    .flatMap((one) => heldBy(view, one))
    .filter((nic) => nic.subnet === nameOf(subnet));
  if (new Set(held.map(({ ipv4 }) => ipv4)).size < held.length) yield 'gave an address out twice';
  yield* expectFigures(
    { allocated: Number(subnet.status.ipv4?.allocated ?? 0) },
    { allocated: held.length },
  );
  if (isDeleting(subnet) && held.length === 0) yield 'is unused, and still being deleted';
  const overlap = overlaps(view, subnet) ? 'Overlaps' : undefined;
  yield* expectReason(subnet, isDeleting(subnet) ? 'InUse' : overlap);
}

function* judgeSled(view: View, sled: View['sleds'][number]) {
  const name = nameOf(sled);
  const { allocated } = sled.status;
  const real = { ...usage(view, view.instances, name), poolMiB: spaceOn(allSpace(view), name) };
  const poolMiB = mebibytes(allocated?.pools[0]?.size);
  yield* expectFigures({ ...allocated, memoryMiB: mebibytes(allocated?.memory), poolMiB }, real);
  if (isDeleting(sled) && real.cpus + real.poolMiB === 0) yield 'is empty, and still being deleted';
  yield* expectReason(sled, isDeleting(sled) ? 'InUse' : undefined);
  const isDrained = sled.spec.policy === 'Draining' && !view.guests.some((g) => g.sled === name);
  if ((conditionOf(sled, 'Drained').status === 'True') !== isDrained)
    yield `is ${isDrained ? '' : 'not '}drained, and says otherwise`;
}

function* judgeQuota(view: View, quota: View['quotas'][number]) {
  const { cpus, memory, storage } = quota.status.used ?? {};
  yield* expectFigures(
    { cpus, memoryMiB: mebibytes(memory), storageMiB: mebibytes(storage) },
    { ...usage(view, view.instances), storageMiB: total(allSpace(view)) },
  );
  yield* expectReason(quota, undefined);
}
