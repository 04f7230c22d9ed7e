import { z } from 'zod';
import { conditionList, ObservedGeneration } from '../schema/conditions.js';
import { LabelKey } from '../schema/fields.js';
import {
  conditionColumn,
  countColumn,
  type Kind,
  objectSchema,
  textColumn,
  withReadiness,
} from '../schema/kind.js';
import { GROUP, NamespacedMeta, VERSION } from '../schema/meta.js';

export const AffinityGroupSpec = z.object({
  type: z
    .enum(['Affinity', 'AntiAffinity'])
    .describe('Affinity keeps members in one domain. AntiAffinity gives each its own.'),
  policy: z
    .enum(['Fail', 'Allow'])
    .default('Fail')
    .describe('Fail is a hard rule: a member waits rather than break it. Allow is a preference.'),
  topologyKey: LabelKey.optional().describe(
    'The Sled label whose value names a domain, such as topology.kubernetes.io/zone. Without it, each sled is its own domain. Under Fail, a sled that lacks the label takes no member.',
  ),
});
export type AffinityGroupSpec = z.infer<typeof AffinityGroupSpec>;

export const AffinityGroupStatus = z.object({
  observedGeneration: ObservedGeneration,
  members: z.int().optional().describe('How many instances name the group.'),
  placed: z.int().optional().describe('How many of them have a reservation on a sled.'),
  conditions: conditionList({
    Ready: 'placement applies the rule in the current spec',
    Satisfied: 'the members that are placed keep the rule',
  }),
});
export type AffinityGroupStatus = z.infer<typeof AffinityGroupStatus>;

export const AffinityGroup = objectSchema(NamespacedMeta, AffinityGroupSpec, AffinityGroupStatus);
export type AffinityGroup = z.infer<typeof AffinityGroup>;

export const affinityGroupKind: Kind<AffinityGroup> = {
  group: GROUP,
  version: VERSION,
  kind: 'AffinityGroup',
  plural: 'affinitygroups',
  namespaced: true,
  hasFinalizer: false,
  tenantAccess: 'write',
  schema: AffinityGroup,
  spec: AffinityGroupSpec,
  status: AffinityGroupStatus,
  description:
    'A rule that keeps instances together or apart. They join it through spec.affinityGroups. An edit migrates no running instance.',
  shortNames: ['ag'],
  minimalSpec: { type: 'AntiAffinity' },
  columns: withReadiness(
    [
      textColumn('Type', '.spec.type'),
      textColumn('Policy', '.spec.policy'),
      countColumn('Members', '.status.members'),
      countColumn('Placed', '.status.placed'),
      conditionColumn('Satisfied'),
    ],
    [textColumn('Topology-Key', '.spec.topologyKey')],
  ),
  selectableFields: [],
};
