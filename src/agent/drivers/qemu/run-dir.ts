// One VMM's folder: what a later agent needs to find it, QEMU's sockets, and QEMU's own messages.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import {
  chmod,
  chown,
  lchown,
  mkdir,
  open,
  readdir,
  rm,
  stat,
  truncate,
  writeFile,
} from 'node:fs/promises';
import { connect, createServer, type OnReadOpts, Socket } from 'node:net';
import { join } from 'node:path';
import { z } from 'zod';
import { VmmExit } from '../../../api/vmm.js';
import { UserError } from '../../../util/errors.js';
import { replaceFile, syncDir, withFile } from '../../../util/files.js';
import { onAbort } from '../../../util/time.js';
import { readJson } from '../../files.js';
import type { Account } from '../../tool.js';
import { SCREEN_SETTING, SOCKETS } from './command-line.js';
import { ProcessId } from './process.js';
import { Qmp } from './qmp.js';

const RunRecord = z.object({
  instanceId: z.guid(),
  process: ProcessId,
  /** Until this is set, the guest has never executed. */
  launched: z.boolean(),
  /** The guest is migrating, so only the server may resume it. The key is stored, so it keeps this name. */
  held: z.boolean().optional(),
  /** The fingerprints of the guest's disks when the migration paused it. */
  diskStamps: z.array(z.string()).optional(),
  /** Recorded before QEMU is told to quit, because until then only QEMU knows how the guest ended. */
  exit: VmmExit.optional(),
});
export type RunRecord = z.infer<typeof RunRecord>;

const OUTGOING_SOCKET = 'outlet';
const STDERR_TAIL_BYTES = 700;
/** QEMU prints this warning about `SCREEN_SETTING` at every start. */
const ROUTINE_WARNING = /^.*fw_cfg item names should be prefixed.*$/m;
const MAX_MESSAGES_BYTES = 256 * 1024;

export class RunDir {
  /** QEMU's working directory. */
  readonly sockets: string;
  /** QEMU's standard output and error. */
  readonly messages: string;
  readonly screenSetting: string;
  private readonly record: string;

  constructor(readonly path: string) {
    this.sockets = join(path, 'sockets');
    this.messages = join(path, 'qemu.log');
    this.screenSetting = join(path, 'sercon-port');
    this.record = join(path, 'vmm.json');
  }

  async create({ uid, gid }: Account): Promise<void> {
    await mkdir(this.sockets, { recursive: true, mode: 0o700 });
    await chown(this.sockets, uid, gid);
    await writeFile(this.screenSetting, SCREEN_SETTING);
    await chmod(this.screenSetting, 0o444);
    await syncDir(join(this.path, '..'));
  }

  /** Gives the sockets' folder to root, so that no QEMU can swap its sockets or reach another QEMU's. */
  seal(): Promise<void> {
    return chown(this.sockets, 0, 0);
  }

  read(): Promise<RunRecord | undefined> {
    return readJson(this.record, RunRecord).catch((cause: unknown) => {
      throw new UserError(
        `Cannot read ${this.record}. Repair it, or end that VMM's QEMU and remove its folder.`,
        { cause },
      );
    });
  }

  /** Survives a loss of power, and is never seen half written. */
  write(record: RunRecord): Promise<void> {
    return replaceFile(this.record, JSON.stringify(record));
  }

  async hasSocket(name: keyof typeof SOCKETS): Promise<boolean> {
    return (await readdir(this.sockets)).includes(SOCKETS[name]);
  }

  /** Connects through a descriptor of the folder, since a socket's whole path must fit in 108 bytes. */
  connect(name: keyof typeof SOCKETS, onread?: OnReadOpts): Promise<Socket> {
    return withFile(open(this.sockets, 'r'), async (dir) => {
      const socket = connect({ path: `/proc/self/fd/${dir.fd}/${SOCKETS[name]}`, onread });
      // An error is followed by a close, which is all that the socket's users need to know.
      socket.on('error', () => undefined);
      await once(socket, 'connect');
      return socket;
    });
  }

  /** The guest's status, over a connection of its own. Undefined if QEMU's monitor does not answer. */
  async queryStatus(signal?: AbortSignal): Promise<string | undefined> {
    const socket = await this.connect('monitor').catch(() => undefined);
    if (!socket) return undefined;
    const qmp = new Qmp(socket, () => undefined);
    const unfollow = onAbort(signal, () => qmp.close());
    const status = await qmp.status().catch(() => undefined);
    unfollow();
    qmp.close();
    return status;
  }

  /**
   * Accepts one connection from QEMU, and keeps it until `signal` aborts. `invite` tells QEMU where
   * to connect. QEMU can enter the folder only until it has connected, and can never reach the
   * other sockets there.
   */
  async accept(signal: AbortSignal, invite: (path: string) => Promise<unknown>): Promise<Socket> {
    const dir = await open(this.sockets, 'r');
    const server = createServer((socket) => {
      socket.on('error', () => undefined);
      onAbort(signal, () => socket.destroy());
    });
    try {
      for (const name of await readdir(this.sockets)) {
        if (!name.startsWith(OUTGOING_SOCKET)) await lchown(join(this.sockets, name), 0, 0);
      }
      // A unique name, so that the clean-up of an earlier attempt cannot remove this socket.
      const name = `${OUTGOING_SOCKET}-${randomBytes(6).toString('hex')}`;
      server.listen({ path: `/proc/self/fd/${dir.fd}/${name}`, writableAll: true });
      await once(server, 'listening');
      await dir.chmod(0o711);
      const connected: Promise<unknown[]> = once(server, 'connection', { signal });
      const [[socket]] = await Promise.all([connected, invite(name)]);
      return z.instanceof(Socket).parse(socket);
    } finally {
      server.close();
      await dir.chmod(0o700).finally(() => dir.close());
    }
  }

  /** The end of what QEMU printed, on one line. */
  async stderrTail(): Promise<string> {
    const file = await open(this.messages, 'r').catch(() => undefined);
    if (!file) return '';
    try {
      const position = Math.max(0, (await file.stat()).size - STDERR_TAIL_BYTES);
      const { buffer, bytesRead } = await file.read({
        position,
        buffer: Buffer.alloc(STDERR_TAIL_BYTES),
      });
      const output = buffer.toString('utf8', 0, bytesRead).replace(ROUTINE_WARNING, '');
      return output.trim().replaceAll(/\s+/g, ' ');
    } finally {
      await file.close();
    }
  }

  /** A guest can make QEMU log errors without end, by misusing a device. */
  async trimMessages(): Promise<void> {
    if ((await stat(this.messages)).size > MAX_MESSAGES_BYTES) await truncate(this.messages);
  }

  remove(): Promise<void> {
    return rm(this.path, { recursive: true, force: true });
  }
}
