import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import type { Clock } from '../../util/time.js';
import { type LimitInTurns, limitInTurns } from '../../util/turns.js';
import type { Metrics } from '../metrics.js';
import { MAX_PROBLEMS, type TaskReport, timing } from '../runtime/tasks.js';
import type { Placement } from '../scheduler/scheduler.js';

export type RestartResult = Placement | { readonly kind: 'edited' };

/** A stale record means that another operator was quicker. */
const COUNTED_AS = {
  reserved: 'restarted',
  unplaceable: 'unplaced',
  queued: 'unplaced',
  edited: 'changedMeanwhile',
  stale: 'changedMeanwhile',
} as const;

interface Deps {
  readonly settings: { readonly restart: { enabled: boolean; concurrency: number } };
  readonly metrics: Pick<Metrics, 'restarts'>;
  readonly clock: Clock;
  readonly log: Logger;
}

interface Run {
  readonly startedAt: Date;
  readonly counts: Record<
    'found' | 'restarted' | 'changedMeanwhile' | 'unplaced' | 'errors',
    number
  >;
  readonly problems: string[];
}

const noCounts = (): Run['counts'] => ({
  found: 0,
  restarted: 0,
  changedMeanwhile: 0,
  unplaced: 0,
  errors: 0,
});

/**
 * Limits and counts automatic restarts. A run lasts from the first instance that is due until none
 * is left, and later instances join it, so a slow restart never holds up the next. Namespaces take turns.
 */
export class AutoRestarter {
  private readonly limit: LimitInTurns;
  private underWay = 0;
  private current: Run | undefined;
  private last: Omit<TaskReport, 'name'> = { counts: noCounts(), problems: [] };

  constructor(private readonly deps: Deps) {
    this.limit = limitInTurns(deps.settings.restart.concurrency);
  }

  async run(namespace: string, restart: () => Promise<RestartResult>): Promise<RestartResult> {
    const { clock, metrics } = this.deps;
    const current = (this.current ??= { startedAt: clock(), counts: noCounts(), problems: [] });
    const count = (result: keyof Run['counts']): void => {
      current.counts[result]++;
      if (result !== 'found') metrics.restarts.inc({ result });
    };
    count('found');
    this.underWay++;
    try {
      const result = await this.limit(namespace, restart);
      count(COUNTED_AS[result.kind]);
      return result;
    } catch (error) {
      count('errors');
      if (current.problems.length < MAX_PROBLEMS) current.problems.push(messageOf(error));
      throw error;
    } finally {
      if (--this.underWay === 0) this.finish(current);
    }
  }

  report(): TaskReport {
    const note = this.deps.settings.restart.enabled
      ? undefined
      : 'switched off by --auto-restart=false';
    return { name: 'auto-restart', ...this.last, note };
  }

  private finish({ startedAt, counts, problems }: Run): void {
    this.current = undefined;
    this.last = { ...timing(startedAt, this.deps.clock()), counts, problems };
    this.deps.log.info(counts, 'auto-restart pass ended');
  }
}
