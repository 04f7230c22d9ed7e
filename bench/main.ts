// `npm run bench`. It exits 1 if a rule was broken. A missed target is a result, not a failure.
import { setMaxListeners } from 'node:events';
import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { shutdownSignal } from '../src/cli/options.js';
import { findBinaries, findTool } from '../src/dev/binaries/find.js';
import { minorOf } from '../src/dev/binaries/version.js';
import { CLI_FILE } from '../src/dev/package-files.js';
import { UserError } from '../src/util/errors.js';
import { measureAddresses } from './allocator/addresses.js';
import { measureAllocator } from './allocator/throughput.js';
import { type Flags, parseFlags } from './flags.js';
import { compare } from './fleet/comparison.js';
import { largeFleet, smallFleet } from './fleet/scale.js';
import { figure, now } from './numbers.js';
import { describeHardware } from './report/hardware.js';
import { figuresTable, resultsTable } from './report/table.js';
import { linesFor } from './report/targets.js';
import { BURST_ROWS, type Results, type Row, ROWS, type Run, sizesAt } from './run.js';
import { measureFailover } from './fleet/failover.js';
import { measureDrains } from './sharing/drain.js';
import { measureReboot } from './sharing/reboot.js';
import { measureTenants } from './sharing/tenants.js';

/** Each stage starts its own servers, and runs if any of its rows is wanted. */
const STAGES: readonly (readonly [readonly Row[], (run: Run) => Promise<void>])[] = [
  [['groups'], (run) => compare(run, 'groups')],
  [['no-policy'], (run) => compare(run, 'no-policy')],
  [['plain'], (run) => compare(run, 'plain')],
  [['allocator'], measureAllocator],
  [['addresses'], measureAddresses],
  [['scale', 'latency', 'crash', 'expunge', 'waiting'], smallFleet],
  [['scale', 'idle'], largeFleet],
  [['tenants'], measureTenants],
  [['drain'], measureDrains],
  [['reboot'], measureReboot],
  [['failover'], measureFailover],
];

const print = console.log;

async function benchmark(flags: Flags, signal: AbortSignal): Promise<void> {
  const start = now();
  const setting = await prepare(flags, signal);
  const { rows, sizes, cliFile } = setting;
  const hardware = await describeHardware(setting.binaries);
  const runs: Results[] = [];
  const save = async (): Promise<void> => {
    if (flags.out === undefined) return;
    await mkdir(dirname(flags.out), { recursive: true });
    await writeFile(
      flags.out,
      `${JSON.stringify({ hardware, operator: cliFile, sizes, runs }, null, 2)}\n`,
    );
  };
  // Save at once, to fail early on a bad path, and after each stage, in case of an interruption.
  await save();

  for (let number = 1; number <= flags.runs; number++) {
    const results: Results = { figures: {}, windows: [] };
    runs.push(results);
    for (const [served, stage] of STAGES) {
      const wanted = served.filter((row) => rows.has(row));
      if (wanted.length === 0) continue;
      print(`Run ${number} of ${flags.runs}, at ${secondsSince(start)} s: ${wanted.join(', ')}`);
      await stage({ ...setting, ...results, number });
      await save();
    }
  }

  const figures = runs.map((run) => run.figures);
  const lines = linesFor(sizes).filter(({ row }) => rows.has(row));
  print(`\n${figuresTable(figures)}\n`);
  if (!flags.burstOnly) print(`${resultsTable(lines, figures)}\n`);
  print(hardware);
  print(`Medians of ${flags.runs} run(s), in ${secondsSince(start)} s. Every rule held.`);
}

async function prepare(
  flags: Flags,
  signal: AbortSignal,
): Promise<Omit<Run, keyof Results | 'number'>> {
  if (process.platform !== 'linux') throw new UserError('It reads /proc, and so needs Linux.');
  const { burstOnly = false } = flags;
  const rows = chooseRows(flags);
  const cliFile = flags.operator ? resolve(flags.operator) : CLI_FILE;
  if (!existsSync(cliFile)) throw new UserError(`${cliFile} does not exist. Build it first.`);
  const task = { env: process.env, signal, report: print };
  // The sources that have the controller manager have the scheduler too.
  const binaries = await findBinaries({ ...task, preferControllerManager: true });

  const needsPeer =
    flags.peer && !burstOnly && (rows.has('groups') || rows.has('no-policy') || rows.has('plain'));
  const minor = task.env.KUBEBUILDER_ASSETS ? undefined : minorOf(binaries.version);
  const scheduler = needsPeer ? await findTool('kube-scheduler', { ...task, minor }) : undefined;
  const profileDir = flags.profile && resolve(flags.profile);
  if (profileDir) await mkdir(profileDir, { recursive: true });
  const sizes = sizesAt(flags.scale);
  return { rows, sizes, binaries, scheduler, cliFile, burstOnly, profileDir, signal, print };
}

function chooseRows({ only, burstOnly }: Flags): Set<Row> {
  const available = burstOnly ? BURST_ROWS : ROWS;
  const other = only?.find((row) => !available.includes(row));
  if (other) throw new UserError(`--burst-only takes ${available.join(', ')}, but not ${other}.`);
  return new Set(only ?? available);
}

function secondsSince(start: number): string {
  return figure(Math.round((now() - start) / 1000));
}

const interrupted = shutdownSignal();
setMaxListeners(0, interrupted);
try {
  await benchmark(parseFlags(), interrupted);
} catch (error) {
  if (!interrupted.aborted && !(error instanceof UserError)) throw error;
  console.error(error instanceof UserError ? `bench: ${error.message}` : 'bench: interrupted');
  process.exitCode = 1;
}
