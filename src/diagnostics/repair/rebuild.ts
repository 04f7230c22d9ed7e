// Fills an empty database. Its sleds and subnets are recorded as the operator would record them,
// and an ordinary repair then finds every instance outdated. All of it is one transaction, because
// a running operator would act on a part: it would give out addresses that are in use.
import type { SledReport } from '../../agent-api/client/client.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { SledReason } from '../../api/sled/reasons.js';
import type { Sled } from '../../api/sled/sled.js';
import { pendingFenceRequests } from '../../lifecycle/sled/fence.js';
import { wantedSettings } from '../../lifecycle/sled/sled.js';
import { readFleet } from '../../store/db/fleet.js';
import type { Session } from '../../store/db/sql.js';
import { storeWithin } from '../../store/index.js';
import { readAudit } from '../../store/recovery/audit.js';
import { restoreFence, restoreFleetId } from '../../store/recovery/rebuild.js';
import { applyRepair } from '../../store/recovery/repair.js';
import { codeOf, UserError } from '../../util/errors.js';
import { type ClusterView, targetsOf } from '../checks/evidence.js';
import { askAgents, type Inventories, type Reading, type Sources } from '../sources.js';
import { type Plan, planRepair } from './plan.js';
import { recordSubnets } from './subnets.js';

const NO_SUCH_SCHEMA = '3F000';

type Reports = ReadonlyMap<string, Reading<SledReport>>;

/** Rolls the transaction back. */
class StillMigrating extends Error {
  constructor(readonly plan: Plan) {
    super('a guest is migrating');
  }
}

/** Gives the plan, which it has applied if that is `ready`. */
export async function rebuildDatabase(
  sources: Sources,
  fleetId: string,
  cluster: ClusterView,
  agents: Inventories,
): Promise<Plan | 'stale'> {
  const reports = distrustImpostors(
    cluster,
    await askAgents(sources, fleetId, targetsOf(cluster, undefined), (client, target) =>
      client.report(target),
    ),
  );
  const inventories = new Map(agents);
  for (const [name, { error }] of reports)
    if (error !== undefined && inventories.has(name)) inventories.set(name, { error });
  await createTables(sources);
  try {
    return await sources.database().transaction(async (tx) => {
      if (await readFleet(tx)) return 'stale';
      for (const sled of cluster.sleds)
        await recordSled(tx, sled, reports.get(sled.metadata.name)?.value);
      await recordSubnets(storeWithin(tx), cluster, inventories);
      await restoreFleetId(tx, fleetId);
      const plan = planRepair(cluster, await readAudit(tx), inventories);
      if (plan.kind === 'migrating') throw new StillMigrating(plan);
      await applyRepair(tx, plan.repair);
      return plan;
    });
  } catch (error) {
    if (error instanceof StillMigrating) return error.plan;
    throw error;
  }
}

async function createTables(sources: Sources): Promise<void> {
  await sources.migrate().catch((cause: unknown) => {
    if (codeOf(cause) !== NO_SUCH_SCHEMA) throw cause;
    throw new UserError(
      'Nothing was repaired: the database has no schema to create tables in. As its owner, run: CREATE SCHEMA public',
      { cause },
    );
  });
}

/**
 * The agents' ids were lost with the database, so only a Sled's status still tells that another host
 * has its address. That host's word would fail guests that may run on.
 */
function distrustImpostors({ sleds }: ClusterView, reports: Reports): Reports {
  const trusted = new Map(reports);
  for (const sled of sleds) {
    const reachable = conditionOf(sled, 'Reachable');
    if (reachable?.reason === 'WrongSled')
      trusted.set(sled.metadata.name, { error: reachable.message });
  }
  return trusted;
}

/** A host that gave a report is on, so it is not fenced, even if it could not list its disks. */
async function recordSled(tx: Session, sled: Sled, report: SledReport | undefined): Promise<void> {
  const { sleds } = storeWithin(tx);
  const { name } = sled.metadata;
  const seen = await sleds.read(name);
  // The operator reads the Node. It rejects a taint that it finds then, since its age is unknown.
  const settings = wantedSettings(sled, seen, 'unknown');
  if (settings) await sleds.write(name, seen, settings);
  const record = await sleds.read(name);
  if (!record) return;

  const fence = conditionOf(sled, 'Fenced');
  const isRequested =
    pendingFenceRequests(record).length > 0 && fence?.reason !== SledReason.MarkDisproved;
  if (report) {
    const { agentId, driver, capacity } = report;
    await sleds.writeHealth(record, { kind: 'answered', agentId, driver, capacity });
  } else if (fence?.status === 'True' || isRequested) {
    await restoreFence(tx, name);
  }
}
