// A machine with nothing to boot would sit in its firmware for ever, and look as if it ran.
import type { FileHandle } from 'node:fs/promises';
import type { VmmConfig } from '../../api/vmm.js';

export const SECTOR_BYTES = 512;
const BOOT_SIGNATURE = 0xaa55;

export const BOOT_SECTORS = ['bootable', 'blank', 'unsigned'] as const;
export type BootSector = (typeof BOOT_SECTORS)[number];

export async function bootSectorOf(raw: FileHandle): Promise<BootSector> {
  const sector = Buffer.alloc(SECTOR_BYTES);
  await raw.read(sector, 0, SECTOR_BYTES, 0);
  if (sector.readUInt16LE(SECTOR_BYTES - 2) === BOOT_SIGNATURE) return 'bootable';
  return sector.some((byte) => byte !== 0) ? 'unsigned' : 'blank';
}

/** `sector` is that of the first disk, if there is one. */
export function checkBootable({ kernel, disks: [disk] }: VmmConfig, sector?: BootSector): void {
  if (kernel || sector === 'bootable') return;
  if (!disk) {
    throw new Error('nothing to boot: give the instance a kernel, or a first disk with an image');
  }
  const flaw = sector === 'unsigned' ? 'has no boot signature' : 'is blank';
  throw new Error(
    `nothing to boot: the first disk, ${disk.name}, ${flaw}. ` +
      'Give the instance a kernel, or a new first disk with a bootable image',
  );
}
