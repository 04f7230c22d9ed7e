// What this host can run, judged by trials as the account: a /dev/kvm may exist and still not work.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { z } from 'zod';
import { type Accepts, VmmPlatform } from '../../../api/vmm.js';
import { messageOf, UserError } from '../../../util/errors.js';
import type { Logger } from '../../../util/log.js';
import { bareMachine, MACHINE_TYPE, type Platform } from './command-line.js';
import type { Account } from './parts.js';
import type { Accelerator, QemuSettings } from './settings.js';
import { bareEnvironment, qemuAs } from './spawn.js';

const run = promisify(execFile);
const TRIAL_TIMEOUT_MS = 120_000;
const COMMANDS = ['qmp_capabilities', 'query-machines', 'query-cpu-definitions', 'quit'];
/** Other families lack the devices that every guest is given. */
const MACHINE_FAMILY = /^pc-q35-/;

const Reply = z.object({ id: z.string().optional(), return: z.unknown().optional() });
const Machines = z.array(z.object({ name: z.string() }));
const CpuModels = z.array(
  z.object({
    name: z.string(),
    'migration-safe': z.boolean().optional(),
    'unavailable-features': z.array(z.string()).optional(),
  }),
);

export interface Abilities {
  /** For guests that boot here. */
  readonly platform: Platform;
  readonly accepts: Accepts;
}

export async function choosePlatform(
  { accelerator, cpuModel }: QemuSettings,
  account: Account,
  log: Logger,
): Promise<Abilities> {
  const using = (chosen: Accelerator): Promise<Abilities> =>
    examine({ accelerator: chosen, machine: MACHINE_TYPE, cpuModel }, account);
  if (accelerator === 'auto') {
    try {
      return await using('kvm');
    } catch (error) {
      log.warn({ why: faultIn(error) }, 'KVM does not work, so guests are emulated');
    }
  }
  const chosen = accelerator === 'kvm' ? 'kvm' : 'tcg';
  return using(chosen).catch((error: unknown) => {
    throw new UserError(
      `QEMU does not start with --accelerator ${chosen} and --cpu-model ${cpuModel}: ${faultIn(error)}`,
    );
  });
}

async function examine(platform: Platform, account: Account): Promise<Abilities> {
  const replies = await trial(platform, account);
  const machines = Machines.parse(replies.get('query-machines'))
    .map(({ name }) => name)
    .filter((name) => MACHINE_FAMILY.test(name));
  // `host` and `max` are not safe: they mean something else on each host.
  const safe = CpuModels.parse(replies.get('query-cpu-definitions')).filter(
    (model) => model['migration-safe'],
  );
  const cpuModels = safe
    .filter((model) => model['unavailable-features']?.length === 0)
    .map(({ name }) => name);
  const { cpuModel } = platform;
  const isAdjusted = safe.some(({ name }) => cpuModel.startsWith(`${name},`));
  if (isAdjusted && (await hasEveryFeature(platform, account))) cpuModels.push(cpuModel);
  return { platform, accepts: { machines: machines.sort(), cpuModels: cpuModels.sort() } };
}

/** For a model with features added or removed, which is in no list of QEMU's. */
async function hasEveryFeature(platform: Platform, account: Account): Promise<boolean> {
  if (!VmmPlatform.safeParse(platform).success) return false;
  return trial({ ...platform, cpuModel: `${platform.cpuModel},enforce` }, account).then(
    () => true,
    () => false,
  );
}

/** Starts a QEMU, and gives its reply to each command. */
async function trial(platform: Platform, account: Account): Promise<Map<unknown, unknown>> {
  const [command = '', ...args] = await qemuAs(account, platform.accelerator);
  const qemu = run(command, [...args, ...bareMachine(platform), '-qmp', 'stdio'], {
    cwd: '/',
    env: bareEnvironment(),
    timeout: TRIAL_TIMEOUT_MS,
    killSignal: 'SIGKILL',
  });
  const script = COMMANDS.map((id) => `${JSON.stringify({ execute: id, id })}\n`).join('');
  qemu.child.stdin?.on('error', () => undefined).write(script);
  const lines = (await qemu).stdout.split('\n').filter((line) => line.startsWith('{'));
  const replies = lines.map((line) => Reply.parse(JSON.parse(line)));
  return new Map(replies.map((reply) => [reply.id, reply.return]));
}

function faultIn(error: unknown): string {
  // The first line would be the whole command.
  const words = messageOf(error).replace(/^Command failed: .*\n/, '');
  return words.trim() || 'it gave no reason';
}
