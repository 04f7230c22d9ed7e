// `sledyard doctor`, `inspect` and `tasks`.
import { Command, Option } from 'commander';
import { z } from 'zod';
import type { InstanceName } from '../agent-api/client/sim-client.js';
import { DEFAULT_FLEET_DIR } from '../dev/fleet-dir.js';
import { UserError } from '../util/errors.js';
import { connectionFlags } from './operator-flags.js';
import { flag, instanceArgument, shutdownSignal } from './options.js';

const EXIT_CODES = { healthy: 0, breached: 1, incomplete: 2 };

/** A command that reads a fleet, with the operator's credentials or those of a local fleet. */
export function fleetCommand(name: string, description: string): Command {
  const command = new Command(name).description(description);
  command.addOption(
    flag(
      '--dir <dir>',
      `a local fleet's folder (default: ${DEFAULT_FLEET_DIR}, unless credentials are given)`,
    ),
  );
  for (const option of connectionFlags()) command.addOption(option);
  return command;
}

function printingCommand(name: string, description: string): Command {
  return fleetCommand(name, description).addOption(
    flag('-o, --output <format>', 'the form of the output')
      .choices(['text', 'json'])
      .default('text'),
  );
}

function print(flags: unknown, value: unknown, text: string): void {
  const { output } = z.object({ output: z.string() }).parse(flags);
  console.log(output === 'json' ? JSON.stringify(value, undefined, 2) : text);
}

interface DoctorFlags {
  readonly output: string;
  readonly repair?: true;
  readonly rebuild?: true;
  readonly destroyDisk?: string[];
  readonly database?: string;
}

const CHECK_EXIT_CODES = { passed: 0, failed: 1, refused: 2, unreachable: 2, interrupted: 2 };

async function runDatabaseCheck(url: string, flags: DoctorFlags): Promise<void> {
  const { checkDatabase } = await import('../diagnostics/database-check/check.js');
  const { formatServer, formatStep, formatVerdict } =
    await import('../diagnostics/database-check/print.js');
  // A reader that has gone, as in `| head`, must not end the process before it has cleaned up.
  process.stdout.on('error', () => undefined);
  const progress = (text: string): void => {
    if (flags.output === 'text') console.log(text);
  };
  const check = await checkDatabase({
    url,
    signal: shutdownSignal(),
    onServer: (server) => progress(formatServer(server)),
    onStep: (result) => progress(formatStep(result)),
  });
  print(flags, check, formatVerdict(check));
  process.exitCode = CHECK_EXIT_CODES[check.verdict];
}

export function doctorCommand(): Command {
  return printingCommand('doctor', 'check the invariants across database, objects and agents')
    .option('--repair', 'catch the database up with the fleet, and recompute all usage')
    .option('--rebuild', 'with --repair: fill an empty database from the agents and the objects')
    .option('--destroy-disk <id...>', 'with --repair: destroy these retained disks, and their data')
    .addOption(
      new Option(
        '--database <url>',
        "instead, try all of the operator's SQL on this empty database, and leave it empty",
      ).conflicts(['repair', 'rebuild', 'destroyDisk']),
    )
    .addHelpText(
      'after',
      '\nExits 1 on a breach, and 2 if the cluster or the database could not be read.' +
        '\nWith --database, exits 1 if a step failed, and 2 if the check was refused or could not finish.',
    )
    .action(async (flags: DoctorFlags) => {
      if (flags.database !== undefined) return runDatabaseCheck(flags.database, flags);
      if (flags.destroyDisk && !flags.repair) throw new UserError('--destroy-disk needs --repair.');
      if (flags.rebuild && !flags.repair) throw new UserError('--rebuild needs --repair.');
      const { withSources } = await import('./sources.js');
      const { diagnose, repair } = await import('../diagnostics/doctor.js');
      const { formatDiagnosis } = await import('../diagnostics/print.js');
      await withSources(flags, async (sources) => {
        const options = {
          disksToDestroy: flags.destroyDisk ?? [],
          mayRebuild: flags.rebuild ?? false,
        };
        const repairs = flags.repair ? await repair(sources, options) : [];
        const diagnosis = await diagnose(sources);
        print(flags, { ...diagnosis, repairs }, formatDiagnosis(diagnosis, repairs));
        process.exitCode = EXIT_CODES[diagnosis.verdict];
      });
    });
}

export function inspectCommand(): Command {
  return printingCommand(
    'inspect',
    "show an instance's records, and why it will or will not restart",
  )
    .addArgument(instanceArgument())
    .action(async (instance: InstanceName, flags: unknown) => {
      const { withSources } = await import('./sources.js');
      const { inspect } = await import('../diagnostics/inspect/inspect.js');
      const { formatInspection } = await import('../diagnostics/print.js');
      const inspection = await withSources(flags, (sources) =>
        inspect(sources, instance, new Date()),
      );
      print(flags, inspection, formatInspection(inspection));
      if (!inspection.object.value && !inspection.record.value)
        process.exitCode = EXIT_CODES.incomplete;
    });
}

export function tasksCommand(): Command {
  return printingCommand('tasks', 'show the last pass of each background task')
    .addOption(
      flag(
        '--operator-url <url>',
        "the operator's metrics address (default: the local fleet's, or http://127.0.0.1:8080)",
      ),
    )
    .action(async (flags: unknown) => {
      const { withSources } = await import('./sources.js');
      const { formatTasks, readTasks } = await import('./tasks.js');
      const tasks = await withSources(flags, readTasks);
      print(flags, tasks, formatTasks(tasks, new Date()));
      if (tasks.error !== undefined) process.exitCode = EXIT_CODES.incomplete;
    });
}
