// The agent's end of one folder's worker process.
//
// A call to a file server that hangs cannot be cancelled. In the agent it would take one of Node's
// four I/O threads, block every spawn for as long as a file there is open, and keep the process from
// exiting. So a worker makes all such calls, and the agent only ever waits for a message.
//
// While any call is open, probes follow each other. Once one is overdue the folder counts as hung:
// open calls are given up, and new ones fail at once, until that same probe is answered.
import type { ChildProcess } from 'node:child_process';
import { messageOf } from '../../util/errors.js';
import { waitAtMost } from '../../util/promises.js';
import { onAbort } from '../../util/time.js';
import { TransientError } from '../transient.js';
import { spawnModule } from './subprocess.js';
import type { Job } from './worker/disk-files.js';
import {
  type Call,
  FromWorker,
  type ResultOf,
  RESULTS,
  toError,
  type ToWorker,
  type WorkerSettings,
} from './worker/protocol.js';

/** How long a folder may leave a probe unanswered before it counts as hung. */
const HANG_MS = 10_000;
const PROBE_EVERY_MS = 1000;
const EXIT_WAIT_MS = 2000;
const MAX_STDERR_LENGTH = 400;

export class FolderHung extends TransientError {}

interface OpenCall {
  readonly call: Call;
  readonly resolve: (result: unknown) => void;
  readonly reject: (error: Error) => void;
  readonly onProgress?: Job['onProgress'];
}

interface Worker {
  readonly child: ChildProcess;
  /** These two never reject. `ready` also resolves if the process ends first. */
  readonly ready: Promise<void>;
  readonly ended: Promise<void>;
}

export class FolderClient {
  private worker: Worker | undefined;
  private readonly calls = new Map<number, OpenCall>();
  private serial = 0;
  private probing: Promise<ResultOf<'probe'>> | undefined;
  private hang: FolderHung | undefined;
  private isClosed = false;
  private readonly watchdog = setInterval(() => {
    if (this.calls.size > 0) this.probe().catch(() => undefined);
  }, PROBE_EVERY_MS).unref();

  constructor(private readonly settings: WorkerSettings) {}

  get title(): string {
    return this.settings.title;
  }

  /** Rejects if the folder is not mounted, or hangs. */
  probe(): Promise<ResultOf<'probe'>> {
    return (this.probing ??= new Promise((resolve, reject) => {
      void this.sendProbe(reject)
        .then(resolve, reject)
        .finally(() => {
          this.probing = undefined;
        });
    }));
  }

  /** After `job.signal` aborts, this still waits for the worker to clear up, unless the folder hangs. */
  async call<Name extends Call['name']>(
    call: Call & { name: Name },
    job?: Job,
  ): Promise<ResultOf<Name>> {
    if (this.hang) throw this.hang;
    job?.signal.throwIfAborted();
    this.start();
    const serial = ++this.serial;
    const answer = new Promise((resolve, reject) => {
      this.calls.set(serial, { call, resolve, reject, onProgress: job?.onProgress });
    });
    this.send({ type: 'call', serial, call });
    const unfollow = onAbort(job?.signal, () => this.send({ type: 'abort', serial }));
    try {
      const name: Name = call.name;
      return RESULTS[name].parse(await answer);
    } finally {
      this.calls.delete(serial);
      unfollow();
    }
  }

  /** A worker that hangs may outlast its SIGKILL, but does nothing more. */
  async close(): Promise<void> {
    this.isClosed = true;
    clearInterval(this.watchdog);
    const { worker } = this;
    worker?.child.kill('SIGKILL');
    await waitAtMost(EXIT_WAIT_MS, worker?.ended);
    this.failAll(new TransientError('the agent is shutting down'));
  }

  private async sendProbe(onHang: (hang: FolderHung) => void): Promise<ResultOf<'probe'>> {
    // A worker that is slow to start says nothing about the folder.
    await this.start().ready;
    const overdue = setTimeout(() => onHang(this.giveUp()), HANG_MS).unref();
    try {
      return await this.call({ name: 'probe' });
    } finally {
      clearTimeout(overdue);
      this.hang = undefined;
    }
  }

  private giveUp(): FolderHung {
    const { title, path } = this.settings;
    const hang = new FolderHung(
      `${title} hangs: ${path} has not answered for over ${HANG_MS / 1000} s. ` +
        'The administrator must check its file server or device',
    );
    this.hang = hang;
    for (const [serial, { call, reject }] of this.calls) {
      if (call.name === 'probe') continue;
      this.send({ type: 'abort', serial });
      reject(hang);
    }
    return hang;
  }

  /** Starts the worker, unless it runs. Node keeps the messages that come before it listens. */
  private start(): Worker {
    if (this.isClosed) throw new TransientError('the agent is shutting down');
    if (this.worker) return this.worker;
    const child = spawnModule('worker/main.js', this.settings, ['ignore', 'ignore', 'pipe', 'ipc']);
    let stderr = '';
    child.stderr?.setEncoding('utf8').on('data', (text: string) => {
      stderr = (stderr + text).slice(0, MAX_STDERR_LENGTH);
    });
    const ended = new Promise<string>((resolve) => {
      child.on('error', (error) => resolve(messageOf(error)));
      child.on('close', (code, signal) => resolve(`${signal ?? code} ${stderr}`.trim()));
    }).then((how) => {
      this.worker = undefined;
      this.failAll(new TransientError(`the agent's worker for ${this.title} ended: ${how}`));
    });
    child.on('message', (data) => this.receive(FromWorker.parse(data)));
    const isListening = new Promise<void>((resolve) => child.once('message', () => resolve()));
    return (this.worker = { child, ready: Promise.race([isListening, ended]), ended });
  }

  /** A message is lost only if the worker has ended, which fails every call. */
  private send(message: ToWorker): void {
    if (this.worker?.child.connected) this.worker.child.send(message, () => undefined);
  }

  private receive(message: FromWorker): void {
    if (message.type === 'ready') return;
    const open = this.calls.get(message.serial);
    if (!open) return;
    if (message.type === 'progress') open.onProgress?.(message.progress);
    else if (message.type === 'result') open.resolve(message.result);
    else open.reject(toError(message, 'disk' in open.call ? open.call.disk : undefined));
  }

  private failAll(error: Error): void {
    for (const { reject } of this.calls.values()) reject(error);
  }
}
