import { affinityGroupKind } from './affinity-group/affinity-group.js';
import { instanceKind } from './instance/instance.js';
import { instanceQuotaKind } from './instance-quota/instance-quota.js';
import { sledKind } from './sled/sled.js';
import { subnetKind } from './subnet/subnet.js';

export type { Kind } from './schema/kind.js';

/** Every kind. The CRDs, the API reference and the chart's roles are generated from this list. */
export const KINDS = {
  instance: instanceKind,
  subnet: subnetKind,
  sled: sledKind,
  affinityGroup: affinityGroupKind,
  instanceQuota: instanceQuotaKind,
};
