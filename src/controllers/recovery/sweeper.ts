// Resyncs every controller at an interval. That finds records whose object was forced away, and
// anything that another operator changed and did not live to follow up. The sweeper only queues:
// a controller confirms an object's absence with a live read before it releases anything.
import { DatabaseEmpty } from '../../store/db/errors.js';
import type { Store } from '../../store/index.js';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import { backoffMs, type Clock, sleep } from '../../util/time.js';
import type { Controller } from '../runtime/controller.js';
import { type TaskReport, timing } from '../runtime/tasks.js';
import type { DatabaseWatch } from './database-watch.js';
import { DATABASE_BEHIND, type RestoreGuard } from './restore-guard.js';

const RETRY_BACKOFF = { firstMs: 1000, maxMs: 10_000 };
const POLL_MS = 2000;

interface Deps {
  readonly controllers: readonly Controller[];
  readonly store: Pick<Store, 'vmms'>;
  readonly restoreGuard: RestoreGuard;
  readonly databaseWatch: DatabaseWatch;
  readonly settings: { readonly sweepIntervalMs: number };
  readonly clock: Clock;
  readonly log: Logger;
}

export class Sweeper {
  private last: Omit<TaskReport, 'name'> = { counts: {}, problems: [] };

  constructor(private readonly deps: Deps) {
    deps.databaseWatch.changed.subscribe(() => {
      for (const controller of deps.controllers) controller.reload?.();
    });
  }

  async run(signal: AbortSignal): Promise<void> {
    const { settings, clock, log, restoreGuard } = this.deps;
    for (let failures = 0; !signal.aborted;) {
      const start = clock();
      // The end of an outage, and a repair that the fleet waits for, should be noticed promptly.
      let pauseMs: number;
      try {
        const counts = await this.sweep();
        const problems = restoreGuard.isBehind ? [DATABASE_BEHIND.message] : [];
        this.last = { ...timing(start, clock()), counts, problems };
        failures = 0;
        pauseMs = restoreGuard.isBehind ? POLL_MS : Infinity;
      } catch (error) {
        const isEmpty = error instanceof DatabaseEmpty;
        if (!isEmpty) log.warn({ error: messageOf(error) }, 'a sweep failed');
        this.last = { ...timing(start, clock()), counts: {}, problems: [messageOf(error)] };
        pauseMs = isEmpty ? POLL_MS : backoffMs(RETRY_BACKOFF, ++failures);
      }
      await this.pause(Math.min(settings.sweepIntervalMs, pauseMs), signal);
    }
  }

  /** Ends early if the database has lost something. An outage loses nothing. */
  private async pause(ms: number, signal: AbortSignal): Promise<void> {
    const end = performance.now() + ms;
    while (end - performance.now() > POLL_MS) {
      await sleep(POLL_MS, signal);
      if (signal.aborted) return;
      const hasLost = await this.deps.databaseWatch
        .isBehind()
        .catch((error: unknown) => error instanceof DatabaseEmpty);
      if (hasLost) return;
    }
    await sleep(Math.max(0, end - performance.now()), signal);
  }

  async sweep(): Promise<Record<string, number>> {
    const { controllers, store, restoreGuard, databaseWatch } = this.deps;
    // Objects come first, so that their conditions show an outage of the database.
    for (const controller of controllers) controller.resyncObjects?.();
    await databaseWatch.requireContents();
    const counts = await restoreGuard.compare();
    for (const controller of controllers) await controller.resyncRecords();
    await store.vmms.expireAbandoned();
    return counts;
  }

  report(): TaskReport {
    return { name: 'sweeper', ...this.last };
  }
}
