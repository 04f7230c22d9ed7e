// Where fetched programs are kept: one folder for each source.
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { exists } from '../../util/files.js';
import { sleep } from '../../util/time.js';
import { tryLock } from '../lock.js';
import { cacheFolder } from '../package-files.js';
import type { FetchContext, Source, Tool } from './source.js';

export function folderOf({ folder }: Source, { env }: FetchContext): string {
  return join(cacheFolder('control-plane', env), folder);
}

export async function missingFrom(dir: string, tools: readonly Tool[]): Promise<Tool[]> {
  const present = await Promise.all(tools.map((tool) => exists(join(dir, tool))));
  return tools.filter((_, index) => !present[index]);
}

export async function holds(dir: string, tools: readonly Tool[]): Promise<boolean> {
  return (await missingFrom(dir, tools)).length === 0;
}

/** Installs those of `tools` that the source's folder lacks. Each file appears atomically. */
export async function fill(
  source: Source,
  tools: readonly Tool[],
  context: FetchContext,
): Promise<void> {
  const dir = folderOf(source, context);
  await mkdir(dir, { recursive: true });
  const release = await waitForLock(dir, context);
  let scratch: string | undefined;
  try {
    const missing = await missingFrom(dir, tools);
    if (missing.length === 0) return;
    context.report(`Getting ${missing.join(', ')} from ${source.name}. This happens once.`);
    scratch = await mkdtemp(join(dir, '.scratch-'));
    await source.install(missing, scratch, context);
    for (const tool of missing) await rename(join(scratch, tool), join(dir, tool));
  } finally {
    if (scratch) await rm(scratch, { recursive: true, force: true, maxRetries: 3 });
    await release();
  }
}

/** The lock only avoids duplicate work. The atomic rename is what keeps the cache consistent. */
async function waitForLock(dir: string, context: FetchContext): Promise<() => Promise<void>> {
  for (let first = true; ; first = false) {
    context.signal.throwIfAborted();
    const lock = await tryLock(join(dir, '.lock'));
    if (lock.kind === 'held') return lock.release;
    if (first) context.report(`Waiting for process ${lock.pid}, which is filling ${dir}.`);
    await sleep(1000, context.signal);
  }
}
