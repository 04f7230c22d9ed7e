import { setFlagsFromString } from 'node:v8';
import { Command } from 'commander';
import {
  connectionFlags,
  installationFlags,
  nodeAgentPortFlag,
  OperatorFlags,
  tuningFlags,
} from './operator-flags.js';
import { flag, parseListenAddress, shutdownSignal } from './options.js';

/** Draining takes seconds at most, unless something that it waits for hangs. */
const SHUTDOWN_LIMIT_MS = 20_000;

export function operatorCommand(): Command {
  const command = new Command('operator').description('run the controllers');
  const metrics = flag(
    '--metrics-bind-address <host:port>',
    'where to serve /metrics, /healthz, /readyz and /tasks',
  )
    .argParser(parseListenAddress)
    .default(parseListenAddress(':8080'), ':8080');
  const options = [
    ...connectionFlags(),
    metrics,
    nodeAgentPortFlag(),
    ...installationFlags(),
    ...tuningFlags(),
  ];
  for (const option of options) command.addOption(option);
  for (const option of command.options) {
    if (/^(database-url|tls-)/.test(option.name())) option.makeOptionMandatory();
  }

  return command.action(async (flags: unknown) => {
    // Left alone, V8 lets garbage grow to three times the live data before it collects.
    setFlagsFromString('--heap-growing-percent=40');
    const signal = shutdownSignal();
    signal.addEventListener('abort', () =>
      setTimeout(() => process.exit(1), SHUTDOWN_LIMIT_MS).unref(),
    );
    const { runOperator } = await import('./run-operator.js');
    await runOperator(OperatorFlags.parse(flags), signal);
  });
}
