import { isIP } from 'node:net';
import { Command, InvalidArgumentError } from 'commander';
import type { Driver, DriverContext } from '../agent/drivers/driver.js';
import type { Endpoint } from '../agent/server/https.js';
import { createLogger, type LogLevel } from '../util/log.js';
import { aborted } from '../util/time.js';
import { flag, logLevelFlag, parseListenAddress, portParser, shutdownSignal } from './options.js';
import { type QemuFlags, qemuFlags, qemuSettings } from './qemu-flags.js';

const EXIT_WAIT_MS = 2000;

const DEFAULT_LISTEN = ':7443';

const DRIVERS = {
  sim: async (context) => (await import('../agent/drivers/sim/driver.js')).openSimDriver(context),
  qemu: async (context, flags) =>
    (await import('../agent/drivers/qemu/driver.js')).openQemuDriver(
      qemuSettings(flags, context.log),
      context,
    ),
} satisfies Record<string, (context: DriverContext, flags: QemuFlags) => Promise<Driver>>;

interface AgentFlags extends QemuFlags {
  readonly driver: keyof typeof DRIVERS;
  readonly listen: Endpoint;
  readonly migrationPort: number;
  readonly migrationAddress?: string;
  readonly tlsCa: string;
  readonly tlsCert: string;
  readonly tlsKey: string;
  readonly logLevel: LogLevel;
}

export function agentCommand(): Command {
  const command = new Command('agent')
    .description("run a host's VMMs as the operator commands")
    .addOption(
      flag('--driver <name>', 'what runs the VMMs')
        .choices(Object.keys(DRIVERS))
        .makeOptionMandatory(),
    )
    .addOption(
      flag('--listen <host:port>', 'where to serve, or fd:N for an inherited socket')
        .argParser(parseEndpoint)
        .default(parseListenAddress(DEFAULT_LISTEN), DEFAULT_LISTEN),
    )
    .addOption(
      flag('--migration-port <port>', 'where running guests arrive; 0 takes any free port')
        .argParser(portParser(0))
        .default(0),
    )
    .addOption(
      flag(
        '--migration-address <host>',
        "the address of this host that other sleds send guests to (default: that of the Sled's spec.address)",
      ).argParser(parseHost),
    )
    .addOption(
      flag('--state-dir <dir>', "the sled's identity and its record of VMMs").makeOptionMandatory(),
    )
    .addOption(flag('--tls-ca <file>', "the fleet's CA certificate").makeOptionMandatory())
    .addOption(flag('--tls-cert <file>', 'a certificate for sledyard-agent').makeOptionMandatory())
    .addOption(flag('--tls-key <file>', "the certificate's private key").makeOptionMandatory())
    .addOption(logLevelFlag())
    .action(runAgent);
  for (const option of qemuFlags()) command.addOption(option);
  return command;
}

function parseEndpoint(text: string): Endpoint {
  const fd = /^fd:(\d{1,5})$/.exec(text)?.[1];
  return fd === undefined ? parseListenAddress(text) : { fd: Number(fd) };
}

function parseHost(text: string): string {
  const isHost = isIP(text) !== 0 || /^[a-z0-9][-a-z0-9.]{0,252}$/i.test(text);
  const isWildcard = /^[0.:]+$/.test(text);
  if (isHost && !isWildcard) return text;
  throw new InvalidArgumentError(
    'Use an IP address or a name that other sleds can dial, with no port.',
  );
}

async function runAgent(flags: AgentFlags): Promise<void> {
  const shutdown = shutdownSignal();
  const { followRenewals, readCredentials } = await import('../agent-api/credentials.js');
  const paths = { ca: flags.tlsCa, cert: flags.tlsCert, key: flags.tlsKey };
  const tls = await readCredentials(paths);

  const { startAgent } = await import('../agent/server/agent.js');
  const log = createLogger(flags.logLevel);
  const { driver, listen, stateDir } = flags;
  const openDriver = (context: DriverContext): Promise<Driver> => DRIVERS[driver](context, flags);
  const migration = { port: flags.migrationPort, address: flags.migrationAddress };
  const agent = await startAgent({ openDriver, listen, migration, stateDir, tls, log });
  void followRenewals({ paths, initial: tls, onRenewal: agent.renewCertificates, log }, shutdown);

  await aborted(shutdown);
  await agent.close();
  log.info('agent stopped');
  // A child that is stuck on a hung file server would keep this process waiting.
  setTimeout(() => process.exit(), EXIT_WAIT_MS).unref();
}
