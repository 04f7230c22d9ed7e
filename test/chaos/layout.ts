// A fleet so small that CPUs, memory, pools, addresses and domains all run short.
import { simFencing } from '../../src/dev/fencing.js';
import { spoilImages } from './actions/hosts.js';
import type { Kind } from './kube.js';
import { insist, type Stage } from './stage.js';

export const ZONE = 'topology.kubernetes.io/zone';
/** One for each slot of the fleet. The last sled has no zone. */
export const ZONES = ['z1', 'z1', 'z1', 'z2', 'z2', 'z2', 'z3', undefined];
export const SLED_NAMES = ZONES.map((_, slot) => `sled-${slot}`);

/** They use the same names and address blocks, so any mix-up between them shows. */
export const TENANTS = ['red', 'blue'];
export const INSTANCE_KEYS = Array.from(
  { length: 30 },
  (_, index) => `${TENANTS[index % 2]}/vm-${index >> 1}`,
);
export const SECRET = { name: 'init', key: 'user-data' };

export const CEILING = { cpus: 5, memoryMiB: 7 * 1024 };
export const FULL_CAPACITY = {
  cpus: CEILING.cpus,
  memory: `${CEILING.memoryMiB}Mi`,
  sharedStore: '36Gi',
  pools: [
    { name: 'a', size: '6Gi' },
    { name: 'b', size: '4Gi' },
  ],
};

export const SUBNETS = {
  wide: { ipv4: '10.0.0.0/27', ipv6: 'fd00:1::/123', gateways: ['10.0.0.6'] },
  narrow: { ipv4: '10.0.1.0/28', reserved: [7, 9, 10, 11, 12, 13].map((host) => `10.0.1.${host}`) },
};
/** These come and go. The last two overlap. */
export const FLEETING_SUBNETS = {
  tiny: { ipv4: '10.0.2.0/29' },
  left: { ipv4: '10.0.3.0/28' },
  right: { ipv4: '10.0.3.0/28' },
};

export const GROUPS = {
  apart: { type: 'AntiAffinity', policy: 'Fail' },
  'zones-apart': { type: 'AntiAffinity', policy: 'Fail', topologyKey: ZONE },
  together: { type: 'Affinity', policy: 'Fail' },
  'zone-together': { type: 'Affinity', policy: 'Fail', topologyKey: ZONE },
  'rather-apart': { type: 'AntiAffinity', policy: 'Allow', topologyKey: ZONE },
  'rather-together': { type: 'Affinity', policy: 'Allow' },
};

/** Each Sled gets a Node of its own, so that none inherits a taint from the one it replaces. */
export async function createSled(stage: Stage, name: string, slot: number): Promise<void> {
  const { kube, agentAddress } = stage.rig;
  const nodeName = `node-${slot}-${stage.log.expunges.length}`;
  const fencing = simFencing(stage.bmcOrigin, name);
  const spec = { address: agentAddress, nodeName, capacity: FULL_CAPACITY, fencing };
  await insist(stage, () => kube.create('nodes', nodeName, {}), [409]);
  await insist(stage, () => kube.create('sleds', name, spec, { [ZONE]: ZONES[slot] }), [409]);
}

export async function layOut(stage: Stage): Promise<void> {
  const create = (kind: Kind, name: string, spec: object) =>
    insist(stage, () => stage.rig.kube.create(kind, name, spec));
  await create('serviceaccounts', 'default/default', {});
  await spoilImages(stage, stage.sleds);
  for (const [slot, name] of stage.sleds.entries()) await createSled(stage, name, slot);
  for (const tenant of TENANTS) {
    await create('namespaces', tenant, {});
    await create('secrets', `${tenant}/${SECRET.name}`, { [SECRET.key]: '#cloud-config\n' });
    for (const [name, spec] of Object.entries({ ...SUBNETS, ...FLEETING_SUBNETS }))
      await create('subnets', `${tenant}/${name}`, spec);
    for (const [name, spec] of Object.entries(GROUPS))
      await create('affinitygroups', `${tenant}/${name}`, spec);
  }
  await create('instancequotas', `${TENANTS[0]}/team`, { cpus: 16, maxPriority: 100 });
}
