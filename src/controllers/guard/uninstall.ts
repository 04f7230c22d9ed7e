// Only the operator removes a guard's finalizer. So as it is uninstalled it must release them all,
// or they would hold up every later drain, and the deletion of its namespace.
//
// A Helm hook could do that too, but Helm waits for a hook, and fails if that cannot run.
import { z } from 'zod';
import type { KubeClient } from '../../kube/client/client.js';
import { isNotFound } from '../../kube/client/errors.js';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import { GUARD_FINALIZER, GuardPods } from './pods.js';

const Deleting = z.object({ metadata: z.object({ deletionTimestamp: z.string() }) });

interface Installation {
  readonly namespace: string;
  /** The name of the Deployment that runs the operator. */
  readonly deployment: string;
}

/** Call it once the controllers have stopped. It never throws. */
export async function releaseGuardsIfUninstalled(
  client: KubeClient,
  { namespace, deployment }: Installation,
  log: Logger,
): Promise<void> {
  const isGoing = (path: string): Promise<boolean> =>
    client.request({ method: 'GET', path }).then(
      (object) => Deleting.safeParse(object).success,
      (error: unknown) => isNotFound(error),
    );
  const signs = await Promise.all([
    isGoing(`/apis/apps/v1/namespaces/${namespace}/deployments/${encodeURIComponent(deployment)}`),
    isGoing(`/api/v1/namespaces/${namespace}`),
  ]);
  if (!signs.includes(true)) return;

  const pods = new GuardPods(client, namespace);
  try {
    const { items } = await pods.list();
    await Promise.all(
      items.map(async (guard) => {
        await pods.removeFinalizer(guard, GUARD_FINALIZER);
        await pods.deleteNow(guard);
      }),
    );
    log.info({ guards: items.length }, 'released the guard pods for an uninstall');
  } catch (error) {
    log.error({ error: messageOf(error) }, 'cannot release the guard pods for an uninstall');
  }
}
