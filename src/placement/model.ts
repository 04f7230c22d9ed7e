import type { AffinityGroupSpec } from '../api/affinity-group/affinity-group.js';
import type { InstanceReason } from '../api/instance/reasons.js';
import type { LabelSelector } from '../api/schema/selector.js';
import type { SledPolicy } from '../api/sled/sled.js';
import type { Accepts, VmmPlatform } from '../api/vmm.js';

export const STRATEGIES = ['spread', 'pack'] as const;
export type Strategy = (typeof STRATEGIES)[number];

export interface Pool {
  readonly name: string;
  /** Zero for a pool that the sled no longer offers. */
  readonly sizeMiB: number;
  usedMiB: number;
}

/** A shared store that has a limit. */
export interface StoreLoad {
  readonly sizeMiB: number;
  usedMiB: number;
}

/** A sled's capacity, and what is reserved of it. */
export interface SledLoad {
  readonly id: string;
  readonly name: string;
  readonly labels: Readonly<Record<string, string>>;
  readonly policy: SledPolicy;
  readonly deleting: boolean;
  readonly reachable: boolean;
  readonly cordoned?: boolean;
  readonly cpus: number;
  readonly memoryMiB: number;
  readonly vmmOverheadMiB: number;
  readonly pools: readonly Pool[];
  /** The bridges that guests can join. `*` stands for any. */
  readonly bridges?: readonly string[];
  readonly sharedStore?: string;
  /** The sleds of one store have the same object here. Absent if the store has no limit. */
  readonly storeLoad?: StoreLoad;
  readonly accelerator?: string;
  readonly maxHardwareVersion?: number;
  /** What its agent reports. An agent of 0.1.0 reports none. */
  readonly features?: readonly string[];
  readonly accepts?: Accepts;
  readonly hasTunnel?: boolean;
  /** These two change only through `Snapshot.setLoad`. */
  readonly usedCpus: number;
  readonly usedMemoryMiB: number;
}

export interface Group extends AffinityGroupSpec {
  readonly name: string;
  /** How many members hold a reservation in each domain. */
  readonly peers: Map<string, number>;
}

/** What counts against a quota. Memory is the guests', without the VMMs' overhead. */
export type Usage = Readonly<Record<'cpus' | 'memoryMiB' | 'storageMiB', number>>;

/** The limits of an InstanceQuota. One that it does not set is Infinity. */
export interface Quota extends Usage {
  readonly name: string;
  readonly maxPriority: number;
}

/** A namespace's stored quotas, and its usage. */
export interface Account {
  readonly quotas: readonly Quota[];
  used: Usage;
}

/** What placement knows of the fleet. `assume` keeps it current through a batch. */
export class Snapshot {
  readonly #byId: ReadonlyMap<string, SledLoad>;
  #ranking: Ranking | undefined;

  constructor(
    readonly sleds: readonly SledLoad[],
    /** By `groupKey`. */
    readonly groups: ReadonlyMap<string, Group>,
    /** By namespace, for those that have a quota. */
    readonly accounts: ReadonlyMap<string, Account> = new Map(),
  ) {
    this.#byId = new Map(sleds.map((sled) => [sled.id, sled]));
  }

  sledById(id: string): SledLoad | undefined {
    return this.#byId.get(id);
  }

  /**
   * The sleds by the load that the strategy favours, and then by name. They are sorted once and then
   * kept in order, so a choice seldom looks at more than the first few, however large the fleet.
   */
  ranked(strategy: Strategy): readonly SledLoad[] {
    if (this.#ranking?.strategy !== strategy)
      this.#ranking = { strategy, sleds: this.sleds.toSorted((a, b) => compare(a, b, strategy)) };
    return this.#ranking.sleds;
  }

  /** The only way to change a sled's load, since the ranking must follow it. */
  setLoad(sled: SledLoad, load: Pick<SledLoad, 'usedCpus' | 'usedMemoryMiB'>): void {
    const ranking = this.#ranking;
    ranking?.sleds.splice(placeOf(sled, ranking), 1);
    Object.assign(sled, load);
    ranking?.sleds.splice(placeOf(sled, ranking), 0, sled);
  }
}

interface Ranking {
  readonly strategy: Strategy;
  readonly sleds: SledLoad[];
}

/** How many sleds are ahead of this one. */
function placeOf(sled: SledLoad, { sleds, strategy }: Ranking): number {
  let low = 0;
  let high = sleds.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (compare(sleds[middle] ?? sled, sled, strategy) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

function compare(a: SledLoad, b: SledLoad, strategy: Strategy): number {
  const heavier = loadOf(a) - loadOf(b);
  if (heavier !== 0) return strategy === 'spread' ? heavier : -heavier;
  return Number(a.name > b.name) - Number(a.name < b.name);
}

/** A sled is as loaded as its scarcer resource, and full if it has none of one. */
function loadOf({ usedCpus, cpus, usedMemoryMiB, memoryMiB }: SledLoad): number {
  return cpus > 0 && memoryMiB > 0 ? Math.max(usedCpus / cpus, usedMemoryMiB / memoryMiB) : 1;
}

export function groupKey(namespace: string, name: string): string {
  return `${namespace}/${name}`;
}

export interface DiskRequest {
  readonly name: string;
  readonly sizeMiB: number;
  /** Where the disk already is, and how large. */
  readonly existing?: { readonly sled: string; readonly pool: string; readonly sizeMiB: number };
  /** The disk went with an expunged sled. */
  readonly lost?: boolean;
}

/** A running guest that needs a second reservation, for the target of a migration. */
export interface MigrationRequest {
  /** The name of the source's sled. */
  readonly from: string;
  readonly platform?: VmmPlatform;
  /** The guest's private subnets reach other sleds through a tunnel, so the target needs one too. */
  readonly needsTunnel?: boolean;
  /** The targets of its failed migrations, the latest last. They are tried last, in that order. */
  readonly avoid?: readonly string[];
  /** The instance's spec asks for it. Otherwise a drain does. */
  readonly isRequested?: boolean;
  /** The name of the only sled that may be the target. */
  readonly to?: string;
}

/** Room that is charged to an instance already, and counts as free for its next VMM. */
export interface OwnRoom {
  readonly sled: string;
  readonly cpus: number;
  /** With the sled's overhead. */
  readonly memoryMiB: number;
  /** In the sled's pools, or in the shared store whose id is `pool`. */
  readonly space: readonly { pool: string; shared: boolean; sizeMiB: number }[];
  /** The room is a live VMM's, so the request is for a hold beside it. Otherwise the room is a hold's. */
  readonly isInUse: boolean;
}

/** What one instance needs of a sled. Unless it is migrating or has `own` room, it has no reservation yet. */
export interface SledRequest {
  readonly namespace: string;
  readonly cpus: number;
  readonly memoryMiB: number;
  readonly selector?: LabelSelector;
  readonly groups: readonly string[];
  /** Its Local disks. */
  readonly disks: readonly DiskRequest[];
  readonly spreadDisks: boolean;
  /** Present if the instance has Shared disks. Once a disk exists, `id` names its store. */
  readonly sharedStore?: {
    readonly id?: string;
    /** The space that they need beyond what they hold already. */
    readonly growthMiB?: number;
  };
  readonly bridges?: readonly string[];
  readonly hardwareVersion?: number;
  /** The instance has never started and its spec names no version, so an older version would do. */
  readonly acceptsOlderHardware?: boolean;
  /** The features that the sled's agent must report. */
  readonly requires?: readonly string[];
  readonly migration?: MigrationRequest;
  readonly priority?: number;
  /** The size of guest that the instance's namespace is charged for already. Absent for a new start. */
  readonly charged?: Pick<Usage, 'cpus' | 'memoryMiB'>;
  /** The namespace's quotas as the operator's cache shows them. They apply beside the stored ones. */
  readonly quotas?: readonly Quota[];
  readonly own?: OwnRoom;
  /** A hold has secured the sled, so the rules that only steer a choice are not checked again. */
  readonly isSecured?: boolean;
}

export interface Choice {
  readonly kind: 'chosen';
  readonly sledId: string;
  /** The pool of each of the request's disks, by the disk's name. */
  readonly pools: ReadonlyMap<string, string>;
}

export interface Unplaceable {
  readonly kind: 'unplaceable';
  readonly reason: InstanceReason;
  readonly message: string;
}

/** The space that a disk needs beyond what it holds already. */
export function growthMiB(disk: DiskRequest): number {
  return Math.max(0, disk.sizeMiB - (disk.existing?.sizeMiB ?? 0));
}

export function totalGrowthMiB(disks: readonly DiskRequest[]): number {
  return disks.reduce((sum, disk) => sum + growthMiB(disk), 0);
}

export function sharedGrowthMiB({ sharedStore }: SledRequest): number {
  return sharedStore?.growthMiB ?? 0;
}

/** What the request adds to the sled's shared store, beyond its own room there. */
export function growthInStoreMiB({ sharedStore }: SledLoad, request: SledRequest): number {
  const own = request.own?.space.filter(({ shared, pool }) => shared && pool === sharedStore) ?? [];
  return Math.max(
    0,
    own.reduce((rest, { sizeMiB }) => rest - sizeMiB, sharedGrowthMiB(request)),
  );
}

export function reservedMemoryMiB(sled: SledLoad, request: SledRequest): number {
  return request.memoryMiB + sled.vmmOverheadMiB;
}
