// What an instance asks of placement, for a start and for a migration.
import { featuresRequiredBy } from '../../api/features.js';
import { hardwareVersionOf } from '../../api/hardware.js';
import type { InstanceSpec } from '../../api/instance/instance.js';
import type { VmmConfig } from '../../api/vmm.js';
import { type SledRequest, totalGrowthMiB } from '../../placement/model.js';
import { chargedSize } from './charge.js';
import { disksOf, vmmConfig } from './fields.js';
import { ownRoom } from './hold.js';
import { type InstanceRecord, isLost, type VmmRecord } from './record.js';

/** What the instance needs of a sled at its next start. */
export function sledRequestOf(spec: InstanceSpec, record: InstanceRecord): SledRequest {
  const config = vmmConfig(spec, record);
  const disks = disksOf(spec, record);
  const shared = disks.filter((disk) => disk.shared);
  return {
    namespace: record.namespace,
    cpus: config.cpus,
    memoryMiB: config.memoryMiB,
    selector: spec.sledSelector,
    groups: spec.affinityGroups,
    spreadDisks: spec.spreadDisks,
    disks: disks
      .filter((disk) => !disk.shared)
      .map(({ name, sizeMiB, existing }) => ({
        name,
        sizeMiB,
        existing,
        lost: existing && isLost(existing),
      })),
    sharedStore:
      shared.length === 0
        ? undefined
        : {
            id: shared.find(({ existing }) => existing)?.existing?.pool,
            growthMiB: totalGrowthMiB(shared),
          },
    bridges: nextBridges(record),
    hardwareVersion: hardwareVersionOf(config),
    acceptsOlderHardware: spec.hardwareVersion === undefined && !hasEverStarted(record),
    requires: featuresRequiredBy(config),
    priority: spec.priority,
    charged: chargedSize(record),
    own: ownRoom(spec, record),
  };
}

function hasEverStarted({ vmm, lastExit, disks }: InstanceRecord): boolean {
  return vmm !== undefined || lastExit !== undefined || disks.some(({ used }) => used);
}

/** What a running guest needs of a target sled. It migrates as it runs, without any pending edits. */
export function sledRequestToMigrate(
  spec: InstanceSpec,
  record: InstanceRecord,
  { config, host, platform }: VmmRecord,
): SledRequest {
  const shared = config.disks.find((disk) => disk.shared);
  const needsTunnel =
    host.tunnelAddress !== undefined &&
    config.interfaces.some(({ network }) => network?.segment.kind === 'private');
  return {
    namespace: record.namespace,
    cpus: config.cpus,
    memoryMiB: config.memoryMiB,
    selector: spec.sledSelector,
    groups: spec.affinityGroups,
    spreadDisks: false,
    disks: [],
    sharedStore: shared && { id: shared.pool },
    bridges: bridgesOf(config),
    hardwareVersion: hardwareVersionOf(config),
    requires: featuresRequiredBy(config),
    migration: {
      from: host.name,
      platform,
      needsTunnel,
      avoid: record.failedMoves?.sleds,
      // A drain ignores the requested target, so that a target which does not fit cannot block it.
      ...(host.policy !== 'Draining' &&
        spec.migration && { isRequested: true, to: spec.migration.to }),
    },
  };
}

/** The config of a migration's target: the source's, except that every disk must already exist. */
export function targetConfig({ config }: VmmRecord): VmmConfig {
  return { ...config, disks: config.disks.map((disk) => ({ ...disk, mustExist: true })) };
}

/** The bridges that the instance's next VMM joins. */
export function nextBridges({ interfaces, nextInterfaces }: InstanceRecord): string[] {
  return bridgesOf({ interfaces: nextInterfaces ?? interfaces });
}

export function bridgesOf({ interfaces }: Pick<VmmConfig, 'interfaces'>): string[] {
  return interfaces.flatMap(({ network }) =>
    network?.segment.kind === 'bridge' ? network.segment.bridge : [],
  );
}
