// A guest that a migration has paused locks no disk. If its agent is away for long, as on a sled
// that is fenced by mistake, another VMM may write the disks and release them. The paused guest's
// memory then no longer matches the disks, and only their modification times show that.
import { open, readdir, readlink } from 'node:fs/promises';
import { basename } from 'node:path';
import { unlessMissing, withFile } from '../../../../util/files.js';
import type { ProcessId } from '../process.js';

/** The name, size and time of the last write of each disk that a QEMU has open. */
export async function diskFingerprints({ pid }: ProcessId): Promise<string[]> {
  const links = new Map<string, string>();
  for (const fd of await readdir(`/proc/${pid}/fd`)) {
    const link = `/proc/${pid}/fd/${fd}`;
    const target = await unlessMissing(readlink(link));
    if (target?.endsWith('.raw')) links.set(basename(target), link);
  }
  const fingerprints = [...links].map(async ([name, link]) => {
    // Opening the file makes a network file system ask its server, and not its cache.
    const { size, mtimeNs } = await withFile(open(link, 'r'), (file) =>
      file.stat({ bigint: true }),
    );
    return `${name} ${size} ${mtimeNs}`;
  });
  return (await Promise.all(fingerprints)).sort();
}
