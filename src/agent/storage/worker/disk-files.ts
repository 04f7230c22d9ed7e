// The disks of one folder: sparse raw files named by id, each with a sidecar that names its instance.
import type { Stats } from 'node:fs';
import { chown, type FileHandle, open, readdir, rm, stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { VmmConfig, type VmmDisk } from '../../../api/vmm.js';
import { syncDir, unlessMissing, withFile } from '../../../util/files.js';
import {
  createJsonOnce,
  createOnce,
  DamagedFile,
  MIB,
  partialPath,
  readJson,
  removeWhere,
} from '../../files.js';
import type { Account, Caller } from '../../tool.js';
import { TransientError } from '../../transient.js';
import { bootSectorOf } from '../boot-sector.js';
import { type Filling, vetDiskImage, withDiskImage } from './disk-image.js';
import type { Folder } from './folder.js';
import type { Call, ResultOf } from './protocol.js';
import { convert, grow } from './qemu-img.js';

/** The rest is left for the file system's own needs, and for whatever else lives on it. */
const USABLE_SHARE = 0.9;

const DiskId = z.guid();

const Sidecar = z.object({
  format: z.literal('sledyard-disk'),
  version: z.literal(1),
  name: z.string().min(1).max(63),
  instance: VmmConfig.shape.instance,
});

export interface Job {
  readonly signal: AbortSignal;
  readonly onProgress: (progress: string) => void;
}

type Order = Extract<Call, { name: 'provide' }>;

export class DiskFiles {
  constructor(
    private readonly folder: Folder,
    private readonly account: Account,
  ) {}

  /** A network file system may have the marker cached, but asks its server for the size. */
  async probe(): Promise<ResultOf<'probe'>> {
    const id = await this.folder.verify();
    const { blocks, bsize } = await statfs(this.folder.path);
    return { id, usableMiB: Math.floor((blocks * bsize * USABLE_SHARE) / MIB) };
  }

  /** Changes nothing. Gives no boot sector for a disk that is yet to be created. */
  async inspect(disk: VmmDisk): Promise<ResultOf<'inspect'>> {
    const { path, stats } = await this.find(disk);
    if (!stats) {
      await this.checkMayCreate(disk);
      return {};
    }
    if (disk.shared) await this.own(path, stats, disk);
    return { sector: await withFile(open(path, 'r'), bootSectorOf) };
  }

  /** Checks that the disk could be filled from the image, and gives the boot sector that it would get. */
  async vetImage(disk: VmmDisk, published: string, job: Job): Promise<ResultOf<'vetImage'>> {
    await this.folder.verify();
    return { sector: await vetDiskImage(this.filling(disk, published, job), this.caller(job)) };
  }

  /** Creates or grows the disk. */
  async provide(order: Order, job: Job): Promise<ResultOf<'provide'>> {
    const { disk } = order;
    const { path, stats: before } = await this.find(disk);
    job.signal.throwIfAborted();
    if (before) await this.describe(order);
    else await this.create(order, job);

    // Another host may have won the race to create it, so its size is not taken for granted.
    const stats = await stat(path);
    await this.own(path, stats, disk);
    if (stats.size < disk.sizeMiB * MIB) {
      await withFile(open(path, 'r+'), async (file) => {
        await grow(file, disk, this.caller(job));
        await file.sync();
      });
    }
    return { path, sector: await withFile(open(path, 'r'), bootSectorOf), isNew: !before };
  }

  /** Finds a disk that a guest on another sled has open. */
  async findShared(disk: VmmDisk): Promise<ResultOf<'findShared'>> {
    const { path, stats } = await this.find(disk);
    if (!stats) throw new Error(`${disk.id}.raw is missing from ${this.folder.title}`);
    if (stats.size < disk.sizeMiB * MIB) throw new Error('it is smaller than its guest was told');
    await this.own(path, stats, disk);
    return { path };
  }

  async list(): Promise<ResultOf<'list'>> {
    const found: ResultOf<'list'> = {
      storeId: await this.folder.verify(),
      disks: [],
      unlisted: [],
    };
    for (const file of (await readdir(this.folder.path)).sort()) {
      const id = file.slice(0, -'.raw'.length);
      if (!file.endsWith('.raw') || !DiskId.safeParse(id).success) continue;
      const sidecar = await this.readSidecar(id);
      const stats = await unlessMissing(stat(this.pathOf(id, 'raw')));
      if (!stats) continue;
      const sizeMiB = Math.max(1, Math.ceil(stats.size / MIB));
      if (sidecar)
        found.disks.push({ id, name: sidecar.name, sizeMiB, instance: sidecar.instance });
      else found.unlisted.push(id);
    }
    await this.folder.verify();
    return found;
  }

  /** Removes the disk, then its sidecar and any host's partial copy. */
  async remove(id: string): Promise<ResultOf<'remove'>> {
    const { folder } = this;
    const path = this.pathOf(id, 'raw');
    await folder.verify();
    const wasHere = (await unlessMissing(stat(path))) !== undefined;
    await rm(path, { force: true });
    const others = await removeWhere(folder.path, (name) => name.startsWith(`${id}.`));
    if (wasHere || others.length > 0) await syncDir(folder.path);
    // Had the mount gone meanwhile, all of the above would have found nothing.
    await folder.verify();
    return { wasHere };
  }

  private async find({ id, pool, shared }: VmmDisk): Promise<{ path: string; stats?: Stats }> {
    const storeId = await this.folder.verify();
    if (shared && storeId !== pool) {
      throw new Error(`it is in the shared store ${pool}, but the sled has the store ${storeId}`);
    }
    const path = this.pathOf(id, 'raw');
    return { path, stats: await unlessMissing(stat(path)) };
  }

  private async checkMayCreate(disk: VmmDisk): Promise<void> {
    if (!disk.mustExist) return;
    await this.folder.verify();
    throw new Error(
      `a guest has run on it, but ${disk.id}.raw is missing from ${this.folder.title}: ` +
        'have the administrator restore the file, or discard the disk',
    );
  }

  private async create(order: Order, job: Job): Promise<void> {
    const { disk, published } = order;
    await this.checkMayCreate(disk);
    if (!disk.image) return this.write(order, job, () => Promise.resolve());
    if (published === undefined) throw new TransientError('it was removed during the start');

    const caller = this.caller(job);
    await withDiskImage(this.filling(disk, published, job), caller, (source, found) => {
      job.onProgress(`Filling disk ${disk.name} from its image`);
      return this.write(order, job, (file) => convert(source, found, file, caller));
    });
  }

  private async write(
    order: Order,
    { signal }: Job,
    fill: (file: FileHandle) => Promise<void>,
  ): Promise<void> {
    const { folder, account } = this;
    await folder.verify();
    const path = this.pathOf(order.disk.id, 'raw');
    await createOnce(path, { mode: 0o600, writer: folder.writer }, async (file) => {
      await file.chown(account.uid, account.gid);
      await file.truncate(order.disk.sizeMiB * MIB);
      await fill(file);
      // After a hang, the VMM may have been reported as ended long ago.
      signal.throwIfAborted();
      // Write the sidecar before the disk gets its name, so that no crash leaves a disk that cannot
      // be listed.
      await this.describe(order);
    });
  }

  /** An I/O error is not taken for a missing sidecar, or the disk would count as gone. */
  private readSidecar(id: string): Promise<z.infer<typeof Sidecar> | undefined> {
    return readJson(this.pathOf(id, 'json'), Sidecar).catch((error: unknown) => {
      if (error instanceof DamagedFile) return undefined;
      throw error;
    });
  }

  private async describe({ disk, instance }: Order): Promise<void> {
    const path = this.pathOf(disk.id, 'json');
    if (await unlessMissing(stat(path))) return;
    const sidecar: z.infer<typeof Sidecar> = {
      format: 'sledyard-disk',
      version: 1,
      name: disk.name,
      instance,
    };
    await createJsonOnce(path, sidecar, this.folder.writer);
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

  private filling(disk: VmmDisk, published: string, { onProgress }: Job): Filling {
    return {
      published,
      diskMiB: disk.sizeMiB,
      scratch: () => partialPath(this.pathOf(disk.id, 'raw'), this.folder.writer),
      onUnpack: () => onProgress(`Unpacking the image of disk ${disk.name}`),
    };
  }

  private caller({ signal }: Job): Caller {
    return { account: this.account, signal };
  }

  private pathOf(id: string, extension: 'raw' | 'json'): string {
    if (!DiskId.safeParse(id).success) throw new Error("a disk's id must be a UUID");
    return join(this.folder.path, `${id}.${extension}`);
  }
}
