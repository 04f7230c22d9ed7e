// Supervises one QEMU until it exits, whether this agent launched it or an earlier one did.
//
// Decisions are made from `query-status`, which gives the same answer to an agent that was down
// when the guest powered off or panicked. The events for those two cases are trusted as well, since
// the end of a send overwrites the status. A hung QEMU answers nothing, so the kill that ends a
// stop runs on a timer of its own.
import { EventEmitter, once } from 'node:events';
import type { VmmExit } from '../../../api/vmm.js';
import type { Logger } from '../../../util/log.js';
import { nextChange, waitAtMost } from '../../../util/promises.js';
import { backoffMs, sleep } from '../../../util/time.js';
import type { VmmProcess } from '../driver.js';
import type { SerialPort } from './console/serial-port.js';
import type { Launched } from './launch.js';
import type { Hardware } from './migration/hardware.js';
import { QemuMigrator } from './migration/migrator.js';
import { isAlive, signal } from './process.js';
import { Qmp, QmpClosed } from './qmp.js';
import type { RunDir, RunRecord } from './run-dir.js';

const POLL_EVERY_MS = 10_000;
/** The power button is pressed repeatedly, because a guest that is still booting misses it. */
const PRESS_EVERY_MS = 1000;
/** How long QEMU may take to flush its disks and exit. */
const QUIT_GRACE_MS = 10_000;
/** How long an agent that is closing waits for a paused guest to run again. */
const RESUME_GRACE_MS = 5000;
const RETRY = { firstMs: 10, maxMs: 1000 };

/** The states that a guest never leaves. */
const ENDINGS: Partial<Record<string, VmmExit>> = {
  shutdown: { reason: 'GuestShutdown', message: 'the guest powered off' },
  'guest-panicked': { reason: 'Crashed', message: "the guest's kernel panicked" },
  'internal-error': { reason: 'Crashed', message: 'QEMU stopped the guest on an internal error' },
};

/** Operators of every release read `Stopped` as a guest that did not choose to stay off. */
const HOST_SHUTDOWN: VmmExit = {
  reason: 'Stopped',
  message: 'the guest was powered off because its host shut down',
};

export interface QemuProcessDeps extends Launched {
  readonly dir: RunDir;
  /** Absent if the guest cannot migrate. */
  readonly hardware?: Hardware;
  readonly serial: SerialPort;
  readonly history: () => Buffer;
  readonly stopGraceMs: number;
  /** Whether a stop is for a shutdown of the host, rather than on the operator's request. */
  readonly isHostShutdown?: boolean;
  readonly sendLimitMs?: number;
  /** Removes the VMM's ports. It rejects only once the agent is closing. */
  readonly detach: () => Promise<void>;
  readonly log: Logger;
}

export class QemuProcess implements VmmProcess {
  readonly exited: Promise<VmmExit>;
  readonly migrator?: QemuMigrator;
  private record: RunRecord;
  private qmp: Qmp | undefined;
  private isConnected = false;
  private isStopping = false;
  private hasPressedButton = false;
  private hasChanged = false;
  private readonly events = new EventEmitter();
  /** Aborts when QEMU has exited, or the agent disconnects from it. */
  private readonly over = new AbortController();
  private readonly following: Promise<VmmExit | undefined>;
  private writing: Promise<void> = Promise.resolve();

  constructor(private readonly deps: QemuProcessDeps) {
    this.record = deps.record;
    const { dir, hardware, history, sendLimitMs } = deps;
    this.migrator =
      hardware &&
      new QemuMigrator({
        ...{ dir, hardware, history, sendLimitMs, over: this.over.signal },
        isAdopted: !deps.ended,
        record: () => this.record,
        save: (change) => this.save(change),
        monitor: () => this.monitor(),
        kill: (exit) => this.kill(exit),
      });
    this.following = this.follow().catch((error: unknown) => {
      deps.log.warn({ err: error }, 'VMM left to the next agent');
      return undefined;
    });
    this.exited = new Promise((resolve) => {
      void this.following.then((exit) => exit && resolve(exit));
    });
  }

  stop(): void {
    if (this.isStopping) return;
    this.isStopping = true;
    this.wake();
    const { stopGraceMs, isHostShutdown } = this.deps;
    this.after(stopGraceMs, async () => {
      const when = isHostShutdown ? " of its host's shutdown" : '';
      const message = `killed, as the guest did not power off within ${stopGraceMs / 1000}s${when}`;
      await this.recordExit({ reason: 'Stopped', message }).finally(() => this.quit());
    });
  }

  /** Leaves QEMU running. `exited` may then never resolve. */
  async disconnect(): Promise<void> {
    await waitAtMost(RESUME_GRACE_MS, this.migrator?.resuming);
    this.over.abort();
    this.qmp?.close();
    this.deps.serial.close();
    await this.following;
    await this.writing.catch(() => undefined);
  }

  private async follow(): Promise<VmmExit | undefined> {
    const { dir, serial, detach, ended, log } = this.deps;
    for (let failures = 1; ; failures++) {
      try {
        if (!isAlive(this.record.process)) break;
        await this.serveMonitor();
      } catch (error) {
        // The first few failures are normal when QEMU exits: its sockets close a moment before its
        // process ends.
        if (failures === 10) log.warn({ err: error }, 'cannot serve the monitor of QEMU');
      }
      await sleep(backoffMs(RETRY, failures), this.over.signal);
      if (this.over.signal.aborted) return undefined;
    }
    this.over.abort();
    await this.writing.catch(() => undefined);
    await serial.drain();
    await detach();
    if (this.record.exit) return this.record.exit;
    const how = (await ended) ?? 'ended unexpectedly';
    const output = await dir.stderrTail().catch(() => '');
    return { reason: 'Crashed', message: output ? `QEMU ${how}: ${output}` : `QEMU ${how}` };
  }

  /** Serves one connection to the monitor, until it closes. */
  private async serveMonitor(): Promise<void> {
    const qmp = new Qmp(await this.deps.dir.connect('monitor'), (status = '') => {
      this.record = { ...this.record, exit: this.endingAt(status) };
      this.wake();
    });
    this.qmp = qmp;
    try {
      await this.deps.serial.connect();
      this.isConnected = true;
      this.events.emit('connected');
      while (!this.over.signal.aborted) {
        this.hasChanged = false;
        await this.react(qmp, await qmp.status());
        await this.deps.dir.trimMessages().catch(() => undefined);
        await this.waitForChange();
      }
    } finally {
      this.isConnected = false;
      qmp.close();
    }
  }

  /** Waits for the serial port too, so that none of a resumed guest's output is lost. */
  private async monitor(): Promise<Qmp> {
    while (!this.over.signal.aborted) {
      if (this.isConnected && this.qmp?.isOpen) return this.qmp;
      await once(this.events, 'connected', { signal: this.over.signal }).catch(() => undefined);
    }
    throw new QmpClosed();
  }

  private async react(qmp: Qmp, status: string): Promise<void> {
    const ending = this.endingAt(status);
    if (ending) {
      await this.recordExit(ending);
      this.quit();
    } else if (status === 'prelaunch') {
      await this.proceed(qmp);
    } else if (status === 'io-error') {
      // QEMU pauses a guest whose pool is full, rather than fail its write.
      this.deps.log.warn('guest paused for lack of disk space');
      await sleep(PRESS_EVERY_MS, this.over.signal);
      await this.proceed(qmp);
    } else if (this.isStopping) {
      this.hasPressedButton = true;
      await qmp.execute('system_powerdown');
    }
  }

  /** A guest that had powered off before the button was pressed did so of its own accord. */
  private endingAt(status: string): VmmExit | undefined {
    const isForHost = status === 'shutdown' && this.deps.isHostShutdown && this.hasPressedButton;
    return this.record.exit ?? (isForHost ? HOST_SHUTDOWN : ENDINGS[status]);
  }

  private async proceed(qmp: Qmp): Promise<void> {
    if (!this.record.held) await qmp.execute('cont');
  }

  /** Records the exit, unless one has already been recorded. */
  private recordExit(exit: VmmExit): Promise<void> {
    return this.save({ exit: this.record.exit ?? exit });
  }

  private async save(change: Partial<RunRecord>): Promise<void> {
    this.record = { ...this.record, ...change };
    // The folder may be removed as soon as the exit is known.
    if (this.over.signal.aborted) return;
    // Writes are serialized, because a stop's grace may end while a power-off is being written.
    this.writing = this.writing.catch(() => undefined).then(() => this.deps.dir.write(this.record));
    await this.writing;
  }

  /** Only for a guest that a migration has paused, which has nothing to flush. */
  private kill(exit: VmmExit): void {
    if (this.over.signal.aborted) return;
    this.recordExit(exit).catch((error: unknown) => {
      this.deps.log.error({ err: error }, 'cannot record an exit');
    });
    signal(this.record.process, 'SIGKILL');
  }

  private quit(): void {
    signal(this.record.process, 'SIGTERM');
    this.after(QUIT_GRACE_MS, () => signal(this.record.process, 'SIGKILL'));
  }

  private wake(): void {
    this.hasChanged = true;
    this.events.emit('change');
  }

  private async waitForChange(): Promise<void> {
    if (this.hasChanged) return;
    const ms = this.isStopping ? PRESS_EVERY_MS : POLL_EVERY_MS;
    await nextChange(this.events, ms, this.over.signal);
  }

  private after(ms: number, act: () => Promise<void> | void): void {
    void sleep(ms, this.over.signal)
      .then(() => (this.over.signal.aborted ? undefined : act()))
      .catch((error: unknown) => this.deps.log.error({ err: error }, 'cannot end QEMU in order'));
  }
}
