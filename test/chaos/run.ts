// One chaos run: work and faults side by side under the checker's eye, then the finale.
import { setMaxListeners } from 'node:events';
import { appendFileSync } from 'node:fs';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Binaries } from '../../src/dev/binaries/find.js';
import { Supervisor } from '../../src/dev/supervisor.js';
import { messageOf } from '../../src/util/errors.js';
import { sleep } from '../../src/util/time.js';
import { ADMINISTRATION } from './actions/administration.js';
import { DRAINS, MOVE_FAULTS } from './actions/drains.js';
import { FENCES } from './actions/fences.js';
import { create, INSTANCE_WORK } from './actions/instances.js';
import { OUTAGES, rationRestarts } from './actions/outages.js';
import { POWER_FAULTS, startBmc } from './actions/power.js';
import { SLED_FAULTS } from './actions/sleds.js';
import { copyBuild } from './build.js';
import { Checker } from './checker/checker.js';
import { breach, RunLog } from './checker/evidence.js';
import { finale } from './finale.js';
import { breakGuard, type Guard } from './guards.js';
import { CEILING, INSTANCE_KEYS, layOut, SLED_NAMES } from './layout.js';
import { Observer } from './observer.js';
import { Random } from './random.js';
import { COOLDOWN_MS, DRAIN_CONCURRENCY, FENCE_AFTER_MS, type Rig, startRig } from './rig.js';
import { settle } from './settle.js';
import { type Deal, deal, type Stage } from './stage.js';
import { type Summary, Tally } from './summary.js';

export interface ChaosOptions {
  /** It fixes the order of actions and their choices. What they meet depends on timing too. */
  readonly seed: number;
  readonly minutes: number;
  readonly leaderElect: boolean;
  readonly dist: string;
  readonly broken?: Guard;
  readonly binaries: Binaries;
  readonly say: (line: string) => void;
  readonly signal: AbortSignal;
}

const WORK_EVERY_MS = 170;
const FAULT_EVERY_MS = 800;
const MOVE_FAULT_EVERY_MS = 900;
const PROGRESS_EVERY_MS = 60_000;

/** Ends soon after the first breach. Rejects only if `signal` aborts. */
export async function runChaos(options: ChaosOptions): Promise<Summary> {
  return new Run(options, await mkdtemp(join(tmpdir(), 'sledyard-chaos-'))).perform();
}

class Run {
  private readonly log = new RunLog();
  private readonly checker = new Checker(this.log, {
    ceiling: CEILING,
    drainConcurrency: DRAIN_CONCURRENCY,
    cooldownMs: COOLDOWN_MS,
    fenceAfterMs: FENCE_AFTER_MS,
    maxPowerOffs: Math.floor(SLED_NAMES.length / 5),
  });
  private readonly tallies = {
    operations: new Tally(),
    faults: new Tally(),
    faultsInMigrations: new Tally(),
    traps: new Tally(),
  };
  private readonly moves = { done: 0, failed: 0, cancelled: 0 };
  private readonly curtain = new AbortController();
  private readonly supervisor: Supervisor;
  private minutes = 0;

  constructor(
    private readonly options: ChaosOptions,
    private readonly dir: string,
  ) {
    this.supervisor = new Supervisor(join(dir, 'logs'), options.signal);
    setMaxListeners(0, this.supervisor.signal, this.curtain.signal);
  }

  async perform(): Promise<Summary> {
    const { checker, dir, log } = this;
    await this.playOut().catch(this.fail);
    await this.supervisor.stop();

    const { breaches, timeline, exhibit } = checker;
    const keptIn = breaches.length > 0 ? dir : undefined;
    if (keptIn) {
      const evidence = {
        breaches,
        log,
        holds: [...checker.holds.prepared.values()],
        lives: [...timeline.lives().values()],
        snapshots: exhibit,
      };
      await writeFile(join(dir, 'evidence.json'), JSON.stringify(evidence, null, 1));
    } else {
      await rm(dir, { recursive: true, force: true });
      this.options.signal.throwIfAborted();
    }
    const { snapshots, reservations } = timeline;
    const { minutes, starts, moves } = this;
    const fences = timeline.fences.count;
    return {
      ...this.tallies,
      minutes,
      starts,
      moves,
      fences,
      powerOffs: log.powerOffs.length,
      preparedRestarts: checker.holds.prepared.size,
      snapshots,
      reservations,
      breaches,
      keptIn,
    };
  }

  private get starts(): number {
    return this.checker.timeline.history.filter(({ event, cause }) => event === 'started' && !cause)
      .length;
  }

  private readonly fail = (error: unknown): void => {
    if (!this.options.signal.aborted) this.checker.report([breach('process', messageOf(error))]);
  };

  private async playOut(): Promise<void> {
    const { options, supervisor, checker, dir, log } = this;
    const dist = await copyBuild(options.dist, join(dir, 'build'));
    if (options.broken) await breakGuard(dist, options.broken);
    const rig = await startRig(supervisor, { ...options, dir, dist, onDeath: this.fail });
    const observer = new Observer(rig, checker);
    const { signal } = supervisor;
    await observer.installJournal(signal);
    const watching = observer.watch(signal).catch(this.fail);
    supervisor.defer(() => watching.then(() => observer.close()));

    const sleds = [...SLED_NAMES];
    const curtain = this.curtain.signal;
    const bmc = await startBmc(rig, new Random(`bmc ${options.seed}`), () => stage);
    supervisor.defer(bmc.close);
    const stage: Stage = {
      rig,
      log,
      observer,
      bmcOrigin: bmc.origin,
      sleds,
      busy: new Set(),
      curtain,
      signal,
    };
    await layOut(stage);
    options.say(`The fleet is up, with its logs in ${dir}`);
    await this.storm(stage);
    await this.countSprungFaults(rig);
    signal.throwIfAborted();
    await observer.history();
    await this.countMigrations(rig);
    if (checker.breaches.length === 0) await finale(stage, checker, options.say);
  }

  private async storm(stage: Stage): Promise<void> {
    const { operations, faults, faultsInMigrations, traps } = this.tallies;
    const random = new Random(String(this.options.seed));
    const note = (tally: Tally, kind: string, target: string) => {
      tally.add(kind);
      if (tally === faults && this.checker.isMoveUnderWay) faultsInMigrations.add(kind);
      const line = `${Date.now()} ${kind}: ${target}\n`;
      appendFileSync(join(this.dir, 'logs', 'actions.log'), line);
    };
    const play = (actions: Deal['actions'], everyMs: number, tally: Tally) =>
      deal(stage, {
        actions,
        everyMs,
        random: random.fork(),
        onEffect: ({ isTrap }, kind, target) => note(isTrap ? traps : tally, kind, target),
        onError: this.fail,
      });

    const did = (name: string) => note(operations, 'create', name);
    for (const name of INSTANCE_KEYS) await create({ ...stage, random: random.fork(), did }, name);
    // The first faults then meet a full fleet, however slow the machine.
    if (!(await settle(stage, this.checker))) return;
    await Promise.all([
      play([...INSTANCE_WORK, ...ADMINISTRATION, ...DRAINS], WORK_EVERY_MS, operations),
      play([...rationRestarts(OUTAGES), ...SLED_FAULTS], FAULT_EVERY_MS, faults),
      play([...MOVE_FAULTS, ...FENCES], MOVE_FAULT_EVERY_MS, faults),
      play(POWER_FAULTS, MOVE_FAULT_EVERY_MS, faults),
      this.keepTime(stage.signal),
    ]);
  }

  private async keepTime(signal: AbortSignal): Promise<void> {
    const { options, checker, tallies } = this;
    const began = performance.now();
    let progressDue = began + PROGRESS_EVERY_MS;
    while (this.minutes < options.minutes && !signal.aborted && checker.breaches.length === 0) {
      await sleep(200, signal);
      this.minutes = (performance.now() - began) / 60_000;
      if (performance.now() < progressDue) continue;
      progressDue += PROGRESS_EVERY_MS;
      const figures = `${tallies.operations.sum} operations, ${this.starts} VMM starts`;
      options.say(`Minute ${Math.round(this.minutes)}: ${figures}`);
    }
    this.curtain.abort();
  }

  /** These faults are armed by an action, but count only if they fire. */
  private async countSprungFaults({ operators }: Rig): Promise<void> {
    const { faults } = this.tallies;
    for (const { injected } of operators.map(({ proxy }) => proxy)) {
      faults.add('40001', injected['40001']);
      faults.add('40003', injected['40003']);
      faults.add('lost commit reply', injected.lostCommitReply);
    }
    faults.add('failed start', await this.countInLog('agent', 'simulated launch failure'));
  }

  /** Only an operator knows why a migration came to nothing. One that is killed may not have logged it. */
  private async countMigrations({ operators }: Rig): Promise<void> {
    const { moves, checker } = this;
    moves.done = checker.timeline.history.filter(({ cause }) => cause === 'migrated').length;
    for (const { server } of operators) {
      for (const result of ['failed', 'cancelled'] as const)
        moves[result] += await this.countInLog(server.name, `"result":"${result}"`);
    }
  }

  private async countInLog(name: string, text: string): Promise<number> {
    const log = await readFile(join(this.dir, 'logs', `${name}.log`), 'utf8');
    return log.split(text).length - 1;
  }
}
