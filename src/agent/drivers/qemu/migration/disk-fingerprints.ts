// A guest that a migration has paused locks no disk. If its agent is away for long, as on a sled
// that is fenced by mistake, another VMM may write the disks and release them. The paused guest's
// memory then no longer matches the disks, and only their modification times show that.
import { readdir, readlink } from 'node:fs/promises';
import { basename } from 'node:path';
import { text } from 'node:stream/consumers';
import { unlessMissing } from '../../../../util/files.js';
import { runTool, timeLimitFor } from '../../../tool.js';
import type { ProcessId } from '../process.js';

/**
 * Opening a file makes a network file system ask its server, and not its cache. Another process does
 * that, because the server may hang.
 */
const STAT_EACH = 'for file; do stat -c "%s %.9Y" - <"$file" || exit; done';

/** The name, size and time of the last write of each disk that a QEMU has open. */
export async function diskFingerprints({ pid }: ProcessId): Promise<string[]> {
  const links = new Map<string, string>();
  for (const fd of await readdir(`/proc/${pid}/fd`)) {
    const link = `/proc/${pid}/fd/${fd}`;
    const target = await unlessMissing(readlink(link));
    if (target?.endsWith('.raw')) links.set(basename(target), link);
  }
  if (links.size === 0) return [];
  let output = '';
  await runTool({
    name: 'sh',
    args: ['-c', STAT_EACH, 'sh', ...links.values()],
    isTrusted: true,
    timeLimitMs: timeLimitFor(0),
    async readOutput(chunks) {
      output = await text(chunks);
    },
  });
  // Run records store the time in nanoseconds.
  const lines = output.replaceAll('.', '').split('\n');
  return [...links.keys()].map((name, index) => `${name} ${lines[index]}`).sort();
}
