// Evidence made by hand, step by step, for the checker's own tests.
import type { HistoryEntry } from '../../src/agent-api/sim-protocol.js';
import { Checker } from './checker/checker.js';
import { type Breach, keyOf, RunLog, type Spec } from './checker/evidence.js';
import type { Change } from './checker/journal.js';
import { byId, NO_ROWS, type SledRow, type Snapshot, type VmmRow } from './checker/snapshot.js';
import type { View } from './checker/view.js';

export const SPEC: Spec = {
  cpus: 1,
  memory: '1Gi',
  runState: 'Running',
  restartGeneration: 0,
  autoRestart: { policy: 'BestEffort' },
  affinityGroups: [],
  networkInterfaces: [],
  disks: [],
  discardDisks: [],
  spreadDisks: false,
};

export const COOLDOWN_MS = 1000;
export const FENCE_AFTER_MS = 5000;
export const namespace = 'default';

export const rulesOf = (breaches: Breach[]) => [...new Set(breaches.map(({ rule }) => rule))];

/** Two sleds, `a` and `b`, of two CPUs each and in one zone. Names serve as ids. */
export class Story {
  readonly log = new RunLog();
  readonly rows = structuredClone(NO_ROWS);
  private readonly checker = new Checker(this.log, {
    ceiling: { cpus: 2, memoryMiB: 8192 },
    drainConcurrency: 1,
    cooldownMs: COOLDOWN_MS,
    fenceAfterMs: FENCE_AFTER_MS,
    maxPowerOffs: 1,
  });
  private readonly history: HistoryEntry[] = [];
  private readonly vmms: VmmRow[] = [];
  private time = 0;

  constructor() {
    const capacity = { cpus: 2, memory_mib: 8192, used_cpus: 0, used_memory_mib: 0 };
    const settings = { version: 1, policy: 'InService', labels: { zone: 'z' } };
    const capacity_reported = { accepts: { machines: ['m'], cpuModels: ['c'] } };
    for (const id of ['a', 'b'])
      this.rows.sleds.push({ id, name: id, ...settings, ...capacity, capacity_reported });
  }

  now(): number {
    return ++this.time;
  }

  /** Creates or edits an instance. */
  ask(name: string, change: Partial<Spec> = {}, starts = false): this {
    const asks = (this.log.asks[keyOf({ namespace, name })] ??= []);
    const spec = { ...(asks.at(-1)?.spec ?? SPEC), ...change };
    const generation = asks.length + 1;
    asks.push({ uid: name, generation, at: this.now(), spec, starts: starts || generation === 1 });
    return this;
  }

  record(name: string): this {
    const { generation, starts } = this.lastAsk(name);
    const row = { id: name, namespace, name, version: 1, generation, start_requested: starts };
    this.rows.instances = [...this.rows.instances.filter(({ id }) => id !== name), row];
    return this;
  }

  reserve(id: string, name: string, sled: string): this {
    const instance = { id: name, namespace, name };
    const config = { instance, cpus: 1, memoryMiB: 1024, interfaces: [], disks: [] };
    const size = { cpus: 1, memory_mib: 1024 };
    const details = { platform: { accelerator: 'sim', machine: 'm', cpuModel: 'c' } };
    const state = { state: 'running', role: 'active', details } as const;
    const vmm = { id, instance_id: name, sled_id: sled, ...size, ...state, config };
    this.vmms.push(vmm);
    this.rows.vmms.push(vmm);
    byId(this.rows.instances, name)!.start_requested = false;
    this.dropHold(name).journal({ what: 'vmms INSERT', row: vmm });
    return this.count(vmm, 1);
  }

  release(id: string): this {
    this.rows.vmms = this.rows.vmms.filter((vmm) => vmm.id !== id);
    return this.journal({ what: 'vmms DELETE', row: this.vmm(id) }).count(this.vmm(id), -1);
  }

  /** Asks for a restart, which the operator records. */
  restart(name: string, change: Partial<Spec> = {}): this {
    const restartGeneration = this.lastAsk(name).spec.restartGeneration + 1;
    return this.ask(name, { ...change, restartGeneration }, true).record(name);
  }

  /**
   * Prepares a hold for the latest spec, and charges it `cpus` of the guest's one. It shares a
   * transaction with a release just before it.
   */
  hold(name: string, sled: string, cpus = 0): this {
    const { generation } = this.lastAsk(name);
    const size = { guest_cpus: 1, guest_memory_mib: 1024, cpus, memory_mib: cpus * 1024 };
    const id = `${name}-hold-${generation}`;
    const hold = { id, instance_id: name, sled_id: sled, ...size, generation, config: null };
    this.dropHold(name).rows.holds.push(hold);
    return this.journal({ what: 'holds INSERT', row: hold }).count(hold, 1);
  }

  dropHold(name: string): this {
    const hold = this.rows.holds.find(({ instance_id }) => instance_id === name);
    if (!hold) return this;
    this.rows.holds = this.rows.holds.filter((other) => other !== hold);
    return this.journal({ what: 'holds DELETE', row: hold }).count(hold, -1);
  }

  wait(ms: number): this {
    this.time += ms;
    return this;
  }

  launch(id: string): this {
    return this.note(id, { event: 'started' });
  }

  end(id: string, reason: HistoryEntry['reason']): this {
    return this.note(id, { event: 'ended', reason });
  }

  /** Ends a VMM by a fault that is in the log. */
  strike(id: string, reason: 'Crashed' | 'GuestShutdown'): this {
    const instance = keyOf(this.vmm(id).config.instance);
    this.log.blows.push({ reason, instance, from: this.time, until: this.time + 1 });
    return this.end(id, reason);
  }

  expunge(sled: string): this {
    this.log.expunges.push({ sled, at: this.now() });
    return this;
  }

  vmm(id: string): VmmRow {
    return byId(this.vmms, id)!;
  }

  editSled(name: string, change: Partial<SledRow>): this {
    const sled = byId(this.rows.sleds, name)!;
    Object.assign(sled, change, { version: sled.version + 1 });
    return this.journal({ what: 'sleds UPDATE', row: sled }).snapshot();
  }

  /** Reserves a target for the guest of the VMM `source`. */
  receive(id: string, sender: string, sled: string): this {
    const { sled_id: moved_from, ...like } = structuredClone(this.vmm(sender));
    const vmm = { ...like, id, sled_id: sled, role: 'incoming', moved_from } as const;
    this.vmms.push(vmm);
    this.rows.vmms.push(vmm);
    return this.count(vmm, 1);
  }

  resume(id: string): this {
    return this.note(id, { event: 'started', cause: 'resumed' });
  }

  arrive(id: string, from: string): this {
    return this.note(id, { event: 'started', cause: 'migrated', from });
  }

  endMigration(active: string, spent: string): this {
    this.vmm(active).role = 'active';
    this.vmm(spent).role = 'spent';
    return this;
  }

  reboot(sled: string): this {
    this.log.blows.push({ reason: 'Rebooted', sled, from: this.now(), until: this.now() });
    return this;
  }

  mark(sled: string): this {
    this.log.marks.push({ sled, from: this.now(), until: Infinity });
    return this;
  }

  /** The latest fence request is seen to be rejected. */
  disprove(): this {
    this.log.marks.at(-1)!.until = this.time + 1;
    return this.snapshot();
  }

  writeOff(id: string): this {
    const { sled_id } = Object.assign(this.vmm(id), { state: 'ended', written_off: true });
    this.rows.write_offs.push({ vmm_id: id, sled_name: sled_id, sled_id });
    return this;
  }

  /** A new instance, running in the VMM `${name}-1`. */
  run(name: string, sled: string, spec: Partial<Spec> = {}): this {
    this.ask(name, spec).record(name).reserve(`${name}-1`, name, sled);
    return this.launch(`${name}-1`).snapshot();
  }

  snapshot(): this {
    this.checker.addSnapshot(this.database());
    this.rows.journal = [];
    return this;
  }

  /** The rules that have been broken. */
  verdict(): Breach['rule'][] {
    this.snapshot().checker.addHistory(this.history.slice(this.checker.timeline.history.length));
    return rulesOf(this.checker.breaches);
  }

  unsettled(objects: Partial<View['objects']>, inventories: View['inventories'] = []): Breach[] {
    const none = { instances: [], subnets: [], sleds: [], affinitygroups: [], instancequotas: [] };
    const view = { objects: { ...none, ...objects }, database: this.database(), inventories };
    return this.checker.unsettled(view);
  }

  private database(): Snapshot {
    return { ...structuredClone(this.rows), from: this.now(), to: this.now() };
  }

  private lastAsk(name: string) {
    return this.log.asks[keyOf({ namespace, name })]!.at(-1)!;
  }

  /** Changes share a transaction until the time moves on. */
  private journal(change: Pick<Change, 'what' | 'row'>): this {
    const { time } = this;
    this.rows.journal.push({
      ...structuredClone(change),
      id: time,
      tx: `${time}`,
      at: time,
    } as Change);
    return this;
  }

  private count(vmm: Pick<VmmRow, 'sled_id' | 'cpus' | 'memory_mib'>, sign: number): this {
    const sled = byId(this.rows.sleds, vmm.sled_id)!;
    sled.used_cpus += sign * vmm.cpus;
    sled.used_memory_mib += sign * vmm.memory_mib;
    return this;
  }

  private note(vmm: string, what: Pick<HistoryEntry, 'event' | 'reason' | 'cause' | 'from'>): this {
    const { sled_id: sled, config } = byId(this.vmms, vmm)!;
    const sequence = this.history.length + 1;
    this.history.push({ sequence, time: this.now(), sled, vmm, ...what, config });
    return this;
  }
}
