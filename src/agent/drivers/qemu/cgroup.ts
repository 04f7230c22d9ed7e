// The cgroup that every QEMU runs in, and its share of the host's CPUs.
import type { EventEmitter } from 'node:events';
import { constants, mkdir, readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { sum } from '../../../util/collections.js';
import { codeOf, messageOf, UserError } from '../../../util/errors.js';
import { exists } from '../../../util/files.js';
import type { Logger } from '../../../util/log.js';
import { nextChange } from '../../../util/promises.js';

const RECHECK_EVERY_MS = 10_000;
const EXISTING_FILE = constants.O_WRONLY | constants.O_TRUNC;
const DEFAULT_WEIGHT = 100;
const SHARES_PER_CPU = 1024;
const SHARES = { min: 2, max: 262_144 };
const WEIGHT = { min: 1, max: 10_000 };

/** Creates the cgroup if need be. */
export async function prepareCgroup(dir: string): Promise<void> {
  // If this fails, the check that follows reports it.
  if (await isCgroup(dirname(dir))) await mkdir(dir).catch(() => undefined);
  if (await isCgroup(dir)) return;
  throw new UserError(`${dir} is not a writable cgroup v2 directory. Change --vmm-cgroup.`);
}

/** The weight that the kubelet gives the pods' cgroup for this many CPUs: about 39 for each. */
export function cpuWeight(cpus: number): number {
  if (cpus === 0) return DEFAULT_WEIGHT;
  const shares = Math.min(cpus * SHARES_PER_CPU, SHARES.max);
  const scaled = (shares - SHARES.min) * (WEIGHT.max - WEIGHT.min);
  return WEIGHT.min + Math.floor(scaled / (SHARES.max - SHARES.min));
}

/**
 * Sets the cgroup's weight from the QEMUs in it at each `change` of `vmms`, until `closing` aborts.
 * A slow recheck restores a weight that was lost when the host turned its cpu controller off and on.
 */
export async function maintainCpuWeight(
  dir: string,
  vmms: EventEmitter,
  log: Logger,
  closing: AbortSignal,
): Promise<void> {
  let cpusByPid = new Map<string, number>();
  let lastFailure: string | undefined;
  while (!closing.aborted) {
    // Listen first, so that a change during the count is not missed.
    const due = nextChange(vmms, RECHECK_EVERY_MS, closing);
    try {
      cpusByPid = await countCpus(dir, cpusByPid);
      const weight = cpuWeight(sum([...cpusByPid.values()], (cpus) => cpus));
      await setWeight(join(dir, 'cpu.weight'), String(weight));
      lastFailure = undefined;
    } catch (error) {
      // Without the cpu controller there is no such file, and all threads compete as equals.
      if (codeOf(error) !== 'ENOENT' && messageOf(error) !== lastFailure) {
        log.warn({ error: messageOf(error) }, "cannot set the guests' CPU weight");
      }
      lastFailure = messageOf(error);
    }
    await due;
  }
}

async function countCpus(dir: string, known: Map<string, number>): Promise<Map<string, number>> {
  const pids = (await readFile(join(dir, 'cgroup.procs'), 'utf8')).split('\n').filter(Boolean);
  const counted = new Map<string, number>();
  // A process has no arguments for a moment during an exec, so a count of 0 is not cached.
  for (const pid of pids) counted.set(pid, known.get(pid) || (await cpusOf(pid)));
  return counted;
}

/** QEMU's command line has the number of CPUs, whichever agent launched that QEMU. */
async function cpusOf(pid: string): Promise<number> {
  const args = await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '');
  return Number(/\0-smp\0(\d+)/.exec(args)?.[1] ?? 0);
}

async function setWeight(file: string, weight: string): Promise<void> {
  if ((await readFile(file, 'utf8')).trim() === weight) return;
  await writeFile(file, weight, { flag: EXISTING_FILE });
}

async function isCgroup(dir: string): Promise<boolean> {
  const isWritable = await exists(join(dir, 'cgroup.procs'), constants.W_OK);
  return isWritable && exists(join(dir, 'cgroup.controllers'));
}
