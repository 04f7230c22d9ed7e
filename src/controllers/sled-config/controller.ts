// Keeps each sled's desired state in force: the fleet's VXLAN port, and for each private subnet on
// the sled, the other sleds that have it. The document is sent whole and has a generation, so an
// agent ignores one that was overtaken. It is sent again at every resync, which heals a lost one.
import { type AgentClient, AgentError } from '../../agent-api/client/client.js';
import { FEATURES } from '../../api/features.js';
import type { WorkQueue } from '../../kube/runtime/queue.js';
import type { InstanceRecord, SledRef } from '../../lifecycle/instance/record.js';
import { agentTargetOf, type SledRecord } from '../../lifecycle/sled/sled.js';
import type { Store } from '../../store/index.js';
import { type Changes, vmmsOnlyIn } from '../changes.js';
import type { DatabaseWatch } from '../recovery/database-watch.js';
import type { Controller } from '../runtime/controller.js';
import type { Manager } from '../runtime/manager.js';
import type { SledMonitor } from '../sled-monitor/monitor.js';
import { ConfigProgress } from './progress.js';

interface Deps {
  readonly manager: Manager;
  readonly store: Pick<Store, 'sleds' | 'subnets'>;
  readonly agents: AgentClient;
  readonly changes: Changes;
  readonly databaseWatch: Pick<DatabaseWatch, 'isBehind'>;
  readonly monitor: Pick<SledMonitor, 'checkNow'>;
  readonly settings: { readonly vxlanPort: number };
}

export class SledConfigController implements Controller {
  private readonly progress = new Map<string, ConfigProgress>();
  private readonly sleds: WorkQueue;
  private readonly subnets: WorkQueue;

  constructor(private readonly deps: Deps) {
    const { manager, store, changes } = deps;
    this.sleds = manager.queue({
      name: 'peers',
      concurrency: 64,
      reconcile: (name, signal) => this.reconcile(name, signal),
    });
    this.subnets = manager.queue({
      name: 'segment',
      concurrency: 4,
      reconcile: async (subnetId) => {
        for (const { name } of await store.subnets.tunnelEnds(subnetId)) this.sleds.add(name);
        return undefined;
      },
    });
    changes.sled.subscribe(({ name }) => this.sleds.add(name));
    changes.sledTunnel.subscribe(() => this.resyncRecords());
    changes.sledConfigReported.subscribe(async ({ name, generation }) => {
      const change = this.progressOf(name).reported(generation);
      if (change === 'lost') this.sleds.add(name);
      if (change === 'advanced') await changes.sledConfig.publish(name);
    });
    changes.instanceRecord.subscribe(({ before, after }) => {
      if (before) this.queueSledsOf(before, after);
      if (after) this.queueSledsOf(after, before);
    });
  }

  /**
   * Returns a reachable sled that must apply its desired state before a guest may run on `host`. `host`
   * must know every other sled on the guest's private subnets, and each of those must know `host`.
   */
  async awaitedBy(
    host: SledRef,
    interfaces: InstanceRecord['interfaces'],
  ): Promise<string | undefined> {
    const own = host.tunnelAddress;
    if (own === undefined) return undefined;
    const behind: string[] = [];
    for (const { subnetId, network } of interfaces) {
      if (network?.segment.kind !== 'private') continue;
      const { vni } = network.segment;
      const ends = await this.deps.store.subnets.tunnelEnds(subnetId);
      const others = ends.filter(({ name }) => name !== host.name).map((end) => end.tunnelAddress);
      for (const { name } of ends.filter(({ isReachable }) => isReachable)) {
        const needed = name === host.name ? others : [own];
        if (!this.progressOf(name).knows(vni, needed)) behind.push(name);
      }
    }
    // A sled that has failed is retried with backoff, which queueing it here would cut short.
    const failed = behind.filter((name) => this.failureOf(name) !== undefined);
    for (const name of behind) if (!failed.includes(name)) this.sleds.add(name);
    return failed[0] ?? behind.at(-1);
  }

  /** Says why the sled has not applied its desired state, if the last attempt failed. */
  failureOf(name: string): string | undefined {
    const failure = this.progress.get(name)?.failure;
    return failure && `Sled ${name} must apply its list of peers first, and could not: ${failure}`;
  }

  async resyncRecords(): Promise<void> {
    for (const name of await this.deps.store.sleds.list()) this.sleds.addBackground(name);
  }

  /** A VMM that comes or goes concerns its own sled, and every other sled on its subnets. */
  private queueSledsOf(record: InstanceRecord, other: InstanceRecord | undefined): void {
    for (const { host } of vmmsOnlyIn(record, other)) {
      if (host.tunnelAddress === undefined) continue;
      this.sleds.add(host.name);
      for (const { subnetId } of record.interfaces) this.subnets.add(subnetId);
    }
  }

  private progressOf(name: string): ConfigProgress {
    const progress = this.progress.get(name) ?? new ConfigProgress();
    this.progress.set(name, progress);
    return progress;
  }

  private async reconcile(name: string, signal: AbortSignal): Promise<undefined> {
    const { store, monitor, changes } = this.deps;
    const progress = this.progressOf(name);
    try {
      const sled = await store.sleds.read(name);
      // A sled that returns may be another host, so nothing is remembered of it.
      if (!sled || sled.settings.policy === 'Expunged' || sled.problem) this.progress.delete(name);
      else if (sled.reported?.tunnelAddress) await this.send(sled, progress, signal);
      progress.failure = undefined;
    } catch (error) {
      if (error instanceof AgentError) monitor.checkNow(name);
      progress.failure = error instanceof AgentError ? error.message : "see the operator's log";
      throw error;
    } finally {
      await changes.sledConfig.publish(name);
    }
  }

  private async send(
    sled: SledRecord,
    progress: ConfigProgress,
    signal: AbortSignal,
  ): Promise<void> {
    const { store, agents, settings } = this.deps;
    const { vxlanPort } = settings;
    const target = agentTargetOf(sled);
    const above = progress.generation;
    // Before the read as well as after it, since a repair may end in between.
    await this.refuseIfBehind();
    const config = await store.sleds.desiredState(sled.id, { vxlanPort, above });
    if (!config) return;
    await this.refuseIfBehind();
    progress.sending(config);
    if (sled.reported?.features?.includes(FEATURES.desiredState)) {
      progress.reported(await agents.setConfig(target, config, signal));
      // The agent is ahead after a restore of the database, or if another operator was quicker.
      if (progress.generation > config.generation) return this.send(sled, progress, signal);
    } else {
      await agents.setPeers(target, { peers: config.peers, vxlanPort }, signal);
    }
    progress.applied(config);
  }

  /** A database that has forgotten guests would cut them off from their peers. */
  private async refuseIfBehind(): Promise<void> {
    if (await this.deps.databaseWatch.isBehind())
      throw new Error('the database is older than the fleet');
  }
}
