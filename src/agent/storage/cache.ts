// Images on the sled's disk, named by digest, within a size limit.
//
// A download claims its space before it writes, so files and claims together never pass the limit.
// Space is freed by dropping the least recently used images that are not in use: pinned by a
// launch, kept for a restart, or hard-linked into a VMM's folder. The accounting has no `await`
// between check and change.
import { createHash } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { renameSync, statSync } from 'node:fs';
import { mkdir, readdir, rm, stat, utimes } from 'node:fs/promises';
import { join } from 'node:path';
import { algorithmOf, isChecksum } from '../../api/schema/checksum.js';
import { formatMiB } from '../../api/schema/quantity.js';
import { unlessMissing } from '../../util/files.js';
import type { Logger } from '../../util/log.js';
import { onAbort } from '../../util/time.js';
import { createOnce, isPartial, MIB, partialPath, removeWhere } from '../files.js';
import { TransientError } from '../transient.js';
import type { Content } from './download.js';

const ENLARGE = "ask the administrator to enlarge the agent's image cache";

interface Claim {
  bytes: number;
  waiting: boolean;
}

export interface AddOptions {
  readonly signal: AbortSignal;
  readonly onBytes: (received: number) => void;
  readonly onWait: () => void;
}

export class ImageCache {
  /** Bytes by digest, the least recently used first. */
  private readonly sizes = new Map<string, number>();
  private readonly pins = new Set<{ digest: string }>();
  private readonly keeps = new Set<{ digest: string }>();
  private readonly claims = new Set<Claim>();
  private readonly events = new EventEmitter().setMaxListeners(0);

  private constructor(
    private readonly dir: string,
    private readonly limitMiB: number,
    private readonly log: Logger,
  ) {}

  static async open(dir: string, limitMiB: number, log: Logger): Promise<ImageCache> {
    await mkdir(dir, { recursive: true, mode: 0o700 });
    await removeWhere(dir, (name) => isPartial(name));
    const digests = (await readdir(dir)).filter(isChecksum);
    const files = await Promise.all(
      digests.map(async (digest) => ({ digest, stats: await stat(join(dir, digest)) })),
    );
    files.sort((a, b) => a.stats.mtimeMs - b.stats.mtimeMs);

    const cache = new ImageCache(dir, limitMiB, log);
    for (const { digest, stats } of files) cache.sizes.set(digest, stats.size);
    // The limit may have been lowered.
    await cache.evict(cache.victimsFor(cache.excess()).digests);
    return cache;
  }

  pathOf(digest: string): string {
    if (!isChecksum(digest)) throw new Error('its sum must be a SHA-256 or a SHA-512');
    return join(this.dir, digest);
  }

  has(digest: string): boolean {
    return this.sizes.has(digest);
  }

  /** Keeps the image, cached yet or not, until `work` ends. */
  async pinned<T>(digest: string, work: () => Promise<T>): Promise<T> {
    const pin = { digest };
    this.pins.add(pin);
    try {
      return await work();
    } finally {
      this.pins.delete(pin);
      this.events.emit('freed');
    }
  }

  /** Keeps the image until `signal` aborts. That may be long, so no download waits for its space. */
  keep(digest: string, signal: AbortSignal): void {
    const keep = { digest };
    this.keeps.add(keep);
    onAbort(signal, () => {
      this.keeps.delete(keep);
      this.events.emit('freed');
    });
  }

  /** Whether a pinned image is cached. If so, it becomes the most recently used. */
  async touch(digest: string): Promise<boolean> {
    const size = this.sizes.get(digest);
    if (size === undefined) return false;
    this.sizes.delete(digest);
    if (!statSync(this.pathOf(digest), { throwIfNoEntry: false })) return false;
    this.sizes.set(digest, size);
    await unlessMissing(utimes(this.pathOf(digest), new Date(), new Date()));
    return true;
  }

  /** Stores the content, if it has this digest. */
  async add(digest: string, content: Content, options: AddOptions): Promise<void> {
    const claim = { bytes: 0, waiting: false };
    this.claims.add(claim);
    try {
      await this.enlarge(claim, content.size ?? 0, options);
      const algorithm = algorithmOf(digest);
      const hash = createHash(algorithm);
      let received = 0;
      // The folder's mode keeps other users out. The file's mode lets QEMU's account read it
      // through a passed descriptor.
      await createOnce(this.pathOf(digest), { mode: 0o444 }, async (file) => {
        options.onBytes(0);
        for await (const chunk of content.chunks) {
          received += chunk.length;
          await this.enlarge(claim, received, options);
          hash.update(chunk);
          await file.writeFile(chunk);
          options.onBytes(received);
        }
        const actual = hash.digest('hex');
        if (actual !== digest) {
          throw new Error(
            `its ${algorithm} is ${actual}, not ${digest}: correct the ${algorithm} or the URL. ` +
              `The sum is of the ${received} bytes that arrived, before any unpacking`,
          );
        }
      });
      this.sizes.set(digest, received);
      this.log.info({ digest, bytes: received }, 'image cached');
    } finally {
      this.claims.delete(claim);
      this.events.emit('freed');
    }
  }

  /** Drops the image, unless it is in use. Returns whether it did. */
  async discard(digest: string): Promise<boolean> {
    if (this.isInUse(digest)) return false;
    if (this.sizes.has(digest)) await this.evict([digest]);
    return true;
  }

  private async enlarge(
    claim: Claim,
    bytes: number,
    { signal, onWait }: AddOptions,
  ): Promise<void> {
    const limit = formatMiB(this.limitMiB);
    if (bytes > this.limitMiB * MIB) {
      throw new Error(`it is larger than the sled's whole image cache of ${limit}: ${ENLARGE}`);
    }
    while (claim.bytes < bytes) {
      const { digests, enough } = this.victimsFor(this.excess() + bytes - claim.bytes);
      if (enough) {
        claim.bytes = bytes;
        await this.evict(digests);
      } else if (this.mayWait(claim)) {
        onWait();
        claim.waiting = true;
        await once(this.events, 'freed', { signal });
        claim.waiting = false;
      } else {
        throw new TransientError(
          `the sled's image cache of ${limit} is full of images in use: ${ENLARGE}`,
        );
      }
    }
  }

  /** Whether space will soon be freed. Two downloads that each hold some must not wait for each other. */
  private mayWait(claim: Claim): boolean {
    return (
      [...this.pins].some(({ digest }) => this.sizes.has(digest)) ||
      [...this.claims].some(
        (other) => other !== claim && other.bytes > 0 && (claim.bytes === 0 || !other.waiting),
      )
    );
  }

  private excess(): number {
    const taken = [...this.sizes.values(), ...[...this.claims].map(({ bytes }) => bytes)];
    return taken.reduce((sum, bytes) => sum + bytes, -this.limitMiB * MIB);
  }

  private victimsFor(bytes: number): { digests: string[]; enough: boolean } {
    const digests: string[] = [];
    let wanted = bytes;
    for (const [digest, size] of this.sizes) {
      if (wanted <= 0) break;
      if (this.isInUse(digest)) continue;
      digests.push(digest);
      wanted -= size;
    }
    return { digests, enough: wanted <= 0 };
  }

  private isInUse(digest: string): boolean {
    if ([...this.pins, ...this.keeps].some((pin) => pin.digest === digest)) return true;
    return (statSync(this.pathOf(digest), { throwIfNoEntry: false })?.nlink ?? 0) > 1;
  }

  /** Each image is renamed at once, so that the slow removal cannot hit a fresh copy of it. */
  private async evict(digests: readonly string[]): Promise<void> {
    const evicted = digests.map((digest) => {
      const path = this.pathOf(digest);
      const aside = partialPath(path);
      if (statSync(path, { throwIfNoEntry: false })) renameSync(path, aside);
      this.sizes.delete(digest);
      this.log.info({ digest }, 'image dropped from the cache');
      return aside;
    });
    for (const path of evicted) await rm(path, { force: true });
  }
}
