// What is checked once, at start, so that a host that cannot run guests says why at once.
import { execFile } from 'node:child_process';
import { constants } from 'node:fs/promises';
import { delimiter, isAbsolute, join } from 'node:path';
import { promisify } from 'node:util';
import { UserError } from '../../../util/errors.js';
import { exists } from '../../../util/files.js';
import type { Account } from '../../tool.js';
import { QEMU } from './command-line.js';

const run = promisify(execFile);

/** Each program that the driver runs beside QEMU, and its Debian package. */
const PROGRAMS = {
  'qemu-img': 'qemu-utils',
  genisoimage: 'genisoimage',
  ip: 'iproute2',
  bridge: 'iproute2',
  nft: 'nftables',
  setpriv: 'util-linux',
  prlimit: 'util-linux',
  unshare: 'util-linux',
  mount: 'mount',
  bash: 'bash',
};

export async function checkHost(qemu = QEMU): Promise<void> {
  if (process.platform !== 'linux' || process.getuid?.() !== 0) {
    throw new UserError('The qemu driver needs Linux and root, to set up disks and networks.');
  }
  const missing: [program: string, debianPackage: string][] = [];
  for (const entry of Object.entries({ [qemu]: 'qemu-system-x86', ...PROGRAMS }))
    if (!(await isOnPath(entry[0]))) missing.push(entry);
  if (missing.length === 0) return;
  const packages = new Set(missing.map(([, debianPackage]) => debianPackage));
  throw new UserError(
    `The qemu driver cannot find ${missing.map(([program]) => program).join(', ')} on the PATH. ` +
      `On Debian: apt-get install ${[...packages].join(' ')}`,
  );
}

async function isOnPath(program: string): Promise<boolean> {
  // The network's tools are also found in these two.
  const dirs = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin'];
  const paths = isAbsolute(program) ? [program] : dirs.map((dir) => join(dir, program));
  return (await Promise.all(paths.map((path) => exists(path, constants.X_OK)))).includes(true);
}

export async function findAccount(user: string): Promise<Account> {
  const [uid, gid] = (/^\d+:\d+$/.test(user) ? user.split(':') : await idsOf(user)).map(Number);
  if (uid && gid) return { uid, gid };
  throw new UserError(`QEMU never runs as root or in its group. Change --qemu-user from ${user}.`);
}

async function idsOf(user: string): Promise<string[]> {
  const { stdout } = await run('getent', ['passwd', '--', user]).catch((cause: unknown) => {
    throw new UserError(`There is no user ${user}. Create it, or change --qemu-user.`, { cause });
  });
  return stdout.split(':').slice(2, 4);
}
