// The whole database at one instant, as plain rows.
import type pg from 'pg';
import type { Capacity, VmmConfig, VmmPlatform } from '../../../src/api/vmm.js';
import type { Who } from './evidence.js';
import type { Change } from './journal.js';

export type Family = 'ipv4' | 'ipv6';
export const FAMILIES: Family[] = ['ipv4', 'ipv6'];

export interface SledRow {
  id: string;
  name: string;
  /** Grows with each change of the policy, labels, capacity, cordon, fence requests or fence. */
  version: number;
  policy: string;
  labels: Record<string, string>;
  cpus: number;
  memory_mib: number;
  used_cpus: number;
  used_memory_mib: number;
  capacity_reported?: Pick<Capacity, 'accepts'> | null;
  capacity_override?: { sharedStoreMiB?: number } | null;
  problem?: string | null;
  cordoned?: boolean | null;
  fenced?: boolean | null;
  marks?: string[] | null;
  disproved_marks?: string[] | null;
}

export interface VmmRow {
  id: string;
  instance_id: string;
  sled_id: string;
  cpus: number;
  memory_mib: number;
  state: string;
  config: VmmConfig;
  role: 'active' | 'incoming' | 'spent';
  /** The name of the sled that a target's guest comes from. */
  moved_from?: string | null;
  written_off?: boolean | null;
  details?: { platform?: VmmPlatform } | null;
}

export interface HoldRow {
  id: string;
  instance_id: string;
  sled_id: string;
  guest_cpus: number;
  guest_memory_mib: number;
  /** What the sled is charged, beyond the instance's VMM there. */
  cpus: number;
  memory_mib: number;
  /** These two are null unless a restart prepared it. */
  generation: number | null;
  config: VmmConfig | null;
}

export interface InstanceRow extends Who {
  version: number;
  generation: number;
  start_requested: boolean;
  last_run?: Pick<VmmConfig, 'cpus' | 'memoryMiB'> | null;
  lost_guest?: Pick<VmmConfig, 'cpus' | 'memoryMiB'> | null;
}

export interface DiskRow {
  id: string;
  instance_id: string | null;
  /** The key of its instance, which a retained disk keeps. */
  owner: string;
  name: string;
  state: string;
  size_mib: number;
  sled_id: string | null;
  sled_name?: string;
  pool: string;
  shared?: boolean;
  /** The row is no disk, but space that a hold keeps. */
  held?: boolean | null;
  discardable?: boolean | null;
}

export interface QuotaRow {
  namespace: string;
  name: string;
  revision: string;
  spec: { cpus?: number; memory?: string; storage?: string; maxPriority?: number };
}

export interface SubnetRow {
  id: string;
  namespace: string;
  name: string;
  spec: { ipv4?: string; ipv6?: string; reserved: string[]; gateways: string[] } | null;
  overlap: string | null;
  deleting: boolean;
  ipv4_available: number;
  ipv6_available: number;
}

export interface GroupRule {
  type: 'Affinity' | 'AntiAffinity';
  policy: 'Fail' | 'Allow';
  topologyKey?: string;
}

export interface Tables {
  sleds: SledRow[];
  pools: { sled_id: string; name: string; size_mib: number; used_mib: number }[];
  instances: InstanceRow[];
  vmms: VmmRow[];
  holds: HoldRow[];
  write_offs: { vmm_id: string; sled_name: string; sled_id: string | null }[];
  disks: DiskRow[];
  subnets: SubnetRow[];
  free_ranges: { subnet_id: string; family: Family; first: string; last: string }[];
  interfaces: {
    instance_id: string;
    subnet_id: string;
    mac: string;
    ipv4: string | null;
    ipv6: string | null;
    next_only?: boolean | null;
  }[];
  affinity_groups: { namespace: string; name: string; revision: string; spec: GroupRule }[];
  group_members: { instance_id: string; namespace: string; group_name: string }[];
  quotas: QuotaRow[];
  /** What was committed since the snapshot before. */
  journal: Change[];
}

/** The instant lies between `from` and `to`. */
export interface Snapshot extends Tables {
  from: number;
  to: number;
}

export const NO_ROWS: Tables = {
  sleds: [],
  pools: [],
  instances: [],
  vmms: [],
  holds: [],
  write_offs: [],
  disks: [],
  subnets: [],
  free_ranges: [],
  interfaces: [],
  affinity_groups: [],
  group_members: [],
  quotas: [],
  journal: [],
};

const SOURCES: Record<string, string> = {
  // JSON numbers would round IPv6 addresses.
  free_ranges:
    '(SELECT subnet_id, ip_family AS "family", first_address::TEXT AS first, last_address::TEXT AS last FROM free_ranges)',
  journal: '(SELECT * FROM chaos.journal WHERE id <> ALL ($1::INT8[]) ORDER BY id)',
};
const SELECT = `SELECT ${Object.keys(NO_ROWS)
  .map((table) => {
    const source = SOURCES[table] ?? table;
    return `(SELECT coalesce(json_agg(t), '[]') FROM ${source} AS t) AS ${table}`;
  })
  .join(', ')}`;

/**
 * A merely consistent snapshot could show a join to a group and yet lack a reservation that is
 * serialized before it. A deferrable one is a prefix of the serial order. It also takes no
 * predicate locks, so it aborts no transaction of the operators and hides none of their races.
 */
export const SNAPSHOT_OPTIONS =
  '-c default_transaction_isolation=serializable -c default_transaction_read_only=on ' +
  '-c default_transaction_deferrable=on';

/** `pool` must connect with SNAPSHOT_OPTIONS. `known` are the ids of changes to leave out. */
export async function takeSnapshot(pool: pg.Pool, known: readonly number[]): Promise<Snapshot> {
  const from = Date.now();
  const { rows } = await pool.query({ name: 'snapshot', text: SELECT, values: [known] });
  return { ...rows[0], from, to: Date.now() };
}

export function byId<Row extends { id: string }>(rows: readonly Row[], id: string | null) {
  return rows.find((row) => row.id === id);
}
