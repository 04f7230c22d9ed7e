import { readdir, readFile } from 'node:fs/promises';
import { isRunning } from '../../src/dev/lock.js';
import { run } from '../../src/dev/process.js';

export async function descendantsOf(root: number): Promise<number[]> {
  const pairs = await processesWithParents();
  const under = (pid: number): number[] =>
    pairs.filter(([, parent]) => parent === pid).flatMap(([child]) => [child!, ...under(child!)]);
  return under(root);
}

export function stillRunning(pids: number[]): number[] {
  return pids.filter(isRunning);
}

/** Empty for a process that has ended. */
export function commandLineOf(pid: number): Promise<string> {
  const reading =
    process.platform === 'linux'
      ? readFile(`/proc/${pid}/cmdline`, 'utf8')
      : run({ command: 'ps', args: ['-ww', '-o', 'args=', '-p', String(pid)] });
  return reading.then((line) => line.replaceAll('\0', ' ')).catch(() => '');
}

// Small Linux images have no ps.
async function processesWithParents(): Promise<number[][]> {
  if (process.platform !== 'linux') {
    const listing = await run({ command: 'ps', args: ['-A', '-o', 'pid=,ppid='] });
    return listing.split('\n').map((line) => line.trim().split(/ +/).map(Number));
  }
  const pids = (await readdir('/proc')).filter((name) => /^\d+$/.test(name));
  return Promise.all(
    pids.map(async (pid) => {
      const stat = await readFile(`/proc/${pid}/stat`, 'utf8').catch(() => '');
      return [Number(pid), Number(stat.slice(stat.lastIndexOf(')') + 2).split(' ')[1])];
    }),
  );
}
