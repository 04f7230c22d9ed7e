// What users and administrators do in a run. The fleet is small and tight, so that edits collide.
import fc from 'fast-check';
import {
  BROKEN_IMAGE,
  type Disk,
  GOOD_IMAGE,
  type InstanceSpec,
  type Kind,
  type Nic,
} from './objects.js';

export type Step =
  /** Sets these fields. It creates the object if there is none. */
  | { do: 'apply'; kind: Kind; name: string; set: object; labels?: object; restart?: boolean }
  | { do: 'delete'; kind: Kind; name: string }
  /** Takes back the last edit that is still in force. */
  | { do: 'revert'; restart: boolean }
  | { do: 'put-disk'; name: string; disk: Disk; restart: boolean }
  | { do: 'drop-disk'; name: string; index: number; restart: boolean }
  | { do: 'swap'; names: string[]; fields: (keyof InstanceSpec)[]; then: Swapping };

type Swapping = 'nothing' | 'restart' | 'stop';

/** Steps with no wait for the fleet to settle between them. */
export interface Burst {
  /** With `slow-stops`, the operator sees each step, but no guest finishes stopping before the last. */
  pace: 'at-once' | 'slow-stops';
  steps: Step[];
}

export const INSTANCES = ['vm-1', 'vm-2', 'vm-3', 'vm-4', 'vm-5'];
export const SLEDS = ['a', 'b', 'c'];
export const GROUPS = ['red', 'blue'];
export const SECRETS = ['init'];
/** The last byte of each block's first address. As a /26, `front` overlaps `back`. */
export const SUBNETS = { front: 0, back: 32 };

export const addressIn = (subnet: string, host: number) =>
  `10.0.0.${SUBNETS[subnet as keyof typeof SUBNETS] + host}`;
export const blockOf = (subnet: string, prefix: number) => `${addressIn(subnet, 0)}/${prefix}`;

const oneOf = fc.constantFrom;
const gibibytes = (...sizes: number[]) => oneOf(...sizes.map((size) => `${size}Gi`));
const weighted = <T>(...choices: [number, fc.Arbitrary<T>][]) =>
  fc.oneof(...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })));
/** A record without a prototype would not print as a plain object. */
const record = <T>(model: { [K in keyof T]: fc.Arbitrary<T[K]> }) =>
  fc.record<T>(model, { noNullPrototype: true });

const instanceName = oneOf(...INSTANCES);
const subnetName = oneOf(...Object.keys(SUBNETS));
const restart = fc.boolean();

// A /29 has the hosts 5 and 6.
const nic = fc
  .tuple(subnetName, oneOf(undefined, undefined, 5, 5, 6, 6, 9))
  .map(([subnet, host]): Nic => ({ subnet, ipv4: host && addressIn(subnet, host) }));

const disk = record<Disk>({
  name: oneOf('root', 'data'),
  size: gibibytes(1, 2, 2, 4, 6, 30),
  class: oneOf('Local', 'Local', 'Shared'),
  image: oneOf(undefined, undefined, undefined, GOOD_IMAGE, GOOD_IMAGE, BROKEN_IMAGE),
});

const instanceEdit = weighted<Partial<InstanceSpec>>(
  [3, record({ cpus: oneOf(1, 2, 3, 4, 9) })],
  [2, record({ memory: gibibytes(1, 2, 4, 6, 20) })],
  [4, record({ networkInterfaces: fc.array(nic, { maxLength: 2 }) })],
  [2, record({ affinityGroups: fc.subarray(GROUPS) })],
  [
    2,
    record({
      sledSelector: oneOf(undefined, ...['x', 'y'].map((zone) => ({ matchLabels: { zone } }))),
    }),
  ],
  [1, record({ cloudInit: oneOf(undefined, { secretRef: { name: 'init', key: 'user-data' } }) })],
  [1, record({ priority: oneOf(undefined, 10, 500) })],
  [1, record({ discardDisks: fc.subarray(['root', 'data']) })],
  [4, record({ runState: oneOf('Running', 'Running', 'Stopped') })],
  [3, fc.constant({})],
);

const capacity = record({
  cpus: oneOf(2, 3, 4, 4, 6),
  memory: gibibytes(4, 6, 8),
  pools: gibibytes(4, 8, 12).map((size) => [{ name: 'pool', size }]),
  sharedStore: oneOf(undefined, undefined, '8Gi'),
});

const group = record({
  type: oneOf('Affinity', 'AntiAffinity'),
  policy: oneOf('Fail', 'Fail', 'Allow'),
  topologyKey: oneOf(undefined, 'zone'),
});

const quota = record({
  cpus: oneOf(undefined, 4, 7, 10),
  memory: oneOf(undefined, '6Gi', '12Gi'),
  storage: oneOf(undefined, '6Gi', '14Gi'),
  maxPriority: oneOf(undefined, 100),
});

const apply = (kind: Kind, name: fc.Arbitrary<string>, set: fc.Arbitrary<object>) =>
  record({ do: oneOf('apply'), kind: oneOf(kind), name, set });
const remove = (kind: Kind, ...names: string[]) =>
  record({ do: oneOf('delete'), kind: oneOf(kind), name: oneOf(...names) });

const subnetEdit = subnetName.chain((name) => {
  const hosts = fc.subarray([5, 6].map((host) => addressIn(name, host)));
  const prefix = name === 'front' ? oneOf(29, 28, 28, 26) : oneOf(29, 28);
  return apply(
    'Subnet',
    oneOf(name),
    fc.oneof(
      record({ ipv4: prefix.map((length) => blockOf(name, length)) }),
      record({ reserved: hosts }),
      record({ fixedOnly: hosts }),
    ),
  );
});

const sledName = oneOf(...SLEDS);

const editInstance = fc
  .tuple(apply('Instance', instanceName, instanceEdit), restart)
  .map(([edit, restart]) => ({ ...edit, restart }));
const putDisk = record({ do: oneOf('put-disk'), name: instanceName, disk, restart });
const dropDisk = record({ do: oneOf('drop-disk'), name: instanceName, index: fc.nat(1), restart });

const step = weighted<Step>(
  [30, editInstance],
  [8, putDisk],
  [4, dropDisk],
  [8, record({ do: oneOf('revert'), restart })],
  [
    7,
    record({
      do: oneOf('swap'),
      names: fc.shuffledSubarray(INSTANCES, { minLength: 2, maxLength: 3 }),
      fields: oneOf<(keyof InstanceSpec)[]>(
        ['networkInterfaces'],
        ['networkInterfaces'],
        ['cpus', 'memory'],
        ['sledSelector'],
      ),
      then: oneOf('nothing', 'restart', 'stop'),
    }),
  ],
  [3, remove('Instance', ...INSTANCES)],
  [6, subnetEdit],
  [1, remove('Subnet', ...Object.keys(SUBNETS))],
  [3, apply('AffinityGroup', oneOf(...GROUPS), group)],
  [1, remove('AffinityGroup', ...GROUPS)],
  [4, apply('Sled', sledName, record({ capacity }))],
  [
    4,
    apply(
      'Sled',
      sledName,
      record({ policy: oneOf('InService', 'InService', 'NoProvision', 'Draining') }),
    ),
  ],
  [
    2,
    fc
      .tuple(apply('Sled', sledName, fc.constant({})), oneOf({}, { zone: 'x' }, { zone: 'y' }))
      .map(([edit, labels]) => ({ ...edit, labels })),
  ],
  [1, remove('Sled', ...SLEDS)],
  [3, apply('InstanceQuota', oneOf('team', 'extra'), quota)],
  [2, remove('InstanceQuota', 'team', 'extra')],
  [2, apply('Secret', oneOf(...SECRETS), fc.constant({}))],
  [1, remove('Secret', ...SECRETS)],
);

const pace = oneOf('at-once', 'slow-stops');
const several = fc.array(step, { minLength: 2, maxLength: 4 });

/** One instance restarts with an edit, and gets every other edit of an instance meanwhile. */
const duringRestart = fc
  .tuple(instanceName, fc.oneof(editInstance, putDisk, dropDisk), several)
  .map(([name, first, rest]) =>
    [{ ...first, restart: true }, ...rest].map((one) =>
      'restart' in one && 'name' in one ? { ...one, name } : one,
    ),
  );

const burst = weighted<Burst>(
  [4, record({ pace: oneOf('at-once'), steps: fc.tuple(step) })],
  [2, record({ pace, steps: several })],
  [2, record({ pace, steps: duringRestart })],
);

/** What an object is created with, but for the fields that its step sets. */
export function firstSpec(kind: Kind, name: string): object {
  const number = INSTANCES.indexOf(name);
  const [subnet, host] = [Object.keys(SUBNETS)[number >> 1], 5 + (number % 2)];
  switch (kind) {
    case 'Instance':
      return {
        cpus: 1 + (number % 2),
        memory: `${1 + (number % 3)}Gi`,
        networkInterfaces: subnet ? [{ subnet, ipv4: addressIn(subnet, host) }] : [],
        disks:
          number % 2 ? [] : [{ name: 'data', size: '2Gi', class: number ? 'Local' : 'Shared' }],
        // As left in a manifest: the entry is older than the disk, and must not destroy it.
        discardDisks: number % 2 ? [] : ['data'],
        affinityGroups: number < 2 ? ['red'] : [],
        sledSelector: number % 2 ? { matchLabels: { zone: number > 1 ? 'x' : 'y' } } : undefined,
        cloudInit: number === 2 ? { secretRef: { name: 'init', key: 'user-data' } } : undefined,
      };
    case 'Subnet':
      return { ipv4: blockOf(name, 29) };
    case 'AffinityGroup':
      return { type: 'AntiAffinity', policy: 'Fail' };
    case 'Sled':
      return { capacity: { cpus: 4, memory: '6Gi', pools: [{ name: 'pool', size: '8Gi' }] } };
    case 'InstanceQuota':
    case 'Secret':
      return {};
  }
}

const create = (kind: Kind, names: string[]) =>
  names.map((name): Step => ({ do: 'apply', kind, name, set: {} }));

export const OPENING: Burst = {
  pace: 'at-once',
  steps: [
    ...create('Sled', SLEDS).map((one, n) => ({ ...one, labels: { zone: n ? 'x' : 'y' } })),
    ...create('Subnet', Object.keys(SUBNETS)),
    ...create('AffinityGroup', GROUPS),
    ...create('Secret', SECRETS),
    ...create('Instance', INSTANCES),
  ],
};

export function randomBursts(seed: number, count: number): Burst[] {
  return fc.sample(fc.noBias(burst), { seed, numRuns: count });
}
