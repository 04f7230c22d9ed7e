// Gets an image into the cache once, however many launches want it at the same time.
import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { checksumOf } from '../../api/schema/checksum.js';
import { formatMiB } from '../../api/schema/quantity.js';
import type { Image } from '../../api/vmm.js';
import { messageOf } from '../../util/errors.js';
import { aborted } from '../../util/time.js';
import type { BootSector } from './boot-sector.js';
import type { MediaRequest, VetRequest } from './media.js';
import type { ImageCache } from './cache.js';
import { download, type DownloadSettings } from './download.js';
import { MIB } from '../files.js';
import { ImageRefused } from './format.js';
import { shown } from './sources.js';

/** Each new text becomes a write to an instance's status, so progress moves in steps. */
const PERCENT_STEP = 5;
const MIB_STEP = 64;

type Watcher = (progress: string) => void;

/** One download. It belongs to no launch, and is cancelled when no launch waits for it any more. */
class Fetch {
  readonly done: Promise<void>;
  private readonly controller = new AbortController();
  private readonly watchers = new Set<Watcher>();
  private progress = 'connecting';

  constructor(
    readonly url: URL,
    run: (signal: AbortSignal, report: Watcher) => Promise<void>,
  ) {
    this.done = run(this.controller.signal, (progress) => {
      if (progress === this.progress) return;
      this.progress = progress;
      for (const watcher of this.watchers) watcher(progress);
    });
  }

  get cancelled(): boolean {
    return this.controller.signal.aborted;
  }

  async join(watcher: Watcher, signal: AbortSignal): Promise<void> {
    this.watchers.add(watcher);
    try {
      watcher(this.progress);
      await Promise.race([this.done, aborted(signal)]);
      signal.throwIfAborted();
    } finally {
      this.watchers.delete(watcher);
      if (this.watchers.size === 0) this.controller.abort();
    }
  }
}

export class Images {
  private readonly fetches = new Map<string, Fetch>();
  /** Downloads that have served no launch yet. Such an image is dropped from the cache if it is refused. */
  private readonly unproven = new Set<string>();
  /** For each preparation, by its signal: the images that have passed, by their label. */
  private readonly vetted = new WeakMap<AbortSignal, Map<string, BootSector | undefined>>();

  constructor(
    private readonly cache: ImageCache,
    private readonly settings: DownloadSettings,
  ) {}

  /** Calls `work` with the path of the verified image. `label` names it in progress messages. */
  async use<T>(
    image: Image,
    label: string,
    { signal, onProgress }: Pick<MediaRequest, 'signal' | 'onProgress'>,
    work: (path: string) => Promise<T>,
  ): Promise<T> {
    // The URL is checked first, so that whether a start is allowed never depends on what happens to
    // be cached.
    const url = this.settings.sources.admit(image.url);
    const digest = checksumOf(image);
    const watcher: Watcher = (progress) => onProgress(`Fetching ${label}: ${progress}`);

    try {
      return await this.cache.pinned(digest, async () => {
        await this.fetch(digest, url, watcher, signal);
        const result = await work(this.cache.pathOf(digest));
        this.unproven.delete(digest);
        return result;
      });
    } catch (error) {
      const isUseless = error instanceof ImageRefused && this.unproven.has(digest);
      if (isUseless && (await this.cache.discard(digest))) this.unproven.delete(digest);
      throw error;
    }
  }

  /** Like `use`, but the image is then kept until the signal aborts, and `check` is not called again. */
  async vet(
    image: Image,
    label: string,
    request: VetRequest,
    check?: (path: string) => Promise<BootSector | undefined>,
  ): Promise<BootSector | undefined> {
    const passed = this.vetted.get(request.signal) ?? new Map<string, BootSector | undefined>();
    this.vetted.set(request.signal, passed);
    return this.use(image, label, request, async (path) => {
      if (!passed.has(label)) {
        passed.set(label, await check?.(path));
        this.cache.keep(checksumOf(image), request.signal);
      }
      return passed.get(label);
    });
  }

  /** Like `use`, for an image that comes with a migrating guest. Its URL may be dead, and is not used. */
  take<T>(
    image: Image,
    chunks: AsyncIterable<Buffer>,
    signal: AbortSignal,
    work: (path: string) => Promise<T>,
  ): Promise<T> {
    const digest = checksumOf(image);
    const ignore = (): void => undefined;
    return this.cache.pinned(digest, async () => {
      if (await this.cache.touch(digest)) await finished(Readable.from(chunks).resume());
      else
        await this.cache.add(
          digest,
          { chunks, size: undefined },
          { signal, onBytes: ignore, onWait: ignore },
        );
      return work(this.cache.pathOf(digest));
    });
  }

  /** Resolves when the downloads now under way have ended and cleared up. */
  async idle(): Promise<void> {
    await Promise.allSettled([...this.fetches.values()].map(({ done }) => done));
  }

  private async fetch(
    digest: string,
    url: URL,
    watcher: Watcher,
    signal: AbortSignal,
  ): Promise<void> {
    while (!(await this.cache.touch(digest))) {
      signal.throwIfAborted();
      const fetch = this.fetches.get(digest) ?? this.begin(digest, url);
      // Another launch may fetch the same digest from another URL. That failure says nothing about
      // this URL, and is not for this user to read.
      const isOurs = fetch.url.href === url.href && !fetch.cancelled;
      await fetch.join(watcher, signal).catch((error: unknown) => {
        if (!isOurs) return;
        throw new Error(`cannot fetch ${shown(url)}: ${messageOf(error)}`, { cause: error });
      });
      for (const other of this.unproven) if (!this.cache.has(other)) this.unproven.delete(other);
      this.unproven.add(digest);
    }
  }

  private begin(digest: string, url: URL): Fetch {
    const fetch = new Fetch(url, (signal, report) =>
      download(url, { ...this.settings, signal }, (content) =>
        this.cache.add(digest, content, {
          signal,
          onBytes: (received) => report(describeProgress(received, content.size)),
          onWait: () => report('waiting for space in the cache'),
        }),
      ).finally(() => this.fetches.delete(digest)),
    );
    this.fetches.set(digest, fetch);
    return fetch;
  }
}

function describeProgress(received: number, size: number | undefined): string {
  if (size) {
    const percent = roundDown((100 * received) / size, PERCENT_STEP);
    return `${percent}% of ${formatMiB(Math.ceil(size / MIB))}`;
  }
  return `${roundDown(received / MIB, MIB_STEP)}Mi so far`;
}

function roundDown(value: number, step: number): number {
  return Math.floor(value / step) * step;
}
