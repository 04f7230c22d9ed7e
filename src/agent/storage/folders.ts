// The host's pools and its shared directory: which one a disk belongs in, and their capacity.
import { randomUUID } from 'node:crypto';
import { mkdir, statfs } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { Capacity, VmmDisk } from '../../api/vmm.js';
import { messageOf, UserError } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import { waitAtMost } from '../../util/promises.js';
import { isPartial, MIB, removeWhere } from '../files.js';
import { durableId, Folder, NotMounted } from './folder.js';

/** The rest is left for the file system's own needs, and for whatever else lives on it. */
const USABLE_SHARE = 0.9;
const MAX_CHECK_MS = 2000;

interface PoolOptions {
  readonly name: string;
  readonly path: string;
  /** By default, most of the file system. */
  readonly sizeMiB?: number;
}

export interface FoldersOptions {
  readonly stateDir: string;
  readonly pools: readonly PoolOptions[];
  readonly sharedDir?: string;
  /** By default, most of the file system. */
  readonly sharedSizeMiB?: number;
  readonly log: Logger;
}

interface Pool {
  readonly name: string;
  readonly folder: Folder;
  /** Measured once: on ZFS and the like, a file system's size moves with its neighbours' use. */
  sizeMiB: number | undefined;
}

export async function openFolders(options: FoldersOptions): Promise<Folders> {
  refuseRepeats(options);
  const copies = join(options.stateDir, 'stores');
  await mkdir(copies, { recursive: true, mode: 0o700 });
  await removeWhere(copies, (name) => isPartial(name));
  const writer = await durableId(join(copies, 'host.json'), randomUUID());
  const folder = (title: string, path: string, copy: string): Folder =>
    new Folder(title, resolve(path), join(copies, `${copy}.json`), writer);

  const pools = options.pools.map(({ name, path, sizeMiB }) => ({
    name,
    sizeMiB,
    folder: folder(`pool ${name}`, path, `pool-${encodeURIComponent(name)}`),
  }));
  const { sharedDir } = options;
  const shared = sharedDir ? folder('the shared directory', sharedDir, 'shared') : undefined;
  const folders = new Folders(pools, shared, options.sharedSizeMiB, options.log);
  await folders.open();
  return folders;
}

export class Folders {
  private readonly checks = new Map<Folder, Promise<void>>();
  /** The id of each folder that was there at the last check, and `undefined` for the others. */
  private readonly ids = new Map<Folder, string | undefined>();

  constructor(
    private readonly pools: readonly Pool[],
    private readonly shared: Folder | undefined,
    private sharedSizeMiB: number | undefined,
    private readonly log: Logger,
  ) {}

  /** Local pools come first. A shared folder has no pool's name. */
  get all(): { folder: Folder; name?: string }[] {
    return [...this.pools, ...(this.shared ? [{ folder: this.shared }] : [])];
  }

  /** A missing mount does not stop the agent, which has running guests to look after. */
  async open(): Promise<void> {
    for (const { folder } of this.all) {
      await folder.verify().catch((error: unknown) => {
        if (error instanceof NotMounted) return;
        throw new UserError(`Cannot use ${folder.title}: ${messageOf(error)}`, { cause: error });
      });
      await this.check(folder);
    }
  }

  /** Leaves out what is not mounted. A file system that hangs is reported as it last was. */
  async capacity(): Promise<Pick<Capacity, 'pools' | 'sharedStore' | 'sharedStoreMiB'>> {
    await waitAtMost(MAX_CHECK_MS, Promise.all(this.all.map(({ folder }) => this.check(folder))));
    const sharedStore = this.shared && this.ids.get(this.shared);
    return {
      pools: this.pools
        .filter(({ folder }) => this.ids.get(folder))
        .map(({ name, sizeMiB = 0 }) => ({ name, sizeMiB })),
      ...(sharedStore ? { sharedStore, sharedStoreMiB: this.sharedSizeMiB } : {}),
    };
  }

  /** The disk's folder, just verified to be mounted. */
  async of({ pool, shared }: VmmDisk): Promise<Folder> {
    if (shared) return this.sharedStore(pool);
    const folder = this.pools.find(({ name }) => name === pool)?.folder;
    if (!folder) {
      const known = this.pools.map(({ name }) => name).join(', ') || 'none';
      throw new Error(`the sled's agent has no pool ${pool}; its pools are: ${known}`);
    }
    await folder.verify();
    return folder;
  }

  private async sharedStore(id: string): Promise<Folder> {
    if (!this.shared) throw new Error("it is Shared, but the sled's agent has no shared directory");
    const found = await this.shared.verify();
    if (found === id) return this.shared;
    throw new Error(`it is in the shared store ${id}, but the sled has the store ${found}`);
  }

  /** One check at a time for a folder: each call that hangs takes one of Node's four I/O threads. */
  private check(folder: Folder): Promise<void> {
    const check =
      this.checks.get(folder) ?? this.refresh(folder).finally(() => this.checks.delete(folder));
    this.checks.set(folder, check);
    return check;
  }

  private async refresh(folder: Folder): Promise<void> {
    try {
      const id = await folder.verify();
      const pool = this.pools.find((each) => each.folder === folder);
      if (pool) pool.sizeMiB ??= await usableMiB(folder.path);
      else this.sharedSizeMiB ??= await usableMiB(folder.path);
      this.ids.set(folder, id);
    } catch (error) {
      const isNewFault = !this.ids.has(folder) || this.ids.get(folder) !== undefined;
      if (isNewFault) this.log.error({ problem: messageOf(error) }, 'storage is unavailable');
      this.ids.set(folder, undefined);
    }
  }
}

async function usableMiB(path: string): Promise<number> {
  const { blocks, bsize } = await statfs(path);
  return Math.floor((blocks * bsize * USABLE_SHARE) / MIB);
}

function refuseRepeats({ pools, sharedDir }: FoldersOptions): void {
  const repeated = (list: string[]): string | undefined =>
    list.find((each, index) => list.indexOf(each) !== index);
  const name = repeated(pools.map((pool) => pool.name));
  if (name !== undefined) throw new UserError(`Two pools are named ${name}.`);
  const paths = [...pools.map((pool) => pool.path), ...(sharedDir ? [sharedDir] : [])];
  const path = repeated(paths.map((each) => resolve(each)));
  if (path === undefined) return;
  throw new UserError(`${path} is given twice. Each pool and the shared directory need their own.`);
}
