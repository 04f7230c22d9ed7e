import { isDeepStrictEqual } from 'node:util';
import {
  type AgentClient,
  AgentError,
  type SledReport,
  type SledTarget,
} from '../../agent-api/client/client.js';
import { lostWithHost, type VmmReport } from '../../api/vmm.js';
import { pendingFenceRequests } from '../../lifecycle/sled/fence.js';
import { holdsAnything, isInMaintenance, type SledRecord } from '../../lifecycle/sled/sled.js';
import { DatabaseEmpty, DatabaseUnavailable } from '../../store/db/errors.js';
import type { Store } from '../../store/index.js';
import type { Health } from '../../store/sleds/health.js';
import { isSameVersion } from '../../store/sleds/sleds.js';
import { isNewer, type ObservationOutcome } from '../../store/vmms/vmms.js';
import { keyBy } from '../../util/collections.js';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import type { Clock } from '../../util/time.js';
import type { Changes } from '../changes.js';
import type { Metrics, SledMetrics } from '../metrics.js';
import { timing } from '../runtime/tasks.js';
import { answersAtAll, wasAnswered } from './signs-of-life.js';
import { Silence } from './silence.js';
import { abandonSecondCopies, isComingBack, type StrayDeps } from './strays.js';

export interface CheckerDeps extends StrayDeps {
  readonly store: Pick<Store, 'instances' | 'sleds' | 'vmms'>;
  readonly agents: AgentClient;
  readonly changes: Changes;
  readonly metrics: Pick<Metrics, 'forSled' | 'forgetSled'>;
  readonly clock: Clock;
  readonly log: Logger;
}

/** Where to poll for the changes that follow a complete check. */
export interface Checked {
  readonly target: SledTarget;
  readonly cursor: string;
}

interface Findings {
  vmms: number;
  changes: number;
  /** VMMs that the database knows nothing of. They are left alone, for `sledyard doctor`. */
  unknownVmms: number;
  /** Abandoned VMMs that have yet to stop. */
  stillStopping: number;
  problem?: string;
}

/** Differs from every problem, so the next check that completes publishes a change of the sled. */
const MUST_PUBLISH = Symbol('a change must be published');
const PUBLISHING = Symbol('a change is being published');

/** Turns what one sled's agent says into the database's state. */
export class SledChecker {
  last: (Findings & ReturnType<typeof timing> & { sled: string }) | undefined;
  readonly silence = new Silence();
  private readonly metrics: SledMetrics;
  /** The sled's problem when this operator last published a change. Null before any check. */
  private published: string | undefined | null | typeof MUST_PUBLISH | typeof PUBLISHING = null;
  /** The record when the agent last answered. Its fence requests are rejected, even if that was never stored. */
  private answeredAt: SledRecord | undefined;
  /** The tunnel address changed, and that is not published yet. Once it is stored, no check sees the change. */
  private hasTunnelMoved = false;

  constructor(
    private readonly deps: CheckerDeps,
    private readonly name: string,
  ) {
    this.metrics = deps.metrics.forSled(name);
  }

  /** Asks the agent for its full report. It never throws, and returns nothing if the check was incomplete. */
  async check(signal: AbortSignal): Promise<Checked | undefined> {
    const { clock, log, changes } = this.deps;
    const start = clock();
    const findings: Findings = { vmms: 0, changes: 0, unknownVmms: 0, stillStopping: 0 };
    try {
      return await this.compare(findings, signal);
    } catch (error) {
      if (signal.aborted) return undefined;
      findings.problem = messageOf(error);
      const kind = failureKind(error);
      this.metrics.incomplete(kind);
      if (kind === 'database') this.silence.restart();
      if (findings.problem !== this.last?.problem) {
        log.warn({ sled: this.name, error: findings.problem }, 'a check was incomplete');
        await changes.sledStatus.publish(this.name);
      }
      return undefined;
    } finally {
      this.last = { sled: this.name, ...findings, ...timing(start, clock()) };
    }
  }

  /** Stores reports, has their instances queued, and counts what it found. */
  async applyReports(
    target: SledTarget,
    reports: readonly VmmReport[],
    signal: AbortSignal,
  ): Promise<Pick<Findings, 'changes' | 'unknownVmms' | 'stillStopping'>> {
    const found = { changes: 0, unknownVmms: 0, stillStopping: 0 };
    await Promise.all(
      reports.map(async (report) => {
        const outcome = await this.record(report);
        if (!outcome) {
          if (await this.deps.store.vmms.isAbandoned(report.id)) {
            if (!(await this.stopAbandoned(target, report.id, signal))) found.stillStopping++;
          } else if (report.state !== 'ended') found.unknownVmms++;
          return;
        }
        // Published even if the report was stored already: the operator that stored it may have died.
        await this.deps.changes.vmmObserved.publish(outcome.instanceId);
        if (!outcome.isNewer) return;
        found.changes++;
        this.metrics.changed(report);
      }),
    );
    return found;
  }

  private async record(report: VmmReport): Promise<ObservationOutcome> {
    try {
      return await this.deps.store.vmms.recordObservation({ sled: this.name, report });
    } catch (error) {
      // The write may have committed, and then no later check would find a difference to act on.
      this.published = MUST_PUBLISH;
      throw error;
    }
  }

  private async compare(findings: Findings, signal: AbortSignal): Promise<Checked | undefined> {
    const { store, changes } = this.deps;
    // Read the record before asking the agent, so that the report is newer than every VMM in the record.
    const sled = await this.silence.across(store.sleds.read(this.name));
    if (!sled || sled.settings.policy === 'Expunged') {
      await changes.sledStatus.publish(this.name);
      return undefined;
    }
    this.silence.isExpected = sled.fenced || isInMaintenance(sled);
    const { address } = sled.settings;
    // An empty sled may get a new host. For one with VMMs or disks, only their own agent can answer.
    const expected = {
      name: this.name,
      address,
      agentId: holdsAnything(sled) ? sled.agentId : undefined,
    };
    const report = await this.askForReport(sled, expected, signal);

    if (report.certificate) this.metrics.certificate(report.certificate);
    const { configGeneration: generation = 0 } = report;
    await changes.sledConfigReported.publish({ name: this.name, generation });

    const target = { ...expected, agentId: report.agentId };
    const isBack = !sled.fenced || (await this.stopAllAbandoned(sled, target, signal));
    Object.assign(
      findings,
      { vmms: report.vmms.length },
      await this.applyReports(target, this.differences(sled, report), signal),
    );
    // A new Sled on the host of a deleted one is not fenced, but must wait for abandoned VMMs too.
    const isReturning = findings.stillStopping > 0 && !holdsAnything(sled);
    const hasStrays =
      findings.unknownVmms > 0 &&
      isComingBack(sled) &&
      (await abandonSecondCopies(this.deps, target, signal));
    await this.storeAnswer(sled, report, { isReturning, hasStrays });
    this.metrics.completed();
    // Only a check lifts a fence, so a returning sled gets no poll, and is checked again soon.
    return isBack && !isReturning && !hasStrays ? { target, cursor: report.cursor } : undefined;
  }

  private async storeAnswer(
    sled: SledRecord,
    report: SledReport,
    heldBack: { isReturning: boolean; hasStrays: boolean },
  ): Promise<void> {
    const { agentId, driver, capacity } = report;
    const isUnchanged = !heldBack.isReturning && !heldBack.hasStrays && isAsRecorded(sled, report);
    const answer: Health = { kind: 'answered', agentId, driver, capacity, ...heldBack };
    this.hasTunnelMoved ||= hasOtherTunnel(sled, report);
    await this.storeHealth(sled, isUnchanged, answer);
    if (this.hasTunnelMoved) await this.deps.changes.sledTunnel.publish();
    this.hasTunnelMoved = false;
  }

  private async askForReport(
    sled: SledRecord,
    target: SledTarget,
    signal: AbortSignal,
  ): Promise<SledReport> {
    const { agents } = this.deps;
    const mayFence = pendingFenceRequests(sled).length > 0;
    const isAlive = mayFence && answersAtAll(agents, target, signal);
    const startedAt = performance.now();
    try {
      const report = await agents.report(target, signal);
      this.silence.note(startedAt);
      this.answeredAt = sled;
      return report;
    } catch (error) {
      if (!(error instanceof AgentError)) throw error;
      this.silence.note(startedAt, error);
      if (wasAnswered(error) || (await isAlive)) this.answeredAt = sled;
      // A call that was cut short here says nothing of the host.
      signal.throwIfAborted();
      await this.silence.across(this.recordFailure(sled, error));
      throw error;
    }
  }

  /** Tombstones ids that the agent does not list too, so that a delayed launch cannot start them. */
  private async stopAllAbandoned(
    sled: SledRecord,
    target: SledTarget,
    signal: AbortSignal,
  ): Promise<boolean> {
    // A replacement host cannot prove that the old host's VMMs have stopped.
    if (target.agentId !== sled.agentId) return true;
    const ids = await this.deps.store.sleds.abandonedVmms(sled.id);
    const gone = await Promise.all(ids.map((id) => this.stopAbandoned(target, id, signal)));
    return gone.every(Boolean);
  }

  /** The reports that the database lacks, with an end for each VMM that the agent lacks. */
  private differences(sled: SledRecord, report: SledReport): VmmReport[] {
    const stored = keyBy(sled.vmms, ({ id }) => id);
    const listed = new Set(report.vmms.map(({ id }) => id));
    this.metrics.checked(report.vmms);

    const missing = sled.vmms
      .filter(({ id, state }) => !listed.has(id) && state !== 'reserved' && state !== 'ended')
      .map(({ id, generation }): VmmReport => ({
        id,
        generation,
        state: 'ended',
        exit: lostWithHost(`sled ${this.name} no longer has it, as after a reboot`),
      }));
    this.metrics.unchecked('ended', 'NoSuchVmm', missing.length);

    const newer = report.vmms.filter((vmm) => {
      const known = stored.get(vmm.id);
      return !known || isNewer(known, vmm);
    });
    return [...newer, ...missing];
  }

  private async recordFailure(sled: SledRecord, error: AgentError): Promise<void> {
    const problem = { kind: error.kind, message: error.message };
    this.metrics.unchecked('unknown', error.kind, sled.vmms.length);
    const kind = isSameVersion(this.answeredAt, sled) ? 'faulty' : 'silent';
    const decidesFence =
      pendingFenceRequests(sled).length > 0 && (kind === 'faulty' || !sled.fenced);
    const isUnchanged = !decidesFence && isDeepStrictEqual(problem, sled.problem);
    await this.storeHealth(sled, isUnchanged, { kind, problem });
    if (decidesFence && kind === 'silent')
      this.deps.log.warn({ sled: this.name, vmms: sled.vmms.length }, 'fenced a sled');
  }

  private async storeHealth(sled: SledRecord, isUnchanged: boolean, health: Health): Promise<void> {
    const problem = health.kind === 'answered' ? undefined : health.problem.message;
    if (isUnchanged && (this.published === null || this.published === problem)) {
      this.published = problem;
      return;
    }
    // If the write or the publishing fails, a later check must repeat both, whatever it finds.
    this.published = PUBLISHING;
    if (!isUnchanged && (await this.deps.store.sleds.writeHealth(sled, health)) === 'stale') {
      throw new Error('the Sled changed during the check');
    }
    await this.deps.changes.sled.publish(sled);
    this.finishPublishing(problem);
  }

  /** A failed write of the long poll may have set `MUST_PUBLISH` meanwhile. */
  private finishPublishing(problem: string | undefined): void {
    if (this.published === PUBLISHING) this.published = problem;
  }

  /** Returns whether the VMM is gone. */
  private async stopAbandoned(
    target: SledTarget,
    id: string,
    signal: AbortSignal,
  ): Promise<boolean> {
    const { store, agents, log } = this.deps;
    log.warn({ sled: this.name, vmm: id }, 'stopping a VMM that was abandoned');
    const { gone } = await agents.releaseVmm(target, id, signal);
    if (gone) await store.vmms.forgetAbandoned(id);
    return gone;
  }
}

function isAsRecorded(sled: SledRecord, { agentId, driver, capacity }: SledReport): boolean {
  return (
    !sled.problem &&
    pendingFenceRequests(sled).length === 0 &&
    isDeepStrictEqual([sled.agentId, sled.driver, sled.reported], [agentId, driver, capacity])
  );
}

function hasOtherTunnel({ reported }: SledRecord, { capacity }: SledReport): boolean {
  return reported !== undefined && reported.tunnelAddress !== capacity.tunnelAddress;
}

function failureKind(error: unknown): string {
  if (error instanceof AgentError) return error.kind;
  return error instanceof DatabaseUnavailable || error instanceof DatabaseEmpty
    ? 'database'
    : 'other';
}
