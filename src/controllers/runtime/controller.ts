// What every kind's controller has in common: its queue, the finalizer, the status and its Events,
// the condition for a failure, and the resync. A kind supplies a `ControllerDefinition`.
import type { Kind } from '../../api/kinds.js';
import { type Condition, conditionOf } from '../../api/schema/conditions.js';
import type { KubeObject } from '../../kube/client/resource.js';
import type { EventDraft } from '../../kube/runtime/events.js';
import type { ReconcileResult, WorkQueue } from '../../kube/runtime/queue.js';
import type { StatusDraft, StatusWriter } from '../../kube/runtime/status.js';
import { conditionsOf, type ConditionState } from '../../lifecycle/conditions.js';
import { isBadValue } from '../../store/db/errors.js';
import type { Logger } from '../../util/log.js';
import type { SyncBarrier } from './barrier.js';
import { readyAfter } from './failures.js';
import { type Informer, isDeleting } from './informer.js';
import type { Manager } from './manager.js';
import { DONE, type Result } from './result.js';
import { reportUnreadable } from './unreadable.js';
import { Waitlist } from './waitlist.js';

/** After this many rereads in a row, the object goes to the back of the queue. */
const MAX_ITERATIONS = 20;
/** A status that someone else wrote is checked, but slowly: two replicas must never race in a loop. */
const FOREIGN_STATUS_DELAY_MS = 500;
/** Counts in a status lag by this much, so that several changes together cost one write. */
const REFRESH_DELAY_MS = 200;

type WithStatus = KubeObject & { readonly status: { readonly conditions: readonly Condition[] } };

/** A result, and what to report with it. */
export type Reconciled<T extends WithStatus> = Result<unknown> & {
  readonly status?: StatusDraft<T['status']>;
  /** For when the status cannot be rebuilt: sets these conditions, and leaves the rest. */
  readonly conditions?: Record<string, ConditionState>;
};

export interface ControllerDefinition<T extends WithStatus> {
  readonly kind: Kind<T>;
  /** Given if another controller reads the same cache. */
  readonly informer?: Informer<T>;
  /** What the kind's record is found by. A `name` key is `NAMESPACE/NAME`, or `NAME` without a namespace. */
  readonly key: 'uid' | 'name';
  readonly concurrency: number;
  /** How many of the workers one namespace may take. All by default. */
  readonly namespaceConcurrency?: number;
  /** How many of the workers low-priority work may take. Half by default. */
  readonly backgroundConcurrency?: number;
  /** Users wait for this kind, so while it has a backlog, the low-priority work of the others waits. */
  readonly isUrgent?: boolean;
  /** Allocation waits at this barrier until an edit of the kind is stored. */
  readonly barrier?: SyncBarrier;
  /** Keeps the barrier closed beyond the end of the reconcile. */
  readonly syncedWhen?: (key: string) => Promise<void>;

  /** How many statuses are written at once. */
  readonly statusWriters?: number;
  /** Asked just before a status is written. A draft that it refuses is dropped. */
  readonly acceptStatus?: (draft: StatusDraft<T['status']>, current: T['status']) => boolean;
  /** Whether a draft is written with low priority. */
  readonly statusCanWait?: (draft: StatusDraft<T['status']>, current: T['status']) => boolean;
  /** The Events for a change of status. Only the replica that wrote the status sends them. */
  readonly events: (object: T, previous: T['status']) => EventDraft[];

  /** Subscribes to whatever else should queue an object of the kind. */
  readonly watch?: (controller: KindController<T>) => void;
  /** The keys of all records. With it, a resync queues every object, and every record without one. */
  readonly storedKeys?: () => Promise<string[]>;

  /** For an object that is not being deleted. Its finalizer is stored, if the kind has one. */
  readonly reconcile: (object: T, call: ReconcileCall<T>) => Promise<Reconciled<T>>;
  /** For an object that is being deleted, or that the cache lacks. Confirm that with a live read. */
  readonly finalize: (object: T | undefined, call: ReconcileCall<T>) => Promise<Reconciled<T>>;
  /** Called once after the last iteration, whether or not it threw. */
  readonly afterReconcile?: (key: string, error: unknown) => Promise<void>;
}

export interface ReconcileCall<T extends WithStatus> {
  readonly key: string;
  readonly informer: Informer<T>;
  readonly signal: AbortSignal;
}

/** A controller, as the sweeper sees it. */
export interface Controller {
  /** Queues every object. */
  resyncObjects?(): void;
  /** Queues every object as if it had been edited. */
  reload?(): void;
  /** Queues what only the database knows of. It is called once the database is known to be this fleet's. */
  resyncRecords(): Promise<void>;
}

export function defineController<T extends WithStatus>(
  manager: Manager,
  definition: ControllerDefinition<T>,
): KindController<T> {
  const controller = new KindController(manager, definition);
  definition.watch?.(controller);
  return controller;
}

export class KindController<T extends WithStatus> implements Controller {
  readonly informer: Informer<T>;
  readonly queue: WorkQueue;
  private readonly writer: StatusWriter<T, T['status']>;
  private readonly log: Logger;
  private readonly waitlist = new Waitlist();

  constructor(
    manager: Manager,
    private readonly definition: ControllerDefinition<T>,
  ) {
    const { kind, concurrency, backgroundConcurrency, isUrgent } = definition;
    this.log = manager.log.child({ kind: kind.kind });
    this.informer = definition.informer ?? manager.informer(kind);
    reportUnreadable(manager, this.informer);
    this.queue = manager.queue({
      name: kind.kind.toLowerCase(),
      concurrency,
      backgroundConcurrency,
      namespaceConcurrency: definition.namespaceConcurrency,
      namespaceOf: (key) => this.namespaceOf(key),
      ...(isUrgent && { backpressure: undefined }),
      reconcile: (key, signal) => this.work(key, signal),
    });
    this.writer = manager.statusWriter<T, T['status']>({
      resource: this.informer.resource,
      cache: this.informer.cache,
      concurrency: definition.statusWriters ?? 4,
      accept: definition.acceptStatus,
      canWait: definition.statusCanWait,
      onWritten: (object, previous) => {
        for (const event of definition.events(object, previous))
          manager.recorder.record(kind, object, event);
      },
    });
    if (isUrgent) manager.prioritize(this.queue, this.writer);
    this.informer.onChange((metadata, isEdit) => {
      const key = this.keyOf(metadata);
      if (isEdit) this.edited(key);
      else this.queue.addAfter(key, FOREIGN_STATUS_DELAY_MS);
    });
  }

  keyOf({ uid, namespace, name }: T['metadata']): string {
    if (this.definition.key === 'uid') return uid;
    return namespace === undefined ? name : `${namespace}/${name}`;
  }

  find(key: string): T | undefined {
    const { cache } = this.informer;
    if (this.definition.key === 'uid') return cache.byUid(key);
    const [first = '', second] = key.split('/');
    return second === undefined ? cache.byName(undefined, first) : cache.byName(first, second);
  }

  /** The newest status, which may not have been written yet. */
  statusOf(object: T): StatusDraft<T['status']> {
    const stored: T['status'] = object.status;
    return this.writer.pending(object.metadata.uid) ?? stored;
  }

  /** Queues an object whose settings have changed, and closes the barrier until they are stored. */
  edited(key: string): void {
    this.definition.barrier?.add(key);
    this.queue.add(key);
  }

  /** Queues an object whose status is out of date. It has low priority, unless a deletion or a drain awaits it. */
  refresh(key: string, isAwaited = false): void {
    if (isAwaited) this.queue.addAfter(key, REFRESH_DELAY_MS);
    else this.queue.addBackground(key, REFRESH_DELAY_MS);
  }

  /** Whether the object's deletion may be waiting for what its status counts. */
  isGoing(key: string): boolean {
    const object = this.find(key);
    return !object || isDeleting(object);
  }

  /** Queues the objects whose last result was to wait on this key. */
  wake(wakeUpKey: string): void {
    this.waitlist.wake(wakeUpKey);
  }

  reload(): void {
    for (const { metadata } of this.informer.cache.values()) this.edited(this.keyOf(metadata));
  }

  resyncObjects(): void {
    if (!this.definition.storedKeys) return;
    for (const { metadata } of this.informer.cache.values())
      this.queue.addBackground(this.keyOf(metadata));
  }

  async resyncRecords(): Promise<void> {
    for (const key of (await this.definition.storedKeys?.()) ?? [])
      if (!this.find(key)) this.queue.addBackground(key);
    this.waitlist.wakeAll();
  }

  /** Unknown for a UID whose object has gone. Those share one turn. */
  private namespaceOf(key: string): string | undefined {
    if (this.definition.key === 'uid') return this.find(key)?.metadata.namespace;
    return key.includes('/') ? key.split('/')[0] : undefined;
  }

  private async work(key: string, signal: AbortSignal): Promise<ReconcileResult> {
    const { barrier, syncedWhen, afterReconcile } = this.definition;
    const markStored = barrier?.claim(key);
    let failure: unknown;
    try {
      for (let iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        const result = await this.iterate(key, signal);
        if (result.kind === 'reread') continue;
        if (result.kind !== 'wait') return {};
        if (result.error) throw result.error;
        return { requeueAfterMs: result.afterMs };
      }
      return { requeueAfterMs: 100 };
    } catch (error) {
      failure = error;
      if (!signal.aborted) this.reportFailure(key, error);
      // A retry would fail alike, so only an edit or a resync brings another try.
      if (!isBadValue(error)) throw error;
      this.log.error({ key, err: error }, 'the database refused a value');
      return {};
    } finally {
      if (markStored) void Promise.resolve(syncedWhen?.(key)).then(markStored);
      await afterReconcile?.(key, failure);
    }
  }

  private async iterate(key: string, signal: AbortSignal): Promise<Result<unknown>> {
    const { kind, reconcile, finalize } = this.definition;
    const { informer } = this;
    signal.throwIfAborted();
    const waitOn = this.waitlist.leave(key);

    let object = this.find(key);
    if (object && !isDeleting(object) && kind.hasFinalizer) {
      if (!(await informer.ensureFinalizer(object, signal))) return DONE;
      const { uid } = object.metadata;
      object = this.find(key);
      // The name has passed to a new object, which has no finalizer yet and is queued already.
      if (object && object.metadata.uid !== uid) return DONE;
    }
    const call = { key, informer, signal };
    const result = await (object && !isDeleting(object)
      ? reconcile(object, call)
      : finalize(object, call));

    if (result.kind === 'wait' && result.on)
      waitOn(result.on, () => this.queue[result.isUrgent ? 'add' : 'addBackground'](key));
    if (!object) return result;
    if (result.status) this.writer.set(object.metadata.uid, result.status);
    if (result.conditions) this.setConditions(object, result.conditions);
    if (result.kind === 'finalized') await informer.removeFinalizer(object, signal);
    return result;
  }

  private reportFailure(key: string, error: unknown): void {
    const object = this.find(key);
    if (!object) return;
    const last = conditionOf({ status: this.statusOf(object) }, 'Ready');
    const ready = readyAfter(error, last?.observedGeneration === object.metadata.generation);
    if (ready) this.setConditions(object, { Ready: ready });
  }

  private setConditions(object: T, conditions: Record<string, ConditionState>): void {
    const { uid, generation } = object.metadata;
    const status = this.statusOf(object);
    const others = status.conditions.filter(({ type }) => !(type in conditions));
    this.writer.set(uid, {
      ...status,
      conditions: [...conditionsOf(generation, conditions), ...others],
    });
  }
}
