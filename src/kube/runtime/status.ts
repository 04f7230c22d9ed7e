// Writes statuses so that no reconciler waits. Status writes are the slowest thing we do, so only
// each object's newest draft is kept: under load, short-lived states are never written at all.
import { messageOf } from '../../util/errors.js';
import { sameJson } from '../../util/json.js';
import type { Logger } from '../../util/log.js';
import { cut } from '../../util/text.js';
import { backoffMs, type Clock, sleep, systemClock, timestamp } from '../../util/time.js';
import { ApiError, hasStatus, isNotFound } from '../client/errors.js';
import type { KubeObject, Resource } from '../client/resource.js';
import type { WatchCache } from './cache.js';
import type { KubeMetrics } from './metrics.js';
import { WorkQueue } from './queue.js';

const FLUSH_MS = 2000;
/** A message may quote a spec. The API server refuses the whole status for one of over 32 KiB. */
const MAX_MESSAGE_BYTES = 4096;
const OUTAGE_BACKOFF = { firstMs: 20, maxMs: 1000 };

export interface ConditionDraft {
  readonly type: string;
  readonly status: 'True' | 'False' | 'Unknown';
  readonly reason: string;
  readonly message: string;
  readonly observedGeneration: number;
}

export interface Condition extends Omit<ConditionDraft, 'observedGeneration'> {
  readonly observedGeneration?: number | undefined;
  readonly lastTransitionTime: string;
}

export interface Status {
  readonly conditions: readonly Condition[];
}

export type StatusDraft<S extends Status> = Omit<S, 'conditions'> & {
  readonly conditions: readonly ConditionDraft[];
};

export interface StatusWriterOptions<T extends KubeObject, S extends Status> {
  readonly resource: Resource<T>;
  readonly cache: WatchCache<T>;
  readonly log: Logger;
  readonly concurrency: number;
  /** Called after each write that changed something. The cache's handlers are not. */
  readonly onWritten?: (object: T, previous: S) => void;
  /** Asked just before a write. A draft that it refuses is dropped. */
  readonly accept?: (draft: StatusDraft<S>, current: S) => boolean;
  /** Whether a draft has low priority, as one that changes only messages always has. */
  readonly canWait?: (draft: StatusDraft<S>, current: S) => boolean;
  /** Delays drafts of low priority. Those always go last, and one at a time. */
  readonly backpressure?: () => boolean;
  /** Reports the writer as a queue named after the resource, such as `instances-status`. */
  readonly metrics?: KubeMetrics;
  readonly clock?: Clock;
}

export class StatusWriter<T extends KubeObject & { readonly status: S }, S extends Status> {
  private readonly drafts = new Map<string, StatusDraft<S>>();
  private readonly queue: WorkQueue;
  private unansweredInARow = 0;

  constructor(private readonly options: StatusWriterOptions<T, S>) {
    const { resource, concurrency, backpressure, metrics, log } = options;
    this.queue = new WorkQueue({
      name: `${resource.kind.plural}-status`,
      concurrency,
      backgroundConcurrency: 1,
      namespaceOf: (uid) => options.cache.byUid(uid)?.metadata.namespace,
      backpressure,
      metrics,
      log,
      reconcile: (uid, signal) => this.flush(uid, signal),
    });
  }

  set(uid: string, draft: StatusDraft<S>): void {
    const current = this.options.cache.byUid(uid)?.status;
    // Even an equal draft is queued: a write under way may be about to change what the cache holds.
    const canWait =
      current &&
      (this.options.canWait?.(draft, current) === true ||
        (!this.drafts.has(uid) && changesOnlyMessages(draft, current)));
    this.drafts.set(uid, draft);
    if (canWait) this.queue.addBackground(uid);
    else this.queue.add(uid);
  }

  get isSaturated(): boolean {
    return this.queue.isSaturated;
  }

  /** The newest draft, until it has been written or dropped. */
  pending(uid: string): StatusDraft<S> | undefined {
    return this.drafts.get(uid);
  }

  /** Writes until `signal` aborts, and briefly after that if drafts are left. */
  async run(signal: AbortSignal): Promise<void> {
    const retryAllNow = (): void => {
      for (const uid of this.drafts.keys()) this.queue.add(uid);
    };
    signal.addEventListener('abort', retryAllNow, { once: true });
    await this.queue.runWithGrace(signal, FLUSH_MS, () => this.drafts.size === 0);
  }

  private async flush(uid: string, signal: AbortSignal): Promise<undefined> {
    const { cache, accept, clock = systemClock } = this.options;
    const draft = this.drafts.get(uid);
    const object = cache.byUid(uid);
    if (draft && object && (accept?.(draft, object.status) ?? true)) {
      const conditions = stamp(draft.conditions, object.status.conditions, clock());
      const status = { ...draft, conditions };
      if (!sameJson(status, object.status)) {
        await this.write(object, status, signal).catch((error: unknown) =>
          this.dropOrRethrow(error, object, signal),
        );
      }
    }
    // A newer draft may have come during the write.
    if (this.drafts.get(uid) === draft) this.drafts.delete(uid);
    return undefined;
  }

  private async write(object: T, status: unknown, signal: AbortSignal): Promise<void> {
    const { resource, cache, onWritten } = this.options;
    let written: T | undefined;
    const stopExpecting = cache.expectWrite(object.metadata.uid, (next) => {
      if (sameJson(next.status, status)) written = next;
      return written === next;
    });
    try {
      written = await resource.replaceStatus(object, status, signal);
    } catch (error) {
      // If the watch has brought the write, then only its reply was lost.
      if (!written) throw error;
    } finally {
      stopExpecting();
    }
    this.unansweredInARow = 0;
    cache.put(written);
    if (written.metadata.resourceVersion !== object.metadata.resourceVersion) {
      onWritten?.(written, object.status);
    }
  }

  private async dropOrRethrow(error: unknown, object: T, signal: AbortSignal): Promise<void> {
    const { resource, log } = this.options;
    if (isNotFound(error)) return;
    if (hasStatus(error, 400, 413, 422)) {
      const { namespace, name } = object.metadata;
      log.error(
        { kind: resource.kind.kind, namespace, name, error: messageOf(error) },
        'the API server refused a status as invalid',
      );
      return;
    }
    if (!(error instanceof ApiError) || hasStatus(error, 429, 502, 503, 504)) {
      // Backoff by key alone would let 10,000 drafts make 1,000 attempts a second in an outage.
      // Holding the worker bounds the attempts by the concurrency instead.
      await sleep(backoffMs(OUTAGE_BACKOFF, ++this.unansweredInARow), signal);
    }
    throw error;
  }
}

function changesOnlyMessages(draft: StatusDraft<Status>, current: Status): boolean {
  const withoutMessages = (status: StatusDraft<Status> | Status): unknown => ({
    ...status,
    conditions: status.conditions.map(({ type, reason }) => [type, reason]),
  });
  return sameJson(withoutMessages(draft), withoutMessages(current));
}

/** Gives each condition its transition time, which moves only when its status does, and bounds its message. */
export function stamp(
  drafts: readonly ConditionDraft[],
  current: readonly Condition[],
  now: Date,
): Condition[] {
  return drafts.map((draft) => {
    const same = current.find(({ type, status }) => type === draft.type && status === draft.status);
    const message = cut(draft.message, MAX_MESSAGE_BYTES);
    return { ...draft, message, lastTransitionTime: same?.lastTransitionTime ?? timestamp(now) };
  });
}
