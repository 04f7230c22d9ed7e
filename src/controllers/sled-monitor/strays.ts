// A host can return with VMMs that are no longer on the list of abandoned ones: the list's rows
// expire, and a rebuilt database never had them. The host must not keep a guest that runs elsewhere.
import type { AgentClient, SledTarget } from '../../agent-api/client/client.js';
import { RETURNING } from '../../lifecycle/sled/fence.js';
import type { SledRecord } from '../../lifecycle/sled/sled.js';
import { vmmsOf } from '../../lifecycle/instance/record.js';
import type { Store } from '../../store/index.js';
import type { Logger } from '../../util/log.js';
import type { DatabaseWatch } from '../recovery/database-watch.js';

export interface StrayDeps {
  readonly store: Pick<Store, 'instances' | 'vmms'>;
  readonly agents: AgentClient;
  readonly databaseWatch: Pick<DatabaseWatch, 'isBehind'>;
  readonly log: Logger;
}

/** The sled is fenced, or is coming into service with no VMM on record. */
export function isComingBack({ fenced, problem, vmms }: SledRecord): boolean {
  if (fenced === true || problem?.kind === RETURNING.kind) return true;
  return problem !== undefined && vmms.length === 0;
}

/**
 * Abandons each unknown VMM whose guest runs in another, and returns whether the host has unknown
 * VMMs. The others may be a guest's only copy, so they are left to `sledyard doctor --repair`.
 */
export async function abandonSecondCopies(
  { store, agents, databaseWatch, log }: StrayDeps,
  target: SledTarget,
  signal: AbortSignal,
): Promise<boolean> {
  // After a restore it is the database that is wrong.
  if (await databaseWatch.isBehind()) return false;
  let hasStrays = false;
  for (const { report, config } of (await agents.inventory(target, signal)).vmms) {
    if (!config || report.state === 'ended') continue;
    const record = await store.instances.read(config.instance.id);
    if (record && vmmsOf(record).some(({ id }) => id === report.id)) continue;
    hasStrays = true;
    // A copy that is only starting counts: the stray may hold the lock of a disk that it needs.
    const { vmm } = record ?? {};
    if (!vmm || vmm.state === 'ended' || vmm.host.problem !== undefined) continue;
    log.warn({ sled: target.name, vmm: report.id }, 'found a second copy of a guest');
    await store.vmms.abandon([{ vmmId: report.id, sled: target.name }]);
  }
  return hasStrays;
}
