// Judges the invariants, and the promises of drains and fences. Nothing in this folder imports
// logic from the product: only the types of what the agent says.
import type { HistoryEntry } from '../../../src/agent-api/sim-protocol.js';
import { judgeAddresses } from './addresses.js';
import { judgeCapacity, judgeCounters } from './capacity.js';
import { judgeEnds, judgeLosses, judgeStarts } from './causes.js';
import { judgeConvergence } from './convergence.js';
import { Disks, judgeBlankDisks } from './disks.js';
import { type Breach, breach, type RunLog } from './evidence.js';
import {
  type Ceiling,
  judgeDescent,
  judgeOverlaps,
  judgeReleases,
  judgeWriters,
} from './execution.js';
import { judgeFences } from './fences.js';
import { judgeGuardPods, judgeNodeDrains } from './guard-pods.js';
import { Holds, judgeHolds } from './holds.js';
import { judgeLeaks } from './leaks.js';
import { judgeMigrations } from './migrations.js';
import { judgePlacements } from './placement.js';
import { judgePowerOffs, retireOffReadings } from './power.js';
import { judgeQuotas } from './quotas.js';
import { judgeKeptAddresses, judgeKeptRoom, judgeRestartStops } from './restarts.js';
import { byId, NO_ROWS, type Snapshot } from './snapshot.js';
import { Timeline } from './timeline.js';
import type { View } from './view.js';

/** What the run has set. */
export interface Settings {
  readonly ceiling: Ceiling;
  readonly drainConcurrency: number;
  readonly cooldownMs: number;
  readonly fenceAfterMs: number;
  /** How many hosts may be powered off in ten minutes. */
  readonly maxPowerOffs: number;
}

export class Checker {
  readonly timeline: Timeline;
  readonly holds: Holds;
  /** The two snapshots that were the latest at the first breach. */
  exhibit: Snapshot[] = [];
  private readonly found = new Map<string, Breach>();
  private readonly disks: Disks;
  private previous: Snapshot = { ...NO_ROWS, from: 0, to: 0 };
  private latest = this.previous;

  constructor(
    private readonly log: RunLog,
    private readonly settings: Settings,
  ) {
    this.timeline = new Timeline(log);
    this.holds = new Holds(log);
    this.disks = new Disks(log);
  }

  get breaches(): Breach[] {
    return [...this.found.values()];
  }

  get isMoveUnderWay(): boolean {
    return this.latest.vmms.some(({ role }) => role === 'incoming');
  }

  report(breaches: Iterable<Breach>): void {
    for (const one of breaches) {
      if (this.found.size === 0) this.exhibit = [this.previous, this.latest];
      this.found.set(one.message, one);
    }
  }

  /** Snapshots must come in order, each begun after the last had ended. */
  addSnapshot(now: Snapshot): void {
    const before = this.latest;
    [this.previous, this.latest] = [before, now];
    const revived = now.vmms.filter(
      ({ id }) => this.timeline.hasSeen(id) && !byId(before.vmms, id),
    );
    this.report([
      ...judgeCapacity(before, now),
      ...judgeAddresses(now),
      ...judgePlacements(before, now, this.log),
      ...judgeCounters(now),
      ...judgeMigrations(before, now, this.settings.drainConcurrency, this.log),
      ...judgeNodeDrains(before, now, this.log),
      ...judgePowerOffs(this.log, this.settings.fenceAfterMs, this.settings.maxPowerOffs),
      ...judgeFences(before, now, this.log),
      ...this.holds.add(before, now),
      ...judgeHolds(now, this.log),
      ...judgeBlankDisks(before, now),
      ...judgeQuotas(before, now, this.log),
      ...revived.map(({ id }) => breach(5, `the reservation of VMM ${id} came back`)),
    ]);
    retireOffReadings(now, this.log);
    this.timeline.add(now);
    this.disks.add(before, now);
  }

  /** `entries` are the rest of the agent's history, read after the last snapshot was added. */
  addHistory(entries: readonly HistoryEntry[]): void {
    const { history } = this.timeline;
    history.push(...entries);
    const lives = this.timeline.lives();
    const all = [...lives.values()];
    this.report([
      ...judgeOverlaps(history, lives, this.settings.ceiling),
      ...judgeDescent(history, lives),
      ...judgeWriters(history),
      ...judgeReleases(all),
      ...judgeStarts(all, this.log),
      ...judgeEnds(all, this.log),
      ...judgeLosses(all, this.log),
      ...judgeRestartStops(all, this.holds, this.latest.from, this.log),
      ...judgeKeptRoom(all, this.holds, this.settings.cooldownMs, this.log),
      ...judgeKeptAddresses(all, this.log),
      ...this.disks.judge(history),
    ]);
  }

  /** What keeps the fleet from counting as settled. It is a breach only if it lasts. */
  unsettled(view: View): Breach[] {
    const lives = [...this.timeline.lives().values()];
    return [
      ...judgeLeaks(view, lives, this.disks, this.log),
      ...judgeConvergence(view, lives),
      ...judgeGuardPods(view),
    ];
  }
}
