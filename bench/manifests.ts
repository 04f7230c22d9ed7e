// One workload, as Sledyard's objects and as kube-scheduler's.
import { GROUP, VERSION } from '../src/api/schema/meta.js';
import { namesOf } from './numbers.js';
import type { Host, Workload } from './rules.js';

const HOSTNAME = 'kubernetes.io/hostname';
const OURS = `/apis/${GROUP}/${VERSION}`;

export const PATHS = {
  sleds: `${OURS}/sleds`,
  subnets: `${OURS}/namespaces/default/subnets`,
  groups: `${OURS}/namespaces/default/affinitygroups`,
  instances: `${OURS}/namespaces/default/instances`,
  events: '/api/v1/events',
  nodes: '/api/v1/nodes',
  pods: '/api/v1/namespaces/default/pods',
};

/** The second namespace, in the rows that have two. */
export const NOISY = 'noisy';
export const NOISY_PATHS = {
  subnets: `${OURS}/namespaces/${NOISY}/subnets`,
  instances: `${OURS}/namespaces/${NOISY}/instances`,
  secrets: `/api/v1/namespaces/${NOISY}/secrets`,
};

export const SUBNET = { name: 'net', ipv4: '10.0.0.0/16' };

export type Labels = Readonly<Record<string, string>>;

export function hostsOf(prefix: string, count: number): Host[] {
  return namesOf(prefix, count).map((name) => ({ name, cpus: 64, memoryGiB: 256 }));
}

export function workloadsOf(prefix: string, count: number, groupSize?: number): Workload[] {
  return namesOf(prefix, count).map((name, index) => ({
    name,
    cpus: 2,
    memoryGiB: 4,
    group: groupSize === undefined ? undefined : `group-${Math.floor(index / groupSize)}`,
  }));
}

export function ours(kind: string, metadata: object, rest: object): object {
  return { apiVersion: `${GROUP}/${VERSION}`, kind, metadata, ...rest };
}

export function sled(
  { name, cpus, memoryGiB, pools }: Host,
  address: string,
  labels?: Labels,
): object {
  const capacity = { cpus, memory: `${memoryGiB}Gi`, pools };
  return ours('Sled', { name, labels }, { spec: { address, capacity } });
}

export function subnet(): object {
  return ours('Subnet', { name: SUBNET.name }, { spec: { ipv4: SUBNET.ipv4 } });
}

export function antiAffinityGroup(name: string): object {
  return ours('AffinityGroup', { name }, { spec: { type: 'AntiAffinity', policy: 'Fail' } });
}

export function instanceSpec({ cpus, memoryGiB, group }: Workload, matchLabels?: Labels): object {
  return {
    cpus,
    memory: `${memoryGiB}Gi`,
    networkInterfaces: [{ subnet: SUBNET.name }],
    affinityGroups: group && [group],
    sledSelector: matchLabels && { matchLabels },
  };
}

export function instance(workload: Workload, matchLabels?: Labels): object {
  return ours('Instance', { name: workload.name }, { spec: instanceSpec(workload, matchLabels) });
}

export function node({ name, cpus, memoryGiB }: Host): object {
  const capacity = { cpu: String(cpus), memory: `${memoryGiB}Gi`, pods: '110' };
  return {
    apiVersion: 'v1',
    kind: 'Node',
    metadata: { name, labels: { [HOSTNAME]: name } },
    status: { capacity, allocatable: capacity, conditions: [{ type: 'Ready', status: 'True' }] },
  };
}

export function pod({ name, cpus, memoryGiB, group }: Workload): object {
  const requests = { cpu: String(cpus), memory: `${memoryGiB}Gi` };
  const apart = { topologyKey: HOSTNAME, labelSelector: { matchLabels: { group } } };
  return {
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { name, labels: { group } },
    spec: {
      containers: [{ name: 'guest', image: 'guest', resources: { requests } }],
      affinity: group && {
        podAntiAffinity: { requiredDuringSchedulingIgnoredDuringExecution: [apart] },
      },
    },
  };
}
