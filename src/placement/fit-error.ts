// "0 of 12 sleds fit: 9 lack memory (the most free is 48Gi, 64Gi needed), 3 are draining."
import { missingFeatures } from '../api/features.js';
import { FIRST_HARDWARE_VERSION, hardwareVersionOf } from '../api/hardware.js';
import { formatPlatform } from '../api/platform.js';
import { count, listSome } from '../api/schema/prose.js';
import { formatMiB } from '../api/schema/quantity.js';
import { formatSelector } from '../api/schema/selector.js';
import { banningGroup, groupWithMissingLabel, isRequiring } from './affinity.js';
import {
  failedFilter,
  type FilterFailure,
  freeInStoreMiB,
  missingBridge,
  missingPlatformPart,
} from './filters.js';
import {
  type Group,
  growthInStoreMiB,
  growthMiB,
  reservedMemoryMiB,
  type SledLoad,
  type SledRequest,
} from './model.js';

type Cause = FilterFailure | 'banned' | 'pools';

interface Finding {
  /** The verb for one sled, and for several. */
  readonly verb: readonly [string, string];
  readonly rest: string;
  readonly remedy?: string;
}

const IS = ['is', 'are'] as const;
const HAS = ['has', 'have'] as const;
const LACKS = ['lacks', 'lack'] as const;
const DOES_NOT = ['does not', 'do not'] as const;

const UPGRADE = "upgrade a sled's agent";
const UNCORDON = 'uncordon a Node';
const REOPEN = "set a Sled's policy to InService";

/** Counts the sleds by what rules each out. Call it only when none fits. */
export function explainFitErrors(
  sleds: readonly SledLoad[],
  request: SledRequest,
  groups: readonly Group[],
): string {
  if (sleds.length === 0) return '0 of 0 sleds fit: the fleet has none. Add a Sled.';

  const byCause = new Map<Cause, SledLoad[]>();
  for (const sled of sleds) {
    const cause = causeAt(sled, request, groups);
    const alike = byCause.get(cause) ?? [];
    alike.push(sled);
    byCause.set(cause, alike);
  }
  const findings = [...byCause]
    .sort(([a, ofA], [b, ofB]) => ofB.length - ofA.length || (a < b ? -1 : 1))
    .map(([cause, alike]) => ({ size: alike.length, ...describe(cause, alike, request, groups) }));

  const causes = findings.map(({ size, verb, rest }) => `${count(size, ...verb)} ${rest}`);
  const remedies = new Set(findings.flatMap(({ remedy }) => remedy ?? []));
  if (!isTiedToOneSled(request, groups) && !byCause.has('store-space')) remedies.add('add a sled');
  const advice = remedies.size > 0 ? ` To place it, ${[...remedies].join(', or ')}.` : '';
  return `0 of ${count(sleds.length, 'sled')} fit: ${causes.join(', ')}.${advice}`;
}

/** Why one sled does not fit, as in "lacks the bridge br0". */
export function describeFilterFailure(
  sled: SledLoad,
  request: SledRequest,
  groups: readonly Group[],
): string {
  const cause = causeAt(sled, request, groups);
  const { verb, rest } = describe(cause, [sled], request, groups, 'it can spare');
  return `${verb[0]} ${rest}`;
}

function causeAt(sled: SledLoad, request: SledRequest, groups: readonly Group[]): Cause {
  return failedFilter(sled, request, groups) ?? (banningGroup(sled, groups) ? 'banned' : 'pools');
}

function isTiedToOneSled(request: SledRequest, groups: readonly Group[]): boolean {
  return (
    request.disks.some(({ existing }) => existing) ||
    groups.some((group) => isRequiring(group) && group.topologyKey === undefined)
  );
}

function describe(
  cause: Cause,
  sleds: SledLoad[],
  request: SledRequest,
  groups: readonly Group[],
  whatIsFree = 'the most free is',
): Finding {
  const most = (measure: (sled: SledLoad) => number): number =>
    sleds.reduce((best, sled) => Math.max(best, measure(sled)), 0);
  const distinct = (pick: (sled: SledLoad) => string | string[] | undefined): string =>
    listSome([...new Set(sleds.flatMap((sled) => pick(sled) ?? []))].sort());
  const freeCapacity = 'ask for less or stop other instances';

  switch (cause) {
    case 'NoProvision':
      return { verb: IS, rest: 'set to NoProvision', remedy: REOPEN };
    case 'Draining': {
      const remedy = sleds.every(({ cordoned }) => cordoned) ? UNCORDON : REOPEN;
      return { verb: IS, rest: 'draining', remedy };
    }
    case 'Expunged':
      return { verb: IS, rest: 'expunged' };
    case 'deleting':
      return { verb: IS, rest: 'being deleted' };
    case 'cordoned':
      return { verb: IS, rest: 'cordoned', remedy: UNCORDON };
    case 'source':
      return { verb: IS, rest: 'where it runs now' };
    case 'tunnel': {
      const remedy = "give a sled's agent a --tunnel-address";
      return { verb: LACKS, rest: 'a tunnel for its private subnets', remedy };
    }
    case 'unreachable': {
      const agents = sleds.length === 1 ? 'agent of sled' : 'agents of sleds';
      const remedy = `check the ${agents} ${distinct((sled) => sled.name)}`;
      return { verb: IS, rest: 'unreachable', remedy };
    }
    case 'memory': {
      const free = formatMiB(most((sled) => sled.memoryMiB - sled.usedMemoryMiB));
      const needed = formatMiB(most((sled) => reservedMemoryMiB(sled, request)));
      const why = most((sled) => sled.vmmOverheadMiB) > 0 ? " with the VMM's overhead" : '';
      return {
        verb: LACKS,
        rest: `memory (${whatIsFree} ${free}, ${needed} needed${why})`,
        remedy: freeCapacity,
      };
    }
    case 'cpus': {
      const free = most((sled) => sled.cpus - sled.usedCpus);
      return {
        verb: LACKS,
        rest: `CPUs (${whatIsFree} ${free}, ${request.cpus} needed)`,
        remedy: freeCapacity,
      };
    }
    case 'pools': {
      const free = most((sled) =>
        Math.max(0, ...sled.pools.map((pool) => pool.sizeMiB - pool.usedMiB)),
      );
      const rest = `pool space (the most free in one pool is ${formatMiB(free)}, ${describeDisks(request)})`;
      const remedy = request.spreadDisks
        ? 'add pools or pool space, or turn off spec.spreadDisks'
        : 'free or add pool space';
      return { verb: LACKS, rest, remedy };
    }
    case 'banned': {
      const names = distinct((sled) => banningGroup(sled, groups)?.name);
      const keys = distinct((sled) => banningGroup(sled, groups)?.topologyKey);
      const member = `a member of anti-affinity group ${names}`;
      const remedy = "set the group's policy to Allow";
      return keys === ''
        ? { verb: ['holds', 'hold'], rest: member, remedy }
        : { verb: ['shares', 'share'], rest: `a ${keys} domain with ${member}`, remedy };
    }
    case 'topology-label': {
      const keys = distinct((sled) => groupWithMissingLabel(sled, groups)?.topologyKey);
      const names = distinct((sled) => groupWithMissingLabel(sled, groups)?.name);
      return {
        verb: LACKS,
        rest: `the label ${keys} that group ${names} needs`,
        remedy: 'label a Sled',
      };
    }
    case 'selector': {
      const rest = `match the sledSelector ${formatSelector(request.selector)}`;
      return { verb: DOES_NOT, rest, remedy: 'loosen spec.sledSelector' };
    }
    case 'features': {
      const names = distinct((sled) => missingFeatures(request.requires, sled.features));
      return { verb: HAS, rest: `an agent without the feature ${names}`, remedy: UPGRADE };
    }
    case 'hardware-version': {
      const offered = most((sled) => sled.maxHardwareVersion ?? FIRST_HARDWARE_VERSION);
      const fallBack = `set spec.hardwareVersion to ${offered}${request.migration ? ' and restart it' : ''}`;
      const rest = `an agent too old for hardware version ${hardwareVersionOf(request)}`;
      return { verb: HAS, rest, remedy: `${UPGRADE}, or ${fallBack}` };
    }
    case 'bridge': {
      const rest = `the bridge ${distinct((sled) => missingBridge(sled, request))}`;
      return { verb: LACKS, rest, remedy: 'create the bridge on a host' };
    }
    case 'shared-store': {
      const id = request.sharedStore?.id;
      const rest =
        id === undefined
          ? 'a store for Shared disks'
          : `the store ${id} that holds its Shared disks`;
      return { verb: LACKS, rest, remedy: "give a sled's agent that --shared-dir" };
    }
    case 'store-space': {
      const needed = most((sled) => growthInStoreMiB(sled, request));
      const figures = `${formatMiB(most(freeInStoreMiB))} is free, ${formatMiB(needed)} needed`;
      const remedy = 'free or add space in the shared store';
      return { verb: LACKS, rest: `space in the shared store (${figures})`, remedy };
    }
    case 'disks-elsewhere': {
      const home = request.disks.find((disk) => disk.existing)?.existing?.sled ?? '';
      return { verb: DOES_NOT, rest: `hold its Local disks (they are on ${home})` };
    }
    case 'platform':
      return describePlatform(sleds, request);
  }
}

function describePlatform(sleds: readonly SledLoad[], { migration }: SledRequest): Finding {
  const finding = { verb: DOES_NOT, remedy: 'restart it so that it boots anew' };
  const platform = migration?.platform;
  if (!platform) return { ...finding, rest: 'take a running guest' };
  const parts = [...new Set(sleds.flatMap((sled) => missingPlatformPart(sled, platform) ?? []))];
  const why = parts.length > 0 ? ` (for lack of that ${parts.sort().join(' or ')})` : '';
  return { ...finding, rest: `take a running guest of ${formatPlatform(platform)}${why}` };
}

function describeDisks({ disks, spreadDisks }: SledRequest): string {
  const sizes = disks.map(growthMiB).filter((size) => size > 0);
  const total = `${formatMiB(sizes.reduce((sum, size) => sum + size, 0))} needed`;
  if (disks.length === 1) return total;
  const largest = `the largest part ${formatMiB(Math.max(0, ...sizes))}`;
  return `${total} for ${disks.length} disks${spreadDisks ? ' on different pools' : ''}, ${largest}`;
}
