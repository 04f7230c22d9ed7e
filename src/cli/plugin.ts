#!/usr/bin/env node
// `kubectl sledyard`. kubectl finds it on PATH by the name kubectl-sledyard.
import { Command, Option } from 'commander';
import { STRATEGIES } from '../placement/model.js';
import type { DrainFlags } from '../plugin/drain/command.js';
import type { MigrateFlags } from '../plugin/migrate/command.js';
import type { PlanFlags } from '../plugin/plan/command.js';
import type { PowerFlags } from '../plugin/power/command.js';
import type { Action } from '../plugin/power/rules.js';
import type { CommonFlags, Report, Session } from '../plugin/session.js';
import type { TopFlags } from '../plugin/top.js';
import { UserError } from '../util/errors.js';
import { addKubectlFlags, inCommanderStyle, timeoutFlag } from './plugin-flags.js';

const ALL_NAMESPACES = '-A, --all-namespaces';
const SELECTOR = '-l, --selector <labels>';

// Each command loads its code only when it runs, so that --help does not wait for it.
const program = new Command('kubectl sledyard')
  .description(
    'See what a Sledyard fleet holds, plan a manifest, start, stop or migrate instances, and drain sleds.',
  )
  .configureHelp({ showGlobalOptions: true });
addKubectlFlags(program);

program
  .command('top')
  .description("show each sled's CPUs, memory and pools, and each subnet's addresses")
  .option(ALL_NAMESPACES, 'show the subnets of every namespace')
  .option(SELECTOR, 'show only sleds and subnets with these labels')
  .action(async (flags: TopFlags) => {
    const { top } = await import('../plugin/top.js');
    await run((session) => top(session, flags));
  });

program
  .command('plan')
  .description("say where a manifest's instances would land, or why not, and change nothing")
  .requiredOption(
    '-f, --filename <file>',
    'a file, a directory, a URL, or - for standard input; repeatable',
    (text: string, earlier?: string[]) => [...(earlier ?? []), ...text.split(',')],
  )
  .option('-R, --recursive', 'read directories to any depth')
  .option(SELECTOR, 'plan only the objects with these labels')
  .addOption(strategyFlag())
  .action(async (flags: PlanFlags) => {
    const { plan } = await import('../plugin/plan/command.js');
    await run((session) => plan(session, flags));
  });

addPowerCommand('start', 'start instances that were stopped, have failed or shut themselves down');
addPowerCommand('stop', 'stop instances, which keep their addresses and disks');
addPowerCommand('restart', 'stop instances and start them anew, with any edits that wait');

waitingCommand('migrate')
  .description('live-migrate one instance to another sled')
  .argument('<name>', 'the instance')
  .option('--to <sled>', 'the target, in place of the one that placement would choose')
  .addOption(new Option('--cancel', 'cancel the migration that was requested').conflicts('to'))
  .action(async (name: string, flags: MigrateFlags) => {
    const { migrate } = await import('../plugin/migrate/command.js');
    await run((session) => migrate(session, name, flags));
  });

waitingCommand('drain')
  .description("live-migrate a sled's instances to other sleds")
  .argument('<sled>', 'the sled')
  .option('--cancel', 'put the sled back in service')
  .addOption(
    new Option('--dry-run', 'say where each instance would go, and change nothing').conflicts(
      'cancel',
    ),
  )
  .addOption(strategyFlag())
  .action(async (name: string, flags: DrainFlags) => {
    const { drain } = await import('../plugin/drain/command.js');
    await run((session) => drain(session, name, flags));
  });

function strategyFlag(): Option {
  return new Option('--placement-strategy <strategy>', "the operator's flag of this name")
    .choices(STRATEGIES)
    .default('spread');
}

function waitingCommand(name: string): Command {
  return program
    .command(name)
    .option('--wait', 'wait for the outcome; --wait=false does not', true)
    .addOption(new Option('--no-wait').hideHelp())
    .addOption(timeoutFlag('--timeout', 'how long to wait', '5m'));
}

function addPowerCommand(action: Action, description: string): void {
  waitingCommand(action)
    .description(description)
    .argument('[name...]', 'the instances')
    .option(SELECTOR, 'choose instances by label')
    .option('--all', 'choose every instance in the namespace')
    .option(ALL_NAMESPACES, 'with -l or --all, choose from every namespace')
    .action(async (names: string[], flags: PowerFlags) => {
      const { power } = await import('../plugin/power/command.js');
      await run((session) => power(session, action, names, flags));
    });
}

async function run(command: (session: Session) => Promise<Report>): Promise<void> {
  const { runInSession } = await import('../plugin/session.js');
  if (!(await runInSession(program.opts<CommonFlags>(), command))) process.exitCode = 1;
}

// Ignore a reader, such as `head`, that closes the pipe early. The command still runs to its end.
process.stdout.on('error', () => undefined);
try {
  await program.parseAsync(inCommanderStyle(process.argv.slice(2)), { from: 'user' });
} catch (error) {
  if (!(error instanceof UserError)) throw error;
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
}
