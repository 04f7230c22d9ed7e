import type { SledTarget } from '../agent-api/client/client.js';
import { count, sentence } from '../api/schema/prose.js';
import { agentTargetOf } from '../lifecycle/sled/sled.js';
import { DatabaseUnavailable } from '../store/db/errors.js';
import { releaseDisks } from '../store/disks/disks.js';
import type { Audit, RetainedDisk } from '../store/recovery/audit.js';
import { applyRepair, type Repair } from '../store/recovery/repair.js';
import { UserError } from '../util/errors.js';
import { sleep } from '../util/time.js';
import { checkAcross, checkFleetId } from './checks/across.js';
import { checkDatabase } from './checks/database.js';
import { type ClusterView, type Evidence, gatherEvidence, targetsOf } from './checks/evidence.js';
import { type Finding, nameOf } from './checks/finding.js';
import type { Fleet } from './repair/fleet.js';
import { type Copies, settleMigrations } from './repair/migrations.js';
import { type Plan, planRepair } from './repair/plan.js';
import { repairQuotas } from './repair/quotas.js';
import { rebuildDatabase } from './repair/rebuild.js';
import { attempt, type Reading, type Sources, withAgents } from './sources.js';

/** Long enough for a change in flight to land. */
const SECOND_LOOK_MS = 1500;
const REPAIR_ATTEMPTS = 5;
const ORDER = ['breach', 'warning', 'note'];

export interface SourceState {
  readonly name: string;
  readonly ok: boolean;
  readonly detail: string;
}

export interface Diagnosis {
  /** `incomplete`: no breach was found, but the cluster or the database could not be read. */
  readonly verdict: 'healthy' | 'breached' | 'incomplete';
  readonly sources: readonly SourceState[];
  readonly findings: readonly Finding[];
}

export async function diagnose(sources: Sources): Promise<Diagnosis> {
  let evidence = await gatherEvidence(sources);
  let across = checkAcross(evidence);
  if (across.length > 0) {
    const suspected = new Set(across.map((finding) => JSON.stringify(finding)));
    await sleep(SECOND_LOOK_MS);
    evidence = await gatherEvidence(sources);
    across = checkAcross(evidence).filter((finding) => suspected.has(JSON.stringify(finding)));
  }
  const { cluster, database } = evidence;
  const findings = [...across, ...(database.value ? checkDatabase(database.value) : [])];
  findings.sort((a, b) => ORDER.indexOf(a.severity) - ORDER.indexOf(b.severity));

  const isComplete = cluster.value && database.value;
  const unbreached = isComplete ? 'healthy' : 'incomplete';
  return {
    verdict: findings[0]?.severity === 'breach' ? 'breached' : unbreached,
    sources: describeSources(evidence),
    findings,
  };
}

function describeSources({ cluster, database, agents }: Evidence): SourceState[] {
  const silent = [...agents].flatMap(([name, { error }]) =>
    error === undefined ? [] : { name: `agent of ${name}`, ok: false, detail: error },
  );
  return [
    describeSource('cluster', cluster),
    describeSource('database', database),
    {
      name: 'agents',
      ok: silent.length === 0,
      detail: `${agents.size - silent.length} of ${agents.size} answered`,
    },
    ...silent,
  ];
}

function describeSource(name: string, { value, error }: Reading<ClusterView | Audit>): SourceState {
  if (error !== undefined) return { name, ok: false, detail: error };
  const detail = `${count(value.instances.length, 'instance')}, ${count(value.subnets.length, 'subnet')}, ${count(value.sleds.length, 'sled')}`;
  return { name, ok: true, detail };
}

export interface RepairOptions {
  /** The ids of retained disks. */
  readonly disksToDestroy: readonly string[];
  /** An empty database is the right one, and is to be filled. */
  readonly mayRebuild: boolean;
}

/** Repairs what can be repaired without loss, destroys the named retained disks, and lists both. */
export async function repair(sources: Sources, options: RepairOptions): Promise<string[]> {
  try {
    return await repairUntilSettled(sources, options);
  } catch (cause) {
    if (!(cause instanceof DatabaseUnavailable)) throw cause;
    throw new UserError(
      `The repair did not finish. ${sentence(cause.message)} Run it again once the database is back.`,
      { cause },
    );
  }
}

async function repairUntilSettled(sources: Sources, options: RepairOptions): Promise<string[]> {
  const settled = new Set<string>();
  for (let tries = 0; tries < REPAIR_ATTEMPTS; tries++) {
    const { cluster, audit, agents } = requireBoth(await gatherEvidence(sources));
    const { fleetId } = cluster;
    const isRebuild = options.mayRebuild && audit.fleetId === undefined && fleetId !== undefined;
    const mismatch = checkFleetId(cluster, audit);
    if (mismatch && !isRebuild) throw new UserError(`Nothing was repaired. ${mismatch.message}`);
    const toDestroy = options.disksToDestroy.map((id) => retainedDisk(audit, id));

    const plan = isRebuild
      ? await rebuildDatabase(sources, fleetId, cluster, agents)
      : await apply(sources, planRepair(cluster, audit, agents));
    if (plan === 'stale') continue;
    if (plan.kind === 'migrating') {
      await settle(sources, fleetId, targetsOf(cluster, audit), plan.migrations);
      for (const { instance } of plan.migrations)
        settled.add(`Ended the migration of ${nameOf('instance', instance.metadata)}.`);
      continue;
    }
    const done = [...settled, ...plan.notes, ...describeRepair(plan.repair)];
    if (isRebuild) done.unshift(`Rebuilt the empty database as that of fleet ${fleetId}.`);
    done.push(...(await repairQuotas(sources)));
    for (const disk of toDestroy) {
      const found = plan.repair.foundDisks.find(({ id }) => id === disk.id);
      const home = found && { sled: found.sledName, sledId: found.sledId };
      done.push(await destroy(sources, audit, { ...disk, ...home }));
    }
    return done;
  }
  throw new UserError('Nothing was repaired: the records kept changing meanwhile. Try again.');
}

function requireBoth({ cluster, database, agents }: Evidence): Omit<Fleet, 'sleds'> {
  if (cluster.value && database.value)
    return { cluster: cluster.value, audit: database.value, agents };
  throw new UserError(
    `Nothing was repaired: that takes both the cluster and the database. ${cluster.error ?? database.error ?? ''}`,
  );
}

async function apply(sources: Sources, plan: Plan): Promise<Plan | 'stale'> {
  if (plan.kind === 'migrating') return plan;
  const written = await sources.database().transaction((tx) => applyRepair(tx, plan.repair));
  return written === 'stale' ? written : plan;
}

async function settle(
  sources: Sources,
  fleetId: string | undefined,
  targets: readonly SledTarget[],
  migrations: readonly Copies[],
): Promise<void> {
  const { error } = await attempt(() =>
    withAgents(sources, fleetId, async (agents) => {
      for (const target of targets) {
        for (const copies of migrations) await settleMigrations(agents, target, copies);
      }
    }),
  );
  if (error !== undefined)
    throw new UserError(`Nothing was repaired: a migration could not be ended (${error}).`);
}

function retainedDisk({ retainedDisks }: Audit, id: string): RetainedDisk {
  const disk = retainedDisks.find((kept) => kept.id === id);
  if (!disk)
    throw new UserError(
      `Nothing was repaired: ${id} is not a retained disk. Run without --repair to list those.`,
    );
  return disk;
}

async function destroy(
  sources: Sources,
  { sleds, fleetId }: Audit,
  { id, name, owner, shared, pool, sledId }: RetainedDisk,
): Promise<string> {
  const sled = sleds
    .filter(({ settings }) => settings.policy !== 'Expunged')
    .find((one) =>
      shared ? one.reported?.sharedStore === pool && !one.problem : one.id === sledId,
    );
  if (shared && !sled)
    throw new UserError(`Disk ${id} was not destroyed: no reachable sled has its store ${pool}.`);
  if (sled) {
    const { value, error } = await attempt(() =>
      withAgents(sources, fleetId, (agents) =>
        agents.destroyDisk(agentTargetOf(sled), id, undefined, { pool, shared }),
      ),
    );
    if (!value?.gone)
      throw new UserError(`Disk ${id} was not destroyed: ${error ?? 'a VMM still has it open'}.`);
  }
  await sources.database().transaction((tx) => releaseDisks(tx, [id]));
  return sled
    ? `Destroyed disk ${name} of ${owner}.`
    : `Forgot disk ${name} of ${owner}. Its sled is gone, so its files were not touched.`;
}

function describeRepair(repair: Repair): string[] {
  const { rebuilds, foundDisks, vanishedDisks, abandonedVmms, segments = [] } = repair;
  return [
    ...rebuilds.map(
      ({ instance, vmm }) =>
        `Rebuilt the record of ${nameOf('instance', instance.metadata)}${vmm ? `, with its VMM on ${vmm.sled.name}` : ''}.`,
    ),
    ...abandonedVmms.map(
      ({ vmmId, sled }) => `Abandoned VMM ${vmmId} on ${sled}. The operator will stop it.`,
    ),
    ...foundDisks
      .filter(({ state }) => state === 'kept')
      .map(({ id }) => `Recorded disk ${id} as retained.`),
    ...vanishedDisks.map((id) => `Forgot disk ${id}, which its sled no longer has.`),
    ...segments.map(
      ({ subnetId, vni }) => `Gave subnet ${subnetId} the VXLAN id ${vni}, which its guests use.`,
    ),
    'Recomputed the usage of every sled, pool and subnet.',
  ];
}
