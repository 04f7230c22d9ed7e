// Supervises one live VMM from its launch, incoming migration or adoption to its exit. A stop never
// ends a VMM itself: it signals this task, so `ended` is reported only when the host has nothing
// executing and nothing in flight.
import { isDeepStrictEqual } from 'node:util';
import type { VmmExit, VmmLaunch } from '../../api/vmm.js';
import { messageOf } from '../../util/errors.js';
import { aborted } from '../../util/time.js';
import type { VmmProcess } from '../drivers/driver.js';
import type { ReceiveRequest, SendRequest, Ticket } from '../../agent-api/protocol.js';
import { MigrationTarget, type VmmDeps } from '../migration/target.js';
import { MigrationSource } from '../migration/source.js';
import {
  cut,
  ended,
  failed,
  isReady,
  isSendingTo,
  type LiveReport,
  mayExecute,
  neverRan,
  type Phase,
  startFailed,
  STOPPED,
} from '../state/reports.js';
import { isTransient } from '../transient.js';

export const INTERRUPTED = startFailed('its host or agent restarted before the guest had arrived');

/** Exactly one of `launch`, `receive` and `adopt` is called. It resolves once the end is recorded. */
export class SupervisedVmm {
  private readonly stopper = new AbortController();
  private process: VmmProcess | undefined;
  private target: MigrationTarget | undefined;
  private source: MigrationSource | undefined;

  constructor(
    private readonly id: string,
    private readonly deps: VmmDeps,
  ) {}

  launch(launch: VmmLaunch): Promise<void> {
    const { hypervisor, table } = this.deps;
    const onProgress = table.progress(this.id, ({ state }, text) =>
      state === 'starting' ? { state, progress: cut(text) } : undefined,
    );
    return this.supervise(() => hypervisor.start(this.id, launch, this.stopper.signal, onProgress));
  }

  receive(request: ReceiveRequest): Promise<void> {
    const target = new MigrationTarget(this.id, this.deps, () => void this.takeOver());
    this.target = target;
    return this.supervise(() => target.receive(request));
  }

  /** The last agent may have died at any step of a migration. The journal says which end owns the guest. */
  adopt(process: VmmProcess, report: LiveReport): Promise<void> {
    const { outgoing } = report;
    if (outgoing?.state === 'sending') {
      const outcome = failed(outgoing.to, "the source's agent restarted");
      void this.deps.table.observe(this.id, (now) =>
        isSendingTo(now, outgoing.to) ? { ...now, outgoing: outcome } : undefined,
      );
    }
    if (mayExecute(report)) process.migrator?.resume();
    else if (!isReady(report)) discard(process);
    if (report.state === 'stopping') this.stop();
    return this.follow(process);
  }

  /** Call this once the journal says `stopping` or `ended`. */
  stop(): void {
    this.abortMigrations('the VMM was told to stop');
    this.stopper.abort();
  }

  /** On a source, the guest goes on running here. A target fails, unless it is ready. */
  abortMigrations(why: string): void {
    this.target?.abort(why);
    this.cancelSend(why);
  }

  cancelSend(why: string): void {
    this.source?.abort(why);
  }

  async ticket(): Promise<Ticket | undefined> {
    return this.target?.ticket();
  }

  /** Acts on the outcome `handed-over`. The journal comes first, so a restart finishes the resume. */
  async takeOver(): Promise<void> {
    const isOurs = await this.deps.table.observe(this.id, (report) =>
      isReady(report) ? this.running() : undefined,
    );
    if (isOurs) this.process?.migrator?.resume();
  }

  send(report: LiveReport, { to, ticket }: SendRequest): void {
    const { table, port } = this.deps;
    const migrator = this.process?.migrator;
    if (!migrator) {
      const outgoing = failed(to, 'this guest cannot migrate until it is restarted');
      table.write(this.id, { ...report, outgoing });
      return;
    }
    const message = 'waiting for the target';
    table.write(this.id, { ...report, outgoing: { to, state: 'sending', message } });
    const deps = { table, migrator, timeouts: port.timeouts, previous: this.source?.over };
    this.source = new MigrationSource({ from: this.id, to, ticket }, deps);
  }

  private async supervise(obtain: () => Promise<VmmProcess>): Promise<void> {
    let process: VmmProcess;
    try {
      process = await obtain();
    } catch (error) {
      const failure = startFailed(messageOf(error), { transient: isTransient(error) });
      const exit = this.stopper.signal.aborted ? STOPPED : failure;
      // A target's guest has run elsewhere, on the same disks.
      await this.deps.table.observe(this.id, () => ended(this.target ? exit : neverRan(exit)));
      return;
    }
    await this.follow(process);
  }

  private async follow(process: VmmProcess): Promise<void> {
    const { table } = this.deps;
    this.process = process;
    void aborted(this.stopper.signal).then(() => {
      // A paused guest is discarded, because an orderly stop would need it to run.
      const report = table.live(this.id);
      if (report && mayExecute(report)) process.stop();
      else discard(process);
    });
    await table.observe(this.id, (report) =>
      this.needsRunningPhase(report) ? this.running() : undefined,
    );
    const exit = await process.exited;
    const recorded = table.observe(this.id, (report) => ended(this.meaningOf(exit, report)));
    this.abortMigrations('the VMM ended');
    await recorded;
  }

  /** Whether the report has yet to say that the VMM runs, or on which platform. */
  private needsRunningPhase({ state, incoming, platform }: LiveReport): boolean {
    if (state === 'starting') return incoming === undefined;
    // An earlier release may have reported no platform, or one without the CPU's vendor.
    const actual = this.process?.migrator?.platform;
    return state === 'running' && actual !== undefined && !isDeepStrictEqual(platform, actual);
  }

  private running(): Phase {
    return { state: 'running', platform: this.process?.migrator?.platform };
  }

  private meaningOf(exit: VmmExit, { state, incoming }: LiveReport): VmmExit {
    // A guest that powers off because it was asked to has not chosen to stay off.
    if (state === 'stopping' && (incoming || exit.reason === 'GuestShutdown')) return STOPPED;
    return incoming === 'receiving' ? INTERRUPTED : exit;
  }
}

function discard(process: VmmProcess): void {
  if (process.migrator) process.migrator.discard();
  else process.stop();
}
