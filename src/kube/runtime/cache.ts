// A copy of every object of one kind, kept current by a list and then a watch.
import { messageOf } from '../../util/errors.js';
import { sameJson } from '../../util/json.js';
import type { Logger } from '../../util/log.js';
import { type Backoff, backoffMs, sleep } from '../../util/time.js';
import { hasStatus, isNotFound } from '../client/errors.js';
import {
  compareVersions,
  type KubeObject,
  type Listing,
  type ObjectName,
  type Resource,
  type Unreadable,
  type WatchEvent,
} from '../client/resource.js';

/** A watch that ends sooner than this and brought nothing counts as a failure. */
const SHORTEST_HEALTHY_WATCH_MS = 900;

/** An addition has no `previous`, and a deletion no `current`. The two never differ in UID. */
export type ChangeHandler<T> = (current: T | undefined, previous: T | undefined) => void;

export interface WatchOptions {
  /** How long a watch may carry nothing before it is taken for dead. Use 2 s or more. */
  readonly silenceMs?: number;
  readonly backoff?: Backoff;
}

export class WatchCache<T extends KubeObject> {
  /** Resolves once the first list has been applied. It stays pending if `run` ends before that. */
  readonly synced: Promise<void>;
  private markSynced = (): void => undefined;
  private readonly objects = new Map<string, T>();
  private readonly named = new Map<string, T>();
  private readonly firstVersions = new Map<string, string>();
  private readonly handlers: ChangeHandler<T>[] = [];
  private readonly unreadableHandlers: ((object: ObjectName) => void)[] = [];
  private readonly expectations = new Map<string, (next: T) => boolean>();
  private readonly log: Logger;
  private readonly silenceMs: number;
  private readonly backoff: Backoff;
  private version = '0';

  constructor(
    private readonly resource: Resource<T>,
    log: Logger,
    { silenceMs = 60_000, backoff = { firstMs: 100, maxMs: 5000 } }: WatchOptions = {},
  ) {
    this.log = log.child({ kind: resource.kind.kind });
    this.silenceMs = silenceMs;
    this.backoff = backoff;
    this.synced = new Promise((resolve) => (this.markSynced = resolve));
  }

  get size(): number {
    return this.objects.size;
  }

  /** Every change up to this version is reflected. Single objects may be newer, through `put`. */
  get resourceVersion(): string {
    return this.version;
  }

  byUid(uid: string): T | undefined {
    return this.objects.get(uid);
  }

  byName(namespace: string | undefined, name: string): T | undefined {
    return this.named.get(nameKey({ namespace, name }));
  }

  /** The version at which the object was first seen: that of its creation, if the watch brought it. */
  firstVersion(uid: string): string | undefined {
    return this.firstVersions.get(uid);
  }

  values(): IterableIterator<T> {
    return this.objects.values();
  }

  onChange(handler: ChangeHandler<T>): void {
    this.handlers.push(handler);
  }

  /** For each version of an object that does not fit the schema, and so is left out. */
  onUnreadable(handler: (object: ObjectName) => void): void {
    this.unreadableHandlers.push(handler);
  }

  /** Takes the reply to our own write, so that readers need not wait for the watch to bring it. */
  put(object: T): void {
    const cached = this.objects.get(object.metadata.uid);
    if (!cached || !isNewer(object.metadata, cached)) return;
    this.store(object);
    // A write that was retried after a conflict also carries someone else's edit. The watch's
    // event for that edit will now be skipped, so this is the only chance to notify the handlers of it.
    if (wasEdited(object, cached)) this.notify(object, cached);
  }

  /**
   * The watch can bring our own write before its reply does. Until the returned function is called,
   * handlers are not called for the object's next change if `isOurWrite` recognises it.
   */
  expectWrite(uid: string, isOurWrite: (next: T) => boolean): () => void {
    this.expectations.set(uid, isOurWrite);
    return () => this.expectations.delete(uid);
  }

  /** Keeps the cache current, through any failure, until `signal` aborts. */
  async run(signal: AbortSignal): Promise<void> {
    let mustList = true;
    let failures = 0;
    while (!signal.aborted) {
      let watchedFrom: string | undefined;
      let lasted = false;
      try {
        if (mustList) this.applyListing(await this.resource.list(signal));
        mustList = false;
        watchedFrom = this.version;
        lasted = await this.watch(signal);
      } catch (error) {
        mustList ||= cannotResume(error);
        this.report(error, signal);
      }
      const progressed = watchedFrom !== undefined && watchedFrom !== this.version;
      failures = lasted || progressed ? 0 : failures + 1;
      if (failures > 0) await sleep(backoffMs(this.backoff, failures), signal);
    }
  }

  /** Follows one watch to its clean end, and says whether it stayed open for a healthy time. */
  private async watch(signal: AbortSignal): Promise<boolean> {
    const started = performance.now();
    const from = { resourceVersion: this.version, silenceMs: this.silenceMs, signal };
    await this.resource.watch(from, (event) => this.applyEvent(event));
    return performance.now() - started >= SHORTEST_HEALTHY_WATCH_MS;
  }

  private report(error: unknown, signal: AbortSignal): void {
    if (signal.aborted) return;
    const { plural, group } = this.resource.kind;
    if (isNotFound(error)) {
      this.log.error({ crd: `${plural}.${group}` }, 'the CRD is not installed; waiting for it');
    } else if (hasStatus(error, 410)) {
      this.log.info('the watch is too far behind to resume; listing again');
    } else {
      this.log.warn({ error: messageOf(error) }, 'cannot follow the API server; will retry');
    }
  }

  private applyListing({ items, unreadable, resourceVersion }: Listing<T>): void {
    // Versions run backwards only when etcd was restored. The cached objects are then invalid, not newer.
    const rewound = compareVersions(resourceVersion, this.version) < 0;
    const listed = new Set(items.map((item) => item.metadata.uid));
    // Deletions go first, so that a name is free before its next owner takes it.
    for (const uid of this.objects.keys()) {
      if (!listed.has(uid)) this.remove(uid);
    }
    for (const object of unreadable) this.leaveOut(object);
    for (const item of items.sort(byAge)) {
      if (rewound || isNewer(item.metadata, this.objects.get(item.metadata.uid))) this.update(item);
    }
    this.version = resourceVersion;
    this.markSynced();
  }

  private applyEvent(event: WatchEvent<T>): void {
    switch (event.type) {
      case 'changed': {
        const { metadata } = event.object;
        if (isNewer(metadata, this.objects.get(metadata.uid))) this.update(event.object);
        break;
      }
      case 'unreadable':
        if (isNewer(event, this.objects.get(event.object.uid))) this.leaveOut(event.object);
        break;
      case 'deleted':
        this.remove(event.uid);
        break;
      case 'bookmark':
        break;
    }
    this.version = event.resourceVersion;
  }

  private update(object: T): void {
    const { uid } = object.metadata;
    const previous = this.objects.get(uid);
    const isOurWrite = this.expectations.get(uid);
    this.expectations.delete(uid);
    if (!previous) this.firstVersions.set(uid, object.metadata.resourceVersion);
    this.store(object);
    if (previous && isOurWrite && !wasEdited(object, previous) && isOurWrite(object)) return;
    this.notify(object, previous);
  }

  private store(object: T): void {
    this.objects.set(object.metadata.uid, object);
    this.named.set(nameKey(object.metadata), object);
  }

  private remove(uid: string): void {
    const previous = this.objects.get(uid);
    if (!previous) return;
    this.objects.delete(uid);
    this.firstVersions.delete(uid);
    this.named.delete(nameKey(previous.metadata));
    this.notify(undefined, previous);
  }

  private leaveOut({ uid, namespace, name, problem }: Unreadable): void {
    this.log.error({ namespace, name, problem }, 'ignoring an object that does not fit its schema');
    this.remove(uid);
    for (const handler of this.unreadableHandlers) handler({ namespace, name });
  }

  private notify(current: T | undefined, previous: T | undefined): void {
    for (const handler of this.handlers) {
      try {
        handler(current, previous);
      } catch (error) {
        const { namespace, name } = (current ?? previous)?.metadata ?? {};
        this.log.error({ namespace, name, err: error }, 'a change handler failed');
      }
    }
  }
}

function nameKey({ namespace = '', name }: ObjectName): string {
  return `${namespace}/${name}`;
}

function isNewer(seen: { resourceVersion: string }, cached: KubeObject | undefined): boolean {
  return !cached || compareVersions(seen.resourceVersion, cached.metadata.resourceVersion) > 0;
}

/** Whether the spec, the labels or the like differ: anything but the status and finalizers. */
function wasEdited(a: KubeObject, b: KubeObject): boolean {
  const ours = { resourceVersion: undefined, finalizers: undefined, managedFields: undefined };
  return !sameJson({ ...a.metadata, ...ours }, { ...b.metadata, ...ours });
}

function byAge({ metadata: a }: KubeObject, { metadata: b }: KubeObject): number {
  if (a.creationTimestamp !== b.creationTimestamp) {
    return a.creationTimestamp < b.creationTimestamp ? -1 : 1;
  }
  return compareVersions(a.resourceVersion, b.resourceVersion);
}

/** Our version has been compacted away, lies in the server's future, or its CRD has gone. */
function cannotResume(error: unknown): boolean {
  const tooNew = hasStatus(error, 504) && messageOf(error).includes('Too large resource version');
  return tooNew || hasStatus(error, 404, 410);
}
