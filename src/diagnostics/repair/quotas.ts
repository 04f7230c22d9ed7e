import { KINDS } from '../../api/kinds.js';
import { Resource } from '../../kube/client/resource.js';
import { listQuotas, writeQuota } from '../../store/quotas/quotas.js';
import { UserError } from '../../util/errors.js';
import { nameOf } from '../checks/finding.js';
import { quotaDifferences } from '../checks/limits.js';
import { attempt, type Sources } from '../sources.js';

/** Makes the quotas' records match their objects, and lists what it changed. */
export async function repairQuotas(sources: Sources): Promise<string[]> {
  const db = sources.database();
  // Objects that are read after the records are never the older side.
  const records = await listQuotas(db);
  const listed = await attempt(() => new Resource(sources.cluster(), KINDS.instanceQuota).list());
  if (listed.error !== undefined)
    throw new UserError(
      `The repair did not finish: the quotas could not be listed (${listed.error}). Run it again once the API server is back.`,
    );
  const { items, unreadable } = listed.value;
  // A quota that this release cannot parse has not gone, so its record stays in force.
  const kept = new Set(
    unreadable.map(({ namespace = '', name }) => nameOf('quota', { namespace, name })),
  );
  const done: string[] = [];
  for (const { object, record, ...name } of quotaDifferences(items, records)) {
    if (kept.has(nameOf('quota', name))) continue;
    const written = await db.transaction((tx) =>
      writeQuota(tx, name, record?.revision, object?.spec),
    );
    if (written === 'written')
      done.push(`${object ? 'Rewrote' : 'Removed'} the record of ${nameOf('quota', name)}.`);
  }
  return done;
}
