// qemu-img parses what users supply, so it runs as the unprivileged account, and is never left to
// guess a format.
import type { FileHandle } from 'node:fs/promises';
import type { VmmDisk } from '../../../api/vmm.js';
import { messageOf } from '../../../util/errors.js';
import { SECTOR_BYTES } from '../boot-sector.js';
import { DiskLocked } from '../media.js';
import { type DiskImage, ImageRefused, truncatedQcow2 } from '../format.js';
import { type Caller, runTool, timeLimitFor, ToolFailure } from '../../tool.js';

/** The exit codes of `qemu-img check`. Leaked clusters only waste space. */
const CHECK = { corrupt: 2, leaks: 3 };

/** `convert` alone would read the missing end of a truncated file as zeros, and succeed. */
export async function checkQcow2(
  source: FileHandle,
  { virtualMiB, dirty }: DiskImage,
  caller: Caller,
): Promise<void> {
  try {
    await qemuImg('check -q -f qcow2 /dev/fd/3', [source], virtualMiB, caller);
  } catch (error) {
    if (!(error instanceof ToolFailure)) throw error;
    if (/end of the file|outside image/.test(error.message)) throw truncatedQcow2();
    if (error.status === CHECK.leaks || (error.status === CHECK.corrupt && dirty)) return;
    const reason = error.message.replaceAll('/dev/fd/3', 'the image');
    const message = `its qcow2 image is corrupt (${reason}): repair it with qemu-img check -r all`;
    throw new ImageRefused(message, { cause: error });
  }
}

/** Copies an image into a file that is all holes and large enough, and keeps it sparse. */
export async function convert(
  source: FileHandle,
  { format, virtualMiB }: DiskImage,
  target: FileHandle,
  caller: Caller,
): Promise<void> {
  const command = `convert -n --target-is-zero -f ${format} -O raw /dev/fd/3 /dev/fd/4`;
  await qemuImg(command, [source, target], virtualMiB, caller).catch((error: unknown) => {
    const reason = messageOf(error)
      .replaceAll('/dev/fd/3', 'the image')
      .replaceAll('/dev/fd/4', 'the disk');
    const Failure = reason.includes('error while reading') ? ImageRefused : Error;
    throw new Failure(`it cannot be filled from its ${format} image: ${reason}`, { cause: error });
  });
}

export function copyFirstSector(
  qcow2: FileHandle,
  target: FileHandle,
  caller: Caller,
): Promise<void> {
  const command = `dd -f qcow2 -O raw bs=${SECTOR_BYTES} count=1 if=/dev/fd/3 of=/dev/fd/4`;
  return qemuImg(command, [qcow2, target], 0, caller);
}

/** A truncate would do, but qemu-img holds QEMU's own lock meanwhile, and refuses to shrink. */
export async function grow(file: FileHandle, disk: VmmDisk, caller: Caller): Promise<void> {
  const command = `resize -f raw /dev/fd/3 ${disk.sizeMiB}M`;
  await qemuImg(command, [file], 0, caller).catch((error: unknown) => {
    if (/Failed to get .*lock|Failed to lock/.test(messageOf(error))) {
      throw new DiskLocked(disk, 'it cannot grow: another QEMU has it open; stop that one first');
    }
    throw new Error(`it cannot grow: ${messageOf(error)}`, { cause: error });
  });
}

/** `ioMiB` is how much the command may read or write, which sets its time limit. */
function qemuImg(
  command: string,
  files: FileHandle[],
  ioMiB: number,
  caller: Caller,
): Promise<void> {
  const args = command.split(' ');
  return runTool({ ...caller, name: 'qemu-img', args, files, timeLimitMs: timeLimitFor(ioMiB) });
}
