// A lock between processes that a crash cannot leave held.
//
// Each contender adds a file named after itself to the lock's folder, and then lists the folder. It
// holds the lock if no other file names a live process; otherwise it withdraws. Of two contenders
// at least one sees the other, and no file is ever taken over, so they cannot both win.
import { mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf } from '../util/errors.js';
import { startTimeOf } from '../util/processes.js';
import { backoffMs, sleep } from '../util/time.js';

export type LockResult =
  | { readonly kind: 'held'; readonly release: () => Promise<void> }
  | { readonly kind: 'busy'; readonly pid: number };

const ATTEMPTS = 4;

export async function tryLock(dir: string): Promise<LockResult> {
  await mkdir(dir, { recursive: true });
  const name = `${process.pid}-${startTime(process.pid) ?? 0}`;
  const release = (): Promise<void> => rm(join(dir, name), { force: true });
  for (let attempt = 1; ; attempt++) {
    await writeFile(join(dir, name), '');
    const rival = await findRival(dir, name);
    if (rival === undefined) return { kind: 'held', release };
    await release();
    if (attempt === ATTEMPTS) return { kind: 'busy', pid: rival };
    // The rival may have seen us and withdrawn too.
    await sleep(backoffMs({ firstMs: 50, maxMs: 200 }, attempt));
  }
}

export function isRunning(pid: number): boolean {
  return startTime(pid) !== undefined;
}

async function findRival(dir: string, ownName: string): Promise<number | undefined> {
  for (const name of await readdir(dir)) {
    const [, pid, started] = /^(\d+)-(\d+)$/.exec(name) ?? [];
    if (name === ownName || pid === undefined) continue;
    if (startTime(Number(pid)) === started) return Number(pid);
    await rm(join(dir, name), { force: true });
  }
  return undefined;
}

/** Tells a process from a later one with the same id. Undefined once it has ended. */
function startTime(pid: number): string | undefined {
  if (process.platform !== 'linux') return takesSignals(pid) ? '0' : undefined;
  try {
    return startTimeOf(pid);
  } catch (error) {
    // /proc hides another user's process, so the id has passed on from ours.
    if (codeOf(error) === 'EPERM' || codeOf(error) === 'EACCES') return undefined;
    throw error;
  }
}

function takesSignals(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}
