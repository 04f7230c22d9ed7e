import { readFileSync } from 'node:fs';
import { codeOf } from './errors.js';

/**
 * When a Linux process started, in clock ticks since the boot, which tells it from a later one with
 * the same id. Undefined once it has ended and holds nothing. Any error but "no such process" is
 * thrown: it does not show that the process is gone.
 */
export function startTimeOf(pid: number): string | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
    // These follow the program's name, which may hold spaces and brackets.
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    const [state, threads, startTime] = [fields[0], fields[17], fields[19]];
    // A zombie may never be reaped. It holds files and ports only while other threads are still exiting.
    return state === 'Z' && threads === '1' ? undefined : startTime;
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ESRCH') return undefined;
    throw error;
  }
}
