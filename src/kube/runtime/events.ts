// Kubernetes Events. They are best effort: nothing waits for one, and one that fails is dropped.
import { randomBytes } from 'node:crypto';
import { Tally } from '../../util/collections.js';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import { cut } from '../../util/text.js';
import { type Clock, systemClock, timestamp } from '../../util/time.js';
import type { KubeClient } from '../client/client.js';
import { apiVersionOf, type GroupVersionKind, type KubeObject } from '../client/resource.js';
import { WorkQueue } from './queue.js';

/** Normal events get half of these workers, so that a warning never waits behind them. */
const CONCURRENCY = 4;
const FLUSH_MS = 1000;
/** The backlog at which events are dropped. Normal ones go first, to leave room for warnings. */
const BACKLOG_LIMIT = { Normal: 10_000, Warning: 12_000 };
/** A namespace with fewer than this waiting has not caused the backlog, and may use it up to twice its limit. */
const NAMESPACE_SHARE = 100;
const MAX_NAME_LENGTH = 253;
const MAX_REASON_BYTES = 128;
const MAX_MESSAGE_BYTES = 1024;

export interface EventDraft {
  readonly type: 'Normal' | 'Warning';
  readonly reason: string;
  readonly message: string;
}

export interface EventRecorderOptions {
  readonly client: KubeClient;
  /** Shown by `kubectl describe` as where the event came from. */
  readonly component: string;
  readonly log: Logger;
  readonly clock?: Clock;
  /** While this returns true, Normal events wait, so that more urgent writes go first. */
  readonly backpressure?: () => boolean;
}

export class EventRecorder {
  private readonly backlog = new Map<string, { namespace: string; body: unknown }>();
  private readonly backlogOf = new Tally();
  private readonly queue: WorkQueue;
  /** Keeps our names apart from those of another replica. */
  private readonly nonce = randomBytes(2).toString('hex');
  private sequence = 0;

  constructor(private readonly options: EventRecorderOptions) {
    this.queue = new WorkQueue({
      name: 'events',
      concurrency: CONCURRENCY,
      namespaceOf: (name) => this.backlog.get(name)?.namespace,
      backpressure: options.backpressure,
      log: options.log,
      reconcile: (name, signal) => this.send(name, signal),
    });
  }

  record(kind: GroupVersionKind, object: KubeObject, { type, reason, message }: EventDraft): void {
    const { component, log, clock = systemClock } = this.options;
    const { namespace, name, uid, resourceVersion } = object.metadata;
    // The API server takes events about cluster-scoped objects in this namespace only.
    const home = namespace ?? 'default';
    const isWithinShare = this.backlogOf.of(home) < NAMESPACE_SHARE;
    if (this.backlog.size >= BACKLOG_LIMIT[type] * (isWithinShare ? 2 : 1)) {
      log.debug({ namespace, name, reason }, 'dropped an event: too many are waiting');
      return;
    }
    const now = clock();
    const eventName = this.nameFor(name, now);
    this.backlogOf.add(home, 1);
    this.backlog.set(eventName, {
      namespace: home,
      body: {
        metadata: { name: eventName },
        involvedObject: {
          apiVersion: apiVersionOf(kind),
          kind: kind.kind,
          namespace,
          name,
          uid,
          resourceVersion,
        },
        type,
        reason: cut(reason, MAX_REASON_BYTES),
        message: cut(message, MAX_MESSAGE_BYTES),
        source: { component },
        reportingComponent: component,
        firstTimestamp: timestamp(now),
        lastTimestamp: timestamp(now),
        count: 1,
      },
    });
    if (type === 'Warning') this.queue.add(eventName);
    else this.queue.addBackground(eventName);
  }

  /** Sends until `signal` aborts, and briefly after that if events are left. */
  run(signal: AbortSignal): Promise<void> {
    return this.queue.runWithGrace(signal, FLUSH_MS, () => this.backlog.size === 0);
  }

  /** Names rise with time, because kubectl lists the events of one second in order of name. */
  private nameFor(objectName: string, now: Date): string {
    this.sequence = Math.max(this.sequence + 1, now.getTime() * 1000);
    const suffix = `.${this.sequence.toString(16)}${this.nonce}`;
    return objectName.slice(0, MAX_NAME_LENGTH - suffix.length).replace(/[.-]+$/, '') + suffix;
  }

  private async send(name: string, signal: AbortSignal): Promise<undefined> {
    const { client, log } = this.options;
    const event = this.backlog.get(name);
    if (!event) return;
    const { namespace, body } = event;
    try {
      const path = `/api/v1/namespaces/${namespace}/events`;
      await client.request({ method: 'POST', path, body, signal });
    } catch (error) {
      log.debug(
        { namespace, name, error: messageOf(error) },
        'dropped an event: it was not stored',
      );
    }
    this.backlog.delete(name);
    this.backlogOf.add(namespace, -1);
  }
}
