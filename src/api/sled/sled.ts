import { z } from 'zod';
import { implies, matches, rules, uniqueNames } from '../schema/cel.js';
import { conditionList, ObservedGeneration } from '../schema/conditions.js';
import { ObjectName, patterned, PoolName, ReportedSize, sizeBetween } from '../schema/fields.js';
import {
  conditionColumn,
  countColumn,
  type Kind,
  objectSchema,
  textColumn,
  withReadiness,
} from '../schema/kind.js';
import { GROUP, ObjectMeta, VERSION } from '../schema/meta.js';

export const SLED_POLICIES = ['InService', 'NoProvision', 'Draining', 'Expunged'] as const;
export type SledPolicy = (typeof SLED_POLICIES)[number];

/** A Node on which this label is `true` runs an agent, and gets a Sled. */
export const SLED_NODE_LABEL = `${GROUP}/sled`;
/** Set on a Sled that was made for a Node. It lists the keys of the labels copied from the Node. */
export const NODE_LABELS_ANNOTATION = `${GROUP}/node-labels`;

/** A fence request: a person's statement that the host is off. Each new value is a new request. */
export const FENCED_ANNOTATION = `${GROUP}/fenced`;
/** On a Node, this taint is a fence request too. */
export const OUT_OF_SERVICE_TAINT = 'node.kubernetes.io/out-of-service';

/** On a Node, these stand in for `spec.fencing.redfish`, if the operator is told to trust them. */
export const REDFISH_URL_ANNOTATION = `${GROUP}/redfish-url`;
export const REDFISH_SECRET_ANNOTATION = `${GROUP}/redfish-secret`;

const MAX_POOLS = 64;

const looksLikeOrigin = matches(
  'self',
  /^https:[/][/]([A-Za-z0-9][-_.A-Za-z0-9]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?[/]?$/,
);
const isOrigin = `${looksLikeOrigin} && isURL(self)`;
const host = String.raw`self.substring(8).find(r'^\[[^\]]*|^[^:/]*').replace('[', '')`;
// URL parsers take a host whose last label is a number for an address, however it is spelled.
const meantAsAddress = matches(host, /:|(^|[.])([0-9]+|0[xX][0-9A-Fa-f]*)[.]?$/);
const port = 'url(self).getPort()';

const AgentAddress = z
  .string()
  .max(272)
  .meta(
    rules(
      {
        rule: isOrigin,
        message:
          'must be an https URL with no path, query or credentials, such as https://192.0.2.10:7443',
      },
      {
        rule: implies(`${isOrigin} && ${meantAsAddress}`, `isIP(${host})`),
        message: 'must have a DNS name or a valid IP address as its host',
      },
      {
        rule: implies(`${isOrigin} && ${port} != ''`, `int(${port}) >= 1 && int(${port}) <= 65535`),
        message: 'must have a port from 1 to 65535',
      },
    ),
  );

const Pool = z.object({
  name: PoolName.describe("The pool's name on the host."),
  size: sizeBetween('1Mi', '1Pi').describe('The space that disks may take, such as 2Ti.'),
});

const CapacityOverride = z.object({
  cpus: z.int().min(0).max(1_000_000).optional().describe('The CPUs that instances may take.'),
  memory: sizeBetween('1Mi', '1Pi')
    .optional()
    .describe('The memory that instances may take, such as 256Gi.'),
  pools: z
    .array(Pool)
    .max(MAX_POOLS)
    .meta(rules(uniqueNames('pool', (pool) => `${pool}.name`, 'give each pool its own name')))
    .optional()
    .describe('The pools that hold Local disks.'),
  sharedStore: sizeBetween('1Mi', '1024Pi')
    .optional()
    .describe(
      'The space that Shared disks may take in its store. Of the sizes that the sleds of one store give, the smallest applies.',
    ),
});

/** It has no room for credentials, so a status may quote it. */
export const REDFISH_URL =
  /^https?:[/][/]([A-Za-z0-9][-_.A-Za-z0-9]*|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?([/][-_.~%:+A-Za-z0-9]*)*$/;
export const MAX_REDFISH_URL_LENGTH = 512;

const Fencing = z.object({
  redfish: z
    .object({
      url: patterned(
        REDFISH_URL,
        MAX_REDFISH_URL_LENGTH,
        'must be an https or http URL with no query or credentials, such as https://bmc-7/redfish/v1/Systems/1',
      ).describe(
        "The host's ComputerSystem. The service root will do if the BMC has only one system.",
      ),
      secretRef: z
        .object({ name: ObjectName.describe("The Secret's name.") })
        .describe(
          "A Secret in the operator's namespace, with the keys username, password and, for a private CA or a self-signed certificate, ca.crt.",
        ),
    })
    .optional()
    .describe("The host's BMC. It can be left out if the Node's annotations give it."),
  powerOn: z
    .boolean()
    .default(true)
    .describe('Whether the host is powered on again once it is fenced.'),
});

export const SledSpec = z.object({
  address: AgentAddress.describe("The URL of the sled's agent, such as https://192.0.2.10:7443."),
  nodeName: z
    .string()
    .min(1)
    .max(253)
    .optional()
    .describe(
      'The Node that is this host, if it is one. While it is cordoned the sled takes no new instances, `kubectl drain` drains the sled, and its out-of-service taint can fence the sled. The operator makes no other Sled for a Node that is named here.',
    ),
  policy: z
    .enum(SLED_POLICIES)
    .meta(
      rules({
        rule: implies("oldSelf == 'Expunged'", "self == 'Expunged'"),
        message: 'Expunged is final: to bring the host back, delete this Sled and create a new one',
      }),
    )
    .default('InService')
    .describe(
      'Only an InService sled takes new instances. NoProvision leaves running instances where they are. Draining live-migrates them to other sleds, and reports Drained once none is left. Expunged states that the host is off for good: its instances fail, and its Local disks are lost.',
    ),
  capacity: CapacityOverride.optional().describe('Each field overrides what the agent reports.'),
  fencing: Fencing.optional().describe(
    'Lets the operator power the host off when it has fallen silent, so that its instances restart elsewhere.',
  ),
});

const Resources = z.object({
  cpus: z.int().describe('The number of CPUs.'),
  memory: ReportedSize.describe('The amount of memory.'),
  pools: z
    .array(
      z.object({
        name: z.string().max(63).describe("The pool's name."),
        size: ReportedSize.describe('The amount of space.'),
      }),
    )
    // Pools that were withdrawn can still hold disks, beside a full set of current ones.
    .max(4 * MAX_POOLS)
    .describe('The space on each pool.'),
  sharedStore: ReportedSize.optional().describe(
    'The space in its shared store, counted over all sleds that have the store. Absent if the store has no limit.',
  ),
});

export const SledStatus = z.object({
  observedGeneration: ObservedGeneration,
  capacity: Resources.optional().describe(
    "The sled's total capacity: the agent's report, overridden by spec.capacity.",
  ),
  allocated: Resources.optional().describe('What instances have reserved.'),
  vmmOverhead: ReportedSize.optional().describe(
    "The memory that each instance takes here on top of its guest's.",
  ),
  instances: z.int().optional().describe('How many instances have a reservation here.'),
  driver: z.string().max(253).optional().describe('What the agent runs guests with.'),
  accelerator: z
    .string()
    .max(253)
    .optional()
    .describe("How guests' instructions run: kvm, or tcg for the much slower emulation."),
  maxHardwareVersion: z
    .int()
    .optional()
    .describe(
      'The latest version of the virtual hardware that its agent builds. Absent if that is version 1.',
    ),
  features: z
    .array(z.string().max(63))
    .max(256)
    .optional()
    .describe(
      "What the sled's agent can do, such as sha512-images. An instance is placed only where the features that it needs are. An agent of 0.1.0 reports none.",
    ),
  bridges: z
    .array(z.string().max(15))
    .max(256)
    .optional()
    .describe('The bridges that a Subnet can name. * stands for any.'),
  sharedStore: z
    .string()
    .max(253)
    .optional()
    .describe('Sleds with the same id here see the same Shared disks.'),
  accepts: z
    .object({
      machines: z.array(z.string().max(63)).max(256).describe('The machine types.'),
      cpuModels: z.array(z.string().max(63)).max(1024).describe('The CPU models.'),
      cpuVendor: z.string().max(63).optional().describe("The CPU's vendor, under KVM."),
    })
    .optional()
    .describe('The platforms of the guests that can migrate to this sled. Absent if none can.'),
  tunnelAddress: z
    .string()
    .max(64)
    .optional()
    .describe(
      'The address at which it carries private subnets to other sleds. Absent if it has no tunnel.',
    ),
  vxlanPort: z.int().optional().describe('The UDP port on which it carries private subnets.'),
  cordoned: z.boolean().optional().describe('True while its Node is cordoned.'),
  nodeDraining: z
    .boolean()
    .optional()
    .describe('True from a `kubectl drain` of its Node until that is uncordoned.'),
  conditions: conditionList({
    Ready: 'its agent answers, or it is Expunged; the reason is its policy',
    Reachable: 'its agent answers',
    HostConfigured:
      'its agent has found nothing on the host that harms guests, such as a firewall that blocks them (absent if the agent does not check)',
    Drained:
      'no instance runs on it, though Local disks may remain (absent unless its policy is Draining, or its Node is drained)',
    Fenced:
      'its host is known to be off, so its VMMs were abandoned (absent unless it is fenced, or a fence is requested, under way or held back)',
    FencingReady:
      'its BMC answers for the system that is known to be its host (absent unless it has fencing)',
    Guarded:
      'never True; it is False while its Node lacks the pod that makes `kubectl drain` wait for its guests (absent otherwise)',
  }),
});
export type SledStatus = z.infer<typeof SledStatus>;

export const Sled = objectSchema(ObjectMeta, SledSpec, SledStatus);
export type Sled = z.infer<typeof Sled>;

export const sledKind: Kind<Sled> = {
  group: GROUP,
  version: VERSION,
  kind: 'Sled',
  plural: 'sleds',
  namespaced: false,
  hasFinalizer: true,
  tenantAccess: 'none',
  schema: Sled,
  spec: SledSpec,
  status: SledStatus,
  description:
    'A host that runs instances. Its labels are what sled selectors and topology keys refer to.',
  shortNames: ['sl'],
  minimalSpec: { address: 'https://192.0.2.10:7443' },
  columns: withReadiness(
    [
      textColumn('Policy', '.spec.policy'),
      countColumn('Instances', '.status.instances'),
      countColumn('CPUs-Used', '.status.allocated.cpus'),
      countColumn('CPUs', '.status.capacity.cpus'),
      textColumn('Memory-Used', '.status.allocated.memory'),
      textColumn('Memory', '.status.capacity.memory'),
    ],
    [
      conditionColumn('Drained'),
      textColumn('Driver', '.status.driver'),
      textColumn('Accelerator', '.status.accelerator'),
      textColumn('Address', '.spec.address'),
    ],
  ),
  selectableFields: ['spec.policy', 'spec.nodeName'],
};
