// Ends a fleet's guests. They outlive their agents by design, so nothing else would.
import { once } from 'node:events';
import { readdir, readFile, readlink } from 'node:fs/promises';
import { connect } from 'node:net';
import { QEMU, SOCKETS } from '../../agent/drivers/qemu/command-line.js';
import { destroy } from '../../agent/drivers/qemu/launch.js';
import { identify, type ProcessId } from '../../agent/drivers/qemu/process.js';
import { Qmp } from '../../agent/drivers/qemu/qmp.js';
import { waitAtMost } from '../../util/promises.js';
import { sleep } from '../../util/time.js';

const GRACE_MS = 10_000;
/** A guest that is still booting misses the ACPI power button, so it is pressed repeatedly. */
const PRESS_EVERY_MS = 250;

interface GuestProcess {
  readonly id: ProcessId;
  /** Its working directory, which lies in its VMM's folder. */
  readonly dir: string;
}

/**
 * The QEMU processes that work under `dir`, a path without links. No record is read, so this finds
 * them even if the folder was deleted under them.
 */
export async function guestsUnder(dir: string): Promise<GuestProcess[]> {
  const found: GuestProcess[] = [];
  for (const pid of (await readdir('/proc')).filter((name) => /^\d+$/.test(name))) {
    const cwd = await readlink(`/proc/${pid}/cwd`).catch(() => '');
    if (!cwd.startsWith(`${dir}/`)) continue;
    const words = (await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '')).split('\0');
    if (words.includes(QEMU)) found.push({ id: identify(Number(pid)), dir: cwd });
  }
  return found;
}

/**
 * Gives each guest a moment to flush its disks. The agents must have stopped, to free the QMP
 * sockets.
 */
export async function shutDownGuests(dir: string): Promise<void> {
  const shutDown = async ({ id }: GuestProcess): Promise<void> => {
    const pressed = pressPowerButton(id).catch(() => undefined);
    // A QEMU whose QMP socket does not answer is killed all the same.
    await waitAtMost(GRACE_MS, pressed);
    await destroy(id);
  };
  await Promise.all((await guestsUnder(dir)).map(shutDown));
}

/** Resolves once the guest has powered off, and rejects if QEMU exits first. */
async function pressPowerButton({ pid }: ProcessId): Promise<void> {
  const socket = connect(`/proc/${pid}/cwd/${SOCKETS.monitor}`).on('error', () => undefined);
  await once(socket, 'connect');
  const qmp = new Qmp(socket, () => undefined);
  try {
    while ((await qmp.status()) === 'running') {
      await qmp.execute('system_powerdown');
      await sleep(PRESS_EVERY_MS);
    }
  } finally {
    qmp.close();
  }
}
