import { access, type FileHandle, mkdir, open, rename } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from './errors.js';

/**
 * Writes a file that only its owner can read, and that nobody sees half written. With `fsync`, the
 * default, the file survives a loss of power. Calls for one path must not overlap.
 */
export async function replaceFile(
  path: string,
  content: string,
  { fsync = true } = {},
): Promise<void> {
  const [dir, draft] = [dirname(path), `${path}.new`];
  const created = await mkdir(dir, { recursive: true, mode: 0o700 });
  await withFile(open(draft, 'w', 0o600), async (file) => {
    await file.writeFile(content);
    if (fsync) await file.sync();
  });
  await rename(draft, path);
  if (fsync) await syncDir(dir);
  if (fsync && created !== undefined) await syncDir(dirname(created));
}

/** Makes the names in a directory survive a loss of power. */
export function syncDir(path: string): Promise<void> {
  return withFile(open(path, 'r'), (dir) => dir.sync());
}

export async function withFile<T>(
  opening: Promise<FileHandle>,
  work: (file: FileHandle) => Promise<T>,
): Promise<T> {
  const file = await opening;
  try {
    return await work(file);
  } finally {
    await file.close();
  }
}

/** With a `mode`, the process must have that access to the file too. */
export function exists(path: string, mode?: number): Promise<boolean> {
  return access(path, mode).then(
    () => true,
    () => false,
  );
}

export async function unlessMissing<T>(attempt: Promise<T>): Promise<T | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}
