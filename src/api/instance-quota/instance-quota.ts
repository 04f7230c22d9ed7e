import { z } from 'zod';
import { MAX_PRIORITY } from '../instance/instance.js';
import { conditionList, ObservedGeneration } from '../schema/conditions.js';
import { ReportedSize, sizeBetween } from '../schema/fields.js';
import {
  conditionColumn,
  countColumn,
  type Kind,
  objectSchema,
  textColumn,
  withReadiness,
} from '../schema/kind.js';
import { GROUP, NamespacedMeta, VERSION } from '../schema/meta.js';

const Count = z.int().min(0).max(1_000_000_000);
const Size = sizeBetween('1Mi', '1024Pi', { orZero: true });

export const InstanceQuotaSpec = z.object({
  cpus: Count.optional().describe("The most virtual CPUs that the namespace's guests may have."),
  memory: Size.optional().describe(
    "The most memory that its guests may have, such as 256Gi. The VMMs' overhead does not count.",
  ),
  storage: Size.optional().describe(
    'The most that the sizes of its disks may add up to, such as 2Ti. Local and Shared disks count, whether their instance runs, is stopped or has gone.',
  ),
  floatingIPs: Count.optional().describe(
    'The most floating IP addresses that it may hold. This release has none, so the limit has no effect.',
  ),
  maxPriority: z
    .int()
    .min(0)
    .max(MAX_PRIORITY)
    .optional()
    .describe('The highest spec.priority with which its instances may start.'),
});
export type InstanceQuotaSpec = z.infer<typeof InstanceQuotaSpec>;

export const InstanceQuotaStatus = z.object({
  observedGeneration: ObservedGeneration,
  used: z
    .object({
      cpus: z.int().describe("The guests' virtual CPUs."),
      memory: ReportedSize.describe("The guests' memory."),
      storage: ReportedSize.describe("The sum of the disks' sizes."),
      floatingIPs: z.int().describe('Always 0, since this release has no floating IP addresses.'),
    })
    .optional()
    .describe('What the namespace uses, whether or not this quota limits it.'),
  conditions: conditionList({
    Ready: 'the limits in the current spec apply to every start',
    WithinLimits: 'the namespace uses no more than this quota allows',
  }),
});
export type InstanceQuotaStatus = z.infer<typeof InstanceQuotaStatus>;

export const InstanceQuota = objectSchema(NamespacedMeta, InstanceQuotaSpec, InstanceQuotaStatus);
export type InstanceQuota = z.infer<typeof InstanceQuota>;

export const instanceQuotaKind: Kind<InstanceQuota> = {
  group: GROUP,
  version: VERSION,
  kind: 'InstanceQuota',
  plural: 'instancequotas',
  namespaced: true,
  hasFinalizer: false,
  tenantAccess: 'read',
  schema: InstanceQuota,
  spec: InstanceQuotaSpec,
  status: InstanceQuotaStatus,
  description:
    "Limits on what a namespace's instances may reserve. A field that is left out sets no limit, and every quota of the namespace applies. Lowering a limit stops no guest.",
  shortNames: ['iq'],
  minimalSpec: { cpus: 64 },
  columns: withReadiness(
    [
      countColumn('CPUs-Used', '.status.used.cpus'),
      countColumn('CPUs', '.spec.cpus'),
      textColumn('Memory-Used', '.status.used.memory'),
      textColumn('Memory', '.spec.memory'),
      textColumn('Storage-Used', '.status.used.storage'),
      textColumn('Storage', '.spec.storage'),
    ],
    [countColumn('Max-Priority', '.spec.maxPriority'), conditionColumn('WithinLimits')],
  ),
  selectableFields: [],
};
