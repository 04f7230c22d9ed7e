// Keeps a guard pod on each Node that has guests, as lifecycle/sled/guard.ts explains. The Sled's
// controller turns an evicted guard into a drain.
import type { Sled } from '../../api/sled/sled.js';
import { ApiError, isConflict } from '../../kube/client/errors.js';
import type { ReconcileResult } from '../../kube/runtime/queue.js';
import { hostsOf } from '../../lifecycle/instance/record.js';
import { type GuardPlan, planGuards } from '../../lifecycle/sled/guard.js';
import type { Store } from '../../store/index.js';
import type { Logger } from '../../util/log.js';
import { type Changes, recordsOf } from '../changes.js';
import type { RestoreGuard } from '../recovery/restore-guard.js';
import type { Controller } from '../runtime/controller.js';
import { type Informer, isDeleting } from '../runtime/informer.js';
import type { Manager } from '../runtime/manager.js';
import { type Node, type Nodes, sledsWithNode } from '../sled/nodes.js';
import type { Guards } from './guards.js';
import type { GuardPod } from './pods.js';
import type { GuardSettings } from './settings.js';

/** A kubelet that ends each new guard at once must not be sent them in a stream. */
const REPLACE_AFTER_MS = 5000;
/** A sled that has a guard can wait this long for a second look, so that a burst of starts costs one. */
const SETTLE_MS = 200;

interface Deps {
  readonly manager: Manager;
  readonly sleds: Informer<Sled>;
  readonly nodes: Nodes;
  readonly guards: Guards;
  readonly store: Pick<Store, 'sleds'>;
  readonly changes: Changes;
  readonly restoreGuard: RestoreGuard;
  readonly log: Logger;
  /** Without `guards`, those that exist are released. */
  readonly settings: { readonly guards?: GuardSettings };
}

export function guardController(deps: Deps): Controller {
  const { manager, sleds, nodes, guards, changes } = deps;
  const keeper = new GuardKeeper(deps);
  const queue = manager.queue({
    name: 'guard',
    concurrency: 16,
    reconcile: (name, signal) => keeper.reconcile(name, signal),
  });
  const hasNode = (name: string): boolean =>
    sleds.cache.byName(undefined, name)?.spec.nodeName !== undefined;
  const queueSleds = (node?: Node): void => {
    for (const name of sledsWithNode(sleds.cache.values(), node)) queue.add(name);
  };
  const queueAll = (): void => {
    queueSleds();
    for (const { sled } of guards.cache.values()) queue.add(sled);
  };

  guards.cache.onChange((current, previous) => {
    for (const guard of [current, previous]) if (guard) queue.add(guard.sled);
  });
  sleds.onChange(({ name }, isEdit) => {
    if (isEdit && (hasNode(name) || guards.of(name).length > 0)) queue.add(name);
  });
  nodes.cache.onChange((current, previous) => {
    if (standingOf(current) !== standingOf(previous)) queueSleds(current ?? previous);
  });
  changes.sled.subscribe(({ name }) => hasNode(name) && queue.add(name));
  changes.instanceRecord.subscribe((change) => {
    for (const { name } of recordsOf(change).flatMap(hostsOf)) {
      if (hasNode(name)) queue.addAfter(name, guards.of(name).length > 0 ? SETTLE_MS : 0);
    }
  });
  for (const synced of [guards.cache.synced, nodes.synced]) void synced.then(queueAll);
  return {
    resyncRecords() {
      queueAll();
      return Promise.resolve();
    },
  };
}

function standingOf(node: Node | undefined): 'gone' | 'cordoned' | 'open' {
  if (!node || isDeleting(node)) return 'gone';
  return node.facts.cordoned ? 'cordoned' : 'open';
}

class GuardKeeper {
  constructor(private readonly deps: Deps) {}

  async reconcile(name: string, signal: AbortSignal): Promise<ReconcileResult> {
    const { sleds, nodes, guards } = this.deps;
    if (!guards.isSynced) return {};
    const pods = guards.of(name);
    const cached = sleds.cache.byName(undefined, name);
    const cachedNode = nodes.cache.byName(undefined, cached?.spec.nodeName ?? '');
    const foreseen = await this.plan(pods, cached, cachedNode);
    if (!foreseen.mustCreate && foreseen.toRelease.length === 0) return this.succeed(name);

    // A drain cordons before it evicts, but the two come by separate watches. So only a Node that is
    // read after its guards can show that an eviction was no drain.
    const { object: sled } = await sleds.resource.readLive({ name }, signal);
    const { nodeName } = sled?.spec ?? {};
    const node = nodeName && (await nodes.resource.readLive({ name: nodeName }, signal)).object;
    return this.carryOut(name, sled, await this.plan(pods, sled, node || undefined), signal);
  }

  /** A guard that may not be is released without the database. */
  private async plan(
    pods: readonly GuardPod[],
    sled: Sled | undefined,
    node: Node | undefined,
  ): Promise<GuardPlan<GuardPod>> {
    const { store, restoreGuard, settings } = this.deps;
    if (!settings.guards || !sled || !node || standingOf(node) === 'gone')
      return planGuards(pods, undefined, undefined);
    const { name, uid: sledUid } = sled.metadata;
    const post = { sledUid, nodeName: node.metadata.name, isCordoned: node.facts.cordoned };
    const plan = planGuards(pods, post, await store.sleds.read(name));
    // A restored database may take a sled for empty that is not.
    const isDoubtful =
      !plan.mustCreate && plan.toRelease.length > 0 && (await restoreGuard.blocker());
    return isDoubtful ? { mustCreate: false, toRelease: [] } : plan;
  }

  /** The new guard comes first, so that no drain finds the Node without one. */
  private async carryOut(
    name: string,
    sled: Sled | undefined,
    { mustCreate, toRelease }: GuardPlan<GuardPod>,
    signal: AbortSignal,
  ): Promise<ReconcileResult> {
    const { guards, settings } = this.deps;
    const release = (pods: readonly GuardPod[]): Promise<unknown> =>
      Promise.all(pods.map((pod) => guards.pods.release(pod, signal)));

    if (mustCreate && sled && settings.guards) {
      const requeueAfterMs = Math.max(0, ...toRelease.map(pauseBeforeReplacing));
      if (requeueAfterMs > 0) return { requeueAfterMs };
      const creation = guards.pods.createFor(sled, toRelease, settings.guards, signal);
      await creation.catch(async (error: unknown) => {
        if (isConflict(error)) return;
        if (error instanceof ApiError) await this.setFailure(name, error.message);
        // Whoever deleted these may be waiting for them, as the deletion of the namespace does.
        await release(toRelease.filter(isDeleting));
        throw error;
      });
    }
    await release(toRelease);
    return this.succeed(name);
  }

  private async succeed(name: string): Promise<ReconcileResult> {
    await this.setFailure(name, undefined);
    return {};
  }

  private async setFailure(name: string, failure: string | undefined): Promise<void> {
    const { guards, changes } = this.deps;
    if (guards.failures.get(name) === failure) return;
    if (failure === undefined) guards.failures.delete(name);
    else guards.failures.set(name, failure);
    await changes.sledStatus.publish(name);
  }
}

function pauseBeforeReplacing({ state, metadata }: GuardPod): number {
  const ageMs = Date.now() - Date.parse(metadata.creationTimestamp);
  return state === 'ended' && ageMs >= 0 ? REPLACE_AFTER_MS - ageMs : 0;
}
