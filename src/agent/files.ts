// Files that appear whole or not at all, on a local or a network file system.
import { randomBytes } from 'node:crypto';
import { type FileHandle, link, open, readdir, readFile, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { z } from 'zod';
import { codeOf } from '../util/errors.js';
import { syncDir, unlessMissing, withFile } from '../util/files.js';

export const MIB = 2 ** 20;

/** A unique name for a draft of `path`. `writer` tells different hosts' leftovers apart. */
export function partialPath(path: string, writer = 'local'): string {
  return `${path}.${randomBytes(6).toString('hex')}.${writer}.partial`;
}

export function isPartial(name: string, writer = 'local'): boolean {
  return name.endsWith(`.${writer}.partial`);
}

/**
 * Has `fill` write a file, makes it durable, and only then gives it its name. A link, unlike a
 * rename, never replaces a file: of several writers, even on several hosts, the first wins.
 */
export async function createOnce(
  path: string,
  { mode, writer }: { mode: number; writer?: string },
  fill: (file: FileHandle) => Promise<void>,
): Promise<void> {
  const partial = partialPath(path, writer);
  try {
    await withFile(open(partial, 'wx+', mode), async (file) => {
      await file.chmod(mode);
      await fill(file);
      await file.sync();
    });
    await link(partial, path).catch((error: unknown) => {
      if (codeOf(error) !== 'EEXIST') throw error;
    });
  } finally {
    await rm(partial, { force: true });
  }
  await syncDir(dirname(path));
}

export function createJsonOnce(path: string, value: object, writer?: string): Promise<void> {
  return createOnce(path, { mode: 0o644, writer }, (file) =>
    file.writeFile(`${JSON.stringify(value)}\n`),
  );
}

export class DamagedFile extends Error {}

/** `undefined` if there is no such file. */
export async function readJson<T>(path: string, schema: z.ZodType<T>): Promise<T | undefined> {
  const text = await unlessMissing(readFile(path, 'utf8'));
  if (text === undefined) return undefined;
  try {
    return schema.parse(JSON.parse(text));
  } catch (error) {
    throw new DamagedFile(`${path} is damaged, or was written by a newer Sledyard`, {
      cause: error,
    });
  }
}

/** Returns the names that it removed. */
export async function removeWhere(
  dir: string,
  isUnwanted: (name: string) => boolean,
): Promise<string[]> {
  const names = (await readdir(dir)).filter(isUnwanted);
  for (const name of names) await rm(join(dir, name), { force: true });
  return names;
}
