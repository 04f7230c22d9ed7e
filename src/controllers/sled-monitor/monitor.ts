// Learns what really runs. Each sled has a loop of its own, so a slow one delays no other.
//
// Only an agent's own statement ends a VMM. Silence, in any form, fails and releases nothing,
// unless the sled is fenced (see lifecycle/sled/fence.ts).
import { pendingFenceRequests } from '../../lifecycle/sled/fence.js';
import { type SledRecord, UNCHECKED } from '../../lifecycle/sled/sled.js';
import { sum } from '../../util/collections.js';
import { aborted } from '../../util/time.js';
import { MAX_PROBLEMS, type TaskReport } from '../runtime/tasks.js';
import { CheckLoop, type MonitorDeps } from './loop.js';
import { ping } from './signs-of-life.js';
import type { Silence } from './silence.js';

interface Monitored {
  /** The record's id and address. If either changes, the sled needs a new loop. */
  readonly target: string;
  readonly address: string;
  readonly loop: CheckLoop;
  /** The fence requests for which a check has begun. */
  fenceRequests: readonly string[];
}

export class SledMonitor {
  private readonly sleds = new Map<string, Monitored>();
  private readonly running = new Set<Promise<void>>();
  private isClosed = false;
  private pingsUnderWay: Promise<unknown> | undefined;

  constructor(private readonly deps: MonitorDeps) {}

  /** Makes sure that the sled is monitored. */
  follow(sled: SledRecord): void {
    const { id, name, settings } = sled;
    const fenceRequests = pendingFenceRequests(sled);
    const target = `${id} ${settings.address}`;
    const existing = this.sleds.get(name);
    if (existing?.target === target) {
      // A check that began before a fence request cannot decide it, and guests may be waiting.
      if (fenceRequests.some((request) => !existing.fenceRequests.includes(request)))
        existing.loop.startOver();
      // A sled that was recorded again after a loss of the database has no capacity until it is checked.
      else if (sled.problem?.kind === UNCHECKED.kind) existing.loop.checkSoon();
      existing.fenceRequests = fenceRequests;
      return;
    }
    this.drop(name);
    if (this.isClosed) return;

    const loop = new CheckLoop(this.deps, name);
    this.sleds.set(name, { target, address: settings.address, loop, fenceRequests });
    const run: Promise<void> = loop.run().finally(() => this.running.delete(run));
    this.running.add(run);
  }

  /** Resolves once the sled has been checked, or at once if it is not monitored. */
  async firstCheck(name: string): Promise<void> {
    await this.sleds.get(name)?.loop.firstCheck;
  }

  isAtFirstCheck(name: string): boolean {
    const sled = this.sleds.get(name);
    return sled !== undefined && sled.loop.checker.last === undefined;
  }

  /** Stops contacting a sled, and drops its metrics. */
  drop(name: string): void {
    this.sleds.get(name)?.loop.stop();
    this.sleds.delete(name);
    this.deps.metrics.forgetSled(name);
  }

  /** For when a call to the sled has failed: there is no need to wait for the poll to notice. */
  checkNow(name: string): void {
    this.sleds.get(name)?.loop.checkSoon();
  }

  silenceOf(name: string): Silence | undefined {
    return this.sleds.get(name)?.loop.checker.silence;
  }

  /** How many sleds ought to answer, and from how many of them the last call heard nothing. */
  census(): { sleds: number; silent: number } {
    const all = [...this.sleds.values()].map(({ loop }) => loop.checker.silence);
    const silent = all.filter(({ heard }) => heard === 'nothing');
    const excused = silent.filter(({ isExpected }) => isExpected).length;
    return { sleds: all.length - excused, silent: silent.length - excused };
  }

  /** Calls every agent, so that each `Silence` is current. Callers share a round that is under way. */
  async pingAll(signal: AbortSignal): Promise<void> {
    const call = async ([name, { address, loop }]: [string, Monitored]): Promise<void> => {
      const startedAt = performance.now();
      loop.checker.silence.note(startedAt, await ping(this.deps.agents, { name, address }, signal));
    };
    await (this.pingsUnderWay ??= Promise.all([...this.sleds].map(call)).finally(
      () => (this.pingsUnderWay = undefined),
    ));
  }

  async run(signal: AbortSignal): Promise<void> {
    await aborted(signal);
    await this.close();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    for (const name of [...this.sleds.keys()]) this.drop(name);
    await Promise.all(this.running);
  }

  report(): TaskReport {
    const checks = [...this.sleds.values()].flatMap(({ loop }) => loop.checker.last ?? []);
    const problems = checks.flatMap(({ sled, problem }) =>
      problem === undefined ? [] : `${sled}: ${problem}`,
    );
    return {
      name: 'watcher',
      finishedAt: checks
        .map(({ finishedAt }) => finishedAt)
        .sort()
        .at(-1),
      durationMs: checks.reduce((longest, { durationMs = 0 }) => Math.max(longest, durationMs), 0),
      counts: {
        sleds: checks.length,
        incomplete: problems.length,
        vmms: sum(checks, ({ vmms }) => vmms),
        changes: sum(checks, ({ changes }) => changes),
        unknownVmms: sum(checks, ({ unknownVmms }) => unknownVmms),
      },
      problems: problems.sort().slice(0, MAX_PROBLEMS),
    };
  }
}
