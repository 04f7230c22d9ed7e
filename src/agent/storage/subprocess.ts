// Starts one of storage's own programs, which touch what may hang in the agent's place.
import { type ChildProcess, spawn, type StdioOptions } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** So that a few slow writes do not hold up the probes, which would look like a hang. */
const IO_THREADS = 64;

/** The process dies with the agent. `module` is relative to this folder. */
export function spawnModule(module: string, argument: object, stdio: StdioOptions): ChildProcess {
  // src/agent/storage and dist/agent/storage lie equally deep, so both find the built file.
  const program = fileURLToPath(new URL(`../../../dist/agent/storage/${module}`, import.meta.url));
  const args = ['--pdeathsig=KILL', process.execPath, program, JSON.stringify(argument)];
  const env = { PATH: process.env.PATH, UV_THREADPOOL_SIZE: String(IO_THREADS) };
  // In a session of its own, it gets no signal from the agent's terminal.
  return spawn('setpriv', args, { cwd: '/', env, stdio, detached: true });
}
