// Runs the caches, queues and writers of one term of leadership, and stops them in the right order.
import type { KubeClient } from '../../kube/client/client.js';
import type { Kind, KubeObject } from '../../kube/client/resource.js';
import { EventRecorder } from '../../kube/runtime/events.js';
import type { KubeMetrics } from '../../kube/runtime/metrics.js';
import { WorkQueue, type WorkQueueOptions } from '../../kube/runtime/queue.js';
import { type Status, StatusWriter, type StatusWriterOptions } from '../../kube/runtime/status.js';
import type { Logger } from '../../util/log.js';
import { aborted } from '../../util/time.js';
import { Informer } from './informer.js';

export interface Runnable {
  /** Works until `signal` aborts. */
  run(signal: AbortSignal): Promise<void>;
}

export class Manager {
  readonly recorder: EventRecorder;
  /** Start at once. */
  private readonly caches: Runnable[] = [];
  private readonly firstLists: Promise<void>[] = [];
  /** Start once every informer has its first list. */
  private readonly workers: Runnable[] = [];
  /** Stop after the workers, so that the last statuses and Events are not lost. */
  private readonly writers: Runnable[] = [];
  private readonly urgent: { readonly isSaturated: boolean }[] = [];
  private readonly queueDefaults;

  constructor(
    readonly client: KubeClient,
    metrics: KubeMetrics,
    readonly log: Logger,
  ) {
    const backpressure = (): boolean => this.urgent.some(({ isSaturated }) => isSaturated);
    this.queueDefaults = { metrics, log, backpressure };
    this.recorder = new EventRecorder({ client, component: 'sledyard', log, backpressure });
    this.writers.push(this.recorder);
  }

  informer<T extends KubeObject>(kind: Kind<T>): Informer<T> {
    const informer = new Informer(this.client, kind, this.log);
    this.caches.push(informer.cache);
    this.firstLists.push(informer.cache.synced);
    return informer;
  }

  /** Adds a cache that the workers do not wait for. */
  addCache<Cache extends Runnable>(cache: Cache): Cache {
    this.caches.push(cache);
    return cache;
  }

  add<Worker extends Runnable>(worker: Worker): Worker {
    this.workers.push(worker);
    return worker;
  }

  queue(options: Omit<WorkQueueOptions, 'log'>): WorkQueue {
    return this.add(new WorkQueue({ ...this.queueDefaults, ...options }));
  }

  statusWriter<T extends KubeObject & { readonly status: S }, S extends Status>(
    options: Omit<StatusWriterOptions<T, S>, 'log'>,
  ): StatusWriter<T, S> {
    const writer = new StatusWriter({ ...this.queueDefaults, ...options });
    this.writers.push(writer);
    return writer;
  }

  /** While one of these has a backlog, the low-priority lane of every other queue waits. */
  prioritize(...queues: { readonly isSaturated: boolean }[]): void {
    this.urgent.push(...queues);
  }

  /** Works until `signal` aborts, and returns when the work under way has drained. */
  async run(signal: AbortSignal): Promise<void> {
    const drained = new AbortController();
    const writing = this.writers.map((writer) => writer.run(drained.signal));
    const caching = this.caches.map((cache) => cache.run(signal));
    try {
      await Promise.race([Promise.all(this.firstLists), aborted(signal)]);
      if (signal.aborted) return;
      this.log.info('controllers started');
      await Promise.all(this.workers.map((worker) => worker.run(signal)));
    } finally {
      drained.abort();
      await Promise.all([...writing, ...caching]);
    }
  }
}
