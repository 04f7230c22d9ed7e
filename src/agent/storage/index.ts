// What a guest boots from: disks in pools or the shared directory, cached images and the seed.
import { setMaxListeners } from 'node:events';
import { constants, copyFile, link, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { DiskHome, StoredDisk } from '../../agent-api/protocol.js';
import type { HostProblem } from '../../api/host.js';
import type { Capacity, Image, VmmConfig } from '../../api/vmm.js';
import { codeOf, messageOf } from '../../util/errors.js';
import { onAbort } from '../../util/time.js';
import { type BootSector, checkBootable } from './boot-sector.js';
import { ImageCache } from './cache.js';
import { Disks } from './disks.js';
import { type FoldersOptions, openFolders } from './folders.js';
import { readAuthorities } from './http.js';
import { Images } from './images.js';
import type { FilesRequest, Media, MediaRequest, VetRequest } from './media.js';
import { NO_PROXIES, type Proxies } from './proxy.js';
import { storeSeed, writeSeed } from './seed.js';
import { Sources } from './sources.js';

const STALL_MS = 60_000;

export interface StorageOptions extends FoldersOptions {
  /** The `http://`, `https://` and `file://` prefixes from which images may be fetched. */
  readonly imageSources: readonly string[];
  readonly imageCacheMiB: number;
  readonly imageProxies?: Proxies;
  /** A file of certificate authorities that image servers and proxies may use. */
  readonly imageCaFile?: string;
  /** How long a download may go without a byte. */
  readonly stallMs?: number;
}

export interface Storage {
  capacity(): Promise<Pick<Capacity, 'pools' | 'sharedStore' | 'sharedStoreMiB'>>;
  /** The folders that the last `capacity` left out. */
  problems(): HostProblem[];
  /** Fetches images, creates or grows disks and writes the seed. A rejection names the cause. */
  prepare(request: MediaRequest): Promise<Media>;
  /** Fails as `prepare` would, but creates no disk. The images stay cached until the signal aborts. */
  vet(config: VmmConfig, request: VetRequest): Promise<void>;
  /** The disks of a guest that is migrating here. It changes nothing, and refuses a Local disk. */
  findShared(disks: VmmConfig['disks']): Promise<Media['disks']>;
  /** Stores the boot files and seed that come with a migrating guest. It fetches nothing. */
  takeFiles(request: FilesRequest): Promise<Omit<Media, 'disks'>>;
  disks(): Promise<StoredDisk[]>;
  /** Call it only once no VMM has the disk open, or will open it again. Safe to repeat. */
  destroyDisk(id: string, home?: DiskHome): Promise<void>;
  close(): Promise<void>;
}

export async function openStorage(options: StorageOptions): Promise<Storage> {
  const { stateDir, account, log } = options;
  const sources = new Sources(options.imageSources);
  const egress = { proxies: options.imageProxies ?? NO_PROXIES, caFile: options.imageCaFile };
  if (egress.caFile) await readAuthorities(egress.caFile);
  const cache = await ImageCache.open(join(stateDir, 'images'), options.imageCacheMiB, log);
  const images = new Images(cache, { sources, egress, stallMs: options.stallMs ?? STALL_MS });
  const folders = await openFolders(options);
  const disks = new Disks(folders, images, log);
  const preparing = new Map<AbortController, Promise<Media>>();
  let closed = false;

  async function gather(request: MediaRequest): Promise<Media> {
    const { launch, signal } = request;
    const ready: Media['disks'][number][] = [];
    let bootSector: BootSector | undefined;
    for (const disk of launch.disks) {
      const { path, sector } = await about(`disk ${disk.name}`, signal, () =>
        disks.prepare(disk, request),
      );
      bootSector ??= sector;
      ready.push({ id: disk.id, name: disk.name, path });
    }
    return {
      disks: ready,
      bootSector,
      ...(await linkBootFiles(launch, request, (image, name, use) =>
        images.use(image, `the ${name}`, request, use),
      )),
      seed: await about('cloud-init seed', signal, () => writeSeed({ ...request, account })),
    };
  }

  return {
    capacity: () => folders.capacity(),
    disks: () => disks.list(),
    problems: () => folders.problems(),
    destroyDisk: (id, home) => disks.destroy(id, home),

    async vet(config, request) {
      const { signal } = request;
      const sectors: (BootSector | undefined)[] = [];
      for (const disk of config.disks) {
        sectors.push(await about(`disk ${disk.name}`, signal, () => disks.vet(disk, request)));
      }
      const bootFiles = { kernel: config.kernel?.image, initrd: config.kernel?.initrd };
      for (const [name, image] of Object.entries(bootFiles)) {
        if (image) await about(name, signal, () => images.vet(image, `the ${name}`, request));
      }
      checkBootable(config, sectors[0]);
    },

    findShared: (wanted) =>
      Promise.all(
        wanted.map(async (disk) => ({
          ...{ id: disk.id, name: disk.name },
          path: await about(`disk ${disk.name}`, undefined, () => disks.findShared(disk)),
        })),
      ),

    async takeFiles(request) {
      const { config, runDir, signal, nextFile } = request;
      return {
        ...(await linkBootFiles(config, request, (image, _name, use) =>
          images.take(image, nextFile(), signal, use),
        )),
        seed: await about('cloud-init seed', signal, () => storeSeed(nextFile(), runDir, account)),
      };
    },

    async prepare(request) {
      if (closed) throw new Error('the agent is shutting down');
      request.signal.throwIfAborted();
      const controller = new AbortController();
      // Each image of the launch leaves a listener, and there may be more than ten.
      setMaxListeners(0, controller.signal);
      const unfollow = onAbort(request.signal, () => controller.abort(request.signal.reason));
      const media = gather({ ...request, signal: controller.signal });
      preparing.set(controller, media);
      try {
        return await media;
      } finally {
        preparing.delete(controller);
        unfollow();
      }
    },

    async close() {
      closed = true;
      for (const controller of preparing.keys()) {
        controller.abort(new Error('the agent is shutting down'));
      }
      await Promise.allSettled(preparing.values());
      await folders.close();
      await images.idle();
    },
  };
}

/** Prefixes a failure's message with the part of the launch that failed. */
async function about<T>(
  subject: string,
  signal: AbortSignal | undefined,
  work: () => Promise<T>,
): Promise<T> {
  try {
    signal?.throwIfAborted();
    return await work();
  } catch (error) {
    signal?.throwIfAborted();
    throw new Error(`${subject}: ${messageOf(error)}`, { cause: error });
  }
}

/** Puts the config's kernel and then its initrd in the VMM's folder. `withCached` gets each into the cache. */
async function linkBootFiles(
  { kernel }: VmmConfig,
  { runDir, signal }: Pick<MediaRequest, 'runDir' | 'signal'>,
  withCached: (image: Image, name: string, use: (cached: string) => Promise<void>) => Promise<void>,
): Promise<Pick<Media, 'kernel' | 'initrd'>> {
  const place = async (name: string, image?: Image): Promise<string | undefined> => {
    if (!image) return undefined;
    const path = join(runDir, name);
    await about(name, signal, () => withCached(image, name, (cached) => linkOrCopy(cached, path)));
    return path;
  };
  return {
    kernel: await place('kernel', kernel?.image),
    initrd: await place('initrd', kernel?.initrd),
  };
}

/** A hard link costs no space, and tells the cache that the image is in use while it lasts. */
async function linkOrCopy(from: string, to: string): Promise<void> {
  await rm(to, { force: true });
  try {
    await link(from, to);
  } catch (error) {
    if (codeOf(error) !== 'EXDEV') throw error;
    await copyFile(from, to, constants.COPYFILE_EXCL);
  }
}
