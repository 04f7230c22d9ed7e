// Takes a VMM from its config to a paused QEMU with a run record on disk.
//
// The agent may be killed between any two steps. The process is recorded before it becomes QEMU,
// and is marked `launched` before its guest may run. So the next agent finds either no process, one
// that it can kill without harm, or one that is ready to adopt.
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { VmmConfig, VmmDisk, VmmLaunch } from '../../../api/vmm.js';
import { waitAtMost } from '../../../util/promises.js';
import { backoffMs, sleep, withDeadline } from '../../../util/time.js';
import type { Network, Port } from '../../network/index.js';
import type { Storage } from '../../storage/index.js';
import { checkBootable } from '../../storage/boot-sector.js';
import { DiskLocked } from '../../storage/media.js';
import type { Account } from '../../tool.js';
import { commandLine, FIRST_PASSED_FD, type Guest, type Platform } from './command-line.js';
import { diskFingerprints } from './migration/disk-fingerprints.js';
import { type HostPlatform, platformFor } from './platform.js';
import { isAlive, type ProcessId, signal as signalProcess } from './process.js';
import { QmpClosed } from './qmp.js';
import type { RunDir, RunRecord } from './run-dir.js';
import {
  type IncomingSocket,
  qemuAs,
  spawnSuspended,
  type SuspendedProcess,
  tunAccess,
} from './spawn.js';

const READY_TIMEOUT_MS = 120_000;
const EXIT_WAIT_MS = 5000;
const LOCK_RETRY = { firstMs: 500, maxMs: 5000 };
const POLL_MS = 25;

export interface LaunchDeps {
  readonly account: Account;
  readonly platform: HostPlatform;
  readonly diskLockWaitMs: number;
  readonly cgroup?: string;
  readonly storage: Storage;
  readonly network: Network;
}

export interface LaunchRequest {
  readonly id: string;
  readonly config: VmmConfig;
  readonly platform: Platform;
  readonly dir: RunDir;
  readonly signal: AbortSignal;
  /** Gets the guest's files ready, and decides the ports' final settings, such as their MTUs. */
  readonly equip: (ports: readonly Port[]) => Promise<Pick<Guest, 'media' | 'ports'>>;
  /** Loads an incoming guest. The run record then says `held`, so that nothing resumes the guest unasked. */
  readonly fill?: (incoming: IncomingSocket) => Promise<void>;
}

export interface BootRequest extends Pick<LaunchRequest, 'id' | 'dir' | 'signal'> {
  readonly launch: VmmLaunch;
  readonly onProgress: (progress: string) => void;
}

export interface Launched {
  readonly record: RunRecord;
  /** How QEMU ended, if it is this agent's child. */
  readonly ended?: Promise<string>;
}

/** Retries on a locked Shared disk, because a file server keeps a dead host's locks for a while. */
export async function bootGuest(deps: LaunchDeps, request: BootRequest): Promise<Launched> {
  const { launch, dir, signal, onProgress } = request;
  if (launch.disks.length === 0) checkBootable(launch);
  let giveUpAt: number | undefined;
  for (let failures = 1; ; failures++) {
    try {
      // A retry reports no steps, which would hide the message about the lock.
      return await tryToBoot(deps, request, failures === 1 ? onProgress : () => undefined);
    } catch (error) {
      const disk = lockedDiskIn(error);
      giveUpAt ??= performance.now() + deps.diskLockWaitMs;
      if (!disk?.shared || performance.now() >= giveUpAt) throw error;
      onProgress(`Waiting for the lock on disk ${disk.name}, which another QEMU has`);
    }
    await rm(dir.messages, { force: true });
    await sleep(backoffMs(LOCK_RETRY, failures), signal);
    signal.throwIfAborted();
  }
}

function lockedDiskIn(error: unknown): VmmDisk | undefined {
  if (error instanceof DiskLocked) return error.disk;
  return error instanceof Error ? lockedDiskIn(error.cause) : undefined;
}

function tryToBoot(
  deps: LaunchDeps,
  request: BootRequest,
  onStep: BootRequest['onProgress'],
): Promise<Launched> {
  const { id, launch, dir, signal, onProgress } = request;
  onStep('Connecting its network interfaces');
  return launchQemu(deps, {
    ...{ id, config: launch, platform: platformFor(deps.platform, launch), dir, signal },
    async equip(ports) {
      const mtus = ports.map(({ mtu }) => mtu);
      const wanted = { launch, runDir: dir.path, mtus, signal, onProgress };
      onStep('Preparing its disks');
      const media = await deps.storage.prepare(wanted);
      checkBootable(launch, media.bootSector);
      onStep('Waiting for QEMU to build the machine');
      return { media, ports };
    },
  });
}

/** A rejection leaves no process, but may leave ports and files. */
export async function launchQemu(deps: LaunchDeps, request: LaunchRequest): Promise<Launched> {
  const { config, dir, signal, fill } = request;
  const child = await prepare(deps, request);
  try {
    const record = { instanceId: config.instance.id, process: child.id, launched: false };
    await dir.write(record);
    // Before QEMU allocates anything: memory stays charged to the cgroup where it was taken.
    if (deps.cgroup) await writeFile(join(deps.cgroup, 'cgroup.procs'), String(child.id.pid));
    child.proceed();
    await withDeadline(READY_TIMEOUT_MS, signal, (deadline) =>
      untilReady(child, request, deadline),
    );
    await dir.seal();
    if (fill && child.incoming)
      await fill(child.incoming).catch((error: unknown) => blame(error, child, request));
    const hold = fill && { held: true, diskStamps: await diskFingerprints(child.id) };
    signal.throwIfAborted();
    const launched = { ...record, launched: true, ...hold };
    await dir.write(launched);
    return { record: launched, ended: child.ended };
  } catch (error) {
    await destroy(child.id);
    throw error;
  } finally {
    child.incoming?.socket.destroy();
  }
}

/** Kills a process, and resolves once it is gone, or when `impatience` aborts. */
export async function destroy(process: ProcessId, impatience?: AbortSignal): Promise<void> {
  signalProcess(process, 'SIGKILL');
  while (isAlive(process) && !impatience?.aborted) await sleep(POLL_MS);
}

async function prepare(
  { account, network, platform: { program } }: LaunchDeps,
  { id, config, platform, dir, signal, equip, fill }: LaunchRequest,
): Promise<SuspendedProcess> {
  await dir.create(account);
  const { media, ports } = await equip(await network.attach(id, config.interfaces));
  signal.throwIfAborted();

  const { screenSetting } = dir;
  const { args, files } = commandLine(platform, { id, config, media, ports, screenSetting });
  const tun = ports.length > 0 ? await tunAccess() : [];
  const qemu = await qemuAs(account, platform.accelerator, program);
  const incomingArgs = fill ? ['-incoming', 'defer'] : [];
  return spawnSuspended({ args: [...tun, ...qemu, ...args, ...incomingArgs], files }, dir, !!fill);
}

/** QEMU answers on its monitor only once it has built the whole machine and locked its disks. */
async function untilReady(
  child: SuspendedProcess,
  request: LaunchRequest,
  signal: AbortSignal,
): Promise<void> {
  while ((await request.dir.queryStatus(signal)) === undefined) {
    if (!isAlive(child.id)) throw await failureOf(child, request);
    await sleep(POLL_MS, signal);
    signal.throwIfAborted();
  }
}

/** When a socket to QEMU breaks, waits for QEMU's exit message, which explains more. */
async function blame(
  error: unknown,
  child: SuspendedProcess,
  request: LaunchRequest,
): Promise<never> {
  const isBroken = error instanceof QmpClosed || child.incoming?.socket.destroyed;
  if (!isBroken || request.signal.aborted) throw error;
  await waitAtMost(EXIT_WAIT_MS, child.ended);
  throw isAlive(child.id) ? error : await failureOf(child, request);
}

async function failureOf(child: SuspendedProcess, { dir, config }: LaunchRequest): Promise<Error> {
  const output = await dir.stderrTail();
  // The disks are the first files that QEMU is passed.
  const fd = /Failed to get .*lock.*\[\/dev\/fdset\/(\d+)\]/.exec(output)?.[1];
  const disk = config.disks[Number(fd) - FIRST_PASSED_FD];
  if (!disk) return new Error(`QEMU ${await child.ended}: ${output}`);
  const advice = disk.shared
    ? 'The guest may still be running on a sled that was fenced or expunged: power that host off, or bring its agent back'
    : 'End the process that has it open';
  return new DiskLocked(
    disk,
    `disk ${disk.name} is locked by another QEMU, and must not have two writers. ${advice}`,
  );
}
