// What this host can run, found by starting a trial QEMU as the unprivileged account: a /dev/kvm
// may exist and still not work.
import { execFile, type ExecFileOptions } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import { z } from 'zod';
import { FIRST_HARDWARE_VERSION, hardwareVersionOf } from '../../../api/hardware.js';
import type { Accepts, VmmConfig } from '../../../api/vmm.js';
import { messageOf, UserError } from '../../../util/errors.js';
import type { Logger } from '../../../util/log.js';
import { bareMachine, MACHINE_TYPE, type Platform, QEMU } from './command-line.js';
import { BASELINE_CPU, cpuModelName, cpuOption, OWN_CPU_MODELS } from './cpu-models.js';
import type { Account } from '../../tool.js';
import type { Accelerator, QemuSettings } from './settings.js';
import { bareEnvironment, qemuAs } from './spawn.js';

const run = promisify(execFile);
const TRIAL_TIMEOUT_MS = 120_000;
/** The firmware needs well under a second. */
const FIRMWARE_TIMEOUT_MS = 30_000;
/** The firmware prints to the serial port, finds nothing to boot and resets, which ends QEMU. */
const FIRMWARE_ONLY = '-machine graphics=off -serial stdio -boot reboot-timeout=0 -no-reboot'.split(
  ' ',
);
const COMMANDS = ['qmp_capabilities', 'query-machines', 'query-cpu-definitions', 'quit'];
/** Other families lack the devices that every guest is given. */
export const MACHINE_FAMILY = /^pc-q35-[\w.-]{1,56}$/;

const Reply = z.object({ id: z.string().optional(), return: z.unknown().optional() });
const Machines = z.array(z.object({ name: z.string() }));
const CpuModels = z.array(
  z.object({
    name: z.string(),
    'migration-safe': z.boolean().optional(),
    'unavailable-features': z.array(z.string()).optional(),
  }),
);

/** The platform of guests that boot here. Its `cpu` is that of hardware version 1. */
export interface HostPlatform extends Platform {
  readonly program: string;
  /** The `-cpu` option for hardware version 2 and later. */
  readonly bestCpu: string;
  /** Under KVM a guest sees its host's vendor, whatever its model. */
  readonly cpuVendor?: string;
}

export interface Abilities {
  readonly platform: HostPlatform;
  readonly accepts: Accepts;
}

type Trial = Pick<HostPlatform, 'program' | keyof Platform>;

export function platformFor(host: HostPlatform, config: VmmConfig): Platform {
  return hardwareVersionOf(config) === FIRST_HARDWARE_VERSION
    ? host
    : { ...host, cpu: host.bestCpu };
}

export async function choosePlatform(
  settings: QemuSettings,
  account: Account,
  log: Logger,
): Promise<Abilities> {
  const { cpuModel } = settings;
  const isOwn = OWN_CPU_MODELS.some(({ name }) => name === cpuModel);
  // KVM is tried with the baseline CPU, so that a host without x86-64-v3 is not thought to lack KVM.
  const cpu = cpuModel === 'auto' || isOwn ? BASELINE_CPU : cpuModel;
  const { platform, accepts } = await chooseAccelerator(settings, cpu, account, log);
  const offered = OWN_CPU_MODELS.filter(({ name }) => accepts.cpuModels.includes(name));
  if (cpuModel === 'auto') {
    if (offered.length === 0)
      log.warn({ cpuModel: cpu }, 'this host lacks x86-64-v3, which guests such as RHEL 10 need');
    return { platform: { ...platform, bestCpu: offered[0]?.option ?? cpu }, accepts };
  }
  if (isOwn && !accepts.cpuModels.includes(cpuModel)) {
    const choices = ['auto', ...offered.map(({ name }) => name), BASELINE_CPU].join(', ');
    throw new UserError(
      `This host cannot run --cpu-model ${cpuModel} with ${platform.accelerator}. Use one of ${choices}.`,
    );
  }
  const option = cpuOption(cpuModel, cpuModel);
  return { platform: { ...platform, cpu: option, bestCpu: option }, accepts };
}

async function chooseAccelerator(
  { program = QEMU, accelerator, machineType = MACHINE_TYPE, cpuModel }: QemuSettings,
  cpu: string,
  account: Account,
  log: Logger,
): Promise<Abilities> {
  const using = (chosen: Accelerator): Promise<Abilities> =>
    examine({ program, accelerator: chosen, machine: machineType, cpu }, account);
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
      `QEMU does not start with --accelerator ${chosen}, --machine-type ${machineType} and --cpu-model ${cpuModel}: ${faultIn(error)}`,
    );
  });
}

async function examine(platform: Trial, account: Account): Promise<Abilities> {
  const replies = await trial(platform, account);
  if (platform.accelerator === 'kvm') await runFirmware(platform, account);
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

  // A model with features added or removed is in no list of QEMU's, so each needs a trial.
  const cpuVendor = platform.accelerator === 'kvm' ? await hostCpuVendor() : undefined;
  const own = OWN_CPU_MODELS.filter(({ vendor }) => vendor === undefined || vendor === cpuVendor);
  const adjusted = new Set(own.map(({ option }) => option));
  if (safe.some(({ name }) => platform.cpu.startsWith(`${name},`))) adjusted.add(platform.cpu);
  for (const cpu of adjusted) {
    if (await hasEveryFeature({ ...platform, cpu }, account)) cpuModels.push(cpuModelName(cpu));
  }
  return {
    platform: { ...platform, bestCpu: platform.cpu, cpuVendor },
    accepts: { machines: machines.sort(), cpuModels: cpuModels.sort(), cpuVendor },
  };
}

export async function hostCpuVendor(): Promise<string | undefined> {
  return /^vendor_id\s*:\s*(\w+)/m.exec(await readFile('/proc/cpuinfo', 'utf8'))?.[1];
}

function hasEveryFeature(platform: Trial, account: Account): Promise<boolean> {
  return trial({ ...platform, cpu: `${platform.cpu},enforce` }, account).then(
    () => true,
    () => false,
  );
}

/** In some sandboxes and nested hosts KVM builds a machine, which then executes nothing. */
async function runFirmware(platform: Trial, account: Account): Promise<void> {
  const [command = '', ...args] = await qemuAs(account, platform.accelerator, platform.program);
  const machine = bareMachine(platform).filter((arg) => arg !== '-S');
  const failure = 'it builds a machine, but that did not run its firmware';
  const { stdout } = await run(command, [...args, ...machine, ...FIRMWARE_ONLY], {
    ...confined(),
    timeout: FIRMWARE_TIMEOUT_MS,
  }).catch((cause: unknown) => {
    throw new Error(`${failure}: ${faultIn(cause)}`, { cause });
  });
  // A fault at the first instruction resets the machine too.
  if (stdout === '') throw new Error(failure);
}

function confined(): Pick<ExecFileOptions, 'cwd' | 'env' | 'killSignal'> {
  return { cwd: '/', env: bareEnvironment(), killSignal: 'SIGKILL' };
}

/** Starts a QEMU, and gives its reply to each command. */
async function trial(platform: Trial, account: Account): Promise<Map<unknown, unknown>> {
  const [command = '', ...args] = await qemuAs(account, platform.accelerator, platform.program);
  const qemu = run(command, [...args, ...bareMachine(platform), '-qmp', 'stdio'], {
    ...confined(),
    timeout: TRIAL_TIMEOUT_MS,
  });
  const script = COMMANDS.map((id) => `${JSON.stringify({ execute: id, id })}\n`).join('');
  qemu.child.stdin?.on('error', () => undefined).write(script);
  const lines = (await qemu).stdout.split('\n').filter((line) => line.startsWith('{'));
  const replies = lines.map((line) => Reply.parse(JSON.parse(line)));
  return new Map(replies.map((reply) => [reply.id, reply.return]));
}

function faultIn(error: unknown): string {
  // The first line would be the whole command.
  const output = messageOf(error).replace(/^Command failed: .*\n/, '');
  return output.trim() || 'it gave no reason';
}
