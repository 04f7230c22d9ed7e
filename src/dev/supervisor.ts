import { join } from 'node:path';
import { UserError } from '../util/errors.js';
import { onAbort, sleep, withDeadline } from '../util/time.js';
import { freePort, isFree, withListeningSocket } from './ports.js';
import { type Daemon, type Program, startDaemon } from './process.js';

export interface ServiceSpec {
  /** Names the service in messages, and names its log file. */
  readonly name: string;
  readonly preferredPort?: number;
  readonly program: (port: number) => Program;
  /** The program gets a socket that listens on its port, as descriptor 3. */
  readonly inheritsSocket?: boolean;
  /** Polled until it is true. A rejection counts as "not yet". */
  readonly isReady: (probe: Probe) => Promise<boolean>;
  /** Called once, with the last line of its log, if it is slow to become ready. */
  readonly onSlowStart?: (lastLine: string) => void;
}

export interface Probe {
  readonly port: number;
  readonly daemon: Daemon;
  readonly signal: AbortSignal;
}

export interface Service {
  readonly port: number;
  readonly pid: number | undefined;
  readonly stop: () => Promise<void>;
}

const SLOW_AFTER_MS = 10_000;
const READY_WITHIN_MS = 300_000;
const PROBE_WITHIN_MS = 10_000;
const POLL_MS = 100;
const PORT_ATTEMPTS = 5;
const PORT_TAKEN = /address already in use|EADDRINUSE/i;

/** Starts services, notices when one dies, and undoes everything in reverse order. */
export class Supervisor {
  readonly #logDir: string;
  readonly #controller = new AbortController();
  readonly #cleanups: (() => Promise<void>)[] = [];

  constructor(logDir: string, parent?: AbortSignal) {
    this.#logDir = logDir;
    onAbort(parent, () => this.#controller.abort(parent?.reason));
  }

  /** Aborts with the parent, or with a `UserError` that gives the cause when a service dies. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Resolves once the service is ready. One that loses the race for its port gets another. */
  async start(spec: ServiceSpec): Promise<Service> {
    const logFile = join(this.#logDir, `${spec.name}.log`);
    for (let attempt = 1; ; attempt++) {
      const port = await freePort(attempt === 1 ? spec.preferredPort : undefined);
      this.signal.throwIfAborted();
      const launch = (...fds: number[]): Daemon =>
        startDaemon(spec.name, spec.program(port), logFile, fds);
      const daemon = spec.inheritsSocket ? await withListeningSocket(port, launch) : launch();
      if (daemon === undefined) continue;
      // A daemon that is not ready has no work to finish, and may ignore SIGTERM, so kill it.
      let stop = daemon.kill;
      this.defer(() => stop());
      if (await this.#becomesReady(spec, port, daemon)) {
        stop = this.#watch(daemon);
        return { port, pid: daemon.pid, stop };
      }
      // Programs word this error differently, and the port may be free again by now, so check both.
      const lostPort = PORT_TAKEN.test(await daemon.logTail()) || !(await isFree(port));
      if (!lostPort || attempt >= PORT_ATTEMPTS) throw await failure(daemon, await daemon.ended);
    }
  }

  /** Registers `cleanup`, which `stop` runs after everything that was started later has stopped. */
  defer(cleanup: () => Promise<void>): void {
    this.#cleanups.push(cleanup);
  }

  async stop(): Promise<void> {
    this.#controller.abort();
    const cleanup = this.#cleanups.pop();
    if (cleanup === undefined) return;
    try {
      await cleanup();
    } finally {
      await this.stop();
    }
  }

  /** False if the daemon ends first. */
  async #becomesReady(spec: ServiceSpec, port: number, daemon: Daemon): Promise<boolean> {
    const started = performance.now();
    let { onSlowStart } = spec;
    while (!daemon.hasEnded()) {
      const ready = await withDeadline(PROBE_WITHIN_MS, this.signal, (signal) =>
        spec.isReady({ port, daemon, signal }),
      ).catch(() => false);
      this.signal.throwIfAborted();
      if (ready && !daemon.hasEnded()) return true;
      const waitedMs = performance.now() - started;
      if (waitedMs > SLOW_AFTER_MS) {
        onSlowStart?.((await daemon.logTail()).split('\n').at(-1) ?? '');
        onSlowStart = undefined;
      }
      if (waitedMs > READY_WITHIN_MS) {
        throw await failure(daemon, `was not ready within ${READY_WITHIN_MS / 1000} s`);
      }
      await sleep(POLL_MS, this.signal);
    }
    return false;
  }

  /** Aborts `signal` if the daemon dies. Returns a function that stops it without that. */
  #watch(daemon: Daemon): () => Promise<void> {
    let expected = false;
    void daemon.ended.then(async (how) => {
      if (!expected && !this.signal.aborted) this.#controller.abort(await failure(daemon, how));
    });
    return () => {
      expected = true;
      return daemon.stop();
    };
  }
}

async function failure(daemon: Daemon, what: string): Promise<UserError> {
  const tail = (await daemon.logTail()) || '(nothing was logged)';
  return new UserError(
    `${daemon.name} ${what}. The end of ${daemon.logFile}:\n${tail.replaceAll(/^/gm, '  ')}`,
  );
}
