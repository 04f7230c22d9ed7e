import { z } from 'zod';
import { HardwareVersion } from '../hardware.js';
import { addressOf, ReportedAddress } from '../schema/address-fields.js';
import { FAMILIES, type Family } from '../schema/address.js';
import { everyItem, implies, type Rule, rules, say, uniqueNames } from '../schema/cel.js';
import { conditionList, MAX_MESSAGE_LENGTH, ObservedGeneration } from '../schema/conditions.js';
import {
  DiskName,
  ObjectName,
  patterned,
  ReportedSize,
  sizeBetween,
  Timestamp,
} from '../schema/fields.js';
import { countColumn, type Kind, objectSchema, textColumn, withReadiness } from '../schema/kind.js';
import { GROUP, NamespacedMeta, type ObjectMeta, VERSION } from '../schema/meta.js';
import { LabelSelector } from '../schema/selector.js';
import { DISK_REMOVAL_RULE, Disks, EXISTING_DISK_RULES } from './disks.js';
import { CloudInit, Hostname, Kernel } from './guest.js';

const NetworkInterface = z.object({
  subnet: ObjectName.describe('The Subnet to join. The instance waits until it exists.'),
  ipv4: addressOf('ipv4')
    .optional()
    .describe('A fixed IPv4 address. Without one, the lowest free address is taken.'),
  ipv6: addressOf('ipv6')
    .optional()
    .describe('A fixed IPv6 address. Without one, the lowest free address is taken.'),
});

function noAddressTwice(family: Family): Rule {
  const isFixed = (nic: string): string => `has(${nic}.${family}) && isIP(${nic}.${family})`;
  const asksTheSame = `${isFixed('other')} && ip(other.${family}) == ip(item.${family})`;
  const fix = 'change one, or leave it out to get a free address';
  return everyItem({
    list: 'self',
    holds: implies(isFixed('item'), `self.exists_one(other, ${asksTheSame})`),
    message: `no two interfaces may ask for one ${family} address: ${fix}`,
    blame: (nic) => say(`two interfaces ask for %s: ${fix}`, `${nic}.${family}`),
  });
}

const MigrationRequest = z.object({
  vmm: patterned(/^[0-9a-f-]{36}$/, 36, "must be the id in the instance's status.vmm").describe(
    'The status.vmm of the guest to migrate. The request has no effect on any other VMM, so it counts once.',
  ),
  to: z
    .string()
    .min(1)
    .max(253)
    .optional()
    .describe('The sled to migrate to. Without it, or during a drain, placement chooses.'),
});

export const MAX_PRIORITY = 1000;

export const InstanceSpec = z
  .object({
    cpus: z.int().min(1).max(254).describe('The number of virtual CPUs.'),
    memory: sizeBetween('128Mi', '1536Gi').describe(
      "The guest's memory, such as 4Gi: from 128Mi to 1536Gi, rounded up to a MiB.",
    ),
    runState: z
      .enum(['Running', 'Stopped'])
      .default('Running')
      .describe(
        'Whether the instance should run. A stopped instance keeps its addresses and disks, but reserves no CPUs or memory.',
      ),
    restartGeneration: z
      .int()
      .min(0)
      .default(0)
      .describe(
        'Change it to restart, or to start after a failure or a shutdown by the guest. A running guest is stopped only once its next start is sure of all that it needs.',
      ),
    restartedAt: patterned(/^[!-~]+$/, 64, 'must be printable ASCII with no spaces, such as a time')
      .optional()
      .describe(
        'A new value acts as a change of restartGeneration does, but removing the field asks for nothing. `kubectl sledyard restart` sets it to the time.',
      ),
    priority: z
      .int()
      .min(0)
      .max(MAX_PRIORITY)
      .optional()
      .describe(
        'Among instances that wait for room, a higher priority goes first. The default is 0. No running instance is stopped to make room.',
      ),
    autoRestart: z
      .object({
        policy: z
          .enum(['BestEffort', 'Never'])
          .default('BestEffort')
          .describe(
            'With BestEffort a failed instance is restarted, at most once in the cooldown that the administrator set. A failure of its host does not count. With Never it stays Failed.',
          ),
      })
      .default({ policy: 'BestEffort' })
      .describe('What happens when the instance fails.'),
    onDrain: z
      .enum(['Migrate', 'Restart'])
      .default('Migrate')
      .describe(
        'What a drain of its sled does with a guest that cannot migrate. With Migrate the guest runs on, and holds up the drain. With Restart it is shut down, and starts wherever and whenever it can.',
      ),
    migration: MigrationRequest.optional().describe(
      'Asks for one live migration, as `kubectl sledyard migrate` does. Removing it cancels the migration.',
    ),
    affinityGroups: z
      .array(ObjectName)
      .max(32)
      .meta(rules(uniqueNames('group', (name) => name, 'name each group once')))
      .default([])
      .describe('The AffinityGroups to join. Joining one does not migrate a running instance.'),
    sledSelector: LabelSelector.optional().describe(
      'Limits placement to the sleds whose labels match.',
    ),
    networkInterfaces: z
      .array(NetworkInterface)
      .max(8)
      .meta(rules(...FAMILIES.map(noAddressTwice)))
      .default([])
      .describe(
        'Each interface gets a MAC, and an address of every family that its subnet has. Several may join one subnet.',
      ),
    disks: Disks.default([]).describe('The disks to attach. The first one boots.'),
    discardDisks: z
      .array(DiskName)
      .max(64)
      .default([])
      .describe(
        'Disks whose data may be destroyed. An edit that removes or renames a disk is refused unless this names it. An entry that is older than its disk does not count.',
      ),
    spreadDisks: z
      .boolean()
      .default(false)
      .describe('Whether each Local disk must be on a different pool.'),
    kernel: Kernel.optional().describe('Boots this kernel directly, rather than the first disk.'),
    hardwareVersion: HardwareVersion.optional().describe(
      'The version of the virtual hardware, from the next start on. Without it, a new instance gets the latest that any sled offers, and any other keeps the one that it has.',
    ),
    hostname: Hostname.optional().describe(
      "The guest's host name. It defaults to the instance's name, with each part cut to 63 characters.",
    ),
    cloudInit: CloudInit.optional().describe(
      'User data for cloud-init. The guest also gets its host name, addresses, gateways and DNS servers that way.',
    ),
  })
  .meta(rules(DISK_REMOVAL_RULE));
export type InstanceSpec = z.infer<typeof InstanceSpec>;

/** Above the spec's limits: a running guest keeps the disks and interfaces that an edit replaced. */
export const MAX_REPORTED = 64;

const ReportedName = z.string().max(253);

const InterfaceStatus = z.object({
  subnet: ReportedName.describe('The Subnet that it joined.'),
  ipv4: ReportedAddress.optional().describe('Its IPv4 address.'),
  ipv6: ReportedAddress.optional().describe('Its IPv6 address, in canonical spelling.'),
  mac: z.string().max(17).describe('Its MAC address.'),
});

const DiskStatus = z.object({
  name: ReportedName.describe('Its name in spec.disks.'),
  sled: ReportedName.optional().describe('The sled that holds a Local disk.'),
  pool: ReportedName.optional().describe('The pool on that sled.'),
  sharedStore: ReportedName.optional().describe('The store that holds a Shared disk.'),
  size: ReportedSize.describe('The space reserved for it.'),
});

const AutoRestartStatus = z.object({
  enabled: z.boolean().describe('Whether a failure is followed by a restart.'),
  count: z.int().describe('How many automatic restarts there have been.'),
  lastRestartTime: Timestamp.optional().describe('When the last automatic restart began.'),
  cooldownExpirationTime: Timestamp.optional().describe(
    'The earliest time for the next automatic restart. A failure of its host is not held to it, until the third in one cooldown.',
  ),
});

const LastExit = z.object({
  reason: z.string().max(1024).describe('The cause in one word, such as Crashed or GuestShutdown.'),
  message: z.string().max(MAX_MESSAGE_LENGTH).describe('What is known of the cause.'),
});

export const InstanceStatus = z.object({
  observedGeneration: ObservedGeneration,
  state: z
    .enum(['Pending', 'Starting', 'Running', 'Migrating', 'Stopping', 'Stopped', 'Failed'])
    .optional()
    .describe('Where the instance is in its life cycle. The Ready condition says why.'),
  sled: ReportedName.optional().describe('The sled that it is placed on.'),
  vmm: z
    .string()
    .max(64)
    .optional()
    .describe('The id of its VMM: one run on one sled. An id is never reused.'),
  targetSled: ReportedName.optional().describe(
    'The target of its live migration, where the instance has a second reservation.',
  ),
  cpus: z.int().optional().describe('The CPUs of its VMM, or without one, of its next start.'),
  memory: ReportedSize.optional().describe(
    'The memory of its VMM, or without one, of its next start.',
  ),
  hardwareVersion: z
    .int()
    .optional()
    .describe('The version of its virtual hardware. Only spec.hardwareVersion changes it.'),
  platform: ReportedName.optional().describe(
    "The guest's accelerator, machine type, CPU model and, under KVM, CPU vendor, such as kvm/pc-q35-7.2/x86-64-v3-amd/AuthenticAMD. It can migrate only to a sled that has them all.",
  ),
  networkInterfaces: z
    .array(InterfaceStatus)
    .max(MAX_REPORTED)
    .optional()
    .describe('The interfaces that hold addresses.'),
  disks: z
    .array(DiskStatus)
    .max(MAX_REPORTED)
    .optional()
    .describe('The disks that have been assigned to a pool or a shared store.'),
  autoRestart: AutoRestartStatus.optional().describe('Automatic restarts, past and to come.'),
  lastExit: LastExit.optional().describe('How the last VMM ended.'),
  uid: z
    .string()
    .max(64)
    .optional()
    .describe(
      'The metadata.uid of the object that this status was written for. The operator disregards a status that was copied from another object.',
    ),
  recordVersion: z
    .int()
    .optional()
    .describe(
      'The version of the database record that this status was built from. The operator uses it to detect a database that was restored from an older backup.',
    ),
  conditions: conditionList({
    Ready: 'the instance matches its spec, so one that should be stopped is Ready once it is',
    Placed:
      'a sled has reserved capacity for the instance (absent while it needs none, as when stopped)',
    AddressesAllocated: 'every interface has its addresses',
    Reachable: "its sled's agent answers (absent while it is on no sled)",
    Moving:
      'the instance is migrating to another sled; if False, the reason says why it is not (absent unless its sled is draining, or spec.migration asks)',
    RestartRequired: 'an edit waits for the next start (absent otherwise)',
    SpecIgnored:
      'part of the spec will not apply, even at the next start; the message says how to get it (absent otherwise)',
    Stalled:
      'the instance will make no progress until someone acts (absent otherwise, as while it waits for capacity)',
  }),
});
export type InstanceStatus = z.infer<typeof InstanceStatus>;

export const Instance = objectSchema(NamespacedMeta, InstanceSpec, InstanceStatus).transform(
  (instance) => {
    const { uid = 'unknown', networkInterfaces } = instance.status;
    // A status copied from another object says nothing about this one, so it is blanked as it is read.
    // Its addresses stay, so that a restored instance can ask for the same ones.
    return isOwnStatus(instance)
      ? instance
      : { ...instance, status: InstanceStatus.parse({ uid, networkInterfaces }) };
  },
);
export type Instance = z.infer<typeof Instance>;

/** False for a status that was copied from another object, as a backup tool's restore can do. */
export function isOwnStatus(object: { metadata: ObjectMeta; status: InstanceStatus }): boolean {
  const { metadata, status } = object;
  if (status.uid !== undefined) return status.uid === metadata.uid;
  // Release 0.1.0 wrote no UID. Its status is a copy if it is older than the object.
  const created = Date.parse(metadata.creationTimestamp);
  const times = status.conditions.map(({ lastTransitionTime }) => Date.parse(lastTransitionTime));
  return times.length === 0 || times.some((time) => time >= created);
}

export const instanceKind: Kind<Instance> = {
  group: GROUP,
  version: VERSION,
  kind: 'Instance',
  plural: 'instances',
  namespaced: true,
  hasFinalizer: true,
  tenantAccess: 'write',
  schema: Instance,
  spec: InstanceSpec,
  status: InstanceStatus,
  rules: EXISTING_DISK_RULES,
  description:
    'A virtual machine. Sledyard places it on a sled, gives it addresses, and restarts it when it fails.',
  shortNames: ['inst'],
  minimalSpec: { cpus: 2, memory: '4Gi' },
  columns: withReadiness(
    [
      textColumn('State', '.status.state'),
      textColumn('Sled', '.status.sled'),
      textColumn('IPv4', '.status.networkInterfaces[*].ipv4'),
      textColumn('IPv6', '.status.networkInterfaces[*].ipv6'),
    ],
    [
      countColumn('CPUs', '.status.cpus'),
      textColumn('Memory', '.status.memory'),
      countColumn('Restarts', '.status.autoRestart.count'),
    ],
  ),
  selectableFields: ['status.sled', 'status.state'],
};
