import { readFile } from 'node:fs/promises';
import { codeOf } from '../util/errors.js';
import { replaceFile } from '../util/files.js';
import { parseJson } from '../util/json.js';

async function readIfExists(path: string): Promise<string | undefined> {
  try {
    return await readFile(path, 'utf8');
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}

/** Writes a file that only its owner can read, and that nobody sees half written. */
export function writePrivate(path: string, content: string): Promise<void> {
  return replaceFile(path, content, { fsync: false });
}

/** The content of a private file, which is made on first use. */
export async function readOrCreate(
  path: string,
  create: () => string | Promise<string>,
): Promise<string> {
  const existing = await readIfExists(path);
  if (existing !== undefined) return existing;
  const content = await create();
  await writePrivate(path, content);
  return content;
}

/** Undefined for a file that is missing or is not JSON. */
export async function readJson(path: string): Promise<unknown> {
  return parseJson(await readIfExists(path));
}
