// Disks: sparse raw files named by id, each with a sidecar that names its instance.
import type { Stats } from 'node:fs';
import { chown, type FileHandle, open, readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import type { StoredDisk } from '../../agent-api/protocol.js';
import { VmmConfig, type VmmDisk } from '../../api/vmm.js';
import { messageOf } from '../../util/errors.js';
import { syncDir, unlessMissing, withFile } from '../../util/files.js';
import type { Logger } from '../../util/log.js';
import { createJsonOnce, createOnce, MIB, partialPath, readJson, removeWhere } from '../files.js';
import type { Account } from '../tool.js';
import { type BootSector, bootSectorOf } from './boot-sector.js';
import { type Filling, vetDiskImage, withDiskImage } from './disk-image.js';
import type { Folder } from './folder.js';
import type { Folders } from './folders.js';
import type { Images } from './images.js';
import type { MediaRequest, VetRequest } from './media.js';
import { convert, grow } from './qemu-img.js';

const DiskId = z.guid();

const Sidecar = z.object({
  format: z.literal('sledyard-disk'),
  version: z.literal(1),
  name: z.string().min(1).max(63),
  instance: VmmConfig.shape.instance,
});

function pathOf(folder: Folder, id: string, extension: 'raw' | 'json'): string {
  if (!DiskId.safeParse(id).success) throw new Error("a disk's id must be a UUID");
  return join(folder.path, `${id}.${extension}`);
}

export class Disks {
  constructor(
    private readonly folders: Folders,
    private readonly images: Images,
    private readonly account: Account,
    private readonly log: Logger,
  ) {}

  /** Creates or grows the disk, and returns its path. */
  async prepare(disk: VmmDisk, request: MediaRequest): Promise<string> {
    const folder = await this.folders.of(disk);
    const path = pathOf(folder, disk.id, 'raw');
    if (await unlessMissing(stat(path))) await describe(folder, disk, request);
    else await this.create(folder, disk, request);

    // Another host may have won the race to create it, so its size is not taken for granted.
    const stats = await stat(path);
    await this.own(path, stats, disk);
    if (stats.size < disk.sizeMiB * MIB) {
      await withFile(open(path, 'r+'), async (file) => {
        await grow(file, disk, { account: this.account, signal: request.signal });
        await file.sync();
      });
    }
    return path;
  }

  /** Fails as `prepare` would, but changes no disk. Returns the boot sector that the disk has or would get. */
  async vet(disk: VmmDisk, request: VetRequest): Promise<BootSector | undefined> {
    const folder = await this.folders.of(disk);
    const path = pathOf(folder, disk.id, 'raw');
    const stats = await unlessMissing(stat(path));
    if (stats) {
      if (disk.shared) await this.own(path, stats, disk);
      return withFile(open(path, 'r'), bootSectorOf);
    }
    await checkMayCreate(folder, disk);
    if (!disk.image) return 'blank';
    const caller = { account: this.account, signal: request.signal };
    return this.images.vet(
      disk.image,
      `the image of disk ${disk.name}`,
      request,
      async (published) => {
        await folder.verify();
        return vetDiskImage(fillingOf(folder, disk, published, request), caller);
      },
    );
  }

  /** The path of a disk that a guest on another sled has open. */
  async findShared(disk: VmmDisk): Promise<string> {
    if (!disk.shared) throw new Error('it is Local, so its guest cannot leave its sled');
    const folder = await this.folders.of(disk);
    const path = pathOf(folder, disk.id, 'raw');
    const stats = await unlessMissing(stat(path));
    if (!stats) throw new Error(`${disk.id}.raw is missing from ${folder.title}`);
    if (stats.size < disk.sizeMiB * MIB) throw new Error('it is smaller than its guest was told');
    await this.own(path, stats, disk);
    return path;
  }

  /** Fails if a folder is not mounted: a short list would say that its disks are gone. */
  async list(): Promise<StoredDisk[]> {
    const disks: StoredDisk[] = [];
    for (const { folder, name } of this.folders.all) {
      const storeId = await folder.verify();
      const place = name === undefined ? { pool: storeId, shared: true } : { pool: name };
      for (const file of (await readdir(folder.path)).sort()) {
        const found = file.endsWith('.raw') && (await this.read(folder, file.slice(0, -4)));
        if (found) disks.push({ ...found, ...place });
      }
      await folder.verify();
    }
    return disks;
  }

  /** Succeeds only if it removed the disk, or saw every folder without it. */
  async destroy(id: string): Promise<void> {
    const failures: unknown[] = [];
    for (const { folder } of this.folders.all) {
      try {
        if (await remove(folder, id)) return;
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length === 0) return;
    throw new Error(`cannot destroy disk ${id}: ${failures.map(messageOf).join('; ')}`);
  }

  private async create(folder: Folder, disk: VmmDisk, request: MediaRequest): Promise<void> {
    await checkMayCreate(folder, disk);
    const { image, name } = disk;
    if (!image) return this.write(folder, disk, request, () => Promise.resolve());

    const caller = { account: this.account, signal: request.signal };
    await this.images.use(image, `the image of disk ${name}`, request, async (published) => {
      // The mount may have gone during a long download.
      await folder.verify();
      const filling = fillingOf(folder, disk, published, request);
      await withDiskImage(filling, caller, (source, found) => {
        request.onProgress(`Filling disk ${name} from its image`);
        return this.write(folder, disk, request, (file) => convert(source, found, file, caller));
      });
    });
  }

  private async write(
    folder: Folder,
    disk: VmmDisk,
    request: MediaRequest,
    fill: (file: FileHandle) => Promise<void>,
  ): Promise<void> {
    await folder.verify();
    const path = pathOf(folder, disk.id, 'raw');
    await createOnce(path, { mode: 0o600, writer: folder.writer }, async (file) => {
      await file.chown(this.account.uid, this.account.gid);
      await file.truncate(disk.sizeMiB * MIB);
      await fill(file);
      // Write the sidecar before the disk gets its name, so that no crash leaves a disk that cannot
      // be listed.
      await describe(folder, disk, request);
    });
    this.log.info({ disk: disk.id, path }, 'disk created');
  }

  /** A restored file, or a new account, leaves a disk with the wrong owner. */
  private async own(path: string, { uid }: Stats, { shared }: VmmDisk): Promise<void> {
    if (uid === this.account.uid) return;
    if (!shared) return chown(path, this.account.uid, this.account.gid);
    // On a network file system, a new owner would cut off a guest that still runs elsewhere.
    throw new Error(
      `it belongs to uid ${uid}, but this sled runs QEMU as uid ${this.account.uid}: ` +
        'the administrator must use one account on all sleds that share disks',
    );
  }

  private async read(folder: Folder, id: string): Promise<Omit<StoredDisk, 'pool'> | undefined> {
    if (!DiskId.safeParse(id).success) return undefined;
    const sidecar = await readJson(pathOf(folder, id, 'json'), Sidecar).catch(() => undefined);
    const stats = await unlessMissing(stat(pathOf(folder, id, 'raw')));
    if (!stats) return undefined;
    if (!sidecar) {
      this.log.warn({ disk: id, folder: folder.path }, 'disk has no readable sidecar');
      return undefined;
    }
    const sizeMiB = Math.max(1, Math.ceil(stats.size / MIB));
    return { id, name: sidecar.name, sizeMiB, instance: sidecar.instance };
  }
}

async function checkMayCreate(folder: Folder, disk: VmmDisk): Promise<void> {
  if (!disk.mustExist) return;
  await folder.verify();
  throw new Error(
    `a guest has run on it, but ${disk.id}.raw is missing from ${folder.title}: ` +
      'have the administrator restore the file, or discard the disk',
  );
}

function fillingOf(
  folder: Folder,
  disk: VmmDisk,
  published: string,
  { onProgress }: VetRequest,
): Filling {
  return {
    published,
    diskMiB: disk.sizeMiB,
    scratch: () => partialPath(pathOf(folder, disk.id, 'raw'), folder.writer),
    onUnpack: () => onProgress(`Unpacking the image of disk ${disk.name}`),
  };
}

async function describe(folder: Folder, disk: VmmDisk, { launch }: MediaRequest): Promise<void> {
  const path = pathOf(folder, disk.id, 'json');
  if (await unlessMissing(stat(path))) return;
  const sidecar: z.infer<typeof Sidecar> = {
    format: 'sledyard-disk',
    version: 1,
    name: disk.name,
    instance: launch.instance,
  };
  await createJsonOnce(path, sidecar, folder.writer);
}

/** Removes the disk, then its sidecar and any host's partial copy. Returns whether it was here. */
async function remove(folder: Folder, id: string): Promise<boolean> {
  const path = pathOf(folder, id, 'raw');
  await folder.verify();
  const wasHere = (await unlessMissing(stat(path))) !== undefined;
  await rm(path, { force: true });
  const others = await removeWhere(folder.path, (name) => name.startsWith(`${id}.`));
  if (wasHere || others.length > 0) await syncDir(folder.path);
  // Had the mount gone meanwhile, all of the above would have found nothing.
  await folder.verify();
  return wasHere;
}
