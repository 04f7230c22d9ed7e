// `sledyard console`.
import { stripVTControlCharacters } from 'node:util';
import type { Command } from 'commander';
import type { InstanceName } from '../agent-api/client/sim-client.js';
import { UserError } from '../util/errors.js';
import { fleetCommand } from './diagnostics.js';
import { durationFlag, instanceArgument } from './options.js';

export function consoleCommand(): Command {
  return fleetCommand('console', "attach to an instance's serial port; Ctrl-] leaves")
    .addArgument(instanceArgument())
    .option('--log', 'print what the port has printed so far, and leave')
    .addOption(
      durationFlag('--linger', 'leave after this much silence once piped input ends', '2s'),
    )
    .action(async (instance: InstanceName, flags: { log?: true; linger: number }) => {
      const [{ withSources }, { withConsole }, { attach }] = await Promise.all([
        import('./sources.js'),
        import('./console-finder.js'),
        import('./console-terminal.js'),
      ]);
      // The reader, such as `head`, has closed the pipe.
      process.stdout.on('error', () => process.exit());
      await withSources(flags, (sources) =>
        withConsole(sources, instance, async (port, { data, live }) => {
          if (flags.log) printHistory(Buffer.from(data, 'base64'));
          else if (live) await attach(port, process, flags.linger);
          else throw new UserError(`${port.name} is not running. --log prints its last output.`);
        }),
      );
    });
}

/** A terminal would obey the guest's old escape sequences, and type its answers into the shell. */
function printHistory(bytes: Buffer): void {
  process.stdout.write(process.stdout.isTTY ? stripVTControlCharacters(bytes.toString()) : bytes);
}
