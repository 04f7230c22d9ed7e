// Looks after the sleds that have a BMC: checks it while the agent answers, and takes the steps of a
// power fence while it does not.
import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { RETURNING } from '../../lifecycle/sled/fence.js';
import { BmcRecord, type BmcSettings, PAUSED } from '../../lifecycle/sled/power.js';
import { type SledRecord, UNCHECKED } from '../../lifecycle/sled/sled.js';
import type { Controller } from '../runtime/controller.js';
import type { Manager } from '../runtime/manager.js';
import type { Nodes } from '../sled/nodes.js';
import { Bmcs } from './bmcs.js';
import { identify } from './identity.js';
import { type OutageDeps, OutageStep } from './outage.js';
import { type FencingSettings, OutageWatch } from './outage-watch.js';

/** A BMC is checked once in each `--fence-after`, within these bounds. */
const CHECK_INTERVAL = { minMs: 1000, maxMs: 60_000 };

interface Deps extends Omit<OutageDeps, 'bmcs'> {
  readonly manager: Manager;
  readonly nodes: Nodes;
  readonly settings: { readonly namespace: string; readonly fencing: FencingSettings };
}

export function fencingController(deps: Deps): Controller {
  const { manager, sleds, nodes, changes, settings } = deps;
  const fencer = new Fencer({
    ...deps,
    bmcs: manager.add(new Bmcs(deps.client, settings.namespace)),
  });
  const queue = manager.queue({
    name: 'fencing',
    // A step mostly waits for a BMC. Routine checks get few workers, and never keep a fence waiting.
    concurrency: 1024,
    backgroundConcurrency: 32,
    async reconcile(name, signal) {
      const { afterMs, isRoutine } = await fencer.reconcile(name, signal);
      if (!isRoutine) return { requeueAfterMs: afterMs };
      queue.addBackground(name, afterMs);
      return {};
    },
  });

  const mayHaveBmc = (name: string): boolean => {
    const { fencing, nodeName } = sleds.cache.byName(undefined, name)?.spec ?? {};
    const node = nodes.cached(nodeName);
    return fencing !== undefined || node === 'unknown' || node.bmc !== undefined;
  };
  const consider = ({ name }: { name: string }): void => {
    if (mayHaveBmc(name)) queue.add(name);
  };
  sleds.onChange((metadata, isEdit) => isEdit && consider(metadata));
  changes.sled.subscribe(consider);
  return {
    resyncRecords() {
      for (const { metadata } of sleds.cache.values())
        if (mayHaveBmc(metadata.name)) queue.addBackground(metadata.name);
      return Promise.resolve();
    },
  };
}

interface Next {
  readonly afterMs?: number;
  readonly isRoutine?: boolean;
}

class Fencer {
  private readonly watches = new Map<string, OutageWatch>();
  /** For each healthy sled, what its BMC was last checked with, and when that is due again. */
  private readonly checks = new Map<string, { inputs: unknown; dueAt: number }>();

  constructor(private readonly deps: OutageDeps) {}

  async reconcile(name: string, signal: AbortSignal): Promise<Next> {
    try {
      return await this.step(name, signal);
    } catch (error) {
      this.watches.get(name)?.interrupt();
      throw error;
    }
  }

  private async step(name: string, signal: AbortSignal): Promise<Next> {
    const sled = await this.deps.store.sleds.read(name);
    const bmc = sled?.settings.policy === 'Expunged' ? undefined : sled?.settings.bmc;
    if (!sled?.outage || !bmc) this.watches.delete(name);
    if (sled && bmc && !sled.problem) return this.check(sled, bmc, signal);
    this.checks.delete(name);
    if (sled && bmc) return { afterMs: await this.tend(sled, bmc, signal) };
    await this.deps.bmcs.close(name);
    return {};
  }

  private async check(sled: SledRecord, bmc: BmcSettings, signal: AbortSignal): Promise<Next> {
    const { store, changes, settings } = this.deps;
    const { name, agentId, reported } = sled;
    const inputs = [sled.id, bmc, sled.settings.address, agentId, reported?.systemUuid];
    const last = this.checks.get(name);
    const waitMs =
      last && isDeepStrictEqual(last.inputs, inputs) ? last.dueAt - performance.now() : 0;
    if (waitMs > 0 && sled.bmc) return { afterMs: waitMs, isRoutine: true };

    const found = settings.fencing.enabled
      ? await identify(this.deps, sled, bmc, signal)
      : { url: bmc.url, system: sled.bmc?.system, problem: PAUSED };
    if (found && JSON.stringify(BmcRecord.parse(found)) !== JSON.stringify(sled.bmc)) {
      const written = await store.sleds
        .writeBmc(sled, found)
        .finally(() => changes.sledStatus.publish(name));
      if (written === 'stale') return { afterMs: 0 };
    }
    const { minMs, maxMs } = CHECK_INTERVAL;
    const afterMs = Math.max(minMs, Math.min(maxMs, settings.fencing.afterMs));
    this.checks.set(name, { inputs, dueAt: performance.now() + afterMs });
    return { afterMs, isRoutine: true };
  }

  private async tend(
    sled: SledRecord,
    bmc: BmcSettings,
    signal: AbortSignal,
  ): Promise<number | undefined> {
    const { name, outage, fenced, problem } = sled;
    if (!outage) {
      if (fenced || problem?.kind === UNCHECKED.kind || problem?.kind === RETURNING.kind)
        return undefined;
      const write = this.deps.store.sleds.writeOutage(sled, { id: randomUUID() });
      await (this.deps.monitor.silenceOf(name)?.across(write) ?? write);
      await this.deps.changes.sledStatus.publish(name);
      return 0;
    }
    const earlier = this.watches.get(name);
    const watch =
      earlier?.outageId === outage.id ? earlier : new OutageWatch(this.deps, name, outage.id);
    this.watches.set(name, watch);
    const afterMs = await new OutageStep(this.deps, { ...sled, outage }, bmc, watch, signal).take();
    watch.expectLook(afterMs ?? 0);
    return afterMs;
  }
}
