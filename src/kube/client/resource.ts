// Typed reads and guarded writes of one kind of object.
import { z } from 'zod';
import { backoffMs, sleep } from '../../util/time.js';
import type { ApiRequest, KubeClient } from './client.js';
import { ApiError, hasStatus } from './errors.js';

const PAGE_SIZE = 500;
const FINALIZER_ATTEMPTS = 10;
const FINALIZER_BACKOFF = { firstMs: 5, maxMs: 500 };

export interface ObjectName {
  readonly namespace?: string | undefined;
  readonly name: string;
}

export interface KubeObject {
  readonly metadata: ObjectName & {
    readonly uid: string;
    readonly resourceVersion: string;
    readonly generation: number;
    readonly creationTimestamp: string;
    readonly deletionTimestamp?: string | undefined;
    readonly finalizers: readonly string[];
  };
}

export interface GroupVersionKind {
  /** Empty for the core group. */
  readonly group: string;
  readonly version: string;
  readonly kind: string;
}

export interface Kind<T> extends GroupVersionKind {
  readonly plural: string;
  readonly namespaced: boolean;
  readonly schema: z.ZodType<T>;
}

/** An object that exists, but does not fit its kind's schema. */
export interface Unreadable extends ObjectName {
  readonly uid: string;
  readonly resourceVersion: string;
  readonly problem: string;
}

export interface Listing<T> {
  readonly items: T[];
  readonly unreadable: Unreadable[];
  readonly resourceVersion: string;
}

export type WatchEvent<T> = { readonly resourceVersion: string } & (
  | { readonly type: 'changed'; readonly object: T }
  | { readonly type: 'unreadable'; readonly object: Unreadable }
  | { readonly type: 'deleted'; readonly uid: string }
  | { readonly type: 'bookmark' }
);

export function apiVersionOf({ group, version }: GroupVersionKind): string {
  return group === '' ? version : `${group}/${version}`;
}

/** Orders two resource versions of one resource, which are decimal integers of any size. */
export function compareVersions(a: string, b: string): number {
  return a.length - b.length || Number(a > b) - Number(a < b);
}

const identitySchema = z.object({
  metadata: z.object({
    uid: z.string(),
    namespace: z.string().optional(),
    name: z.string(),
    resourceVersion: z.string(),
  }),
});
const versionSchema = z.object({ metadata: z.object({ resourceVersion: z.string() }) });
const pageSchema = z.object({
  metadata: z.object({ resourceVersion: z.string(), continue: z.string().optional() }),
  items: z.array(z.unknown()),
});
const eventSchema = z.object({
  type: z.enum(['ADDED', 'MODIFIED', 'DELETED', 'BOOKMARK', 'ERROR']),
  object: z.unknown(),
});
const failureSchema = z.object({ code: z.number(), message: z.string().default('') });

/** Narrows what a `Resource` lists and watches. */
export interface Scope {
  readonly namespace?: string;
  /** Limits all reads. An object that ceases to match is seen as deleted. */
  readonly labelSelector?: string;
  readonly fieldSelector?: string;
}

export function nameSelector(name: string): string {
  return fieldIs('metadata.name', name);
}

export class Resource<T extends KubeObject> {
  constructor(
    private readonly client: KubeClient,
    readonly kind: Kind<T>,
    private readonly scope: Scope = {},
  ) {}

  /** Every object in the scope, as of one moment. */
  list(signal?: AbortSignal): Promise<Listing<T>> {
    return this.listPages(this.collectionPath(), this.scope.fieldSelector, signal);
  }

  /** The objects in which a selectable field has this value. It bypasses every cache. */
  listWhere(field: string, value: string, signal?: AbortSignal): Promise<Listing<T>> {
    return this.listPages(this.collectionPath(), fieldIs(field, value), signal);
  }

  /**
   * Reads from the API server, bypassing every cache. A GET would answer 404 both for a missing
   * object and for a missing CRD. An empty list can only mean the first, and says as of which version.
   */
  async readLive(
    { namespace, name }: ObjectName,
    signal?: AbortSignal,
  ): Promise<{ object: T | undefined; resourceVersion: string }> {
    if (this.kind.namespaced && !namespace) {
      throw new Error(`${this.kind.kind} ${name} cannot be read without its namespace`);
    }
    const selector = nameSelector(name);
    const listing = await this.listPages(this.collectionPath(namespace), selector, signal);
    const [broken] = listing.unreadable;
    if (broken) throw new Error(`${this.kind.kind} ${name} is unreadable: ${broken.problem}`);
    return { object: listing.items[0], resourceVersion: listing.resourceVersion };
  }

  /** Follows changes after `resourceVersion`, until the server ends the stream. */
  watch(
    from: { resourceVersion: string; silenceMs: number; signal: AbortSignal },
    onEvent: (event: WatchEvent<T>) => void,
  ): Promise<void> {
    const { resourceVersion, silenceMs, signal } = from;
    // Bookmarks are not promised, so have the server end a quiet watch before it looks dead.
    const timeoutSeconds = Math.max(1, Math.floor((silenceMs * 0.75) / 1000));
    const query = {
      watch: true,
      allowWatchBookmarks: true,
      labelSelector: this.scope.labelSelector,
      fieldSelector: this.scope.fieldSelector,
      resourceVersion,
      timeoutSeconds,
    };
    return this.client.watch({ path: this.collectionPath(), query, silenceMs, signal }, (event) =>
      onEvent(this.decodeEvent(event)),
    );
  }

  async create(
    object: { metadata: ObjectName; spec: object },
    signal?: AbortSignal,
  ): Promise<void> {
    const path = this.collectionPath(object.metadata.namespace);
    const body = { apiVersion: apiVersionOf(this.kind), kind: this.kind.kind, ...object };
    await this.request({ method: 'POST', path, body, signal });
  }

  /** With a grace period of 0, so that a pod goes without a kubelet. An object that has gone is no error. */
  async deleteNow(object: T, signal?: AbortSignal): Promise<void> {
    const body = { gracePeriodSeconds: 0, preconditions: { uid: object.metadata.uid } };
    try {
      await this.request({ method: 'DELETE', path: this.objectPath(object), body, signal });
    } catch (error) {
      if (!hasStatus(error, 404, 409)) throw error;
    }
  }

  /** A merge patch, which fails with a conflict if `object` is out of date. */
  patch(
    object: T,
    patch: { metadata?: object; spec?: object },
    signal?: AbortSignal,
  ): Promise<unknown> {
    const { resourceVersion } = object.metadata;
    const body = { ...patch, metadata: { ...patch.metadata, resourceVersion } };
    return this.request({ method: 'PATCH', path: this.objectPath(object), body, signal });
  }

  /** Returns the object with its finalizer stored, or undefined if it is gone or being deleted. */
  addFinalizer(object: T, name: string, signal?: AbortSignal): Promise<T | undefined> {
    return this.editFinalizers(object, signal, async (current) => {
      const { finalizers, deletionTimestamp } = current.metadata;
      if (deletionTimestamp !== undefined) return undefined;
      if (finalizers.includes(name)) return current;
      return this.kind.schema.parse(
        await this.setFinalizers(current, [...finalizers, name], signal),
      );
    });
  }

  async removeFinalizer(object: T, name: string, signal?: AbortSignal): Promise<void> {
    // Sent even if `object` lacks the finalizer: only the server knows that this copy is current.
    await this.editFinalizers(object, signal, (current) => {
      const others = current.metadata.finalizers.filter((finalizer) => finalizer !== name);
      return this.setFinalizers(current, others, signal);
    });
  }

  /** Replaces the whole status, or fails with a conflict if `object` is out of date. */
  async replaceStatus(object: T, status: unknown, signal?: AbortSignal): Promise<T> {
    const reply = await this.request({
      method: 'PUT',
      path: `${this.objectPath(object)}/status`,
      body: {
        apiVersion: apiVersionOf(this.kind),
        kind: this.kind.kind,
        // The server ignores labels and the like here. Yet Kubernetes 1.34 forgets who owns those
        // that are left out, and a server-side apply can then no longer remove them.
        metadata: object.metadata,
        status,
      },
      signal,
    });
    return this.kind.schema.parse(reply);
  }

  private request(request: ApiRequest): Promise<unknown> {
    return this.client.request({ ...request, queue: this.kind.plural });
  }

  /** Runs `edit`, on a fresh copy after each conflict. Returns undefined once the object is gone. */
  private async editFinalizers<R>(
    object: T,
    signal: AbortSignal | undefined,
    edit: (current: T) => Promise<R>,
  ): Promise<R | undefined> {
    let current: T | undefined = object;
    for (let attempt = 1; current?.metadata.uid === object.metadata.uid; attempt++) {
      try {
        return await edit(current);
      } catch (error) {
        if (!hasStatus(error, 404, 409) || attempt === FINALIZER_ATTEMPTS) throw error;
      }
      if (attempt > 1) await sleep(backoffMs(FINALIZER_BACKOFF, attempt), signal);
      current = (await this.readLive(object.metadata, signal)).object;
    }
    return undefined;
  }

  private setFinalizers(object: T, finalizers: string[], signal?: AbortSignal): Promise<unknown> {
    // The patch replaces the whole list, so it needs the resource version: that protects other
    // controllers' finalizers, and a new object of the same name.
    return this.patch(object, { metadata: { finalizers } }, signal);
  }

  private async listPages(
    path: string,
    fieldSelector: string | undefined,
    signal: AbortSignal | undefined,
  ): Promise<Listing<T>> {
    const items: T[] = [];
    const unreadable: Unreadable[] = [];
    const { labelSelector } = this.scope;
    for (let next: string | undefined; ;) {
      const query = { fieldSelector, labelSelector, limit: PAGE_SIZE, continue: next };
      const page = pageSchema.parse(await this.request({ method: 'GET', path, query, signal }));
      for (const raw of page.items) {
        const parsed = this.kind.schema.safeParse(raw);
        if (parsed.success) items.push(parsed.data);
        else unreadable.push(describeUnreadable(raw, parsed.error));
      }
      next = page.metadata.continue;
      if (!next) return { items, unreadable, resourceVersion: page.metadata.resourceVersion };
    }
  }

  private decodeEvent(event: unknown): WatchEvent<T> {
    const { type, object } = eventSchema.parse(event);
    if (type === 'ERROR') {
      const { code, message } = failureSchema.parse(object);
      throw new ApiError(code, message);
    }
    const { resourceVersion } = versionSchema.parse(object).metadata;
    if (type === 'BOOKMARK') return { type: 'bookmark', resourceVersion };
    if (type === 'DELETED') {
      return { type: 'deleted', uid: identitySchema.parse(object).metadata.uid, resourceVersion };
    }
    const parsed = this.kind.schema.safeParse(object);
    return parsed.success
      ? { type: 'changed', object: parsed.data, resourceVersion }
      : { type: 'unreadable', object: describeUnreadable(object, parsed.error), resourceVersion };
  }

  collectionPath(namespace = this.scope.namespace): string {
    const { group, namespaced, plural } = this.kind;
    const root = `${group === '' ? '/api' : '/apis'}/${apiVersionOf(this.kind)}`;
    return namespaced && namespace
      ? `${root}/namespaces/${encodeURIComponent(namespace)}/${plural}`
      : `${root}/${plural}`;
  }

  objectPath({ metadata }: { readonly metadata: ObjectName }): string {
    return `${this.collectionPath(metadata.namespace)}/${encodeURIComponent(metadata.name)}`;
  }
}

function fieldIs(field: string, value: string): string {
  return `${field}=${value.replace(/[\\,=]/g, '\\$&')}`;
}

function describeUnreadable(raw: unknown, error: z.ZodError): Unreadable {
  const problem = error.issues
    .map(({ path, message }) => `${path.map(String).join('.')}: ${message}`)
    .join('; ');
  return { ...identitySchema.parse(raw).metadata, problem };
}
