// A program that writes out an image from a `file://` source, which may be on a file server that hangs.
// It first sends a message with the file's size, or with why it is refused.
import { constants, type FileHandle, open, realpath } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { z } from 'zod';
import { messageOf } from '../../util/errors.js';
import { unlessMissing } from '../../util/files.js';
import { isTransient } from '../transient.js';
import type { FileHeader } from './file-source.js';
import { ASK_FOR_SOURCE, Sources } from './sources.js';

const Request = z.object({ url: z.string(), prefixes: z.array(z.string()) });

async function openFile(url: URL, sources: Sources): Promise<{ file: FileHandle; size: number }> {
  const outside = new Error(`it is a link to a place that is not allowed: ${ASK_FOR_SOURCE}`);
  const path = await unlessMissing(realpath(fileURLToPath(url)));
  if (path === undefined) throw new Error('the sled has no such file: check the URL');
  if (!(await sources.holds(path))) throw outside;

  // Opening a FIFO would otherwise wait for a writer.
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  // A link may have been swapped in since the check, so ask what was really opened.
  if (!(await sources.holds(await realpath(`/proc/self/fd/${file.fd}`)))) throw outside;
  const stats = await file.stat();
  if (!stats.isFile()) throw new Error('it is not a regular file: check the URL');
  return { file, size: stats.size };
}

function send(header: FileHeader): void {
  process.send?.(header);
}

const { url, prefixes } = Request.parse(JSON.parse(process.argv[2] ?? ''));
const opened = await openFile(new URL(url), new Sources(prefixes)).catch((error: unknown) => {
  send({ failure: messageOf(error), isTransient: isTransient(error) });
});
if (opened) {
  send({ size: opened.size });
  await pipeline(opened.file.createReadStream(), process.stdout);
}
