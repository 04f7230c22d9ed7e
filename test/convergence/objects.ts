// The objects of a run, as a user writes and reads them. Nothing here comes from the product's code.

export type Kind = 'Instance' | 'Subnet' | 'AffinityGroup' | 'Sled' | 'InstanceQuota' | 'Secret';

export interface Nic {
  subnet: string;
  ipv4?: string;
}

export interface Disk {
  name: string;
  size: string;
  class: 'Local' | 'Shared';
  image?: { url: string; sha256: string };
}

export interface InstanceSpec {
  cpus: number;
  memory: string;
  runState: 'Running' | 'Stopped';
  restartGeneration: number;
  priority?: number;
  affinityGroups: string[];
  sledSelector?: { matchLabels: Record<string, string> };
  networkInterfaces: Nic[];
  disks: Disk[];
  discardDisks: string[];
  cloudInit?: { secretRef: { name: string; key: string } };
}

export interface SubnetSpec {
  ipv4: string;
  reserved?: string[];
  fixedOnly?: string[];
}

export interface GroupSpec {
  type: 'Affinity' | 'AntiAffinity';
  policy: 'Fail' | 'Allow';
  topologyKey?: string;
}

export interface SledSpec {
  policy: 'InService' | 'NoProvision' | 'Draining';
  capacity: {
    cpus: number;
    memory: string;
    pools: { name: string; size: string }[];
    sharedStore?: string;
  };
}

export interface QuotaSpec {
  cpus?: number;
  memory?: string;
  storage?: string;
  maxPriority?: number;
}

export interface Stored<Spec> {
  metadata: {
    name: string;
    uid: string;
    generation: number;
    deletionTimestamp?: string;
    labels?: Record<string, string>;
  };
  spec: Spec;
  status: any;
}

export type Instance = Stored<InstanceSpec>;
export type Sled = Stored<SledSpec>;
export type Subnet = Stored<SubnetSpec>;

export const GOOD_IMAGE = { url: 'https://images.example/good.raw', sha256: 'a'.repeat(64) };
/** The simulated sleds fail to fetch it. */
export const BROKEN_IMAGE = { url: 'https://images.example/broken.raw', sha256: 'b'.repeat(64) };

export function conditionOf(
  object: Stored<unknown>,
  type = 'Ready',
): { status?: string; reason?: string; message?: string } {
  return object.status?.conditions?.find((one: { type: string }) => one.type === type) ?? {};
}

export const nameOf = ({ metadata }: Stored<unknown>) => metadata.name;
export const isDeleting = ({ metadata }: Stored<unknown>) => Boolean(metadata.deletionTimestamp);
export const sum = (numbers: number[]) => numbers.reduce((a, b) => a + b, 0);

export function named<T extends Stored<unknown>>(objects: T[], name?: string): T | undefined {
  return objects.find((object) => nameOf(object) === name);
}

export function mebibytes(size: string | undefined): number {
  if (size === undefined) return Infinity;
  return parseInt(size) * 1024 ** ['Mi', 'Gi', 'Ti'].indexOf(size.slice(-2));
}
