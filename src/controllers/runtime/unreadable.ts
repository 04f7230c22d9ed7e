// Gives a status to the objects that the API server accepted and the operator cannot parse, as when
// the CRD is of another release. No cache holds them, so no reconciler ever sees one.
import { z } from 'zod';
import { CommonReason, Condition, conditionOf } from '../../api/schema/conditions.js';
import { ObjectMeta } from '../../api/schema/meta.js';
import { listSome } from '../../api/schema/prose.js';
import { type KubeObject, type ObjectName, Resource } from '../../kube/client/resource.js';
import { stamp } from '../../kube/runtime/status.js';
import { conditionFalse, conditionsOf, conditionTrue } from '../../lifecycle/conditions.js';
import { systemClock } from '../../util/time.js';
import type { Informer } from './informer.js';
import type { Manager } from './manager.js';

/** A replica of another release may read the object, and write its own status. The two must not race. */
const DELAY_MS = 500;

const AnyObject = z.object({
  metadata: ObjectMeta,
  spec: z.unknown().optional(),
  status: z.looseObject({ conditions: z.array(Condition).catch([]) }).catch({ conditions: [] }),
});

export function reportUnreadable<T extends KubeObject>(
  manager: Manager,
  { cache, resource: { kind } }: Informer<T>,
): void {
  const resource = new Resource(manager.client, { ...kind, schema: AnyObject });

  async function report(name: ObjectName, signal: AbortSignal): Promise<undefined> {
    const { object } = await resource.readLive(name, signal);
    const { error } = kind.schema.safeParse(object);
    if (!object || !error) return;
    const { metadata, status } = object;
    const [reason, message] = [CommonReason.InvalidSpec, explain(error)];
    const ready = conditionOf(object, 'Ready');
    if (ready?.message === message && ready.observedGeneration === metadata.generation) return;

    const states = {
      Ready: conditionFalse(reason, message),
      Stalled: conditionTrue(reason, message),
    };
    const conditions = [
      ...stamp(conditionsOf(metadata.generation, states), status.conditions, systemClock()),
      ...status.conditions.filter(({ type }) => !(type in states)),
    ];
    await resource.replaceStatus(
      object,
      { ...status, observedGeneration: metadata.generation, conditions },
      signal,
    );
    manager.recorder.record(kind, object, { type: 'Warning', reason, message });
  }

  const queue = manager.queue({
    name: `${kind.plural}-unreadable`,
    concurrency: 1,
    metrics: undefined,
    reconcile(key, signal) {
      const [namespace, name = ''] = key.split('/');
      return report({ namespace, name }, signal);
    },
  });
  cache.onUnreadable(({ namespace = '', name }) =>
    queue.addAfter(`${namespace}/${name}`, DELAY_MS),
  );
}

function explain({ issues }: z.ZodError): string {
  const problems = issues.map(({ path, message }) => `${path.map(String).join('.')} (${message})`);
  return (
    `The operator cannot read ${listSome(problems, 3)}, and leaves the object as it is. ` +
    "Correct the spec, or ask an administrator whether the CRDs are of the operator's release."
  );
}
