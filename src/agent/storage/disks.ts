// The host's disks, across its folders. Each folder's worker handles the files.
import type { DiskHome, StoredDisk } from '../../agent-api/protocol.js';
import type { VmmDisk } from '../../api/vmm.js';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import { isTransient, TransientError } from '../transient.js';
import type { BootSector } from './boot-sector.js';
import type { Folders } from './folders.js';
import type { Images } from './images.js';
import type { MediaRequest, VetRequest } from './media.js';

interface ReadyDisk {
  readonly path: string;
  readonly sector: BootSector;
}

export class Disks {
  constructor(
    private readonly folders: Folders,
    private readonly images: Images,
    private readonly log: Logger,
  ) {}

  /** Creates or grows the disk. */
  async prepare(disk: VmmDisk, request: MediaRequest): Promise<ReadyDisk> {
    const folder = this.folders.of(disk);
    const { instance } = request.launch;
    const provide = async (published?: string): Promise<ReadyDisk> => {
      const made = await folder.call({ name: 'provide', disk, instance, published }, request);
      if (made.isNew) this.log.info({ disk: disk.id, path: made.path }, 'disk created');
      return made;
    };
    if (!disk.image || (await folder.call({ name: 'inspect', disk })).sector) return provide();
    return this.images.use(disk.image, `the image of disk ${disk.name}`, request, provide);
  }

  /** Fails as `prepare` would, but changes no disk. Returns the boot sector that the disk has or would get. */
  async vet(disk: VmmDisk, request: VetRequest): Promise<BootSector | undefined> {
    const folder = this.folders.of(disk);
    const { sector } = await folder.call({ name: 'inspect', disk });
    if (sector || !disk.image) return sector ?? 'blank';
    const check = async (published: string): Promise<BootSector> =>
      (await folder.call({ name: 'vetImage', disk, published }, request)).sector;
    return this.images.vet(disk.image, `the image of disk ${disk.name}`, request, check);
  }

  /** The path of a disk that a guest on another sled has open. */
  async findShared(disk: VmmDisk): Promise<string> {
    if (!disk.shared) throw new Error('it is Local, so its guest cannot leave its sled');
    return (await this.folders.of(disk).call({ name: 'findShared', disk })).path;
  }

  /** Fails if a folder is not mounted, or hangs: a short list would say that its disks are gone. */
  async list(): Promise<StoredDisk[]> {
    const all: StoredDisk[] = [];
    for (const { folder, name } of this.folders.all) {
      const { storeId, disks, unlisted } = await folder.call({ name: 'list' });
      const place = name === undefined ? { pool: storeId, shared: true } : { pool: name };
      for (const disk of disks) all.push({ ...disk, ...place });
      for (const disk of unlisted) {
        this.log.warn({ disk, folder: folder.title }, 'disk has no readable sidecar');
      }
    }
    return all;
  }

  /**
   * Succeeds only if it removed the disk, or saw it missing from its `home`. Without a home that the
   * agent has, that means from every folder.
   */
  async destroy(id: string, home?: DiskHome): Promise<void> {
    const own = home && this.folders.find(home);
    const failures: unknown[] = [];
    for (const folder of own ? [own] : this.folders.all.map((each) => each.folder)) {
      try {
        if ((await folder.call({ name: 'remove', id })).wasHere) return;
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length === 0) return;
    const message = `cannot destroy disk ${id}: ${failures.map(messageOf).join('; ')}`;
    throw failures.every(isTransient) ? new TransientError(message) : new Error(message);
  }
}
