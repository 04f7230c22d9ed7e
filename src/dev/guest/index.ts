// A guest small enough to boot in seconds under emulation: Debian's cloud kernel, and busybox.
import { createHash, randomUUID } from 'node:crypto';
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { exists } from '../../util/files.js';
import { cacheFolder } from '../package-files.js';
import { cpioArchive } from './cpio.js';
import { KERNEL_PACKAGE, readKernel } from './kernel.js';
import { packageRoot, pathIn } from './packages.js';
import { SCRIPTS } from './scripts.js';

export { READY_LINE } from './scripts.js';

/** The kernel's command line. The kernel's timer check can fail under emulation on a busy host. */
export const TEST_GUEST_ARGS = 'console=ttyS0 quiet no_timer_check';

const FOLDERS = ['bin', 'dev', 'etc', 'mnt', 'modules', 'proc', 'root', 'seed', 'sys', 'tmp'];
const MODULES = [
  ...['virtio_pci', 'virtio_blk', 'virtio_net', 'virtio_rng'],
  ...['isofs', 'ext4', 'evdev', 'button', 'pvpanic_mmio'],
];

export interface GuestFile {
  readonly path: string;
  readonly sha256: string;
}

/** Both files are in one folder, which holds nothing but such files. */
export interface TestGuest {
  readonly kernel: GuestFile;
  readonly initrd: GuestFile;
}

export async function buildTestGuest({
  report,
}: { report?: (line: string) => void } = {}): Promise<TestGuest> {
  const kernel = await readKernel(await packageRoot(KERNEL_PACKAGE, report), MODULES);
  const busybox = await pathIn(await packageRoot('busybox-static', report), 'bin/busybox');
  const initrd = cpioArchive([
    ...FOLDERS.map((path) => ({ path })),
    { path: 'bin/busybox', content: await readFile(busybox) },
    ...Object.entries(SCRIPTS).map(([path, content]) => ({ path, content })),
    // The guest loads them in the order of their names.
    ...[...kernel.modules].map(([name, content], index) => ({
      path: `modules/${String(index).padStart(2, '0')}-${name}.ko`,
      content,
    })),
  ]);
  return { kernel: await keep('kernel', kernel.image), initrd: await keep('initrd', initrd) };
}

/** Stores `content` under a name derived from its hash, unless it is there already. */
async function keep(kind: string, content: Buffer): Promise<GuestFile> {
  const dir = cacheFolder('guest/images');
  const sha256 = createHash('sha256').update(content).digest('hex');
  const path = join(dir, `${kind}-${sha256.slice(0, 16)}`);
  if (!(await exists(path))) {
    const draft = `${path}.${randomUUID()}`;
    await mkdir(dir, { recursive: true });
    await writeFile(draft, content);
    await rename(draft, path);
  }
  return { path, sha256 };
}
