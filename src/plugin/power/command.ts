// `kubectl sledyard start`, `stop` and `restart`.
import type { Instance, InstanceSpec } from '../../api/instance/instance.js';
import { KINDS } from '../../api/kinds.js';
import { nameSelector, Resource } from '../../kube/client/resource.js';
import { keyBy, unique } from '../../util/collections.js';
import { UserError } from '../../util/errors.js';
import { bareName, editSpec } from '../edit.js';
import { list } from '../failures.js';
import { keyOf } from '../objects.js';
import type { Report, Session } from '../session.js';
import { failure, type Outcome, REQUESTED, type WaitFlags } from '../wait.js';
import { type PowerRequest, follow } from './follow.js';
import { type Action, editFor, refusalOf } from './rules.js';

export interface PowerFlags extends WaitFlags {
  readonly selector?: string;
  readonly all?: boolean;
  readonly allNamespaces?: boolean;
}

export async function power(
  { client, namespace: home, progress }: Session,
  action: Action,
  args: readonly string[],
  flags: PowerFlags,
): Promise<Report> {
  const names = unique(args.map(bareName));
  checkChoice(names, flags);
  const namespace = flags.allNamespaces ? undefined : home;
  const fieldSelector = names.length === 1 ? names.map(nameSelector).join() : undefined;
  // The watch has no label selector, or losing a label would look like being deleted.
  const resource = new Resource(client, KINDS.instance, { namespace, fieldSelector });
  const selected = { namespace, fieldSelector, labelSelector: flags.selector };
  const since = await list(new Resource(client, KINDS.instance, selected));
  const { items } = since;
  const byName = keyBy(items, ({ metadata }) => metadata.name);
  const chosen = names.length > 0 ? names.flatMap((name) => byName.get(name) ?? []) : items;

  const requests = await Promise.all(
    chosen.map(async (seen): Promise<PowerRequest> => {
      const title = flags.allNamespaces ? keyOf(seen) : seen.metadata.name;
      const reply = await patchSpec(resource, action, seen);
      if ('ok' in reply) return { title, patched: seen, latest: seen, outcome: reply };
      return { title, patched: reply, latest: reply };
    }),
  );
  const open = requests.filter(({ outcome }) => !outcome);
  for (const { title } of open) progress(`${title}: ${action} requested.`);
  if (flags.wait)
    await follow({ action, resource, since, timeoutMs: flags.timeout, progress }, open);

  const notFound = failure('NotFound', `Namespace ${home} has no such instance.`);
  const results = [
    ...requests.map(({ title, latest, outcome = REQUESTED }) => ({
      title,
      ...factsOf(latest),
      ...outcome,
    })),
    ...names
      .filter((name) => !byName.has(name))
      .map((name) => ({ title: name, namespace, name, ...notFound })),
  ];
  return {
    ok: results.every(({ ok }) => ok),
    json: { instances: results.map(({ title, ...result }) => result) },
    notes: results.length === 0 ? ['No instances found.'] : [],
    errors: results
      .filter(({ ok }) => !ok)
      .map(({ title, reason, message }) => `${title}: ${reason}: ${message}`),
  };
}

/** Returns the patched instance, or the reason why it was not patched. */
export async function patchSpec(
  instances: Resource<Instance>,
  action: Action,
  seen: Instance,
  crdIsOld = false,
): Promise<Instance | Outcome> {
  let spec: Partial<InstanceSpec> = {};
  const patched = await editSpec(instances, seen, (current) => {
    spec = editFor(action, current, crdIsOld);
    return refusalOf(action, current) ?? { spec };
  });
  if ('ok' in patched) return patched;
  // The API server drops a field that its CRD lacks.
  const wasDropped = spec.restartedAt !== undefined && patched.spec.restartedAt === undefined;
  return wasDropped ? patchSpec(instances, action, patched, true) : patched;
}

function checkChoice(names: readonly string[], { selector, all, allNamespaces }: PowerFlags): void {
  if ([names.length > 0, selector, all].filter(Boolean).length !== 1)
    throw new UserError('Choose the instances in one way: by name, with -l, or with --all.');
  if (allNamespaces && names.length > 0)
    throw new UserError('A name is looked up in one namespace. Use -n in place of -A.');
}

function factsOf({ metadata, status }: Instance): object {
  const { namespace, name, generation } = metadata;
  return { namespace, name, generation, state: status.state, sled: status.sled };
}
