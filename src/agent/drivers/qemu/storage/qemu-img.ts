// qemu-img parses what tenants supply, so it runs as the account, and is never left to guess a format.
import type { FileHandle } from 'node:fs/promises';
import type { VmmDisk } from '../../../../api/vmm.js';
import { messageOf } from '../../../../util/errors.js';
import { type Account, DiskLocked } from '../parts.js';
import type { DiskImage } from './format.js';
import { runTool } from './tool.js';

const BASE_TIME_MS = 300_000;
/** 5 MiB a second: slower than any storage in good health. */
const MS_PER_MIB = 200;
/** A timer that is set for much longer fires at once. */
const LONGEST_TIME_MS = 24 * 3600_000;

interface Caller {
  readonly account: Account;
  readonly signal: AbortSignal;
}

/** Copies an image into a file that is all holes and large enough, and keeps it sparse. */
export async function convert(
  source: FileHandle,
  { format, virtualMiB }: DiskImage,
  target: FileHandle,
  caller: Caller,
): Promise<void> {
  await runTool({
    ...caller,
    name: 'qemu-img',
    args: `convert -n --target-is-zero -f ${format} -O raw /dev/fd/3 /dev/fd/4`.split(' '),
    files: [source, target],
    timeLimitMs: Math.min(BASE_TIME_MS + virtualMiB * MS_PER_MIB, LONGEST_TIME_MS),
  }).catch((error: unknown) => {
    const reason = messageOf(error)
      .replaceAll('/dev/fd/3', 'the image')
      .replaceAll('/dev/fd/4', 'the disk');
    throw new Error(`it cannot be filled from its ${format} image: ${reason}`, { cause: error });
  });
}

/** A truncate would do, but qemu-img holds QEMU's own lock meanwhile, and refuses to shrink. */
export async function grow(file: FileHandle, disk: VmmDisk, caller: Caller): Promise<void> {
  await runTool({
    ...caller,
    name: 'qemu-img',
    args: ['resize', '-f', 'raw', '/dev/fd/3', `${disk.sizeMiB}M`],
    files: [file],
    timeLimitMs: BASE_TIME_MS,
  }).catch((error: unknown) => {
    if (/Failed to get .*lock|Failed to lock/.test(messageOf(error))) {
      throw new DiskLocked(disk, 'it cannot grow: another QEMU has it open; stop that one first');
    }
    throw new Error(`it cannot grow: ${messageOf(error)}`, { cause: error });
  });
}
