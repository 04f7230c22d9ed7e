import { missingFeatures } from '../api/features.js';
import { FIRST_HARDWARE_VERSION, hardwareVersionOf } from '../api/hardware.js';
import { missingPart } from '../api/platform.js';
import { matchesSelector } from '../api/schema/selector.js';
import type { VmmPlatform } from '../api/vmm.js';
import { groupWithMissingLabel } from './affinity.js';
import {
  type Group,
  growthInStoreMiB,
  reservedMemoryMiB,
  type SledLoad,
  type SledRequest,
} from './model.js';

/** The accelerator in a guest's platform when its sled reports none. */
const NO_ACCELERATOR = 'sim';

/** Why a sled is no candidate, pool space aside. */
export type FilterFailure =
  | 'disks-elsewhere'
  | 'NoProvision'
  | 'Draining'
  | 'Expunged'
  | 'deleting'
  | 'unreachable'
  | 'cordoned'
  | 'source'
  | 'platform'
  | 'tunnel'
  | 'selector'
  | 'features'
  | 'hardware-version'
  | 'topology-label'
  | 'bridge'
  | 'shared-store'
  | 'store-space'
  | 'memory'
  | 'cpus';

/** The first filter that the sled fails. Those that freed capacity would not satisfy come first. */
export function failedFilter(
  sled: SledLoad,
  request: SledRequest,
  groups: readonly Group[],
): FilterFailure | undefined {
  if (request.disks.some(({ existing }) => existing && existing.sled !== sled.name)) {
    return 'disks-elsewhere';
  }
  const failure = whyClosed(sled, request) ?? whyNoTarget(sled, request);
  if (failure) return failure;
  if (!request.isSecured && !matchesSelector(request.selector, sled.labels)) return 'selector';
  if (missingFeatures(request.requires, sled.features).length > 0) return 'features';
  // An agent that predates hardware versions would ignore the field, and build the first.
  if (hardwareVersionOf(request) > (sled.maxHardwareVersion ?? FIRST_HARDWARE_VERSION))
    return 'hardware-version';
  if (groupWithMissingLabel(sled, groups)) return 'topology-label';
  if (missingBridge(sled, request) !== undefined) return 'bridge';
  if (lacksSharedStore(sled, request)) return 'shared-store';
  if (growthInStoreMiB(sled, request) > freeInStoreMiB(sled)) return 'store-space';
  if (sled.usedMemoryMiB + reservedMemoryMiB(sled, request) > sled.memoryMiB) return 'memory';
  if (sled.usedCpus + request.cpus > sled.cpus) return 'cpus';
  return undefined;
}

/**
 * Lowers a new instance's hardware version while no agent supports the latest. Once any agent does,
 * the instance waits for capacity there, so that chance does not decide its hardware.
 */
export function requestOn(sleds: readonly SledLoad[], request: SledRequest): SledRequest {
  if (!request.acceptsOlderHardware) return request;
  let offered = FIRST_HARDWARE_VERSION;
  for (const { maxHardwareVersion = FIRST_HARDWARE_VERSION } of sleds) {
    if (maxHardwareVersion >= hardwareVersionOf(request)) return request;
    offered = Math.max(offered, maxHardwareVersion);
  }
  return { ...request, hardwareVersion: offered };
}

function whyClosed(sled: SledLoad, { isSecured }: SledRequest): FilterFailure | undefined {
  if (isSecured && sled.reachable && sled.policy !== 'Draining' && sled.policy !== 'Expunged')
    return undefined;
  if (sled.policy !== 'InService') return sled.policy;
  if (sled.deleting) return 'deleting';
  if (!sled.reachable) return 'unreachable';
  return sled.cordoned ? 'cordoned' : undefined;
}

function whyNoTarget(sled: SledLoad, { migration }: SledRequest): FilterFailure | undefined {
  if (!migration) return undefined;
  if (sled.name === migration.from) return 'source';
  if (migration.needsTunnel && !sled.hasTunnel) return 'tunnel';
  const canRun =
    migration.platform && sled.accepts && !missingPlatformPart(sled, migration.platform);
  return canRun ? undefined : 'platform';
}

export function missingPlatformPart(
  { accelerator = NO_ACCELERATOR, accepts }: SledLoad,
  platform: VmmPlatform,
): string | undefined {
  return accepts && missingPart(platform, accelerator, accepts);
}

export function missingBridge(
  { bridges = [] }: SledLoad,
  request: SledRequest,
): string | undefined {
  return request.bridges?.find((bridge) => !bridges.includes(bridge) && !bridges.includes('*'));
}

function lacksSharedStore({ sharedStore }: SledLoad, request: SledRequest): boolean {
  if (!request.sharedStore) return false;
  const { id = sharedStore } = request.sharedStore;
  return sharedStore === undefined || sharedStore !== id;
}

/** Never negative, so that an overcommitted store still takes a start that adds nothing. */
export function freeInStoreMiB({ storeLoad }: SledLoad): number {
  return storeLoad ? Math.max(0, storeLoad.sizeMiB - storeLoad.usedMiB) : Infinity;
}
