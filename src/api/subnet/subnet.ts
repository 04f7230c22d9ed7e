import { z } from 'zod';
import { AddressRange, AnyAddress, blockOf, ReportedAddress } from '../schema/address-fields.js';
import { rules } from '../schema/cel.js';
import { conditionList, ObservedGeneration } from '../schema/conditions.js';
import { patterned } from '../schema/fields.js';
import { type Kind, objectSchema, textColumn, withReadiness } from '../schema/kind.js';
import { GROUP, NamespacedMeta, VERSION } from '../schema/meta.js';
import { BRIDGE_NAME } from '../vmm.js';
import { OBJECT_RULES, SPEC_RULES } from './rules.js';

export const SubnetSpec = z
  .object({
    ipv4: blockOf('ipv4')
      .optional()
      .describe(
        'The IPv4 block, from /8 to /29. It can be added or widened later, but not otherwise changed.',
      ),
    ipv6: blockOf('ipv6')
      .optional()
      .describe(
        'The IPv6 block, from /48 to /124. It can be added or widened later, but not otherwise changed.',
      ),
    reserved: z
      .array(AddressRange)
      .max(100)
      .default([])
      .describe(
        'What is never given out: addresses, ranges such as 10.0.0.20-10.0.0.29, and CIDR blocks. Entries may overlap.',
      ),
    fixedOnly: z
      .array(AddressRange)
      .max(100)
      .optional()
      .describe(
        'What is given only to an interface that asks for it by address. Written like reserved.',
      ),
    bridge: patterned(
      BRIDGE_NAME,
      64,
      "must be a bridge's name: up to 15 letters, digits, '-', '_' and '.', such as br0",
    )
      .optional()
      .describe(
        'An existing bridge on the sleds, which an administrator must have granted to this namespace. Without one, the subnet is a private segment. It cannot be changed.',
      ),
    gateways: z
      .array(AnyAddress)
      .max(8)
      .default([])
      .describe(
        "The routers' addresses, which are never given out. An IPv6 one may be link-local, such as fe80::1.",
      ),
    dnsServers: z
      .array(AnyAddress)
      .max(8)
      .default([])
      .describe(
        "The DNS servers' addresses, which are given only to an interface that asks for them. They may lie outside the blocks.",
      ),
  })
  .meta(rules(...SPEC_RULES));
export type SubnetSpec = z.infer<typeof SubnetSpec>;

// An IPv6 block holds more addresses than a JSON number can count exactly.
const Count = z.string().max(40);

const Usage = z.object({
  block: ReportedAddress.optional().describe('The block that is in force.'),
  total: Count.describe('How many addresses can be chosen automatically, in all.'),
  allocated: Count.describe('How many addresses instances hold, for their restarts too.'),
  available: Count.describe('How many of the total are free.'),
});

export const SubnetStatus = z.object({
  observedGeneration: ObservedGeneration,
  ipv4: Usage.optional().describe('The use of the IPv4 block, in decimal strings.'),
  ipv6: Usage.optional().describe('The use of the IPv6 block, in decimal strings.'),
  conditions: conditionList({
    Ready: 'its spec is in force, and it gives out whatever addresses are free',
  }),
});
export type SubnetStatus = z.infer<typeof SubnetStatus>;

export const Subnet = objectSchema(NamespacedMeta, SubnetSpec, SubnetStatus);
export type Subnet = z.infer<typeof Subnet>;

export const subnetKind: Kind<Subnet> = {
  group: GROUP,
  version: VERSION,
  kind: 'Subnet',
  plural: 'subnets',
  namespaced: true,
  hasFinalizer: true,
  tenantAccess: 'write',
  schema: Subnet,
  spec: SubnetSpec,
  status: SubnetStatus,
  rules: OBJECT_RULES,
  description:
    "Addresses for the instances of one namespace. A block's first five addresses and its last are never given out. Subnets of one namespace may not overlap.",
  shortNames: ['snet'],
  minimalSpec: { ipv4: '10.0.0.0/24' },
  columns: withReadiness(
    [
      textColumn('IPv4', '.spec.ipv4'),
      textColumn('IPv4-Free', '.status.ipv4.available'),
      textColumn('IPv6', '.spec.ipv6'),
    ],
    [
      textColumn('Bridge', '.spec.bridge'),
      textColumn('IPv4-Used', '.status.ipv4.allocated'),
      textColumn('IPv6-Used', '.status.ipv6.allocated'),
      textColumn('IPv6-Free', '.status.ipv6.available'),
    ],
  ),
  selectableFields: [],
};
