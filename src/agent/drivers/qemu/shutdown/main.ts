// The shutdown handler: a process that idles in a scope of the host's systemd, and stops the guests
// when systemd stops that scope. See handler.ts.
//
// The handler outlives the agent's pod, whose files may then be removed. So the handler loads all
// of its code at the start, and reaches the state directory as its working directory.
import { randomUUID } from 'node:crypto';
import { readFile, rename, writeFile } from 'node:fs/promises';
import { unlessMissing } from '../../../../util/files.js';
import { createLogger } from '../../../../util/log.js';
import { sleep } from '../../../../util/time.js';
import { isAlive } from '../process.js';
import {
  CURRENT_HANDLER_FILE,
  HANDLER_TITLE,
  HandlerOptions,
  OPTIONS_VARIABLE,
  SHUTDOWN_SIGNAL,
} from './handler.js';
import { liveGuests, stopGuests } from './stop-guests.js';

const CHECK_EVERY_MS = 2000;

const given = HandlerOptions.parse(JSON.parse(process.env[OPTIONS_VARIABLE] ?? ''));
process.chdir(given.stateDir);
process.title = HANDLER_TITLE;
const options = { ...given, stateDir: '/proc/self/cwd' };
const log = createLogger('info', 'shutdown.log');

const shutdown = new AbortController();
process.on(SHUTDOWN_SIGNAL, () => shutdown.abort());

const name = randomUUID();
await writeFile(`${CURRENT_HANDLER_FILE}.${name}`, name);
await rename(`${CURRENT_HANDLER_FILE}.${name}`, CURRENT_HANDLER_FILE);
// The agent may have gone meanwhile.
process.stdout.on('error', () => undefined).write('ready\n');

while ((await isNeeded().catch(() => true)) && !shutdown.signal.aborted) {
  await sleep(CHECK_EVERY_MS, shutdown.signal);
}
if (shutdown.signal.aborted) await stopGuests(options, log);
process.exit();

async function isNeeded(): Promise<boolean> {
  if ((await unlessMissing(readFile(CURRENT_HANDLER_FILE, 'utf8'))) !== name) return false;
  return isAlive(options.agent) || (await liveGuests(options.stateDir)).length > 0;
}
