// The files that storage gets ready for a hypervisor.
import type { VmmConfig, VmmDisk, VmmLaunch } from '../../api/vmm.js';
import { TransientError } from '../transient.js';
import type { BootSector } from './boot-sector.js';

/** The names of a guest's files in its VMM's folder, in the order in which a migration carries them. */
export const BOOT_FILES = ['kernel', 'initrd'] as const;
export const SEED_FILE = 'seed.iso';

/** What a guest boots from. QEMU's account can open each file. */
export interface Media {
  /** In the config's order. Each is a raw file, whatever its image was. */
  readonly disks: readonly { readonly id: string; readonly name: string; readonly path: string }[];
  /** Of the first disk, unless the guest is migrating. */
  readonly bootSector?: BootSector;
  readonly kernel?: string;
  readonly initrd?: string;
  /** The cloud-init seed, an ISO 9660 image. */
  readonly seed: string;
}

/** Another QEMU has locked the disk. */
export class DiskLocked extends TransientError {
  constructor(
    readonly disk: VmmDisk,
    message: string,
  ) {
    super(message);
  }
}

export interface MediaRequest {
  readonly launch: VmmLaunch;
  /** The VMM's own folder, for files that are removed with the VMM. */
  readonly runDir: string;
  /** The MTU of each interface, in order. */
  readonly mtus: readonly number[];
  readonly signal: AbortSignal;
  readonly onProgress: (progress: string) => void;
}

export type VetRequest = Pick<MediaRequest, 'signal' | 'onProgress'>;

export interface FilesRequest extends Pick<MediaRequest, 'runDir' | 'signal'> {
  readonly config: VmmConfig;
  /** Gives each boot file that the config names, and then the seed. */
  readonly nextFile: () => AsyncIterable<Buffer>;
}
