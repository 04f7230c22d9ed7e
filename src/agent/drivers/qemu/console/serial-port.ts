// The agent's end of one guest's serial port. QEMU drops what a guest prints while nobody is
// connected, so a flood can fill no disk while the agent is down.
import type { Socket } from 'node:net';
import { MOST_INPUT_BYTES } from '../../../protocol.js';
import type { RunDir } from '../run-dir.js';

/** QEMU sends a byte at a time. A pause after each read keeps a flood from taking the agent's CPU. */
const PAUSE_MS = 2;

export interface SerialListener {
  /** The bytes are good only during the call. */
  readonly onOutput: (bytes: Uint8Array) => void;
  readonly onEnd: () => void;
}

export class SerialPort {
  private readonly buffer = Buffer.alloc(4096);
  private socket: Socket | undefined;
  private disconnected = Promise.resolve();
  private isClosed = false;

  constructor(
    private readonly dir: RunDir,
    private readonly listener: SerialListener,
  ) {}

  async connect(): Promise<void> {
    if (this.socket?.closed === false) return;
    const socket = await this.dir.connect('serial', {
      buffer: this.buffer,
      callback: (length, buffer) => {
        this.listener.onOutput(buffer.subarray(0, length));
        setTimeout(() => this.socket?.resume(), PAUSE_MS);
        return false;
      },
    });
    // A first read may have paused it, and that pause ended before it was in hand.
    this.socket = socket.resume();
    if (this.isClosed) socket.destroy();
    if (!socket.closed) this.disconnected = new Promise((done) => socket.on('close', () => done()));
  }

  write(input: Buffer): boolean {
    if (!this.socket?.writable || this.socket.writableLength > MOST_INPUT_BYTES) return false;
    this.socket.write(input);
    return true;
  }

  /** Reads the last output of a QEMU that has gone, and closes. */
  async drain(): Promise<void> {
    await this.disconnected;
    this.close();
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.socket?.destroy();
    this.listener.onEnd();
  }
}
