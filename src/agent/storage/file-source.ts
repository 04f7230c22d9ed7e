// Reads an image from a `file://` source, through a process of its own: see folder-client.ts for why.
import { PassThrough, type Readable } from 'node:stream';
import { z } from 'zod';
import { abortable } from '../../util/promises.js';
import { TransientError } from '../transient.js';
import type { Sources } from './sources.js';
import { spawnModule } from './subprocess.js';

const FileHeader = z.union([
  z.object({ size: z.int() }),
  z.object({ failure: z.string(), isTransient: z.boolean() }),
]);
export type FileHeader = z.infer<typeof FileHeader>;

/** `signal` bounds the opening. Destroying the stream ends the process. */
export async function openFileSource(
  url: URL,
  sources: Sources,
  signal: AbortSignal,
): Promise<{ size: number; stream: Readable }> {
  const request = { url: url.href, prefixes: sources.folderPrefixes(url) };
  const child = spawnModule('read-file.js', request, ['ignore', 'pipe', 'ignore', 'ipc']);
  const stream = new PassThrough().on('error', () => undefined);
  stream.on('close', () => {
    child.kill('SIGKILL');
    child.stdout?.destroy();
  });
  child.stdout?.pipe(stream, { end: false });
  const firstMessage = new Promise((resolve, reject) => {
    child.on('message', resolve).on('error', reject);
    child.on('close', (code) => {
      const failure = new TransientError('the sled could not read it to its end: try again');
      if (code === 0) stream.end();
      else stream.destroy(failure);
      reject(failure);
    });
  });
  try {
    const header = FileHeader.parse(await abortable(firstMessage, signal));
    if ('size' in header) return { size: header.size, stream };
    throw header.isTransient ? new TransientError(header.failure) : new Error(header.failure);
  } catch (error) {
    stream.destroy();
    throw error;
  }
}
