// The host's pools and its shared directory: which one a disk belongs in, and their capacity.
import { randomUUID } from 'node:crypto';
import { mkdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { DiskHome } from '../../agent-api/protocol.js';
import type { HostProblem } from '../../api/host.js';
import type { Capacity, VmmDisk } from '../../api/vmm.js';
import { messageOf, UserError } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import { waitAtMost } from '../../util/promises.js';
import { isPartial, removeWhere } from '../files.js';
import type { Account } from '../tool.js';
import { FolderClient, FolderHung } from './folder-client.js';
import { durableId, NotMounted } from './worker/folder.js';

const MAX_PROBLEM_LENGTH = 1024;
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
  readonly account: Account;
}

interface Pool {
  readonly name: string;
  readonly folder: FolderClient;
  /** Measured once: on ZFS and the like, a file system's size moves with its neighbours' use. */
  sizeMiB: number | undefined;
}

export async function openFolders(options: FoldersOptions): Promise<Folders> {
  refuseRepeats(options);
  const copies = join(options.stateDir, 'stores');
  await mkdir(copies, { recursive: true, mode: 0o700 });
  await removeWhere(copies, (name) => isPartial(name));
  const writer = await durableId(join(copies, 'host.json'), randomUUID());
  const { account } = options;
  const folder = (title: string, path: string, copy: string): FolderClient => {
    const copyPath = resolve(copies, `${copy}.json`);
    return new FolderClient({ title, path: resolve(path), copyPath, writer, account });
  };

  const pools = options.pools.map(({ name, path, sizeMiB }) => ({
    name,
    sizeMiB,
    folder: folder(`pool ${name}`, path, `pool-${encodeURIComponent(name)}`),
  }));
  const { sharedDir } = options;
  const shared = sharedDir ? folder('the shared directory', sharedDir, 'shared') : undefined;
  const folders = new Folders(pools, shared, options.sharedSizeMiB, options.log);
  await folders.open().catch(async (error: unknown) => {
    await folders.close();
    throw error;
  });
  return folders;
}

export class Folders {
  /** The id of each folder that was there at the last check, and `undefined` for the others. */
  private readonly ids = new Map<FolderClient, string | undefined>();
  /** Why each of those others cannot be used. */
  private readonly faults = new Map<FolderClient, string>();

  constructor(
    private readonly pools: readonly Pool[],
    private readonly shared: FolderClient | undefined,
    private sharedSizeMiB: number | undefined,
    private readonly log: Logger,
  ) {}

  /** Local pools come first. A shared folder has no pool's name. */
  get all(): { folder: FolderClient; name?: string }[] {
    return [...this.pools, ...(this.shared ? [{ folder: this.shared }] : [])];
  }

  /** A mount that is missing or hangs does not stop the agent, which has running guests to look after. */
  async open(): Promise<void> {
    const opening = this.all.map(async ({ folder }) => {
      await folder.probe().catch((error: unknown) => {
        if (error instanceof NotMounted || error instanceof FolderHung) return;
        throw new UserError(`Cannot use ${folder.title}: ${messageOf(error)}`, { cause: error });
      });
      await this.refresh(folder);
    });
    await Promise.all(opening);
  }

  async close(): Promise<void> {
    await Promise.all(this.all.map(({ folder }) => folder.close()));
  }

  /** As of the last call of `capacity`. */
  problems(): HostProblem[] {
    return [...this.faults.values()].map((fault) => ({
      reason: 'StorageUnavailable',
      message: `${fault.charAt(0).toUpperCase()}${fault.slice(1)}.`.slice(0, MAX_PROBLEM_LENGTH),
    }));
  }

  /** Leaves out what is not mounted, or hangs. A folder that is slow is reported as it last was. */
  async capacity(): Promise<Pick<Capacity, 'pools' | 'sharedStore' | 'sharedStoreMiB'>> {
    await waitAtMost(MAX_CHECK_MS, Promise.all(this.all.map(({ folder }) => this.refresh(folder))));
    const sharedStore = this.shared && this.ids.get(this.shared);
    return {
      pools: this.pools
        .filter(({ folder }) => this.ids.get(folder))
        .map(({ name, sizeMiB = 0 }) => ({ name, sizeMiB })),
      ...(sharedStore ? { sharedStore, sharedStoreMiB: this.sharedSizeMiB } : {}),
    };
  }

  find({ pool, shared }: DiskHome): FolderClient | undefined {
    return shared ? this.shared : this.pools.find(({ name }) => name === pool)?.folder;
  }

  of(disk: VmmDisk): FolderClient {
    const folder = this.find(disk);
    if (folder) return folder;
    if (disk.shared) throw new Error("it is Shared, but the sled's agent has no shared directory");
    const known = this.pools.map(({ name }) => name).join(', ') || 'none';
    throw new Error(`the sled's agent has no pool ${disk.pool}; its pools are: ${known}`);
  }

  private async refresh(folder: FolderClient): Promise<void> {
    try {
      const { id, usableMiB } = await folder.probe();
      const pool = this.pools.find((each) => each.folder === folder);
      if (pool) pool.sizeMiB ??= usableMiB;
      else this.sharedSizeMiB ??= usableMiB;
      this.ids.set(folder, id);
      if (this.faults.delete(folder)) this.log.info({ folder: folder.title }, 'storage is back');
    } catch (error) {
      const problem = messageOf(error);
      if (!this.faults.has(folder)) this.log.error({ problem }, 'storage is unavailable');
      this.faults.set(folder, problem);
      this.ids.set(folder, undefined);
    }
  }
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
