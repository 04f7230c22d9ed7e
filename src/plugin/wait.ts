// What the commands that patch a spec and then wait for the operator share.
import type { Instance } from '../api/instance/instance.js';
import { type Condition, conditionOf } from '../api/schema/conditions.js';
import type { Sled } from '../api/sled/sled.js';
import { ApiError } from '../kube/client/errors.js';
import type { KubeObject, Listing, Resource } from '../kube/client/resource.js';
import { messageOf, UserError } from '../util/errors.js';
import { sleep } from '../util/time.js';
import { explainApiError, list } from './failures.js';

const SILENCE_MS = 60_000;
const RETRY_MS = 1000;

export const NO_ANSWER = 'The operator has not answered. Is it running?';

export interface WaitFlags {
  readonly wait: boolean;
  readonly timeout: number;
}

/** How a request ended. */
export interface Outcome {
  readonly ok: boolean;
  readonly reason: string;
  readonly message: string;
}

/** The outcome with `--wait=false`. */
export const REQUESTED: Outcome = {
  ok: true,
  reason: 'Requested',
  message: 'The spec is patched.',
};

export function failure(reason: string, message: string): Outcome {
  return { ok: false, reason, message };
}

/** The condition, but only once the operator has written it for the patched spec or a later one. */
export function answerTo<T extends Instance | Sled>(
  patched: T,
  now: T,
  type: string,
): Condition | undefined {
  const condition = conditionOf(now, type);
  return (condition?.observedGeneration ?? 0) >= patched.metadata.generation
    ? condition
    : undefined;
}

export interface Watch<T extends KubeObject> {
  readonly resource: Resource<T>;
  /** The objects as they were before the request, so that no change is missed. */
  readonly since: Listing<T>;
  readonly progress: (line: string) => void;
}

/**
 * Keeps watching through outages of the API server. It ends before `signal` only on a permanent
 * error, such as a 403, and then returns the explanation. `see` gets undefined for an object that
 * was deleted or no longer matches the selector.
 */
export async function keepWatching<T extends KubeObject>(
  { resource, since, progress }: Watch<T>,
  see: (uid: string, object: T | undefined) => void,
  signal: AbortSignal,
): Promise<string | undefined> {
  const known = new Set(since.items.map(({ metadata }) => metadata.uid));
  const notify = (uid: string, object?: T): void => {
    if (object) known.add(uid);
    else known.delete(uid);
    see(uid, object);
  };
  const catchUp = ({ items, resourceVersion }: Listing<T>): string => {
    const listed = new Set(items.map(({ metadata }) => metadata.uid));
    for (const uid of known) if (!listed.has(uid)) notify(uid);
    for (const object of items) notify(object.metadata.uid, object);
    return resourceVersion;
  };
  const isOver = (): boolean => signal.aborted;
  let isDown = false;
  for (let from: string | undefined = since.resourceVersion; !isOver(); from = undefined) {
    try {
      const resourceVersion = from ?? catchUp(await list(resource, signal));
      isDown = false;
      await resource.watch({ resourceVersion, silenceMs: SILENCE_MS, signal }, (event) => {
        if (event.type === 'changed') notify(event.object.metadata.uid, event.object);
        if (event.type === 'deleted') notify(event.uid);
      });
    } catch (error) {
      if (isOver()) break;
      const why = whyFinal(error);
      if (why) return why;
      if (!isDown) progress(`The watch broke off (${messageOf(error)}). Trying again.`);
      isDown = true;
    }
    await sleep(RETRY_MS, signal);
  }
  return undefined;
}

function whyFinal(error: unknown): string | undefined {
  if (error instanceof UserError) return error.message;
  const isDenied = error instanceof ApiError && (error.status === 401 || error.status === 403);
  return isDenied ? explainApiError(error) : undefined;
}
