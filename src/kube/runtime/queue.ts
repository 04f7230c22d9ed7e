// Runs a reconciler over keys: one reconcile at a time for each key, however often it is added.
import { setMaxListeners } from 'node:events';
import { Tally } from '../../util/collections.js';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import { aborted, backoffMs, MAX_TIMER_MS, sleep } from '../../util/time.js';
import { Turns } from '../../util/turns.js';
import { isConflict } from '../client/errors.js';
import type { KubeMetrics, QueueMetrics, QueueState, ReconcileOutcome } from './metrics.js';

const BACKPRESSURE = { pollMs: 100, maxDelayMs: 60_000 };
const RETRY_BACKOFF = { firstMs: 20, maxMs: 10_000 };

export interface ReconcileResult {
  readonly requeueAfterMs?: number | undefined;
}

export interface WorkQueueOptions {
  readonly name: string;
  readonly concurrency: number;
  /** Whose key it is. Namespaces take turns in each lane. */
  readonly namespaceOf?: ((key: string) => string | undefined) | undefined;
  /** How many of the workers one namespace may take. All by default. */
  readonly namespaceConcurrency?: number | undefined;
  /** How many of the workers background work may take. Half by default. */
  readonly backgroundConcurrency?: number | undefined;
  /** While this returns true, background work waits, but for no more than a minute. */
  readonly backpressure?: (() => boolean) | undefined;
  readonly metrics?: KubeMetrics | undefined;
  readonly log: Logger;
  /** It gets the signal that `run` was given. */
  readonly reconcile: (key: string, signal: AbortSignal) => Promise<ReconcileResult | undefined>;
}

interface Item {
  readonly key: string;
  readonly namespace: string;
  readonly since: number;
}

/** Namespaces take turns, and each one's keys are in order of arrival. */
class Lane {
  /** In order of arrival. An item that is deleted here is skipped when its turn comes. */
  readonly waiting = new Map<string, Item>();
  running = 0;
  private readonly turns = new Turns<Item>();

  push(item: Item): void {
    this.waiting.set(item.key, item);
    this.turns.push(item.namespace, item);
  }

  shift(mayGo: (namespace: string) => boolean): Item | undefined {
    for (;;) {
      const item = this.turns.shift(mayGo);
      if (!item) return undefined;
      if (this.waiting.get(item.key) !== item) continue;
      this.waiting.delete(item.key);
      return item;
    }
  }

  clear(): void {
    this.waiting.clear();
    this.turns.clear();
  }
}

interface Run {
  readonly startedAt: number;
  /** Where the key goes afterwards, if it was added meanwhile. */
  again?: Lane;
}

interface Delay {
  readonly dueAt: number;
  readonly timer: NodeJS.Timeout;
  lane: Lane;
}

export class WorkQueue {
  private readonly normal = new Lane();
  private readonly background = new Lane();
  private readonly running = new Map<string, Run>();
  private readonly runningIn = new Tally();
  private readonly delayed = new Map<string, Delay>();
  private readonly failures = new Map<string, number>();
  private readonly metrics: QueueMetrics | undefined;
  private signal: AbortSignal | undefined;
  private dispatchScheduled = false;
  private backpressurePoll: NodeJS.Timeout | undefined;
  private onDrained: (() => void) | undefined;

  constructor(private readonly options: WorkQueueOptions) {
    this.metrics = options.metrics?.forQueue(options.name, () => this.state());
  }

  /** Whether as many workers are busy as one namespace may take, and work of normal priority waits. */
  get isSaturated(): boolean {
    const { concurrency, namespaceConcurrency = concurrency } = this.options;
    return (
      this.normal.waiting.size > 0 &&
      this.running.size + this.normal.waiting.size > namespaceConcurrency
    );
  }

  add(key: string): void {
    this.enqueue(key, this.normal);
  }

  /** Of several delays for one key the earliest holds, so a stream of calls cannot put it off. */
  addAfter(key: string, ms: number): void {
    this.delay(key, ms, this.normal);
  }

  /** The low-priority lane: its work starts only when no other work can, and on some of the workers. */
  addBackground(key: string, afterMs?: number): void {
    if (afterMs === undefined) this.enqueue(key, this.background);
    else if (!this.background.waiting.has(key)) this.delay(key, afterMs, this.background);
  }

  /** Works until `signal` aborts, then drops the waiting keys and lets running reconciles end. Call it once. */
  async run(signal: AbortSignal): Promise<void> {
    // Every running reconcile may listen to it.
    setMaxListeners(0, signal);
    this.signal = signal;
    this.scheduleDispatch();
    await aborted(signal);
    for (const { timer } of this.delayed.values()) clearTimeout(timer);
    clearTimeout(this.backpressurePoll);
    this.delayed.clear();
    this.normal.clear();
    this.background.clear();
    if (this.running.size > 0) await new Promise<void>((resolve) => (this.onDrained = resolve));
  }

  /** Like `run`, but works on after `signal` aborts until `isIdle`, for `graceMs` at most. */
  async runWithGrace(signal: AbortSignal, graceMs: number, isIdle: () => boolean): Promise<void> {
    const stop = new AbortController();
    const working = this.run(stop.signal);
    await aborted(signal);
    const deadline = performance.now() + graceMs;
    while (!isIdle() && performance.now() < deadline) await sleep(10);
    stop.abort();
    await working;
  }

  private enqueue(key: string, lane: Lane): void {
    if (this.signal?.aborted) return;
    const run = this.running.get(key);
    if (run) {
      if (run.again !== this.normal) run.again = lane;
      return;
    }
    if (this.normal.waiting.has(key) || lane.waiting.has(key)) return;
    const promoted = this.background.waiting.delete(key);
    if (!promoted) this.metrics?.added();
    lane.push({ key, namespace: this.options.namespaceOf?.(key) ?? '', since: performance.now() });
    this.scheduleDispatch();
  }

  private delay(key: string, ms: number, lane: Lane): void {
    if (this.signal?.aborted) return;
    const dueAt = performance.now() + ms;
    const earlier = this.delayed.get(key);
    const higherLane = earlier?.lane === this.normal ? this.normal : lane;
    if (earlier && earlier.dueAt <= dueAt) {
      earlier.lane = higherLane;
      return;
    }
    clearTimeout(earlier?.timer);
    const fire = (): void => {
      this.delayed.delete(key);
      this.enqueue(key, delay.lane);
    };
    const timer = setTimeout(fire, Math.min(Math.max(0, Math.ceil(ms)), MAX_TIMER_MS));
    const delay: Delay = { dueAt, timer, lane: higherLane };
    this.delayed.set(key, delay);
  }

  // Deferred, so that no reconcile runs inside a caller of `add`, and a key that keeps adding
  // itself cannot starve I/O.
  private scheduleDispatch(): void {
    const { signal } = this;
    if (!signal || this.dispatchScheduled) return;
    this.dispatchScheduled = true;
    setImmediate(() => {
      this.dispatchScheduled = false;
      this.dispatch(signal);
    });
  }

  private dispatch(signal: AbortSignal): void {
    const { concurrency, backgroundConcurrency, namespaceConcurrency = concurrency } = this.options;
    const backgroundLimit = backgroundConcurrency ?? Math.max(1, Math.floor(concurrency / 2));
    const mayGo = (namespace: string): boolean =>
      this.runningIn.of(namespace) < namespaceConcurrency;
    while (!signal.aborted && this.running.size < concurrency) {
      const urgent = this.normal.shift(mayGo);
      if (!urgent && (this.background.running >= backgroundLimit || this.isHeldBack())) return;
      const next = urgent ?? this.background.shift(mayGo);
      if (!next) return;
      void this.work(urgent ? this.normal : this.background, next, signal);
    }
  }

  private isHeldBack(): boolean {
    if (this.background.waiting.size === 0 || !this.options.backpressure?.()) return false;
    const [oldest] = this.background.waiting.values();
    if (oldest && performance.now() - oldest.since >= BACKPRESSURE.maxDelayMs) return false;
    (this.backpressurePoll ??= setTimeout(
      () => this.scheduleDispatch(),
      BACKPRESSURE.pollMs,
    )).refresh();
    return true;
  }

  private async work(lane: Lane, item: Item, signal: AbortSignal): Promise<void> {
    const { key, namespace, since } = item;
    const run: Run = { startedAt: performance.now() };
    this.running.set(key, run);
    lane.running++;
    this.runningIn.add(namespace, 1);
    this.metrics?.started((run.startedAt - since) / 1000);

    const outcome = await this.reconcile(key, lane, signal);

    if (outcome) this.metrics?.finished(outcome, (performance.now() - run.startedAt) / 1000);
    lane.running--;
    this.runningIn.add(namespace, -1);
    this.running.delete(key);
    if (run.again) this.enqueue(key, run.again);
    if (this.running.size === 0) this.onDrained?.();
    this.scheduleDispatch();
  }

  /** Returns no outcome for a reconcile that shutdown cut short. */
  private async reconcile(
    key: string,
    lane: Lane,
    signal: AbortSignal,
  ): Promise<ReconcileOutcome | undefined> {
    const { name, log, reconcile } = this.options;
    try {
      const result = await reconcile(key, signal);
      this.failures.delete(key);
      if (result?.requeueAfterMs === undefined) return 'success';
      this.addAfter(key, result.requeueAfterMs);
      return 'requeue_after';
    } catch (error) {
      if (signal.aborted) return undefined;
      const failures = (this.failures.get(key) ?? 0) + 1;
      this.failures.set(key, failures);
      // A conflict only means that the cache was a moment behind.
      const level = isConflict(error) ? 'debug' : 'warn';
      log[level](
        { queue: name, key, failures, error: messageOf(error) },
        'reconcile failed; will retry',
      );
      this.metrics?.retried();
      this.delay(key, backoffMs(RETRY_BACKOFF, failures), lane);
      return 'error';
    }
  }

  private state(): QueueState {
    const now = performance.now();
    return {
      concurrency: this.options.concurrency,
      depth: this.normal.waiting.size + this.background.waiting.size,
      runningSeconds: [...this.running.values()].map((run) => (now - run.startedAt) / 1000),
    };
  }
}
