import type { Audit } from '../../store/recovery/audit.js';
import type { Segment } from '../../store/recovery/segments.js';
import { groupBy, keyBy } from '../../util/collections.js';
import type { ObservedVmm } from '../checks/evidence.js';

/** The private subnets whose guests all use another VXLAN id than the database has. */
export function misrecordedSegments(vmms: readonly ObservedVmm[], { subnets }: Audit): Segment[] {
  const recorded = keyBy(subnets, ({ id }) => id);
  const inUse = vmms
    .filter(({ isLive }) => isLive)
    .flatMap(({ config }) => config.interfaces)
    .flatMap(({ subnetId, network }) =>
      network?.segment.kind === 'private' && recorded.has(subnetId)
        ? { subnetId, vni: network.segment.vni }
        : [],
    );
  const isRecorded = ({ subnetId, vni }: Segment): boolean => recorded.get(subnetId)?.vni === vni;
  // An id never leaves a subnet whose guests use it.
  const settled = new Set(inUse.filter(isRecorded).map(({ vni }) => vni));
  const wanted = [...groupBy(inUse, ({ subnetId }) => subnetId).values()]
    .filter((uses) => !uses.some(isRecorded))
    .flatMap((uses) => uses.find(({ vni }) => !settled.has(vni)) ?? []);
  return [...keyBy(wanted, ({ vni }) => vni).values()];
}
