// Live migration: reserves a target for a guest that is to leave its sled, and then takes the steps
// that lifecycle/instance/migration.ts chooses.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import type { VmmExit } from '../../api/vmm.js';
import { conditionFalse, type ConditionState } from '../../lifecycle/conditions.js';
import {
  describeFailedMigrations,
  failuresThatCount,
  isMigrationWanted,
  nextAttempt,
  nextMigrationStep,
  oneMoreFailure,
  requestedTo,
  restartsForDrain,
  waitsForRetiredVmm,
  whyNotMigratable,
} from '../../lifecycle/instance/migration.js';
import type { VmmRecord } from '../../lifecycle/instance/record.js';
import { sledRequestToMigrate } from '../../lifecycle/instance/vmm-config.js';
import type { MigrationEnding } from '../../store/vmms/live-migrations.js';
import { combine, DONE, REREAD, wait } from '../runtime/result.js';
import { restartForDrain } from './restart.js';
import {
  askAgent,
  awaitSledConfigs,
  command,
  COMMAND_RETRY_MS,
  type Scope,
  type StepResult,
  WakeUp,
} from './scope.js';

interface Migration {
  readonly source: VmmRecord;
  readonly target: VmmRecord;
}

/** Reserves a target for a guest that is to migrate, or finds why the guest has to stay. */
export async function beginMigration(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { record, deps } = scope;
  const { vmm } = record;
  if (!vmm || record.incoming || !isMigrationWanted(record, spec)) return DONE;
  // A restart that is being prepared takes the guest off the sled anyway, unless that has failed.
  if (record.hold && !deps.preparations.failureOf(record)) return DONE;

  const result = await reserveTarget(scope, spec, vmm);
  const cause = result.kind === 'wait' ? result.blockers?.migration : undefined;
  if (!cause || !restartsForDrain(spec, record, cause.reason)) return result;
  return (await deps.restoreGuard.blocker()) ? result : restartForDrain(scope, vmm, cause);
}

async function reserveTarget(
  { record, deps }: Scope,
  spec: InstanceSpec,
  vmm: VmmRecord,
): Promise<StepResult> {
  const failedMoves = failuresThatCount(record, vmm, spec);
  const stay = (migration: ConditionState, afterMs?: number): StepResult =>
    wait({ on: [WakeUp.capacity], afterMs, blockers: { migration } });

  const pinned = whyNotMigratable(vmm);
  if (pinned) return stay(pinned);
  if (failedMoves) {
    const backoffMs = nextAttempt(failedMoves).getTime() - deps.clock().getTime();
    if (backoffMs > 0) return stay(describeFailedMigrations(failedMoves), backoffMs);
  }
  const restored = await deps.restoreGuard.blocker();
  if (restored) return stay(restored);

  const maxMigrations = deps.settings.drainConcurrency;
  const request = sledRequestToMigrate(spec, record, vmm);
  const placement = await deps.schedule({ record, spec, request, maxMigrations });
  switch (placement.kind) {
    case 'reserved':
    case 'stale':
      return REREAD;
    case 'unplaceable':
      return stay(
        conditionFalse(
          placement.reason,
          `The guest keeps running, with no sled to migrate to. ${placement.message}`,
        ),
      );
    case 'queued':
      return stay(
        conditionFalse(
          InstanceReason.Queued,
          `Waiting for its turn: sled ${vmm.host.name} migrates ${maxMigrations} at a time.`,
        ),
      );
  }
}

/** `spec` is absent for an instance that is being deleted. */
export async function driveMigration(scope: Scope, spec?: InstanceSpec): Promise<StepResult> {
  const { record, deps, signal } = scope;
  const { vmm: source, incoming: target } = record;
  if (!source || !target) return DONE;
  const migration = { source, target };
  const isWanted = isMigrationWanted(record, spec);

  switch (nextMigrationStep(source, target, isWanted)) {
    case 'wait':
      return wait();
    case 'send':
      return send(scope, migration);
    case 'cancel':
      return cancel(scope, migration);
    case 'abandon':
      return command(scope, target, (agent) => deps.agents.abortIncoming(agent, target.id, signal));
    case 'take-over':
      return end(scope, migration, 'moved', {
        retired: source.id,
        exit: target.exit ?? migratedExit(migration),
      });
    case 'give-up': {
      if (!isWanted) return end(scope, migration, 'cancelled', { retired: target.id });
      const earlier = failuresThatCount(record, source, spec);
      const failedMoves = oneMoreFailure(earlier, source, target, deps.clock());
      failedMoves.requestedTo = requestedTo(source, spec);
      if (target.state === 'reserved')
        failedMoves.cause = deps.sledConfigs.failureOf(target.host.name) ?? failedMoves.cause;
      return end(scope, migration, 'failed', { retired: target.id, failedMoves });
    }
  }
}

/** The target's ticket goes to the source's agent within this step, and is never stored. */
async function send(scope: Scope, migration: Migration): Promise<StepResult> {
  const { deps, record, signal } = scope;
  const { source, target } = migration;
  const { platform, generation = 0 } = source;
  if (source.host.problem !== undefined || waitsForRetiredVmm(record, target)) return wait();
  if (!platform) return cancel(scope, migration);
  // The agents hand over without the operator, so the target's peers must be in place before they begin.
  const configs = await awaitSledConfigs(scope, target);
  // If the target itself is at fault, cancelling lets the next attempt try another.
  if (configs.kind !== 'done')
    return deps.sledConfigs.failureOf(target.host.name) ? cancel(scope, migration) : configs;

  const answer = await askAgent(scope, target.host, (agent) =>
    deps.agents.receiveVmm(agent, target.id, { config: target.config, platform }, signal),
  );
  if (answer.kind === 'wait') return combine(answer, await cancel(scope, migration));
  const { report, ticket } = answer.reply;
  // Stored before the send, so that a target which is still `reserved` is known to have no guest.
  const stored = await deps.store.vmms.recordObservation({ sled: target.host.name, report });
  if (stored?.role !== 'incoming' || report.state !== 'starting') return REREAD;
  if (!ticket) return wait({ afterMs: COMMAND_RETRY_MS });
  return command(scope, source, (agent) =>
    deps.agents.sendVmm(agent, source.id, { to: target.id, generation, ticket }, signal),
  );
}

function cancel(scope: Scope, { source, target }: Migration): Promise<StepResult> {
  const request = { to: target.id, generation: source.generation ?? 0 };
  return command(scope, source, (agent) =>
    scope.deps.agents.cancelSend(agent, source.id, request, scope.signal),
  );
}

function migratedExit({ source, target }: Migration): VmmExit {
  return {
    reason: 'Migrated',
    message: `migrated from sled ${source.host.name} to sled ${target.host.name}`,
  };
}

async function end(
  { deps, record }: Scope,
  { source, target }: Migration,
  result: 'moved' | 'failed' | 'cancelled',
  ending: Omit<MigrationEnding, 'record'>,
): Promise<StepResult> {
  if ((await deps.store.vmms.endMigration({ record, ...ending })) === 'written') {
    const { namespace, name } = record;
    const [from, to] = [source.host.name, target.host.name];
    deps.metrics.migrations.inc({ result });
    deps.log.info(
      { namespace, name, from, to, result, cause: ending.failedMoves?.cause },
      'a migration ended',
    );
  }
  return REREAD;
}
