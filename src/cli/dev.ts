import { resolve } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { ACCELERATOR_CHOICES } from '../agent/drivers/qemu/settings.js';
import { BRIDGE_NAME } from '../api/vmm.js';
import type { ExternalAccess } from '../dev/agents.js';
import { DEFAULT_FLEET_DIR, FLEET_DRIVERS } from '../dev/fleet-dir.js';
import type { FleetOptions } from '../dev/fleet.js';
import { UserError } from '../util/errors.js';
import { tuningFlags } from './operator-flags.js';
import { flag, listOf, shutdownSignal } from './options.js';

interface DevFlags extends Omit<FleetOptions, 'userDir' | 'externalAccess' | 'operatorArgs'> {
  readonly bridge?: string;
  readonly imageSource?: string[];
  readonly imageCa?: string;
  readonly accelerator?: string;
}

const PARENT_CHECK_MS = 500;

export function devCommand(): Command {
  // --driver and --database-url have no variables here: a shell that is set up for a real fleet
  // must not attach a throwaway one to its database.
  const command = new Command('dev')
    .description('run a whole fleet on this machine, with simulated sleds or real guests')
    .addOption(
      flag('--dir <dir>', "the fleet's folder; the same one resumes it")
        .argParser(parseDir)
        .default(DEFAULT_FLEET_DIR),
    )
    .option('--empty', 'create no sleds and no examples')
    .addOption(
      new Option('--driver <name>', 'what runs the VMMs; qemu needs Linux and root')
        .choices(FLEET_DRIVERS)
        .default('sim'),
    )
    .option('--database-url <url>', 'use this database instead of the embedded PostgreSQL')
    .addOption(
      flag('--kubernetes-version <minor>', 'such as 1.34; a folder keeps its own by default'),
    )
    // Has no effect, since a download is always tried before a build. Kept for existing scripts.
    .addOption(new Option('--prefer-download').hideHelp());

  command
    .optionsGroup('Options for real guests:')
    .addOption(
      new Option('--accelerator <name>', 'as for an agent; tcg forces emulation').choices(
        ACCELERATOR_CHOICES,
      ),
    )
    .option(
      '--bridge <name>',
      'join the sleds with a bridge that any namespace may use',
      parseBridge,
    )
    .option(
      '--image-source <url>',
      'a prefix of the URLs that images may come from; repeatable',
      listOf(String),
    )
    .option(
      '--image-ca <file>',
      'certificate authorities to trust for images, beside the public ones',
    );

  // A single operator needs no election, and after a resume it would wait for its own old Lease.
  const forwarded = new Map([['--leader-elect', 'false']]);
  command.optionsGroup('Options of the operator:');
  for (const option of tuningFlags()) command.addOption(forwarding(option, forwarded));

  return command.action(async (flags: DevFlags) => {
    const operatorArgs = [...forwarded].map(([name, text]) => `${name}=${text}`);
    if (flags.bridge) operatorArgs.push(`--bridge-grant=${flags.bridge}=*`);
    await runDev(flags, operatorArgs);
  });
}

/** Validates a flag as the operator would, and records its text to pass on to the operator. */
function forwarding(option: Option, forwarded: Map<string, string>): Option {
  const name = `--${option.name()}`;
  const parse = option.parseArg?.bind(option);
  if (forwarded.has(name)) option.default(forwarded.get(name), forwarded.get(name));
  return option.argParser((text, previous: unknown) => {
    const value: unknown = parse === undefined ? text : parse(text, previous);
    // A flag that may be repeated also takes a list.
    forwarded.set(name, Array.isArray(value) ? value.join(',') : text);
    return value;
  });
}

async function runDev(flags: DevFlags, operatorArgs: readonly string[]): Promise<void> {
  const shutdown = shutdownSignal();
  checkDatabaseUrl(flags.databaseUrl);
  if (isRunByNpm()) stopWithParent();
  // npm runs scripts in the package's folder, but a relative --dir means one beside the user.
  const userDir = (isRunByNpm() ? process.env.INIT_CWD : undefined) ?? process.cwd();
  const dir = resolve(userDir, flags.dir);
  const externalAccess = externalAccessOf(flags, userDir);
  const { runFleet } = await import('../dev/fleet.js');
  await runFleet({ ...flags, dir, userDir, externalAccess, operatorArgs }, shutdown);
}

function externalAccessOf(flags: DevFlags, userDir: string): ExternalAccess {
  const { driver, bridge, imageSource, imageCa, accelerator } = flags;
  if (driver !== 'qemu' && accelerator) throw new UserError('--accelerator needs --driver qemu.');
  if (driver !== 'qemu' && (bridge ?? imageSource ?? imageCa) !== undefined) {
    throw new UserError('--bridge, --image-source and --image-ca need --driver qemu.');
  }
  return {
    accelerator,
    bridge,
    imageSources: imageSource ?? [],
    imageCaFile: imageCa && resolve(userDir, imageCa),
  };
}

function parseBridge(text: string): string {
  if (BRIDGE_NAME.test(text)) return text;
  throw new InvalidArgumentError('Use up to 15 letters, digits, dots and dashes, such as br0.');
}

function parseDir(text: string): string {
  if (text === '') throw new InvalidArgumentError('Name a folder.');
  return text;
}

/** Not an argument parser, because commander's error message would print the password. */
function checkDatabaseUrl(url: string | undefined): void {
  if (url === undefined || /^postgres(ql)?:\/\//.test(url)) return;
  throw new UserError('--database-url must look like postgresql://USER:PASSWORD@HOST:PORT/NAME.');
}

/** True under `npm start` and `npx sledyard`, but not under a script that merely starts us. */
function isRunByNpm(): boolean {
  return /^(['"]?sledyard\b|exec node dist\/cli\/main\.js)/.test(
    process.env.npm_lifecycle_script ?? '',
  );
}

/**
 * Polls for the parent's exit, because signals may not arrive: npm forwards only SIGINT and
 * SIGTERM, and npx forwards those only to its shell.
 */
function stopWithParent(): void {
  const parent = process.ppid;
  setInterval(() => {
    if (process.ppid !== parent) process.kill(process.pid, 'SIGHUP');
  }, PARENT_CHECK_MS).unref();
}
