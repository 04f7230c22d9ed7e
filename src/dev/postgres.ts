// The embedded PostgreSQL: on loopback only, behind a password, with no Unix socket.
import { randomBytes } from 'node:crypto';
import { mkdir, readFile, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { exists } from '../util/files.js';
import { readOrCreate } from './files.js';
import { LOOPBACK } from './ports.js';
import { choosePostgresAccount, type PostgresAccount } from './postgres-account.js';
import { environmentWithout, run } from './process.js';
import type { Supervisor } from './supervisor.js';

export interface PostgresOptions {
  readonly dir: string;
  readonly preferredPort?: number;
  /** Server settings, such as `max_connections`. */
  readonly settings?: Readonly<Record<string, string>>;
}

export interface Postgres {
  readonly url: string;
  readonly port: number;
  readonly pid: number | undefined;
}

const USER = 'sledyard';
const PASSWORD_FILE = 'password';

export async function startPostgres(
  supervisor: Supervisor,
  { dir, preferredPort, settings }: PostgresOptions,
): Promise<Postgres> {
  const password = await readOrCreate(join(dir, PASSWORD_FILE), () =>
    randomBytes(24).toString('hex'),
  );
  const account = await choosePostgresAccount(supervisor, dir);
  const dataDir = join(dir, 'data');
  if (!(await exists(dataDir))) await initialise(account, dir, dataDir, supervisor.signal);

  const { port, pid } = await supervisor.start({
    name: 'postgres',
    preferredPort,
    program(port) {
      const all = { ...settings, listen_addresses: LOOPBACK, port, unix_socket_directories: '' };
      const args = Object.entries(all).map(([name, value]) => `--${name}=${value}`);
      return {
        ...account.program('postgres', dataDir, args),
        env: environment(),
        // SIGTERM would wait for clients, and SIGKILL would leave shared memory behind.
        stopSignal: 'SIGINT',
        killSignal: 'SIGQUIT',
      };
    },
    isReady: ({ daemon }) => isReady(dataDir, daemon.pid),
  });
  return {
    port,
    pid,
    url: `postgresql://${USER}:${password}@${LOOPBACK}:${port}/postgres?sslmode=disable`,
  };
}

/** The data folder gets its name only when complete, so an interrupted start does no harm. */
async function initialise(
  account: PostgresAccount,
  dir: string,
  dataDir: string,
  signal: AbortSignal,
): Promise<void> {
  const draft = `${dataDir}.new`;
  await rm(draft, { recursive: true, force: true });
  await mkdir(draft, { mode: 0o700 });
  await account.own(draft);
  await account.own(join(dir, PASSWORD_FILE));
  const initdb = account.program('initdb', draft, [
    `--username=${USER}`,
    `--pwfile=${join('..', PASSWORD_FILE)}`,
    '--auth=scram-sha-256',
    '--encoding=UTF8',
    '--locale=C',
    '--no-sync',
  ]);
  await run({ ...initdb, env: environment(), killSignal: 'SIGQUIT' }, { signal });
  await rename(draft, dataDir);
}

/**
 * Reads the status from postmaster.pid, as pg_ctl does. A connection might reach another server on
 * the same port.
 */
async function isReady(dataDir: string, pid: number | undefined): Promise<boolean> {
  const lines = (await readFile(join(dataDir, 'postmaster.pid'), 'utf8')).split('\n');
  return Number(lines[0]) === pid && lines[7]?.trim() === 'ready';
}

function environment(): NodeJS.ProcessEnv {
  return { ...environmentWithout('PG'), LC_ALL: 'C' };
}
