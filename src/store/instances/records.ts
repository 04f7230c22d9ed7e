// Reading instances' records, and the version check that guards every write made from one.
import { z } from 'zod';
import {
  DiskRecord,
  HoldRecord,
  InstanceRecord,
  SledRef,
  Space,
  VmmRecord,
} from '../../lifecycle/instance/record.js';
import { compareText, groupBy, keyBy } from '../../util/collections.js';
import { type Session, sql } from '../db/sql.js';
import { InterfaceRow, interfacesOf } from '../networks/interface-rows.js';

const DiskRow = z.object({
  sledId: z.string().optional(),
  held: z.boolean().optional(),
  disk: DiskRecord,
});
const VmmRow = z.object({
  sledId: z.string(),
  role: z.enum(['active', 'incoming', 'spent']),
  vmm: VmmRecord.omit({ host: true }),
});

/** One row of one of the tables that a record is put together from. `of` is the instance's id. */
const Part = z.compile(
  z.discriminatedUnion('kind', [
    z.object({ kind: z.literal('instance'), of: z.string(), row: InstanceRecord }),
    z.object({ kind: z.literal('group'), of: z.string(), row: z.object({ name: z.string() }) }),
    z.object({ kind: z.literal('interface'), of: z.string(), row: InterfaceRow }),
    z.object({ kind: z.literal('disk'), of: z.string(), row: DiskRow }),
    z.object({ kind: z.literal('vmm'), of: z.string(), row: VmmRow }),
    z.object({ kind: z.literal('hold'), of: z.string(), row: HoldRecord.omit({ host: true }) }),
    // A host serves many instances, so here `of` is the sled's own id.
    z.object({ kind: z.literal('host'), of: z.string(), row: SledRef }),
  ]),
);
type Part = z.infer<typeof Part>;

/**
 * One statement, so that each record is consistent even outside a transaction. Its branches are
 * independent of each other, because CockroachDB plans some correlated subqueries anew for each
 * row.
 */
export async function readRecords(
  db: Session,
  ids: readonly string[],
): Promise<(InstanceRecord | undefined)[]> {
  const parts = await db.rows(
    Part,
    sql`
    SELECT 'instance' AS kind, i.id AS "of", jsonb_strip_nulls(jsonb_build_object(
      'id', i.id, 'arrival', i.arrival, 'namespace', i.namespace, 'name', i.name, 'version', i.version,
      'generation', i.generation, 'intent', i.intent, 'startRequested', i.start_requested,
      'restarts', i.restarts, 'lastRestart', i.last_restart, 'lastExit', i.last_exit,
      'formerInterfaces', i.former_interfaces,
      'lostGuest', i.lost_guest, 'failedMoves', i.failed_moves, 'hardwareVersion', i.hardware_version,
      'startedSpec', i.started_spec, 'failedStarts', i.failed_starts, 'lastRun', i.last_run,
      'userDataWarning', i.user_data_warning, 'hostRestarts', i.host_restarts)) AS "row"
    FROM instances AS i WHERE i.id = ANY (${ids}::UUID[])
    UNION ALL
    SELECT 'group', m.instance_id, jsonb_build_object('name', m.group_name)
    FROM group_members AS m WHERE m.instance_id = ANY (${ids}::UUID[])
    UNION ALL
    SELECT 'interface', n.instance_id, jsonb_strip_nulls(jsonb_build_object(
      'slot', n.slot, 'isNextOnly', n.next_only, 'next', n.next_list, 'interface', jsonb_build_object(
        'subnetId', n.subnet_id, 'subnet', s.name, 'mac', n.mac, 'ipv4', n.ipv4, 'ipv6', n.ipv6,
        'families', s.families, 'network', s.network)))
    FROM interfaces AS n JOIN subnets AS s ON s.id = n.subnet_id
    WHERE n.instance_id = ANY (${ids}::UUID[])
    UNION ALL
    SELECT 'disk', d.instance_id, jsonb_strip_nulls(jsonb_build_object(
      'sledId', d.sled_id, 'held', d.held, 'disk', jsonb_build_object(
        'id', d.id, 'name', d.name, 'sizeMiB', d.size_mib, 'sled', d.sled_name, 'pool', d.pool,
        'discarded', d.state = 'discarded', 'shared', d.shared, 'used', d.used,
        'discardable', d.discardable, 'dropped', d.dropped, 'spared', d.spared, 'imageSum', d.image_sum)))
    FROM disks AS d WHERE d.instance_id = ANY (${ids}::UUID[])
    UNION ALL
    SELECT 'vmm', v.instance_id, jsonb_strip_nulls(jsonb_build_object(
      'sledId', v.sled_id, 'role', v.role, 'vmm', jsonb_build_object(
        'id', v.id, 'state', v.state, 'generation', v.generation, 'progress', v.progress,
        'config', v.config, 'movedFrom', v.moved_from, 'writtenOff', v.written_off,
        'reservedMiB', v.memory_mib, 'placedFor', v.placed_for,
        'platform', v.details -> 'platform', 'outgoing', v.details -> 'outgoing', 'exit', v.details -> 'exit')))
    FROM vmms AS v WHERE v.instance_id = ANY (${ids}::UUID[])
    UNION ALL
    SELECT 'hold', h.instance_id, jsonb_strip_nulls(jsonb_build_object(
      'id', h.id, 'sledId', h.sled_id, 'features', s.capacity_reported -> 'features',
      'cpus', h.cpus, 'memoryMiB', h.memory_mib,
      'guest', jsonb_build_object(
        'cpus', h.guest_cpus, 'memoryMiB', h.guest_memory_mib, 'reservedMiB', h.needed_mib),
      'prepared', CASE WHEN h.config IS NOT NULL
        THEN jsonb_build_object('generation', h.generation, 'needs', h.needs, 'config', h.config) END))
    FROM holds AS h JOIN sleds AS s ON s.id = h.sled_id WHERE h.instance_id = ANY (${ids}::UUID[])
    UNION ALL
    SELECT 'host', s.id, jsonb_strip_nulls(jsonb_build_object(
      'name', s.name, 'address', s.address, 'agentId', s.agent_id, 'policy', s.policy,
      'labels', s.labels, 'problem', s.problem, 'fenced', s.fenced,
      'tunnelAddress', s.capacity_reported ->> 'tunnelAddress'))
    FROM sleds AS s WHERE s.id IN (
      SELECT sled_id FROM vmms WHERE instance_id = ANY (${ids}::UUID[])
      UNION SELECT sled_id FROM holds WHERE instance_id = ANY (${ids}::UUID[])
      UNION SELECT sled_id FROM disks WHERE instance_id = ANY (${ids}::UUID[]))`,
  );
  const hosts = new Map(parts.flatMap(({ kind, of, row }) => (kind === 'host' ? [[of, row]] : [])));
  const partsOf = groupBy(parts, ({ of }) => of);
  return ids.map((id) => assemble(partsOf.get(id) ?? [], hosts));
}

function assemble(
  parts: readonly Part[],
  hosts: ReadonlyMap<string | undefined, SledRef>,
): InstanceRecord | undefined {
  const instance = parts.find((part) => part.kind === 'instance');
  if (!instance) return undefined;
  const disks = parts.filter((part) => part.kind === 'disk').map(({ row }) => row);
  const record: InstanceRecord = {
    ...instance.row,
    groups: parts.filter((part) => part.kind === 'group').map(({ row }) => row.name),
    ...interfacesOf(parts.filter((part) => part.kind === 'interface').map(({ row }) => row)),
    disks: disks
      .filter(({ held }) => !held)
      .map(({ disk, sledId }) => onHost(disk, hosts.get(sledId)))
      .sort((a, b) => compareText(a.name, b.name) || compareText(a.id, b.id)),
    spent: [],
  };
  for (const { row } of parts.filter((part) => part.kind === 'vmm')) {
    const host = hostOf(row, hosts);
    if (row.role === 'spent') record.spent.push({ ...row.vmm, host });
    else record[row.role === 'active' ? 'vmm' : 'incoming'] = { ...row.vmm, host };
  }
  record.spent.sort((a, b) => compareText(a.id, b.id));
  const hold = parts.find((part) => part.kind === 'hold')?.row;
  if (hold) {
    const space = disks.filter(({ held }) => held).map(({ disk }) => Space.parse(disk));
    record.hold = { ...hold, host: hostOf(hold, hosts), space };
  }
  return record;
}

function hostOf(
  { sledId }: { sledId: string },
  hosts: ReadonlyMap<string | undefined, SledRef>,
): SledRef {
  const host = hosts.get(sledId);
  if (!host) throw new Error(`the database did not return the sled ${sledId}`);
  return host;
}

function onHost(disk: DiskRecord, host: SledRef | undefined): DiskRecord {
  return host ? { ...disk, host } : disk;
}

export const VersionRow = z.object({ id: z.string(), version: z.coerce.number() });

/** Every record's version, by instance. */
export async function readVersions(db: Session): Promise<Map<string, number>> {
  const rows = await db.rows(VersionRow, sql`SELECT id, version FROM instances`);
  return new Map(rows.map(({ id, version }) => [id, version]));
}

/** The writes whose record is still as it was read. Of two for one instance, only the first. */
export async function stillCurrent<Write extends { readonly record: InstanceRecord }>(
  tx: Session,
  writes: readonly Write[],
): Promise<Write[]> {
  const rows = await tx.rows(
    VersionRow,
    sql`SELECT id, version FROM instances WHERE id = ANY (${writes.map(({ record }) => record.id)}::UUID[])`,
  );
  const current = keyBy(rows, ({ id }) => id);
  return writes.filter(
    ({ record }) => current.get(record.id)?.version === record.version && current.delete(record.id),
  );
}

export async function bumpVersions(tx: Session, ids: readonly string[]): Promise<void> {
  if (ids.length === 0) return;
  await tx.run(sql`UPDATE instances SET version = version + 1 WHERE id = ANY (${ids}::UUID[])`);
}
