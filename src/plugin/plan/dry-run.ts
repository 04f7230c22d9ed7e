// Asks the API server what `kubectl apply` would make of an object. Every write here is a dry run.
import { z } from 'zod';
import type { ApiRequest } from '../../kube/client/client.js';
import { isConflict, isNotFound } from '../../kube/client/errors.js';
import { type Kind, type KubeObject, Resource } from '../../kube/client/resource.js';
import { isObject, parseJson } from '../../util/json.js';
import type { Session } from '../session.js';
import type { Entry } from './manifest.js';

const LAST_APPLIED = 'kubectl.kubernetes.io/last-applied-configuration';

const History = z.object({
  metadata: z.object({
    annotations: z.record(z.string(), z.string()).default({}),
    managedFields: z
      .array(
        z.object({
          manager: z.string().optional(),
          operation: z.string(),
          subresource: z.string().optional(),
        }),
      )
      .default([]),
  }),
});
const Reply = z.looseObject({ metadata: z.looseObject({ name: z.string() }) });

interface Target {
  readonly object: Entry['object'];
  readonly namespace: string | undefined;
  /** The manifest itself creates the namespace, so the dry run may have to use another. */
  readonly bringsNamespace: boolean;
}

export async function dryRun<T extends KubeObject>(
  session: Session,
  kind: Kind<T>,
  { object, namespace, bringsNamespace }: Target,
): Promise<T> {
  const { client } = session;
  const resource = new Resource(client, kind);
  const send = (request: ApiRequest): Promise<unknown> =>
    client.request({
      ...request,
      query: { ...request.query, dryRun: 'All', fieldValidation: 'Strict' },
    });
  const withMetadata = (metadata: object): object => ({
    ...object,
    metadata: { ...object.metadata, ...metadata },
  });
  const create = (place: string | undefined, naming = {}): Promise<unknown> =>
    send({
      method: 'POST',
      path: resource.collectionPath(place),
      body: withMetadata({ namespace: place, resourceVersion: undefined, ...naming }),
    });
  const otherNamespace = session.namespace === namespace ? 'default' : session.namespace;
  const createElsewhere = (): Promise<unknown> =>
    create(otherNamespace).catch((error: unknown) => {
      if (!isConflict(error)) throw error;
      return create(otherNamespace, { name: undefined, generateName: 'plan-' });
    });

  const name = object.metadata?.name ?? '';
  const path = resource.objectPath({ metadata: { namespace, name } });
  const live = name && (await client.request({ method: 'GET', path }).catch(unlessNotFound));
  const reply = live
    ? await send({ method: 'PATCH', path, ...patchFor(live, withMetadata({ namespace })) })
    : await create(namespace).catch((error: unknown) => {
        if (bringsNamespace && isNotFound(error)) return createElsewhere();
        throw error;
      });

  const { metadata, ...rest } = Reply.parse(reply);
  return kind.schema.parse({
    ...rest,
    metadata: { resourceVersion: '', ...metadata, namespace, name: name || metadata.name },
  });
}

function unlessNotFound(error: unknown): undefined {
  if (!isNotFound(error)) throw error;
}

/**
 * An apply removes the fields that the previous apply set, and keeps those that other writers set,
 * such as the runState of `kubectl sledyard stop`. So the dry run uses the same method as the
 * previous apply: client-side or server-side.
 */
function patchFor(live: unknown, body: object): Pick<ApiRequest, 'body' | 'contentType' | 'query'> {
  const { annotations, managedFields } = History.parse(live).metadata;
  const applier = managedFields.find((one) => one.operation === 'Apply' && !one.subresource);
  const last = annotations[LAST_APPLIED];
  if (last !== undefined || !applier) return { body: withRemovals(body, parseJson(last)) };
  const query = { fieldManager: applier.manager, force: true };
  return { body, query, contentType: 'application/apply-patch+yaml' };
}

function isRecord(value: unknown): value is Record<string, unknown> {
  return isObject(value) && !Array.isArray(value);
}

/** A merge patch that sets `next`, and removes what only `last` had. */
function withRemovals(next: unknown, last: unknown): unknown {
  if (!isRecord(next) || !isRecord(last)) return next;
  return Object.fromEntries(
    Object.keys({ ...last, ...next }).map((key) => [
      key,
      Object.hasOwn(next, key) ? withRemovals(next[key], last[key]) : null,
    ]),
  );
}
