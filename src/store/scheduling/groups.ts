import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import { AffinityGroupSpec } from '../../api/affinity-group/affinity-group.js';
import type { GroupMembers } from '../../lifecycle/group-status.js';
import { groupKey } from '../../placement/model.js';
import { groupBy, keyBy, sum } from '../../util/collections.js';
import { type ExpectEqual, storePart } from '../db/part.js';
import { type Session, sql, type Written } from '../db/sql.js';

export const groupStore = storePart(({ read, query, transact }) => ({
  read: read(readGroups),
  list: query(listGroups),
  write: transact(writeGroup, ({ namespace }) => namespace),
  doctor: {
    databaseCheck: { name: 'Record affinity groups', run: transact(checkGroupStatements) },
  },
}));

const GroupName = z.object({ namespace: z.string(), name: z.string() });
type GroupName = z.infer<typeof GroupName>;

export interface GroupRecord extends GroupName, GroupMembers {
  /** Changes with every write, and is never used twice. */
  readonly revision: string;
  readonly peers: Map<string, number>;
  /** The members that are migrating to each domain, or have a hold there. They count there too. */
  readonly arriving: Map<string, number>;
}

const DomainRow = GroupName.extend({
  revision: z.string(),
  spec: AffinityGroupSpec,
  domain: z.string().nullable(),
  members: z.number(),
  placed: z.number(),
  arriving: z.number(),
});

const keyOf = ({ namespace, name }: GroupName): string => groupKey(namespace, name);

export async function readGroups(
  db: Session,
  names: readonly GroupName[],
): Promise<(GroupRecord | undefined)[]> {
  if (names.length === 0) return [];
  const distinct = [...keyBy(names, keyOf).values()];
  const rows = await db.rows(
    DomainRow,
    sql`
    SELECT g.namespace, g.name, g.revision, g.spec,
      CASE WHEN g.spec ->> 'topologyKey' IS NULL THEN s.name
        ELSE s.labels ->> (g.spec ->> 'topologyKey') END AS domain,
      count(m.instance_id) FILTER (WHERE v.role IS NULL OR v.role = 'active')::INT4 AS members,
      count(v.id) FILTER (WHERE v.role = 'active')::INT4 AS placed,
      count(v.id) FILTER (WHERE v.role = 'incoming')::INT4 AS arriving
    FROM unnest(
      ${distinct.map(({ namespace }) => namespace)}::TEXT[],
      ${distinct.map(({ name }) => name)}::TEXT[]
    ) AS w (namespace, name)
    JOIN affinity_groups AS g ON g.namespace = w.namespace AND g.name = w.name
    LEFT JOIN group_members AS m ON m.namespace = g.namespace AND m.group_name = g.name
    LEFT JOIN vmms AS v ON v.instance_id = m.instance_id AND v.role <> 'spent'
    LEFT JOIN sleds AS s ON s.id = v.sled_id
    GROUP BY 1, 2, 3, 4, 5
    UNION ALL
    SELECT g.namespace, g.name, g.revision, g.spec,
      CASE WHEN g.spec ->> 'topologyKey' IS NULL THEN s.name
        ELSE s.labels ->> (g.spec ->> 'topologyKey') END, 0::INT4, 0::INT4, 1::INT4
    FROM holds AS h
    JOIN group_members AS m ON m.instance_id = h.instance_id
    JOIN affinity_groups AS g ON g.namespace = m.namespace AND g.name = m.group_name
    JOIN sleds AS s ON s.id = h.sled_id
    LEFT JOIN vmms AS v ON v.instance_id = h.instance_id AND v.sled_id = h.sled_id AND v.role = 'active'
    WHERE v.id IS NULL AND m.namespace = ANY (${distinct.map(({ namespace }) => namespace)}::TEXT[])`,
  );
  const byGroup = groupBy(rows, keyOf);
  return names.map((name) => {
    const domains = byGroup.get(keyOf(name));
    if (!domains?.[0]) return undefined;
    return {
      ...name,
      revision: domains[0].revision,
      spec: domains[0].spec,
      members: sum(domains, ({ members }) => members),
      placed: sum(domains, ({ placed }) => placed),
      peers: byDomain(domains, 'placed'),
      arriving: byDomain(domains, 'arriving'),
    };
  });
}

function byDomain(
  rows: readonly z.infer<typeof DomainRow>[],
  count: 'placed' | 'arriving',
): Map<string, number> {
  const members = new Map<string, number>();
  for (const { domain, [count]: more } of rows)
    if (domain !== null && more > 0) members.set(domain, (members.get(domain) ?? 0) + more);
  return members;
}

export function listGroups(db: Session): Promise<GroupName[]> {
  return db.rows(GroupName, sql`SELECT namespace, name FROM affinity_groups`);
}

/** Stores a group's rule, or removes it, provided that the row is still at `revision`. */
async function writeGroup(
  tx: Session,
  { namespace, name }: GroupName,
  revision: string | undefined,
  spec: AffinityGroupSpec | undefined,
): Promise<Written> {
  const changed = await tx.run(
    spec
      ? sql`
        INSERT INTO affinity_groups (namespace, name, revision, spec)
        VALUES (${namespace}::TEXT, ${name}::TEXT, ${randomUUID()}::UUID, ${JSON.stringify(spec)}::JSONB)
        ON CONFLICT (namespace, name) DO UPDATE SET revision = excluded.revision, spec = excluded.spec
        WHERE affinity_groups.revision = ${revision}::UUID`
      : sql`
        DELETE FROM affinity_groups
        WHERE namespace = ${namespace}::TEXT AND name = ${name}::TEXT AND revision = ${revision}::UUID`,
  );
  return changed > 0 ? 'written' : 'stale';
}

async function checkGroupStatements(tx: Session, expectEqual: ExpectEqual): Promise<void> {
  const group = { namespace: 'check', name: 'edited' };
  const spec = { type: 'AntiAffinity', policy: 'Allow', topologyKey: 'zone' } as const;
  await writeGroup(tx, group, undefined, { ...spec, policy: 'Fail' });
  const [first] = await readGroups(tx, [group]);
  const edit = (): Promise<Written> => writeGroup(tx, group, first?.revision, spec);
  expectEqual('two edits from one revision', [await edit(), await edit()], ['written', 'stale']);
  const [edited] = await readGroups(tx, [group]);
  expectEqual("a group's rule", edited?.spec, spec);
  expectEqual('the list of groups', await listGroups(tx), [group]);
  await writeGroup(tx, group, edited?.revision, undefined);
}
