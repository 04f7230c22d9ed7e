// Turns an admitted URL into a stream of bytes.
import type { Readable } from 'node:stream';
import { codeOf } from '../../util/errors.js';
import { onAbort } from '../../util/time.js';
import { TransientError } from '../transient.js';
import { openFileSource } from './file-source.js';
import { type Egress, get, isBusy } from './http.js';
import type { Sources } from './sources.js';

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 10;

export interface Content {
  /** In bytes, if the source says. */
  readonly size: number | undefined;
  readonly chunks: AsyncIterable<Buffer>;
}

export interface DownloadSettings {
  readonly sources: Sources;
  readonly egress: Egress;
  readonly stallMs: number;
}

interface DownloadOptions extends DownloadSettings {
  readonly signal: AbortSignal;
}

interface Opened {
  readonly size: number | undefined;
  readonly stream: Readable;
}

/** The source is closed when `consume` ends, however much it has read. */
export async function download(
  url: URL,
  options: DownloadOptions,
  consume: (content: Content) => Promise<void>,
): Promise<void> {
  const { size, stream } = await (url.protocol === 'file:' ? openFile : openHttp)(url, options);
  // The stream may fail before it is read. The reader then gets the error.
  stream.on('error', () => undefined);
  const unfollow = onAbort(options.signal, () => stream.destroy());
  try {
    await consume({ size, chunks: chunksOf(stream, options) });
  } finally {
    unfollow();
    stream.destroy();
  }
}

function openFile(url: URL, options: DownloadOptions): Promise<Opened> {
  return inTime(options, (signal) => openFileSource(url, options.sources, signal));
}

async function openHttp(first: URL, options: DownloadOptions): Promise<Opened> {
  let url = first;
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const response = await inTime(options, (signal) => get(url, options.egress, signal));
    const { statusCode = 0, headers } = response;
    if (statusCode === 200) {
      const length = headers['content-length'];
      return { size: length === undefined ? undefined : Number(length), stream: response };
    }
    response.destroy();
    if (!REDIRECTS.includes(statusCode) || headers.location === undefined) {
      const answer = `the server answered with status ${statusCode}`;
      if (isBusy(statusCode)) throw new TransientError(`${answer}: try again later`);
      throw new Error(`${answer}: check the URL`);
    }
    url = options.sources.admitRedirect(url, headers.location);
  }
  throw new Error(`it redirects more than ${MAX_REDIRECTS} times: check the URL`);
}

async function inTime<T>(
  { signal, stallMs }: DownloadOptions,
  connect: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const connection = new AbortController();
  const timer = setTimeout(() => connection.abort(stalled(stallMs)), stallMs);
  signal.throwIfAborted();
  onAbort(signal, () => connection.abort(signal.reason));
  try {
    return await connect(connection.signal);
  } catch (error) {
    connection.signal.throwIfAborted();
    throw error;
  } finally {
    clearTimeout(timer);
  }
}

/** The clock runs only while the source is awaited: a slow disk or a full cache is no stall. */
async function* chunksOf(stream: Readable, options: DownloadOptions): AsyncGenerator<Buffer> {
  const { signal, stallMs } = options;
  const watch = (): NodeJS.Timeout => setTimeout(() => stream.destroy(stalled(stallMs)), stallMs);
  const chunks: AsyncIterable<Buffer> = stream;
  let timer = watch();
  try {
    for await (const chunk of chunks) {
      clearTimeout(timer);
      signal.throwIfAborted();
      yield chunk;
      timer = watch();
    }
  } catch (error) {
    if (codeOf(error) !== 'ECONNRESET') throw error;
    throw new Error(
      'the download is truncated, as the connection was cut before the end: try again',
      { cause: error },
    );
  } finally {
    clearTimeout(timer);
  }
}

function stalled(ms: number): Error {
  return new TransientError(`nothing arrived for ${ms / 1000} s: check that the sled can reach it`);
}
