// Child processes that end when told to, and never outlive this one.
import { type ChildProcess, spawn, type SpawnOptions } from 'node:child_process';
import { closeSync, fstatSync, mkdirSync, openSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { execa } from 'execa';
import { onAbort } from '../util/time.js';

type RunsAs = Pick<SpawnOptions, 'cwd' | 'env' | 'uid' | 'gid'>;

export interface Program extends RunsAs {
  readonly command: string;
  readonly args: readonly string[];
  /** Asks for an orderly exit. The default is SIGTERM. */
  readonly stopSignal?: NodeJS.Signals;
  /** Ends the program at once. The default is SIGKILL. */
  readonly killSignal?: NodeJS.Signals;
}

export interface Daemon {
  readonly name: string;
  readonly pid: number | undefined;
  readonly logFile: string;
  /** Resolves with how it ended, such as "exited with code 1". */
  readonly ended: Promise<string>;
  readonly hasEnded: () => boolean;
  /** The last lines that this run logged. */
  readonly logTail: () => Promise<string>;
  /** Asks it to exit, and kills it if it does not. */
  readonly stop: () => Promise<void>;
  readonly kill: () => Promise<void>;
}

const STOP_GRACE_MS = 8000;
const TAIL_LINES = 15;

/** Starts a long-running program, appending its output to `logFile`. `fds` become 3, 4 and so on. */
export function startDaemon(
  name: string,
  program: Program,
  logFile: string,
  fds: readonly number[] = [],
): Daemon {
  mkdirSync(dirname(logFile), { recursive: true, mode: 0o700 });
  const log = openSync(logFile, 'a', 0o600);
  const logStart = fstatSync(log).size;
  const child = spawn(program.command, program.args, {
    ...spawnOptions(program),
    stdio: ['ignore', log, log, ...fds],
  });
  closeSync(log);
  const ended = guard(child, program);
  const endWith = async (signal: NodeJS.Signals): Promise<void> => {
    child.kill(signal);
    const timer = setTimeout(() => killGroup(child, 'SIGKILL'), STOP_GRACE_MS);
    await ended;
    clearTimeout(timer);
  };
  return {
    name,
    pid: child.pid,
    logFile,
    ended,
    hasEnded: () => hasEnded(child),
    async logTail() {
      const output = await readFile(logFile).catch(() => Buffer.alloc(0));
      const lines = output.subarray(logStart).toString().trimEnd().split('\n');
      return lines.slice(-TAIL_LINES).join('\n');
    },
    stop: () => endWith(program.stopSignal ?? 'SIGTERM'),
    kill: () => endWith(program.killSignal ?? 'SIGKILL'),
  };
}

export interface RunOptions {
  readonly stdin?: string;
  readonly signal?: AbortSignal;
}

/** Runs a program to its end and returns its output. A failure's message holds its stderr. */
export async function run(program: Program, { stdin, signal }: RunOptions = {}): Promise<string> {
  signal?.throwIfAborted();
  const child = execa(program.command, program.args, {
    ...spawnOptions(program),
    input: stdin ?? '',
    extendEnv: false,
    stripFinalNewline: false,
    maxBuffer: Infinity,
    reject: false,
  });
  const ended = guard(child, program);
  const unfollow = onAbort(signal, () => killGroup(child, program.killSignal ?? 'SIGKILL'));
  const [{ stdout, stderr }, how] = await Promise.all([child, ended]);
  unfollow();
  signal?.throwIfAborted();
  if (child.exitCode === 0) return stdout;
  throw new Error(`${basename(program.command)} ${how}: ${stderr.trim()}`);
}

/** This process's environment, without the variables that start with one of `prefixes`. */
export function environmentWithout(...prefixes: string[]): NodeJS.ProcessEnv {
  return Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !prefixes.some((p) => name.startsWith(p))),
  );
}

/** Each child leads its own process group, so that Ctrl-C reaches only us and we set the order. */
function spawnOptions({ cwd, env, uid, gid }: Program): RunsAs & { detached: true } {
  return { cwd, env, uid, gid, detached: true };
}

/**
 * Resolves with how the child ended. Until then a shell waits on a pipe from this process. If we
 * die, even by SIGKILL, the pipe closes without a line and the shell ends the child's group.
 */
async function guard(child: ChildProcess, program: Program): Promise<string> {
  const ended = endOf(child);
  if (child.pid === undefined) return ended;
  const signal = (program.killSignal ?? 'SIGKILL').slice('SIG'.length);
  const watchdog = spawn('/bin/sh', ['-c', `read -r _ || kill -s ${signal} -- -${child.pid}`], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const dismissed = endOf(watchdog);
  watchdog.stdin.on('error', () => undefined);
  const how = await ended;
  watchdog.stdin.end('\n');
  await dismissed;
  return how;
}

function endOf(child: ChildProcess): Promise<string> {
  return new Promise((resolve) => {
    child.on('error', (error) => resolve(`could not be run (${error.message})`));
    child.on('exit', (code, signal) => {
      resolve(signal === null ? `exited with code ${code ?? 0}` : `was ended by ${signal}`);
    });
  });
}

function hasEnded(child: ChildProcess): boolean {
  return child.pid === undefined || child.exitCode !== null || child.signalCode !== null;
}

function killGroup(child: ChildProcess, signal: NodeJS.Signals): void {
  // Once the child has been reaped, its id may be someone else's.
  if (child.pid === undefined || hasEnded(child)) return;
  try {
    process.kill(-child.pid, signal);
  } catch {
    // macOS refuses to signal a group that holds only zombies.
  }
}
