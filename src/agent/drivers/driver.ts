// The interface of a driver, which runs VMMs. A driver only does as it is told: idempotency,
// tombstones, disk exclusion and the long poll belong to the server, and are the same for all
// drivers.
import type { Readable, Writable } from 'node:stream';
import type { FastifyInstance } from 'fastify';
import type { Capacity, VmmConfig, VmmExit, VmmLaunch, VmmPlatform } from '../../api/vmm.js';
import type { Logger } from '../../util/log.js';
import type { ConsoleOutput, ConsoleQuery, ReceiveRequest } from '../../agent-api/protocol.js';
import type { Network } from '../network/index.js';
import type { Storage } from '../storage/index.js';

export interface DriverContext {
  /** The directory exists, and is locked against other agents. */
  readonly stateDir: string;
  readonly log: Logger;
}

export type OpenDriver = (context: DriverContext) => Promise<Driver>;

export interface Driver {
  readonly name: string;
  /** Whether the agent's journal must survive a loss of power. */
  readonly fsync: boolean;
  /** If false, only the first sled name is served, so that no host's capacity is counted twice. */
  readonly manySleds: boolean;
  /** The same list as in the host's capacity, for checking a request without any I/O. */
  features(sled: string): readonly string[];
  /** Called once for each sled. */
  host(sled: string): Host;
  /** Adds the driver's own routes and hooks. */
  extend?(app: FastifyInstance, sleds: ServedSleds): void;
  /** Disconnects from the VMMs, and leaves them running. */
  close(): Promise<void>;
}

export interface ServedSleds {
  names(): string[];
  configGenerationOf(sled: string): number;
  /** Makes the server adopt a host's VMMs again, as it does when the agent starts. */
  recover(sled: string): Promise<void>;
}

/** The machine behind one sled. */
export interface Host {
  readonly hypervisor: Hypervisor;
  readonly storage: Pick<Storage, 'disks' | 'destroyDisk'>;
  /** A host without `storedPeers` forgets its peers when the agent restarts. */
  readonly network: Pick<Network, 'setPeers'> & Partial<Pick<Network, 'storedPeers'>>;
  readonly consoles: Consoles;
  capacity(): Promise<Capacity>;
}

export interface Hypervisor {
  /**
   * Fetches what a launch of `config` would, and rejects with whatever would surely make that launch
   * fail. It creates no disk, and changes nothing that a guest uses. The images stay cached until
   * `dropped` aborts, and a further call with the same signal repeats only the cheap checks.
   */
  prepare(
    config: VmmConfig,
    dropped: AbortSignal,
    onProgress: (progress: string) => void,
  ): Promise<void>;
  /**
   * Creates or grows the disks and launches the VMM, at most once for an id. A rejection promises
   * that the guest never executed. `stopped` aborts if the VMM is no longer wanted; if the driver launches
   * the VMM anyway, the server then stops it. `onProgress` may be called at any rate.
   */
  start(
    id: string,
    launch: VmmLaunch,
    stopped: AbortSignal,
    onProgress: (progress: string) => void,
  ): Promise<VmmProcess>;
  /**
   * Reads what a `send` wrote, and resolves with the whole guest loaded and paused. It creates no
   * disk. A rejection promises that no process is left. `stopped` aborts if the VMM is no longer
   * wanted. The source begins at the first read, so any slow preparation belongs before that read.
   */
  receive(
    id: string,
    request: ReceiveRequest,
    stream: Readable,
    stopped: AbortSignal,
  ): Promise<VmmProcess>;
  /**
   * Finds a VMM that an earlier agent launched, which may have exited since. `undefined` promises
   * that the VMM does not execute, and means that the host cannot say how it ended. A guest that a
   * migration paused stays paused.
   */
  adopt(id: string): Promise<VmmProcess | undefined>;
  /** Removes the files of VMMs that are not live, since the server has recorded how those ended. */
  tidy?(isLive: (id: string) => boolean): Promise<void>;
}

/** The serial ports of a host's guests. They are keyed by instance, so that a history spans its VMMs. */
export interface Consoles {
  /** Waits for output only while the instance is live, and until `hungUp` aborts. */
  read(instanceId: string, query: ConsoleQuery, hungUp: AbortSignal): Promise<ConsoleOutput>;
  /** False if the input was not accepted: the instance is not live, or has too much input unread. */
  write(instanceId: string, input: Buffer): boolean;
}

export interface VmmProcess {
  /** Resolves once nothing executes and the disks are closed. It never rejects. */
  readonly exited: Promise<VmmExit>;
  /** Begins a stop, which the driver completes, by force if it must. Harmless after the exit. */
  stop(): void;
  /** Absent if the guest cannot migrate. */
  readonly migrator?: Migrator;
}

/**
 * At the end of a `send` or a `receive` the guest is paused, with its disks unlocked. Only `resume`
 * lets it execute again, because only the server knows which end of the migration owns the guest.
 */
export interface Migrator {
  readonly platform: VmmPlatform;
  /**
   * Writes the running guest to `stream`, ends the stream, and resolves with the guest paused.
   * After a rejection, as when `cancelled` aborts, the guest may be running or paused.
   */
  send(
    stream: Writable,
    cancelled: AbortSignal,
    onProgress: (progress: string) => void,
  ): Promise<void>;
  /**
   * Lets the guest run here, and aborts any send. The driver retries until that is done, and ends a
   * VMM that cannot lock its disks again. Harmless if the guest runs or has exited.
   */
  resume(): void;
  /** Ends the VMM at once, and does not let its guest execute first. */
  discard(): void;
}
