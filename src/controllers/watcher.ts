// Learns what really runs. Each sled has a loop of its own, so a slow one delays no other:
//
//   check (the full list) --> long poll until the next check is due --> check --> ...
//
// Only an agent's own statement ends a VMM. Silence, in any form, fails and releases nothing,
// unless a person has marked the host as off (see lifecycle/fence.ts).
import { openMarks } from '../lifecycle/fence.js';
import type { SledRecord } from '../lifecycle/sled.js';
import { messageOf } from '../util/errors.js';
import { type Backoff, backoffMs, sleep } from '../util/time.js';
import type { Context } from './context.js';
import { type Checked, SledChecker } from './sled-checker.js';
import { MOST_PROBLEMS, type TaskReport } from './tasks.js';

const ECHO_PAUSE_MS = 3000;

interface Loop {
  /** What it was started for. A sled that differs in this needs a new loop. */
  readonly target: string;
  readonly checker: SledChecker;
  isDropped: boolean;
  /** Ends the present check, poll or pause, so that the next check begins. */
  round: AbortController;
  /** The marks for which a check has been begun. */
  marks: readonly string[];
  readonly firstCheck: Promise<void>;
  /** Set while it waits in a long poll. */
  poll?: AbortController;
}

export class Watcher {
  private readonly loops = new Map<string, Loop>();
  private readonly running = new Set<Promise<void>>();
  private isClosed = false;

  constructor(private readonly context: Context) {}

  /** Makes sure that the sled is watched. Resolves once it has been checked, whatever came of it. */
  follow(sled: SledRecord): Promise<void> {
    const { id, name, settings } = sled;
    const marks = openMarks(sled);
    const target = `${id} ${settings.address}`;
    const existing = this.loops.get(name);
    if (existing?.target === target) {
      // A check that began before a mark cannot judge it, and guests may be waiting for the verdict.
      if (marks.some((mark) => !existing.marks.includes(mark))) endRound(existing);
      existing.marks = marks;
      return existing.firstCheck;
    }
    this.drop(name);
    if (this.isClosed) return Promise.resolve();

    let onCheck = (): void => undefined;
    const firstCheck = new Promise<void>((resolve) => (onCheck = resolve));
    const loop: Loop = {
      target,
      firstCheck,
      checker: new SledChecker(this.context, name),
      marks,
      isDropped: false,
      round: new AbortController(),
    };
    this.loops.set(name, loop);
    const run: Promise<void> = this.watch(loop, onCheck).finally(() => this.running.delete(run));
    this.running.add(run);
    return firstCheck;
  }

  isAtFirstCheck(name: string): boolean {
 const loop = this.loops.get(name);
 return loop !== undefined && loop.checker.last === undefined;
}

/** Stops contacting a sled, and drops its metrics. */
  drop(name: string): void {
    const loop = this.loops.get(name);
    this.loops.delete(name);
    if (loop) {
      loop.isDropped = true;
      endRound(loop);
    }
    this.context.metrics.forgetSled(name);
  }

  /** For when a call to the sled has failed: there is no need to wait for the poll to notice. */
  checkNow(name: string): void {
    this.loops.get(name)?.poll?.abort();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    for (const name of [...this.loops.keys()]) this.drop(name);
    await Promise.all(this.running);
  }

  report(): TaskReport {
    const checks = [...this.loops.values()].flatMap(({ checker }) => checker.last ?? []);
    const problems = checks.flatMap(({ sled, problem }) =>
      problem === undefined ? [] : `${sled}: ${problem}`,
    );
    const total = (pick: (check: (typeof checks)[number]) => number): number =>
      checks.reduce((sum, check) => sum + pick(check), 0);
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
        vmms: total(({ vmms }) => vmms),
        changes: total(({ changes }) => changes),
        unknownVmms: total(({ strangers }) => strangers),
      },
      problems: problems.sort().slice(0, MOST_PROBLEMS),
    };
  }

  private async watch(loop: Loop, onCheck: () => void): Promise<void> {
    const { watchIntervalMs } = this.context.settings;
    const backoff: Backoff = { firstMs: 100, maxMs: Math.min(watchIntervalMs, 5000) };
    for (let failures = 0; !loop.isDropped;) {
      if (loop.round.signal.aborted) loop.round = new AbortController();
      const { signal } = loop.round;
      const dueAt = performance.now() + watchIntervalMs;
      const checked = await loop.checker.check(signal);
      onCheck();
      const isHealthy = checked !== undefined && (await this.pollUntil(loop, checked, dueAt));
      failures = isHealthy ? 0 : failures + 1;
      if (!isHealthy) await sleep(backoffMs(backoff, failures), signal);
    }
  }

  /** Returns false if polling broke off for a fault, of which the next check finds the cause. */
  private async pollUntil(loop: Loop, checked: Checked, dueAt: number): Promise<boolean> {
    if (loop.round.signal.aborted) return true;
    const { agents, echoes, rush } = this.context;
    const poll = (loop.poll = new AbortController());
    try {
      for (let { cursor } = checked; performance.now() < dueAt;) {
        const waitMs = Math.max(1, Math.ceil(dueAt - performance.now()));
        const changes = await agents.changes(checked.target, { cursor, waitMs }, poll.signal);
        if (changes.reset) break;
        const news = changes.vmms.filter((report) => !echoes.recognises(report));
        await loop.checker.absorb(checked.target, news, poll.signal);
        cursor = changes.cursor;
        // In a rush, polling again at once would cost a second call for every command.
        if (news.length < changes.vmms.length)
          await rush.lull(Math.min(ECHO_PAUSE_MS, dueAt - performance.now()), poll.signal);
      }
      return true;
    } catch (error) {
      if (!poll.signal.aborted)
        this.context.log.debug(
          { sled: checked.target.name, error: messageOf(error) },
          'a long poll failed',
        );
      return false;
    } finally {
      loop.poll = undefined;
    }
  }
}

function endRound({ round, poll }: Loop): void {
  round.abort();
  poll?.abort();
}
