// Starts QEMU as an unprivileged account. Each wrapper execs the next, so only QEMU remains.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { open, stat } from 'node:fs/promises';
import { Duplex } from 'node:stream';
import { withFile } from '../../../util/files.js';
import { type CommandLine, FIRST_PASSED_FD } from './command-line.js';
import type { Account } from '../../tool.js';
import { identify, type ProcessId } from './process.js';
import type { Accelerator } from './settings.js';
import type { RunDir } from './run-dir.js';

/**
 * Waits for a line from the agent. If the agent dies first, the pipe closes and nothing runs.
 *
 * It then opens QEMU's files, since the agent must not touch a disk: its file server may hang. That
 * takes bash, as `sh` has no descriptor past 9. `<>` would create a missing file, so it only reopens one.
 */
function gate(files: CommandLine['files']): string[] {
  const opens = files.flatMap(({ flags }, index) => {
    const fd = FIRST_PASSED_FD + index;
    const reopen = flags === 'r+' ? [`exec ${fd}<>/proc/self/fd/${fd}`] : [];
    return [`exec ${fd}<"$1"`, ...reopen, 'shift'];
  });
  const script = ['read -r _', ...opens, 'exec "$@" </dev/null'].join(' && ');
  return ['--norc', '-c', script, 'bash', ...files.map(({ path }) => path)];
}

/** Gives QEMU a private /dev/net/tun, so that the host's device keeps its strict mode. */
const PRIVATE_TUN = [
  ...['unshare', '--mount', '--propagation', 'slave', 'sh', '-c'],
  'mount -n -t tmpfs -o mode=755 tun /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec "$@"',
  'sh',
];

/** QEMU gets none of the agent's variables, which may hold secrets. */
export function bareEnvironment(): NodeJS.ProcessEnv {
  return { PATH: process.env.PATH };
}

/** The command that runs QEMU as `account`, with no way back to root. */
export async function qemuAs(
  account: Account,
  accelerator: Accelerator,
  program: string,
): Promise<string[]> {
  const kvmGroup = accelerator === 'kvm' ? (await stat('/dev/kvm')).gid : 0;
  return [
    ...['setpriv', `--reuid=${account.uid}`, `--regid=${account.gid}`, '--no-new-privs'],
    ...['--inh-caps=-all', kvmGroup === 0 ? '--clear-groups' : `--groups=${kvmGroup}`, program],
  ];
}

/** The prefix that the command of `qemuAs` needs for the account to open a tap. Most hosts need none. */
export async function tunAccess(): Promise<string[]> {
  const { mode } = await stat('/dev/net/tun');
  return (mode & 0o006) === 0o006 ? [] : PRIVATE_TUN;
}

/** The socket for an incoming migration. Only the agent and one QEMU hold it. */
export interface IncomingSocket {
  readonly socket: Duplex;
  /** QEMU's end. */
  readonly fd: number;
}

/** A suspended process that execs QEMU on `proceed`, so that its pid can be recorded first. */
export interface SuspendedProcess {
  readonly id: ProcessId;
  readonly incoming?: IncomingSocket;
  readonly proceed: () => void;
  /** Such as "was killed by SIGKILL". Only a parent can learn this. */
  readonly ended: Promise<string>;
}

export async function spawnSuspended(
  { args, files }: CommandLine,
  dir: RunDir,
  hasIncoming: boolean,
): Promise<SuspendedProcess> {
  return withFile(open(dir.messages, 'a', 0o600), async (messages) => {
    const unopened = files.map(() => 'ignore' as const);
    const child = spawn('bash', [...gate(files), ...args], {
      cwd: dir.sockets,
      env: bareEnvironment(),
      // In a session of its own, QEMU gets no signal that is meant for the agent's group or
      // terminal.
      detached: true,
      stdio: ['pipe', messages.fd, messages.fd, ...unopened, hasIncoming ? 'pipe' : 'ignore'],
    });
    const ended = new Promise<string>((resolve) => {
      child.on('exit', (code, signal) => {
        resolve(signal ? `was killed by ${signal}` : `exited with code ${code ?? 0}`);
      });
    });
    await once(child, 'spawn');
    child.unref();
    child.stdin?.on('error', () => undefined);
    const fd = FIRST_PASSED_FD + files.length;
    const socket = child.stdio[fd]?.on('error', () => undefined);
    const incoming = socket instanceof Duplex ? { socket, fd } : undefined;
    return { id: identify(child.pid ?? 0), incoming, proceed: () => child.stdin?.end('\n'), ended };
  });
}
