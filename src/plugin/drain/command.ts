// `kubectl sledyard drain`.
import { KINDS } from '../../api/kinds.js';
import { count } from '../../api/schema/prose.js';
import type { Sled, SledPolicy } from '../../api/sled/sled.js';
import { SledReason } from '../../api/sled/reasons.js';
import { type Kind, type KubeObject, nameSelector, Resource } from '../../kube/client/resource.js';
import type { Strategy } from '../../placement/model.js';
import { UserError } from '../../util/errors.js';
import { list } from '../failures.js';
import type { Report, Session } from '../session.js';
import { REQUESTED, type WaitFlags, type Watch } from '../wait.js';
import { type DrainOutcome, follow } from './follow.js';
import { planDrain } from './plan.js';
import { howToCancel } from './rules.js';

export interface DrainFlags extends WaitFlags {
  readonly cancel?: boolean;
  readonly dryRun?: boolean;
  readonly placementStrategy: Strategy;
}

/** What `kubectl get -o name` and its like put before a name. */
const KIND_PREFIX = /^sleds?(\.sledyard\.io)?\//i;

export async function drain(session: Session, arg: string, flags: DrainFlags): Promise<Report> {
  const { progress } = session;
  const name = arg.replace(KIND_PREFIX, '');
  const sleds = await prepareWatch(session, KINDS.sled, nameSelector(name));
  const [sled] = sleds.since.items;
  if (!sled) throw new UserError(`There is no sled ${name}. kubectl sledyard top lists them.`);
  if (sled.spec.policy === 'Expunged')
    throw new UserError(`Sled ${name} is expunged, which is final. Its VMMs have been abandoned.`);
  if (flags.dryRun) return planDrain(session, sled, flags.placementStrategy);
  if (flags.cancel) return cancel(session, sled);
  if (!flags.wait) {
    await setPolicy(session, sled, 'Draining');
    progress(`${name}: drain requested.`);
    return reportOf(name, REQUESTED);
  }

  // List first, so that a user who lacks the rights to follow the drain changes nothing.
  const instances = await prepareWatch(session, KINDS.instance, `status.sled=${name}`);
  const patched = await setPolicy(session, sled, 'Draining');
  session.onInterrupt(howToCancel(name));
  progress(`${name}: draining, with ${count(instances.since.items.length, 'instance')}.`);
  const outcome = await follow(patched, sleds, instances, flags.timeout);
  if (outcome.ok) progress(`${name}: drained.`);
  return reportOf(name, outcome);
}

async function prepareWatch<T extends KubeObject>(
  { client, progress }: Session,
  kind: Kind<T>,
  fieldSelector: string,
): Promise<Watch<T>> {
  const resource = new Resource(client, kind, { fieldSelector });
  return { resource, since: await list(resource), progress };
}

async function cancel(session: Session, sled: Sled): Promise<Report> {
  const { name } = sled.metadata;
  await setPolicy(session, sled, 'InService');
  session.progress(
    sled.spec.policy === 'Draining'
      ? `${name}: drain cancelled. It is InService, and migrated instances stay where they are.`
      : `${name}: it was ${sled.spec.policy}, not Draining. It is InService.`,
  );
  const notes = sled.status.nodeDraining
    ? [
        `kubectl drain is draining its Node too. To end that, run kubectl uncordon ${sled.spec.nodeName ?? ''}.`,
      ]
    : [];
  return { ...reportOf(name, REQUESTED), notes };
}

/**
 * A Sled's status changes too often to guard the patch by resourceVersion. The UID guards against a
 * new Sled of the same name.
 */
async function setPolicy({ client }: Session, sled: Sled, policy: SledPolicy): Promise<Sled> {
  const path = new Resource(client, KINDS.sled).objectPath(sled);
  const body = { metadata: { uid: sled.metadata.uid }, spec: { policy } };
  return KINDS.sled.schema.parse(await client.request({ method: 'PATCH', path, body }));
}

function reportOf(sled: string, outcome: DrainOutcome): Report {
  const { ok, reason, message, instances = [] } = outcome;
  const blocked = (reason === SledReason.DrainBlocked ? instances : [])
    .filter((one) => one.outcome === 'Stays')
    .map((one) => `${one.namespace}/${one.name}: ${one.reason ?? ''}: ${one.message ?? ''}`);
  return {
    ok,
    json: { sled, reason, message, instances },
    errors: ok ? [] : [...blocked, `${sled}: ${reason}: ${message}`],
  };
}
