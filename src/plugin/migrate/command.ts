// `kubectl sledyard migrate`.
import { isDeepStrictEqual } from 'node:util';
import type { Instance } from '../../api/instance/instance.js';
import { KINDS } from '../../api/kinds.js';
import { nameSelector, Resource } from '../../kube/client/resource.js';
import { UserError } from '../../util/errors.js';
import { bareName, editSpec, GONE } from '../edit.js';
import { list } from '../failures.js';
import type { Report, Session } from '../session.js';
import {
  failure,
  keepWatching,
  NO_ANSWER,
  type Outcome,
  REQUESTED,
  type WaitFlags,
  type Watch,
} from '../wait.js';
import {
  cancellationFor,
  describeProgress,
  outcomeOfCancellation,
  outcomeOfRequest,
  requestFor,
  UNSUPPORTED,
  WITHDRAWAL,
} from './rules.js';

export interface MigrateFlags extends WaitFlags {
  readonly to?: string;
  readonly cancel?: boolean;
}

/** The outcome, and the instance as it was last seen. `isOpen`: the edit still awaits its outcome. */
interface Ending {
  readonly outcome: Outcome;
  readonly latest: Instance;
  readonly isOpen?: boolean;
}

export async function migrate(session: Session, arg: string, flags: MigrateFlags): Promise<Report> {
  const { client, namespace } = session;
  const name = bareName(arg);
  const resource = new Resource(client, KINDS.instance, {
    namespace,
    fieldSelector: nameSelector(name),
  });
  const progress = (line: string): void => session.progress(`${name}: ${line}`);
  const watch = { resource, since: await list(resource), progress };
  const [seen] = watch.since.items;
  if (!seen) throw new UserError(`Namespace ${namespace} has no instance ${name}.`);

  const { outcome, latest } = await (flags.cancel
    ? cancel(watch, seen, flags)
    : request(session, watch, seen, flags));
  const { ok, reason, message } = outcome;
  if (ok) progress(message);
  const { state, sled } = latest.status;
  return {
    ok,
    json: { namespace, name, reason, message, state, from: seen.status.sled, sled },
    errors: ok ? [] : [`${name}: ${reason}: ${message}`],
  };
}

async function request(
  session: Session,
  watch: Watch<Instance>,
  seen: Instance,
  { to, wait, timeout }: MigrateFlags,
): Promise<Ending> {
  const { name, namespace } = seen.metadata;
  const patched = await editSpec(watch.resource, seen, (current) => requestFor(current, to));
  if ('ok' in patched) return { outcome: patched, latest: seen };
  // The API server drops a field that its CRD lacks.
  if (!patched.spec.migration) return { outcome: UNSUPPORTED, latest: patched };
  if (!wait) return { outcome: REQUESTED, latest: patched };

  const stands = `The request stands. To cancel it, run kubectl sledyard migrate ${name} -n ${namespace} --cancel.`;
  session.onInterrupt(stands);
  watch.progress('Migration requested.');
  const ending = await follow(watch, patched, outcomeOfRequest, timeout);
  const { outcome, latest } = ending;
  if (ending.isOpen)
    return { latest, outcome: { ...outcome, message: `${outcome.message} ${stands}` } };

  // A refused request that stayed would move the guest at some later time, unasked.
  const withdrawn = await editSpec(watch.resource, latest, ({ spec }) =>
    isDeepStrictEqual(spec.migration, patched.spec.migration) ? WITHDRAWAL : outcome,
  );
  const isLeft = !outcome.ok && 'ok' in withdrawn && withdrawn.reason === 'Refused';
  return isLeft
    ? { latest, outcome: failure(outcome.reason, `${outcome.message} ${stands}`) }
    : ending;
}

async function cancel(watch: Watch<Instance>, seen: Instance, flags: WaitFlags): Promise<Ending> {
  const patched = await editSpec(watch.resource, seen, cancellationFor);
  if ('ok' in patched) return { outcome: patched, latest: seen };
  if (!flags.wait) return { outcome: REQUESTED, latest: patched };
  return follow(watch, patched, outcomeOfCancellation, flags.timeout);
}

async function follow(
  watch: Watch<Instance>,
  patched: Instance,
  outcomeOf: (patched: Instance, now: Instance) => Outcome | undefined,
  timeoutMs: number,
): Promise<Ending> {
  const over = new AbortController();
  let latest = patched;
  let outcome: Outcome | undefined;
  let shown: string | undefined;
  const see = (uid: string, now: Instance | undefined): void => {
    if (outcome || uid !== patched.metadata.uid) return;
    latest = now ?? latest;
    outcome = now ? outcomeOf(patched, now) : GONE;
    const line = describeProgress(patched, latest) ?? shown;
    if (outcome) over.abort();
    else if (line !== undefined && line !== shown) watch.progress(line);
    shown = line;
  };

  see(patched.metadata.uid, patched);
  const timer = setTimeout(() => over.abort(), timeoutMs);
  const why = await keepWatching(watch, see, over.signal);
  clearTimeout(timer);
  if (outcome) return { outcome, latest };
  const gaveUp = why
    ? failure('Refused', `It cannot be followed. ${why}`)
    : failure('Timeout', `Timed out. ${shown ?? NO_ANSWER}`);
  return { outcome: gaveUp, latest, isOpen: true };
}
