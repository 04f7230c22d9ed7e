// Checks of the database alone. It was read in one transaction, so no finding here is a race.
import { isDeepStrictEqual } from 'node:util';
import { parseAddress } from '../../api/schema/address.js';
import { count, listSome } from '../../api/schema/prose.js';
import { formatMiB } from '../../api/schema/quantity.js';
import { sizeOf } from '../../ipam/free-ranges.js';
import { holdingsOf } from '../../ipam/interfaces.js';
import { familiesOf, usableRanges } from '../../ipam/layout.js';
import { findBreach } from '../../lifecycle/group-status.js';
import { type Audit, hasNoSled } from '../../store/recovery/audit.js';
import { groupBy, sum } from '../../util/collections.js';
import { breach, describeHome, type Finding, nameOf, REPAIRABLE, warning } from './finding.js';
import { checkQuotaUsage, checkSharedStores } from './limits.js';

export function checkDatabase(audit: Audit): Finding[] {
  return [
    ...checkUsage(audit),
    ...checkAddresses(audit),
    ...checkGroups(audit),
    ...checkQuotaUsage(audit),
    ...checkSharedStores(audit),
    ...listFences(audit),
    ...listRetainedDisks(audit),
  ];
}

function* checkUsage({ sleds, reservations, instances, retainedDisks }: Audit): Generator<Finding> {
  const reservationsOn = groupBy(reservations, ({ sledId }) => sledId);
  const disks = [
    ...instances.flatMap((record) => record.disks.filter(({ host }) => host)),
    ...instances.flatMap(({ hold }) =>
      (hold?.space ?? []).map((space) => ({ ...space, sled: space.shared ? '' : hold?.host.name })),
    ),
    ...retainedDisks.filter((disk) => !hasNoSled(disk)),
  ];
  const disksIn = groupBy(disks, ({ sled, pool }) => `${sled}/${pool}`);

  for (const sled of sleds) {
    const held = reservationsOn.get(sled.id) ?? [];
    const accounts = [
      {
        what: 'CPUs',
        show: String,
        size: sled.cpus,
        counted: sled.usedCpus,
        actual: sum(held, ({ cpus }) => cpus),
      },
      {
        what: 'memory',
        show: formatMiB,
        size: sled.memoryMiB,
        counted: sled.usedMemoryMiB,
        actual: sum(held, ({ memoryMiB }) => memoryMiB),
      },
      ...sled.pools.map(({ name, sizeMiB, usedMiB }) => ({
        what: `pool ${name}`,
        show: formatMiB,
        size: sizeMiB,
        counted: usedMiB,
        actual: sum(disksIn.get(`${sled.name}/${name}`) ?? [], (disk) => disk.sizeMiB),
      })),
    ];
    for (const { what, show, size, counted, actual } of accounts) {
      const subject = `sled ${sled.name}`;
      if (counted !== actual) {
        yield breach(
          1,
          subject,
          `Its use of ${what} is counted as ${show(counted)}, but what it holds adds up to ${show(actual)}. ${REPAIRABLE}`,
        );
      } else if (actual > size) {
        yield warning(
          subject,
          `Its ${what} was cut to ${show(size)}, below the ${show(actual)} in use. Nothing more is reserved of it.`,
        );
      }
    }
  }
}

function* checkAddresses({ subnets, instances, freeRanges }: Audit): Generator<Finding> {
  const interfacesOn = groupBy(instances.flatMap(holdingsOf), ({ subnetId }) => subnetId);
  const rangesOf = groupBy(freeRanges, ({ subnetId, family }) => `${subnetId}/${family}`);

  for (const subnet of subnets) {
    const { id, spec } = subnet;
    if (!spec) continue;
    for (const family of familiesOf(spec)) {
      const held = (interfacesOn.get(id) ?? []).flatMap((one) =>
        one[family] ? parseAddress(one[family]).value : [],
      );
      const free = usableRanges(spec, family, held);
      const listed = (rangesOf.get(`${id}/${family}`) ?? []).map(({ first, last }) => ({
        first,
        last,
      }));
      const counts = { allocated: BigInt(held.length), available: sizeOf(free) };
      if (isDeepStrictEqual([listed, subnet[family]], [free, counts])) continue;
      yield breach(
        2,
        nameOf('subnet', subnet),
        `Its free ${family} ranges or counts disagree with the ${held.length} addresses that are allocated. ${REPAIRABLE}`,
      );
    }
  }
}

function* checkGroups({ groups }: Audit): Generator<Finding> {
  for (const group of groups) {
    const problem = group.spec.policy === 'Fail' ? findBreach(group) : undefined;
    if (problem === undefined) continue;
    const message = `${problem}. Joining while running, or editing a rule or a label, can do that. Restart a member.`;
    yield { ...warning(nameOf('group', group), message), invariant: 3 };
  }
}

function* listFences({ sleds, abandonedVmms }: Audit): Generator<Finding> {
  const abandonedOn = groupBy(abandonedVmms, ({ sled }) => sled);
  for (const { name, fenced, settings } of sleds) {
    if (!fenced || settings.policy === 'Expunged') continue;
    const ids = (abandonedOn.get(name) ?? []).map(({ vmmId }) => vmmId);
    const stopped = `, and has stopped the ${count(ids.length, 'VMM')} abandoned there: ${listSome(ids)}`;
    const until = `its agent answers${ids.length > 0 ? stopped : ''}`;
    yield warning(`sled ${name}`, `It is fenced, and takes no instances until ${until}.`);
  }
}

function listRetainedDisks({ retainedDisks }: Audit): Finding[] {
  return retainedDisks.map((disk) => {
    const { id, owner, name, sizeMiB } = disk;
    const advice = hasNoSled(disk)
      ? 'That Sled was deleted, and the files are left on its host. To forget the disk'
      : 'To destroy it';
    return {
      severity: 'note',
      subject: `disk ${id}`,
      message:
        `Disk ${name} (${formatMiB(sizeMiB)}) of the deleted instance ${owner} was retained, in ${describeHome(disk)}. ` +
        `${advice}: --repair --destroy-disk ${id}`,
    };
  });
}
