import type { StorageOptions } from '../../storage/index.js';

export type Accelerator = 'kvm' | 'tcg';
export const ACCELERATOR_CHOICES = ['auto', 'kvm', 'tcg'] as const;

export interface QemuSettings extends Pick<
  StorageOptions,
  | 'pools'
  | 'sharedDir'
  | 'sharedSizeMiB'
  | 'imageSources'
  | 'imageCacheMiB'
  | 'imageProxies'
  | 'imageCaFile'
> {
  /** A user's name, or `UID:GID`. */
  readonly user: string;
  readonly accelerator: (typeof ACCELERATOR_CHOICES)[number];
  /** QEMU's name on the PATH, or its path. */
  readonly program?: string;
  readonly machineType?: string;
  /** `auto`, one of `OWN_CPU_MODELS`, or an option for QEMU. */
  readonly cpuModel: string;
  readonly reservedCpus: number;
  readonly reservedMemoryMiB: number;
  /** The default depends on the accelerator. */
  readonly vmmOverheadMiB?: number;
  readonly stopGraceMs: number;
  /** How long guests have to power off when the host shuts down. With 0 they get no warning. */
  readonly shutdownGraceMs?: number;
  /** How long a start waits for a Shared disk that another QEMU has locked. */
  readonly diskLockWaitMs: number;
  /** How long sending a guest may take. The default depends on its memory. */
  readonly sendLimitMs?: number;
  /** A cgroup v2 directory for every QEMU. */
  readonly cgroup?: string;
  /** `auto`, `none` or a UUID. */
  readonly systemUuid?: string;
  readonly tunnelAddress?: string;
  /** Without this, the sled uses the fleet's port. */
  readonly vxlanPort?: number;
}
