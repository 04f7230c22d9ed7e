// The files of Debian's packages: the installed ones, or else a copy unpacked in the cache.
import { mkdir, mkdtemp, readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf, UserError } from '../../util/errors.js';
import { exists } from '../../util/files.js';
import { cacheFolder } from '../package-files.js';
import { run } from '../process.js';

/** The folder that holds the package's files as `/` would. */
export async function packageRoot(name: string, report?: (line: string) => void): Promise<string> {
  if (await isInstalled(name)) return '/';
  const cache = cacheFolder('guest/packages');
  const root = join(cache, name);
  if (await exists(root)) return root;

  report?.(`Fetching Debian's ${name} for the test guest. It is not installed.`);
  await mkdir(cache, { recursive: true });
  const scratch = await mkdtemp(join(cache, 'unpacking-'));
  try {
    await run({ command: 'apt-get', args: ['download', await contentsOf(name)], cwd: scratch });
    const [archive = ''] = await readdir(scratch);
    await run({ command: 'dpkg-deb', args: ['--extract', archive, 'root'], cwd: scratch });
    await rename(join(scratch, 'root'), root);
  } catch (cause) {
    // Another build may have got there first.
    if (await exists(root)) return root;
    throw new UserError(
      `The test guest needs the Debian package ${name}. Install it, or run \`apt-get update\` ` +
        `so that it can be fetched. (${messageOf(cause)})`,
      { cause },
    );
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
  return root;
}

/** Newer packages keep under /usr what older ones keep under /bin and /lib. */
export async function pathIn(root: string, path: string): Promise<string> {
  const merged = join(root, 'usr', path);
  return (await exists(merged)) ? merged : join(root, path);
}

async function isInstalled(name: string): Promise<boolean> {
  const args = ['--show', '--showformat=${db:Status-Status}', name];
  return (await run({ command: 'dpkg-query', args }).catch(() => '')) === 'installed';
}

/**
 * The kernel's package is a metapackage. The files are in the versioned package that it depends on.
 */
async function contentsOf(name: string): Promise<string> {
  const dependencies = await run({ command: 'apt-cache', args: ['depends', name] });
  return /Depends: (linux-image-\S+)/.exec(dependencies)?.[1] ?? name;
}
