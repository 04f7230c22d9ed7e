// From a verified file, as it was published, to an image that is fit to fill a disk.
import { type FileHandle, open, rm } from 'node:fs/promises';
import { formatMiB } from '../../../api/schema/quantity.js';
import { withFile } from '../../../util/files.js';
import { MIB } from '../../files.js';
import { type Caller, runTool, timeLimitFor, ToolFailure } from '../../tool.js';
import { type BootSector, bootSectorOf } from '../boot-sector.js';
import {
  type Compression,
  compressionOf,
  type DiskImage,
  ImageRefused,
  inspectImage,
} from '../format.js';
import { checkQcow2, copyFirstSector } from './qemu-img.js';

const UNPACK_ARGS: Record<Compression, readonly string[]> = {
  xz: ['--threads=1', '--memlimit-decompress=640MiB'],
  zstd: ['--memory=512MiB'],
  gzip: [],
};

/** A full qcow2 file is larger than the disk that it holds, by its tables. */
const QCOW2_OVERHEAD = { share: 0.05, bytes: 8 * MIB };

const ZEROS = Buffer.alloc(64 * 1024);

export interface Filling {
  /** The file in the cache. */
  readonly published: string;
  readonly diskMiB: number;
  /** Gives a free path, on a file system with room for the disk. */
  readonly scratch: () => string;
  readonly onUnpack: () => void;
}

/** Calls `work` with the raw or qcow2 image, unpacked if need be, and known to fit. */
export function withDiskImage<T>(
  { published, diskMiB, scratch, onUnpack }: Filling,
  caller: Caller,
  work: (source: FileHandle, image: DiskImage) => Promise<T>,
): Promise<T> {
  const checkAndWork = async (source: FileHandle): Promise<T> => {
    const image = await inspectImage(source);
    if (image.virtualMiB > diskMiB) {
      const [has, needs] = [formatMiB(diskMiB), formatMiB(image.virtualMiB)];
      throw new ImageRefused(`its image does not fit in ${has}: make the disk at least ${needs}`);
    }
    if (image.format === 'qcow2') await checkQcow2(source, image, caller);
    return work(source, image);
  };

  return withFile(open(published, 'r'), async (source) => {
    const compression = await compressionOf(source);
    if (!compression) return checkAndWork(source);
    onUnpack();
    return withScratch(scratch(), caller, async (target) => {
      await unpack({ compression, source, target, diskMiB }, caller);
      return checkAndWork(target);
    });
  });
}

/** Makes every check that filling a disk would. Returns the boot sector that the disk would get. */
export function vetDiskImage(filling: Filling, caller: Caller): Promise<BootSector> {
  return withDiskImage(filling, caller, (source, { format }) => {
    if (format === 'raw') return bootSectorOf(source);
    return withScratch(filling.scratch(), caller, async (sector) => {
      await copyFirstSector(source, sector, caller);
      return bootSectorOf(sector);
    });
  });
}

async function withScratch<T>(
  path: string,
  { account }: Caller,
  work: (file: FileHandle) => Promise<T>,
): Promise<T> {
  try {
    return await withFile(open(path, 'wx+', 0o600), async (file) => {
      await file.chown(account.uid, account.gid);
      return work(file);
    });
  } finally {
    await rm(path, { force: true });
  }
}

interface Unpacking {
  readonly compression: Compression;
  readonly source: FileHandle;
  /** An empty file. It is left sparse. */
  readonly target: FileHandle;
  readonly diskMiB: number;
}

/** Gives up as soon as there is more than could fit the disk, so a small file cannot fill a pool. */
async function unpack(job: Unpacking, caller: Caller): Promise<void> {
  const { compression, source, diskMiB } = job;
  try {
    await runTool({
      ...caller,
      name: compression,
      args: ['--decompress', '--stdout', ...UNPACK_ARGS[compression]],
      stdin: source,
      readOutput: (chunks) => writeSparse(chunks, job),
      timeLimitMs: timeLimitFor(diskMiB),
    });
  } catch (error) {
    if (!(error instanceof ToolFailure)) throw error;
    throw new ImageRefused(`its ${compression} image ${faultOf(error.message)}`, { cause: error });
  }
}

async function writeSparse(
  chunks: AsyncIterable<Buffer>,
  { compression, target, diskMiB }: Unpacking,
): Promise<void> {
  const maxBytes = diskMiB * MIB * (1 + QCOW2_OVERHEAD.share) + QCOW2_OVERHEAD.bytes;
  let size = 0;
  for await (const chunk of chunks) {
    if (size + chunk.length > maxBytes) {
      throw new ImageRefused(
        `its ${compression} image unpacks to more than ${formatMiB(diskMiB)}: make the disk larger`,
      );
    }
    if (!chunk.equals(ZEROS.subarray(0, chunk.length))) await writeAt(target, chunk, size);
    size += chunk.length;
  }
  await target.truncate(size);
}

/** A file system that is filling up may take only a part of a write. */
async function writeAt(file: FileHandle, bytes: Buffer, position: number): Promise<void> {
  for (let done = 0; done < bytes.length;) {
    done += (await file.write(bytes, done, bytes.length - done, position + done)).bytesWritten;
  }
}

function faultOf(complaint: string): string {
  if (/unexpected end|premature end/i.test(complaint)) {
    return `is truncated (${complaint}): publish the whole file`;
  }
  if (/memory/i.test(complaint)) {
    return `needs too much memory to unpack (${complaint}): compress it with a smaller window`;
  }
  return `is corrupt (${complaint}): compress it again`;
}
