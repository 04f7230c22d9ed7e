// Copies Sleds into the database, has them monitored, and reports on them.
//
// A record is found by name. So if a Sled's finalizer was forced off while it held instances, a
// new Sled of that name takes the record over, and can then be expunged.
import { isDeepStrictEqual } from 'node:util';
import type { Instance } from '../../api/instance/instance.js';
import { KINDS } from '../../api/kinds.js';
import type { Sled } from '../../api/sled/sled.js';
import { hostsOf } from '../../lifecycle/instance/record.js';
import type { SledInstance } from '../../lifecycle/sled/drain-status.js';
import type { NodeFacts } from '../../lifecycle/sled/fence.js';
import {
  type SledRecord,
  type SledSettings,
  UNCHECKED,
  wantedSettings,
} from '../../lifecycle/sled/sled.js';
import { sledStatus } from '../../lifecycle/sled/status.js';
import type { Store } from '../../store/index.js';
import type { InstanceOnSled } from '../../store/sleds/sleds.js';
import type { Logger } from '../../util/log.js';
import { type Changes, recordsOf } from '../changes.js';
import type { Guards } from '../guard/guards.js';
import type { Metrics } from '../metrics.js';
import type { RestoreGuard } from '../recovery/restore-guard.js';
import type { SyncBarrier } from '../runtime/barrier.js';
import {
  type Controller,
  defineController,
  type KindController,
  type ReconcileCall,
  type Reconciled,
} from '../runtime/controller.js';
import { type Informer, isDeleting } from '../runtime/informer.js';
import type { Manager } from '../runtime/manager.js';
import { DONE, FINALIZED, REREAD, wait } from '../runtime/result.js';
import type { SledMonitor } from '../sled-monitor/monitor.js';
import { sledEvents } from './events.js';
import { NodeSleds } from './node-sleds.js';
import { type Nodes, watchNodes } from './nodes.js';

const STORE_RECHECK_MS = 500;

interface Deps {
  readonly manager: Manager;
  readonly sleds: Informer<Sled>;
  readonly nodes: Nodes;
  readonly guards: Guards;
  readonly store: Pick<Store, 'sleds'>;
  readonly changes: Changes;
  readonly placementBarrier: SyncBarrier;
  readonly restoreGuard: RestoreGuard;
  readonly monitor: SledMonitor;
  readonly instances: Pick<KindController<Instance>, 'find' | 'statusOf'>;
  readonly metrics: Pick<Metrics, 'count'>;
  readonly log: Logger;
  readonly settings: { readonly vxlanPort: number; readonly nodeAgentPort?: number };
}

export function sledController(deps: Deps): Controller {
  const { manager, nodes, guards, changes, log, settings } = deps;
  const reconciler = new SledReconciler(deps);
  const controller = defineController(manager, {
    kind: KINDS.sled,
    informer: deps.sleds,
    key: 'name',
    concurrency: 64,
    barrier: deps.placementBarrier,
    // Placement waits for a new sled until its first check has shown its capacity.
    syncedWhen: (name) => deps.monitor.firstCheck(name),
    events: sledEvents(log),
    storedKeys: () => deps.store.sleds.list(),
    watch(sleds) {
      watchNodes(nodes, sleds, deps.placementBarrier);
      changes.sled.subscribe(({ name }) => sleds.queue.add(name));
      guards.cache.onChange((current, previous) => {
        const { sled = '' } = current ?? previous ?? {};
        const nodeName = sleds.find(sled)?.spec.nodeName;
        if (nodeName !== undefined && current?.state !== previous?.state) sleds.queue.add(sled);
      });
      changes.sledStatus.subscribe((name) => sleds.queue.add(name));
      changes.drainProgress.subscribe((name) => sleds.refresh(name, true));
      changes.instanceRecord.subscribe((change) => {
        for (const host of recordsOf(change).flatMap(hostsOf))
          sleds.refresh(host.name, host.policy === 'Draining' || sleds.isGoing(host.name));
      });
    },
    reconcile: (sled, call) => reconciler.sync(sled, call),
    finalize: (sled, call) => reconciler.sync(sled, call),
  });

  const { informer: sleds } = controller;
  manager.add(deps.metrics.count('sleds', sleds.cache));
  if (settings.nodeAgentPort !== undefined)
    new NodeSleds({ nodes, sleds, log, agentPort: settings.nodeAgentPort }).watch(manager);
  return controller;
}

class SledReconciler {
  /** For each sled's name, the last record whose change this operator has published. */
  private readonly published = new Map<string, SledRecord | undefined>();

  constructor(private readonly deps: Deps) {}

  async sync(sled: Sled | undefined, call: ReconcileCall<Sled>): Promise<Reconciled<Sled>> {
    const { store, monitor, restoreGuard } = this.deps;
    const { key: name } = call;
    const found = await store.sleds.read(name);
    if (!this.published.has(name)) this.published.set(name, found);

    // A restored database may take a sled for empty that is not, so no record is removed then.
    const isGoing = sled ? isDeleting(sled) : found !== undefined;
    const mustStay = isGoing && (await restoreGuard.blocker()) !== undefined;
    if (await this.writeSettings({ sled, record: found, mustStay }, call)) return REREAD;
    const destroying = await this.destroyingThrough(found);
    const record = mustStay || destroying.length > 0 ? found : await this.removeIfEmpty(found);
    await this.publish(name, record);

    if (record && record.settings.policy !== 'Expunged') monitor.follow(record);
    else monitor.drop(name);
    const result = sled ? await this.report(sled, record, destroying) : DONE;
    return destroying.length > 0 ? { ...result, ...wait({ afterMs: STORE_RECHECK_MS }) } : result;
  }

  /**
   * The instances whose Shared disks are due to be destroyed, if this deleted sled is among the last
   * that can do it. Were it to go first, their deletion would never end.
   */
  private async destroyingThrough(record: SledRecord | undefined): Promise<InstanceOnSled[]> {
    const { store, instances } = this.deps;
    if (!record?.settings.deleting || record.settings.policy === 'Expunged') return [];
    const storeId = record.reported?.sharedStore;
    if (storeId === undefined) return [];
    const users = await store.sleds.usersOfLeavingStore(storeId);
    // An instance that was deleted along with the sled may not have that on record yet.
    return users.filter(({ id, hasDiskToDestroy }) => {
      const instance = instances.find(id);
      return hasDiskToDestroy || (instance !== undefined && isDeleting(instance));
    });
  }

  /** Brings the record in line with the object. Returns whether it tried to write. */
  private async writeSettings(
    { sled, record, mustStay }: { sled?: Sled; record?: SledRecord; mustStay: boolean },
    { key: name, informer, signal }: ReconcileCall<Sled>,
  ): Promise<boolean> {
    const wanted = (
      object: Sled | undefined,
      node: NodeFacts | 'unknown',
    ): SledSettings | undefined =>
      !record && object && isDeleting(object) && !mustStay
        ? undefined
        : wantedSettings(object, record, node);
    if (isDeepStrictEqual(wanted(sled, this.cachedNode(sled)), record?.settings)) return false;

    // Labels change without a new generation, so nothing says whether the cache or the record is
    // newer. A live read that follows the record's read is, and the write is guarded by its version.
    const { object } = await informer.resource.readLive({ name }, signal);
    const settings = wanted(object, await this.liveNode(object, signal));
    if (!settings || isDeepStrictEqual(settings, record?.settings)) return false;
    if (object) await informer.ensureFinalizer(object, signal);
    await this.deps.store.sleds.write(name, record, settings);
    return true;
  }

  private cachedNode(sled: Sled | undefined): NodeFacts | 'unknown' {
    const node = this.deps.nodes.cached(sled?.spec.nodeName);
    if (!sled || node === 'unknown' || !node.cordoned) return node;
    return { ...node, isDrainRequested: this.deps.guards.cachedRequest(sled) };
  }

  private async liveNode(
    sled: Sled | undefined,
    signal: AbortSignal,
  ): Promise<NodeFacts | 'unknown'> {
    const node = await this.deps.nodes.live(sled?.spec.nodeName, signal);
    if (!sled || node === 'unknown' || !node.cordoned) return node;
    return { ...node, isDrainRequested: await this.deps.guards.liveRequest(sled, signal) };
  }

  /** Removes the record of a deleted sled once it is empty. Returns the record if it stays. */
  private async removeIfEmpty(record: SledRecord | undefined): Promise<SledRecord | undefined> {
    if (!record?.settings.deleting || record.vmms.length > 0) return record;
    return (await this.deps.store.sleds.remove(record)) === 'stale' ? record : undefined;
  }

  /**
   * Publishes a change of the record. It goes by what is read, not by who wrote: the writer may
   * have lost the reply to its commit, or be another operator that died next.
   */
  private async publish(name: string, record: SledRecord | undefined): Promise<void> {
    const { changes } = this.deps;
    const last = this.published.get(name);
    const latest = record ?? last;
    const isSame = record?.id === last?.id && record?.version === last?.version;
    if (latest && !isSame) await changes.sled.publish(latest);
    if (last && record && !isDeepStrictEqual(last.settings.labels, record.settings.labels))
      await changes.sledLabels.publish();
    if (record) this.published.set(name, record);
    else this.published.delete(name);
  }

  private async report(
    sled: Sled,
    record: SledRecord | undefined,
    destroying: readonly InstanceOnSled[],
  ): Promise<Reconciled<Sled>> {
    const { store, monitor, guards, settings } = this.deps;
    if (!record) return isDeleting(sled) ? FINALIZED : DONE;
    if (record.settings.objectUid !== sled.metadata.uid) return DONE;
    // The first check queues the sled again, so to report it as unchecked would only cost a write.
    if (record.problem?.kind === UNCHECKED.kind && monitor.isAtFirstCheck(record.name)) return DONE;

    const instances = record.settings.deleting ? await store.sleds.instances(record.id) : [];
    const draining = record.settings.policy === 'Draining' ? this.instancesOn(record) : [];
    const { generation } = sled.metadata;
    const storeId = record.reported?.sharedStore;
    const shared = storeId === undefined ? undefined : await store.sleds.sharedStore(storeId);
    const guardFailure = guards.failures.get(record.name);
    const occupants = { instances, destroying, draining, store: shared, guardFailure };
    const status = sledStatus(record, occupants, generation, settings.vxlanPort);
    return { ...DONE, status };
  }

  /** The instance controller finds why a guest has not left, so the sled repeats each one's condition. */
  private instancesOn({ vmms }: SledRecord): SledInstance[] {
    const { instances } = this.deps;
    return vmms
      .filter(({ role }) => role === 'active')
      .map(({ id, instanceId }) => {
        const instance = instances.find(instanceId);
        if (!instance) return { name: instanceId };
        const { namespace, name } = instance.metadata;
        const { vmm, conditions } = instances.statusOf(instance);
        const moving = vmm === id ? conditions.find(({ type }) => type === 'Moving') : undefined;
        return { name: `${namespace}/${name}`, moving };
      });
  }
}
