import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import { InstanceQuotaSpec } from '../../api/instance-quota/instance-quota.js';
import type { Account, SledRequest, Usage } from '../../placement/model.js';
import { NO_USAGE, quotaOf } from '../../placement/quota.js';
import { inBatches } from '../../util/batch.js';
import { groupBy, unique } from '../../util/collections.js';
import { type ExpectEqual, storePart } from '../db/part.js';
import { type Session, sql, type Written } from '../db/sql.js';
import { readUsage } from './usage.js';

export const quotaStore = storePart(({ read, query, transact }) => ({
  inNamespace: read(readQuotas),
  usage: read(readUsage),
  list: query(listQuotas),
  write: transact(writeQuota),
  doctor: { databaseCheck: { name: 'Record quotas', run: transact(checkQuotaStatements) } },
}));

const QuotaRecord = z.object({
  namespace: z.string(),
  name: z.string(),
  /** Changes with every write, and is never used twice. */
  revision: z.string(),
  spec: InstanceQuotaSpec,
});
export type QuotaRecord = z.infer<typeof QuotaRecord>;

async function readQuotas(db: Session, namespaces: readonly string[]): Promise<QuotaRecord[][]> {
  if (namespaces.length === 0) return [];
  const rows = await db.rows(
    QuotaRecord,
    sql`
    SELECT namespace, name, revision, spec FROM quotas
    WHERE namespace = ANY (${unique(namespaces)}::TEXT[]) ORDER BY namespace, name`,
  );
  const byNamespace = groupBy(rows, ({ namespace }) => namespace);
  return namespaces.map((namespace) => byNamespace.get(namespace) ?? []);
}

export function listQuotas(db: Session): Promise<QuotaRecord[]> {
  return db.rows(QuotaRecord, sql`SELECT namespace, name, revision, spec FROM quotas`);
}

/** Every quota, with its namespace's usage. */
export async function auditQuotas(db: Session): Promise<(QuotaRecord & { used: Usage })[]> {
  const audited = [];
  for (const quotas of inBatches(await listQuotas(db))) {
    const usage = await readUsage(
      db,
      quotas.map(({ namespace }) => namespace),
    );
    audited.push(...quotas.map((quota, index) => ({ ...quota, used: usage[index] ?? NO_USAGE })));
  }
  return audited;
}

/** The accounts that these requests are charged to. A namespace without a quota costs no sum. */
export async function readAccounts(
  db: Session,
  requests: readonly SledRequest[],
): Promise<Map<string, Account>> {
  const starts = requests.filter(({ migration }) => !migration);
  const records = (await readQuotas(db, unique(starts.map(({ namespace }) => namespace)))).flat();
  const limited = [...records, ...starts.filter(({ quotas = [] }) => quotas.length > 0)];
  const namespaces = unique(limited.map(({ namespace }) => namespace));
  const usage = await readUsage(db, namespaces);
  const recordsOf = groupBy(records, ({ namespace }) => namespace);
  return new Map(
    namespaces.map((namespace, index) => {
      const quotas = (recordsOf.get(namespace) ?? []).map(({ name, spec }) => quotaOf(name, spec));
      return [namespace, { quotas, used: usage[index] ?? NO_USAGE }];
    }),
  );
}

/** Stores a quota's limits, or removes them, provided that the row is still at `revision`. */
export async function writeQuota(
  tx: Session,
  { namespace, name }: Pick<QuotaRecord, 'namespace' | 'name'>,
  revision: string | undefined,
  spec: InstanceQuotaSpec | undefined,
): Promise<Written> {
  const changed = await tx.run(
    spec
      ? sql`
        INSERT INTO quotas (namespace, name, revision, spec)
        VALUES (${namespace}::TEXT, ${name}::TEXT, ${randomUUID()}::UUID, ${JSON.stringify(spec)}::JSONB)
        ON CONFLICT (namespace, name) DO UPDATE SET revision = excluded.revision, spec = excluded.spec
        WHERE quotas.revision = ${revision}::UUID`
      : sql`
        DELETE FROM quotas
        WHERE namespace = ${namespace}::TEXT AND name = ${name}::TEXT AND revision = ${revision}::UUID`,
  );
  return changed > 0 ? 'written' : 'stale';
}

async function checkQuotaStatements(tx: Session, expectEqual: ExpectEqual): Promise<void> {
  const quota = { namespace: 'check', name: 'edited' };
  const spec = { cpus: 4, memory: '8Gi' };
  await writeQuota(tx, quota, undefined, { cpus: 2 });
  const [first] = await listQuotas(tx);
  const edit = (): Promise<Written> => writeQuota(tx, quota, first?.revision, spec);
  expectEqual('two edits from one revision', [await edit(), await edit()], ['written', 'stale']);
  const [edited] = (await readQuotas(tx, [quota.namespace])).flat();
  expectEqual("a quota's limits", edited?.spec, spec);
  expectEqual("an empty namespace's usage", await readUsage(tx, [quota.namespace]), [NO_USAGE]);
  await writeQuota(tx, quota, edited?.revision, undefined);
}
