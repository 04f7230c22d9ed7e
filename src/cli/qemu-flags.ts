// The flags of `sledyard agent --driver qemu`.
import { isIP } from 'node:net';
import { join } from 'node:path';
import { InvalidArgumentError, type Option } from 'commander';
import { MACHINE_TYPE, QEMU } from '../agent/drivers/qemu/command-line.js';
import { MACHINE_FAMILY } from '../agent/drivers/qemu/platform.js';
import { ACCELERATOR_CHOICES, type QemuSettings } from '../agent/drivers/qemu/settings.js';
import { proxiesFrom } from '../agent/storage/proxy.js';
import { parseMiB } from '../api/schema/quantity.js';
import type { Logger } from '../util/log.js';
import { durationFlag, flag, listOf, parseDuration, portParser } from './options.js';

type Pool = QemuSettings['pools'][number];

/** Sizes are in MiB, and durations in milliseconds. */
export interface QemuFlags {
  readonly stateDir: string;
  readonly qemuUser: string;
  readonly accelerator: QemuSettings['accelerator'];
  readonly qemuProgram: string;
  readonly machineType: string;
  readonly cpuModel: string;
  readonly reservedCpus: number;
  readonly reservedMemory: number;
  readonly vmmOverhead?: number;
  readonly stopGrace: number;
  readonly shutdownGrace: number;
  readonly diskLockWait: number;
  readonly migrationTimeout?: number;
  readonly vmmCgroup?: string;
  readonly pool?: Pool[];
  readonly sharedDir?: string;
  readonly sharedSize?: number;
  readonly imageSource?: string[];
  readonly imageCacheSize: number;
  readonly imageCa?: string;
  readonly systemUuid: string;
  readonly tunnelAddress?: string;
  readonly vxlanPort?: number;
}

export function qemuFlags(): Option[] {
  return [
    flag('--qemu-user <user>', 'the account that QEMU runs as: a name, or UID:GID').default(
      'nobody',
    ),
    flag('--accelerator <name>', 'auto takes KVM where it works, and emulates otherwise')
      .choices(ACCELERATOR_CHOICES)
      .default('auto'),
    flag('--qemu-program <program>', "QEMU's name on the PATH, or its absolute path")
      .argParser(parseProgram)
      .default(QEMU),
    flag('--machine-type <name>', 'the machine type of guests that start here')
      .argParser(parseMachineType)
      .default(MACHINE_TYPE),
    flag(
      '--cpu-model <model>',
      'the CPU that guests see, as for qemu -cpu; auto gives new instances x86-64-v3 where the host has it',
    ).default('auto'),
    flag('--reserved-cpus <count>', 'CPUs kept for the host').argParser(parseCpus).default(1),
    sizeFlag('--reserved-memory', 'memory kept for the host', '1Gi'),
    sizeFlag(
      '--vmm-overhead',
      "memory charged beside each guest's (default: 96Mi, emulated 160Mi)",
    ),
    durationFlag('--stop-grace', 'how long a guest has to power off before it is killed', '60s'),
    flag(
      '--shutdown-grace <duration>',
      'how long guests have to power off when systemd shuts the host down; 0s gives no warning',
    )
      .argParser(parseShutdownGrace)
      .default(0, '0s'),
    durationFlag('--disk-lock-wait', 'how long a start waits for a locked Shared disk', '3m'),
    flag(
      '--migration-timeout <duration>',
      'how long sending a guest may take (default: 5m, and 1s for each 20Mi of its memory)',
    ).argParser(parseDuration),
    flag('--vmm-cgroup <dir>', 'a cgroup v2 directory to run QEMU in, away from the agent'),
    flag(
      '--pool <name=path[:size]>',
      'a folder for Local disks; repeatable (default: one in the state directory)',
    ).argParser(listOf(parsePool)),
    flag('--shared-dir <dir>', 'the folder for Shared disks, the same on every sled'),
    sizeFlag(
      '--shared-size',
      'the space that Shared disks may take (default: 90% of its file system)',
    ),
    flag(
      '--image-source <url>',
      'a prefix of the URLs that images may come from, whose host may begin with *.; repeatable (default: none)',
    ).argParser(listOf(String)),
    flag(
      '--image-ca <file>',
      'certificate authorities to trust for images, beside the public ones',
    ),
    sizeFlag('--image-cache-size', 'the most that cached images take up', '20Gi'),
    flag(
      '--system-uuid <uuid>',
      "the UUID that the host's BMC must report; auto reads the firmware's, and none skips the check",
    )
      .argParser(parseSystemUuid)
      .default('auto'),
    flag('--tunnel-address <ip>', 'where other sleds send the frames of private subnets').argParser(
      parseIp,
    ),
    flag('--vxlan-port <port>', "the UDP port of those frames (default: the fleet's)").argParser(
      portParser(),
    ),
  ].map((option) => option.helpGroup('Options of the qemu driver:'));
}

export function qemuSettings(flags: QemuFlags, log: Logger): QemuSettings {
  const defaultPool = { name: 'default', path: join(flags.stateDir, 'pool') };
  return {
    user: flags.qemuUser,
    accelerator: flags.accelerator,
    program: flags.qemuProgram,
    machineType: flags.machineType,
    cpuModel: flags.cpuModel,
    reservedCpus: flags.reservedCpus,
    reservedMemoryMiB: flags.reservedMemory,
    vmmOverheadMiB: flags.vmmOverhead,
    stopGraceMs: flags.stopGrace,
    shutdownGraceMs: flags.shutdownGrace,
    diskLockWaitMs: flags.diskLockWait,
    sendLimitMs: flags.migrationTimeout,
    // An empty variable stands for an unset one.
    cgroup: flags.vmmCgroup || undefined,
    pools: flags.pool?.length ? flags.pool : [defaultPool],
    sharedDir: flags.sharedDir || undefined,
    sharedSizeMiB: flags.sharedSize,
    imageSources: flags.imageSource ?? [],
    imageCacheMiB: flags.imageCacheSize,
    imageProxies: proxiesFrom(process.env, (message) => log.warn(message)),
    imageCaFile: flags.imageCa || undefined,
    systemUuid: flags.systemUuid,
    tunnelAddress: flags.tunnelAddress || undefined,
    vxlanPort: flags.vxlanPort,
  };
}

function sizeFlag(name: string, description: string, initial?: string): Option {
  const option = flag(`${name} <size>`, description).argParser(parseSize);
  return initial === undefined ? option : option.default(parseSize(initial), initial);
}

function parseSize(text: string): number {
  // A bare number would count bytes, which nobody means.
  if (/^(0|\d{1,6}(\.\d{1,6})?([MGT]i?))$/.test(text)) return parseMiB(text);
  throw new InvalidArgumentError('Use a size with a unit, such as 512Mi or 4Gi.');
}

function parseShutdownGrace(text: string): number {
  const ms = parseDuration(text);
  if (ms <= parseDuration('25m')) return ms;
  throw new InvalidArgumentError('Use 25m or less: systemd forces a shutdown after 30 minutes.');
}

function parseCpus(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 9999) return Number(text);
  throw new InvalidArgumentError('Use a whole number from 0 to 9999.');
}

function parseProgram(text: string): string {
  // QEMU starts in a folder of its own, where a relative path would lead nowhere.
  if (/^(\/.+|\w[^/]*)$/.test(text)) return text;
  throw new InvalidArgumentError('Use a name or an absolute path, such as /usr/libexec/qemu-kvm.');
}

function parseMachineType(text: string): string {
  if (MACHINE_FAMILY.test(text)) return text;
  throw new InvalidArgumentError(`Use a Q35 machine type with a version, such as ${MACHINE_TYPE}.`);
}

function parseSystemUuid(text: string): string {
  if (/^(auto|none|[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12})$/i.test(text)) return text.toLowerCase();
  throw new InvalidArgumentError('Use auto, none or a UUID.');
}

function parseIp(text: string): string {
  if (text === '' || isIP(text) !== 0) return text;
  throw new InvalidArgumentError('Use an IP address of this host, such as 192.0.2.10.');
}

function parsePool(text: string): Pool {
  const [, name, path, size] = /^([\w.-]{1,63})=([^:]+)(?::(.+))?$/.exec(text) ?? [];
  if (name === undefined || path === undefined) {
    throw new InvalidArgumentError('Use NAME=PATH[:SIZE], such as nvme0=/mnt/nvme0:2Ti.');
  }
  return { name, path, sizeMiB: size === undefined ? undefined : parseSize(size) };
}
