// A Debian image with GRUB, cloud-init and sshd, set up as Debian's own cloud images are.
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { mkdir, mkdtemp, rename, rm, symlink, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { digestOf } from '../../src/api/schema/checksum.js';
import { run } from '../../src/dev/process.js';
import { exists } from '../../src/util/files.js';
import { aptSources } from '../apt-sources.js';
import {
  grubConfig,
  installGrub,
  PARTITION_START_BYTES,
  ROOT_UUID,
  writeBootSectors,
} from './grub.js';

const PARTITION_MIB = 2047;

const PACKAGES = [
  ...['linux-image-cloud-amd64', 'grub-pc-bin', 'grub2-common', 'zstd', 'systemd-sysv', 'udev'],
  ...['dbus', 'iproute2', 'netplan.io', 'systemd-resolved', 'openssh-server', 'sudo'],
  ...['cloud-init', 'cloud-guest-utils', 'fdisk', 'e2fsprogs'],
];

const FILES = {
  'etc/fstab': `UUID=${ROOT_UUID} / ext4 rw,discard,errors=remount-ro 0 1\n`,
  'etc/hostname': 'localhost\n',
  'etc/machine-id': '',
  // With no other datasource, cloud-init never looks for a metadata service.
  'etc/cloud/cloud.cfg.d/99_nocloud.cfg':
    'datasource_list: [NoCloud]\nmanage_etc_hosts: true\nlocale: false\n',
};

export interface DebianImage {
  /** A qcow2 file, compressed with xz. */
  readonly path: string;
  readonly sha512: string;
}

/** Builds the image in `dir`, unless one of the same recipe is there already. */
export async function debianImage(dir: string, signal: AbortSignal): Promise<DebianImage> {
  const recipe = digestOf([PACKAGES, FILES, grubConfig('')]).slice(0, 12);
  const path = join(dir, `debian-${recipe}.qcow2.xz`);
  if (!(await exists(path))) await build(path, signal);
  const hash = createHash('sha512');
  await pipeline(createReadStream(path), hash);
  return { path, sha512: hash.digest('hex') };
}

async function build(path: string, signal: AbortSignal): Promise<void> {
  console.log(`Building a Debian image in ${dirname(path)}. That takes some minutes, once.`);
  await mkdir(dirname(path), { recursive: true });
  const scratch = await mkdtemp(`${path}-building-`);
  const [root, raw, qcow2] = [join(scratch, 'root'), join(scratch, 'raw'), join(scratch, 'qcow2')];
  const tool = (command: string, ...args: string[]): Promise<string> =>
    run({ command, args }, { signal });
  try {
    const { suite, sources } = await aptSources();
    // mmdebstrap gets its own mount namespace, so no mount outlasts an interrupted build.
    await tool(
      ...['unshare', '--mount', 'mmdebstrap', '--mode=root', '--variant=apt'],
      ...['--dpkgopt=force-unsafe-io', `--include=${PACKAGES.join(',')}`],
      ...['doc', 'man', 'locale'].map((dir) => `--dpkgopt=path-exclude=/usr/share/${dir}/*`),
      '--customize-hook=rm -f "$1"/etc/ssh/ssh_host_*',
      '--customize-hook=chroot "$1" systemctl enable systemd-networkd',
      '--customize-hook=chroot "$1" systemctl mask apt-daily.timer apt-daily-upgrade.timer',
      ...[suite, root, ...sources],
    );
    for (const [name, content] of Object.entries(FILES)) await writeFile(join(root, name), content);
    await rm(join(root, 'etc/resolv.conf'), { force: true });
    await symlink('../run/systemd/resolve/resolv.conf', join(root, 'etc/resolv.conf'));
    await installGrub(root, signal);

    await tool(
      ...['mke2fs', '-q', '-t', 'ext4', '-U', ROOT_UUID, '-E', `offset=${PARTITION_START_BYTES}`],
      ...['-d', root, raw, `${PARTITION_MIB}M`],
    );
    await writeBootSectors(root, raw, PARTITION_MIB * 2 ** 20);
    await tool('qemu-img', 'convert', '-f', 'raw', '-O', 'qcow2', raw, qcow2);
    await tool('xz', '-0', '--threads=0', qcow2);
    await rename(`${qcow2}.xz`, path);
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
}
