// Caches slow build results, under names derived from a hash of their inputs.
import { createHash } from 'node:crypto';
import { mkdir, readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { cacheFolder } from '../../src/dev/package-files.js';
import { exists } from '../../src/util/files.js';

export const CACHE_DIR = cacheFolder('nodes');

/** The path of a file or folder, which `make` creates if need be. One of each kind is kept. */
export async function cached(
  kind: string,
  inputs: unknown,
  make: (path: string) => Promise<void>,
): Promise<string> {
  const digest = createHash('sha256').update(JSON.stringify(inputs)).digest('hex');
  const path = join(CACHE_DIR, `${kind}-${digest.slice(0, 16)}`);
  if (await exists(path)) return path;
  await mkdir(CACHE_DIR, { recursive: true, mode: 0o700 });
  for (const name of await readdir(CACHE_DIR)) {
    if (name.startsWith(`${kind}-`)) await rm(join(CACHE_DIR, name), { recursive: true });
  }
  await make(`${path}.new`);
  await rename(`${path}.new`, path);
  return path;
}
