// QEMU's arguments. A guest's machine follows from its config alone, down to each PCI slot, so that
// its devices keep their names from one VMM to the next and from one sled to another. A migration
// needs the same devices at both ends, so a change to them needs a new hardware version.
import { hardwareVersionOf } from '../../../api/hardware.js';
import type { VmmConfig } from '../../../api/vmm.js';
import type { Media } from '../../storage/media.js';
import type { Port } from '../../network/index.js';
import type { Accelerator } from './settings.js';

export const QEMU = 'qemu-system-x86_64';
/** The sockets' names in QEMU's working directory. */
export const SOCKETS = { monitor: 'qmp', serial: 'serial', screen: 'screen' } as const;

/** The default for a guest that boots here. A guest that migrates here keeps its machine type. */
export const MACHINE_TYPE = 'pc-q35-7.2';
const SANDBOX = 'on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny';
/** The seed comes last, so that the first disk is `vda`. */
const SLOTS = { vga: 0x01, rng: 0x02, firstInterface: 0x04, firstDisk: 0x10, seed: 0x1c };
/** COM4, which no image has its console on. At an unusual address, Linux could name it `ttyS0`. */
const SCREEN_PORT = { index: 3, iobase: 0x2e8 };
/** Tells SeaBIOS to copy the screen's text to that port. Being binary, it must be a file. */
export const SCREEN_SETTING = Uint8Array.of(SCREEN_PORT.iobase & 0xff, SCREEN_PORT.iobase >> 8);
export const FIRST_PASSED_FD = 3;
/** More memory than this does not fit in QEMU's default of 40 address bits. */
const NARROW_MEMORY_MIB = 960 * 1024;
/** 8 KiB, the least by which QEMU's memory can grow. */
const PADDING_MIB = 1 / 128;

export interface Platform {
  readonly accelerator: Accelerator;
  readonly machine: string;
  /** As for `-cpu`. */
  readonly cpu: string;
}

/** A file that is opened for QEMU, whose account may have no access to the file's folders. */
export interface PassedFile {
  readonly path: string;
  readonly flags: 'r' | 'r+';
}

export interface CommandLine {
  readonly args: readonly string[];
  /** These become QEMU's descriptors after standard error, in order. */
  readonly files: readonly PassedFile[];
}

export interface Guest {
  readonly id: string;
  readonly config: VmmConfig;
  readonly media: Media;
  readonly ports: readonly Port[];
  /** A file that holds `SCREEN_SETTING`. */
  readonly screenSetting: string;
}

type Pass = (path: string, flags: PassedFile['flags']) => number;

/** A machine with no devices, paused before its first instruction. */
export function bareMachine({ accelerator, machine, cpu }: Platform): string[] {
  return [
    ...['-S', '-nodefaults', '-no-user-config', '-display', 'none', '-sandbox', SANDBOX],
    ...['-machine', `${machine},dump-guest-core=off`, '-cpu', cpu],
    // Emulation would otherwise take up to 1 GiB for translated code.
    ...['-accel', accelerator === 'tcg' ? 'tcg,tb-size=64' : 'kvm'],
  ];
}

export function commandLine(platform: Platform, guest: Guest): CommandLine {
  const { id, config, media, ports } = guest;
  const files: PassedFile[] = [];
  const pass: Pass = (path, flags) => FIRST_PASSED_FD + files.push({ path, flags }) - 1;
  const { instance, cpus, memoryMiB } = config;
  const args = [
    ...bareMachine({ ...platform, cpu: platform.cpu + cpuWidth(memoryMiB) }),
    ...['-name', `guest=${escaped(`${instance.namespace}/${instance.name}/${id}`)}`],
    ...['-uuid', instance.id, '-m', memorySize(platform, config)],
    ...['-smp', `${cpus},sockets=1,cores=${cpus}`],
    // QEMU outlasts its guest, so that an agent that was down can still ask how the guest ended.
    ...['-action', 'reboot=reset,shutdown=pause,panic=pause'],
    // Nothing would wake a guest that went to sleep.
    ...['-global', 'ICH9-LPC.disable_s3=1', '-global', 'ICH9-LPC.disable_s4=1'],
    ...['-qmp', `unix:${SOCKETS.monitor},server=on,wait=off`],
    ...socket('serial'),
    ...device({ driver: 'isa-serial', chardev: 'serial' }),
    ...device({ driver: 'pvpanic' }),
    ...device({ driver: 'virtio-rng-pci', addr: slot(SLOTS.rng) }),
    ...ports.flatMap(networkInterface),
    ...media.disks.flatMap(({ name, path }, index) =>
      drive(`disk${index}`, pass(path, 'r+'), false, {
        addr: slot(SLOTS.firstDisk + index),
        serial: name,
        bootindex: index === 0 ? 1 : undefined,
      }),
    ),
    ...drive('seed', pass(media.seed, 'r'), true, { addr: slot(SLOTS.seed) }),
    ...directBoot(media, config.kernel?.args ?? '', pass),
    ...(hardwareVersionOf(config) >= 2 ? screen(guest.screenSetting, pass) : []),
  ];
  return { args, files };
}

/** What follows the CPU model in `-cpu`. */
export function cpuWidth(memoryMiB: number): string {
  return memoryMiB > NARROW_MEMORY_MIB ? ',phys-bits=42' : '';
}

/**
 * Under emulation, QEMU 7.2 misses some of the writes that a guest makes while it migrates, unless
 * the size of its memory is not a multiple of 64 pages. With such a size QEMU tracks each page, and
 * misses none.
 */
export function hasPaddedMemory(accelerator: string, hardwareVersion: number): boolean {
  return accelerator === 'tcg' && hardwareVersion >= 2;
}

function memorySize({ accelerator }: Platform, config: VmmConfig): string {
  const isPadded = hasPaddedMemory(accelerator, hardwareVersionOf(config));
  return `${config.memoryMiB + (isPadded ? PADDING_MIB : 0)}M`;
}

function socket(id: keyof typeof SOCKETS): string[] {
  return ['-chardev', `socket,id=${id},path=${SOCKETS[id]},server=on,wait=off`];
}

function networkInterface({ tap, mac, mtu }: Port, index: number): string[] {
  const netdev = `net${index}`;
  const addr = slot(SLOTS.firstInterface + index);
  return [
    ...['-netdev', `tap,id=${netdev},ifname=${escaped(tap)},script=no,downscript=no`],
    ...device({ driver: 'virtio-net-pci', netdev, addr, mac, host_mtu: mtu, romfile: '' }),
  ];
}

function drive(node: string, fd: number, readOnly: boolean, properties: object): string[] {
  const blockdev = {
    'node-name': node,
    // Named, since a guest can write any format's header to its disk.
    driver: 'raw',
    'read-only': readOnly,
    discard: readOnly ? 'ignore' : 'unmap',
    file: { driver: 'file', filename: `/dev/fdset/${fd}`, locking: 'on', 'drop-cache': true },
  };
  return [
    ...['-add-fd', `fd=${fd},set=${fd}`, '-blockdev', JSON.stringify(blockdev)],
    ...device({ driver: 'virtio-blk-pci', drive: node, ...properties }),
  ];
}

function directBoot({ kernel, initrd }: Media, args: string, pass: Pass): string[] {
  if (kernel === undefined) return [];
  const options = ['-kernel', byPath(pass, kernel), '-append', args];
  return initrd === undefined ? options : [...options, '-initrd', byPath(pass, initrd)];
}

/** Nothing displays the screen, but a GRUB that is set for a graphical terminal cannot boot without one. */
function screen(setting: string, pass: Pass): string[] {
  return [
    ...device({ driver: 'VGA', addr: slot(SLOTS.vga), vgamem_mb: 16 }),
    ...socket('screen'),
    ...device({ driver: 'isa-serial', chardev: 'screen', ...SCREEN_PORT }),
    ...['-fw_cfg', `name=etc/sercon-port,file=${byPath(pass, setting)}`],
  ];
}

/** Passes a file to an option that does not support descriptor sets. */
function byPath(pass: Pass, path: string): string {
  return `/proc/self/fd/${pass(path, 'r')}`;
}

function device(properties: object): string[] {
  return ['-device', JSON.stringify(properties)];
}

function slot(number: number): string {
  return `0x${number.toString(16)}`;
}

/** Escapes a value for an option that takes no JSON. */
function escaped(text: string): string {
  return text.replaceAll(',', ',,');
}
