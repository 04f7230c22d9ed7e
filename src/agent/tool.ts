// Runs the host's programs for storage and the network.
import type { FileHandle } from 'node:fs/promises';
import { execa, type Result } from 'execa';
import { reportsShortage, TransientError } from './transient.js';

const PACKAGES = {
  'qemu-img': 'qemu-utils',
  genisoimage: 'genisoimage',
  xz: 'xz-utils',
  gzip: 'gzip',
  zstd: 'zstd',
  ip: 'iproute2',
  bridge: 'iproute2',
  nft: 'nftables',
  sh: 'dash',
};
const ADDRESS_SPACE_BYTES = 1024 ** 3;
const MAX_STDERR_LENGTH = 400;
const NOT_FOUND = 127;

const BASE_TIME_MS = 300_000;
/** 5 MiB a second: slower than any storage in good health. */
const MS_PER_MIB = 200;
/** A timer that is set for much longer fires at once. */
const MAX_TIME_MS = 24 * 3600_000;

/** How long a program may take to read or write this much. */
export function timeLimitFor(sizeMiB: number): number {
  return Math.min(BASE_TIME_MS + sizeMiB * MS_PER_MIB, MAX_TIME_MS);
}

/** The unprivileged account that QEMU runs as. */
export interface Account {
  readonly uid: number;
  readonly gid: number;
}

export interface Caller {
  readonly account: Account;
  readonly signal: AbortSignal;
}

/** The program ran, and ended with an error. */
export class ToolFailure extends Error {
  constructor(
    name: string,
    /** The start of its standard error, on one line. */
    readonly stderr: string,
    /** Its exit code, or the signal that ended it. */
    readonly status: number | string | undefined,
  ) {
    super(stderr || `${name} ended with ${String(status)}`);
  }
}

export interface ToolRun {
  readonly name: keyof typeof PACKAGES;
  readonly args: readonly string[];
  /** Without one, the program runs as the agent does. */
  readonly account?: Account;
  /** For programs that read nothing of a user's: no limits, and sbin on the PATH. */
  readonly isTrusted?: boolean;
  /** Passed as `/dev/fd/3` and up, because the account may have no right to enter their folders. */
  readonly files?: readonly FileHandle[];
  readonly stdin?: FileHandle | string;
  readonly stdout?: FileHandle;
  /** Takes the output in place of `stdout`. If it rejects, the program is killed. */
  readonly readOutput?: (chunks: AsyncIterable<Buffer>) => Promise<void>;
  readonly cwd?: string;
  readonly timeLimitMs: number;
  readonly signal?: AbortSignal;
}

/**
 * Runs a program within limits, and settles only when the process has gone. The process dies with
 * the agent, so it cannot undo the next agent's work.
 */
export async function runTool(run: ToolRun): Promise<void> {
  const { name, stdin, readOutput, files = [], signal, timeLimitMs } = run;
  signal?.throwIfAborted();
  const { prefix, env } = confinementOf(run);
  const child = execa('setpriv', ['--pdeathsig=KILL', ...prefix, name, ...run.args], {
    ...run.account,
    cwd: run.cwd ?? '/',
    env,
    extendEnv: false,
    timeout: timeLimitMs,
    cancelSignal: signal,
    killSignal: 'SIGKILL',
    // `cleanup` would add signal handlers to the agent, and `buffer` would keep output without limit.
    cleanup: false,
    buffer: false,
    reject: false,
    stdio: [
      typeof stdin === 'string' ? Buffer.from(stdin) : stdioFor(stdin),
      readOutput ? 'pipe' : stdioFor(run.stdout),
      'pipe',
      ...files.map((file) => stdioFor(file)),
    ],
  });

  let stderr = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    stderr = (stderr + text).slice(0, MAX_STDERR_LENGTH);
  });
  const reading = child.stdout ? readOutput?.(child.stdout) : undefined;
  reading?.catch(() => child.kill());
  const result = await child;
  await reading;
  signal?.throwIfAborted();
  checkOutcome(run, result, stderr);
}

function checkOutcome(
  { name, timeLimitMs }: ToolRun,
  result: Pick<Result, 'exitCode' | 'signal' | 'code' | 'timedOut' | 'cause'>,
  stderr: string,
): void {
  const status = result.exitCode ?? result.signal;
  if (status === 0) return;
  if (result.code === 'ENOENT') throw lacks('util-linux');
  if (status === NOT_FOUND) throw lacks(PACKAGES[name]);
  if (result.timedOut)
    throw new TransientError(`${name} took more than ${Math.round(timeLimitMs / 1000)} s`);
  // Not a ToolFailure, which callers blame on the image: the program never started.
  if (status === undefined) throw result.cause;
  const complaint = stderr.trim().replace(/\s+/g, ' ');
  if (reportsShortage(complaint)) throw new TransientError(complaint);
  throw new ToolFailure(name, complaint, status);
}

/** execa passes on any descriptor, but its types admit only those up to 9. */
function stdioFor(file: FileHandle | undefined): 3 | 'ignore';
function stdioFor(file: FileHandle | undefined): number | 'ignore' {
  return file?.fd ?? 'ignore';
}

function confinementOf({ isTrusted }: ToolRun): { prefix: string[]; env: NodeJS.ProcessEnv } {
  const { PATH } = process.env;
  if (isTrusted) {
    return { prefix: [], env: { PATH: `${PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`, LC_ALL: 'C' } };
  }
  return {
    prefix: ['--no-new-privs', 'prlimit', `--as=${ADDRESS_SPACE_BYTES}`, '--core=0'],
    // Each thread would otherwise reserve an arena, and so use up the address space.
    env: { PATH, LC_ALL: 'C', MALLOC_ARENA_MAX: '1' },
  };
}

function lacks(packageName: string): Error {
  return new Error(`the sled lacks the package ${packageName}: ask its administrator to add it`);
}
