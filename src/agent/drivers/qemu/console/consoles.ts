import { EventEmitter } from 'node:events';
import { rmSync } from 'node:fs';
import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { ConsoleOutput, ConsoleQuery } from '../../../../agent-api/protocol.js';
import type { Logger } from '../../../../util/log.js';
import { nextChange } from '../../../../util/promises.js';
import type { Consoles } from '../../driver.js';
import type { RunDir } from '../run-dir.js';
import { History } from './history.js';
import { SerialPort } from './serial-port.js';

/** How many instances that no longer run here keep their history. */
export const ENDED_HISTORIES = 64;

interface LiveConsole {
  readonly history: History;
  readonly events: EventEmitter;
  /** Oldest first. The agent does not forbid an instance a second VMM: the operator does. */
  readonly ports: SerialPort[];
}

export class SerialConsoles implements Consoles {
  private readonly live = new Map<string, LiveConsole>();

  constructor(
    private readonly dir: string,
    private readonly log: Logger,
  ) {}

  /** The instance is live until the port is closed. */
  portFor(instanceId: string, runDir: RunDir): SerialPort {
    const live = this.live.get(instanceId) ?? {
      history: this.historyOf(instanceId),
      events: new EventEmitter().setMaxListeners(0),
      ports: [],
    };
    const { history, events, ports } = live;
    let hasFailed = false;
    const port = new SerialPort(runDir, {
      onOutput: (bytes) => {
        try {
          history.append(bytes);
          events.emit('change');
        } catch (error) {
          if (!hasFailed) this.log.error({ instanceId, err: error }, 'console output lost');
          hasFailed = true;
        }
      },
      onEnd: () => {
        ports.splice(ports.indexOf(port), 1);
        if (ports.length === 0) this.live.delete(instanceId);
        history.close();
        events.emit('change');
      },
    });
    ports.push(port);
    this.live.set(instanceId, live);
    return port;
  }

  async read(
    instanceId: string,
    { from, waitMs }: ConsoleQuery,
    hungUp: AbortSignal,
  ): Promise<ConsoleOutput> {
    const live = this.live.get(instanceId);
    const history = live?.history ?? this.historyOf(instanceId);
    const start = Math.min(from, history.end);
    if (live && start === history.end && !hungUp.aborted) {
      await nextChange(live.events, waitMs, hungUp);
    }
    return {
      data: history.read(start).toString('base64'),
      next: history.end,
      live: this.live.has(instanceId),
      writtenAt: history.writtenAt,
    };
  }

  write(instanceId: string, input: Buffer): boolean {
    return this.live.get(instanceId)?.ports.at(-1)?.write(input) ?? false;
  }

  /** All of an instance's retained output, to be sent along in a migration. */
  pack(instanceId: string): Buffer {
    return (this.live.get(instanceId)?.history ?? this.historyOf(instanceId)).read(0);
  }

  /** Replaces the instance's history on this sled with the one that a migration brought. */
  unpack(instanceId: string, output: Buffer): void {
    if (this.live.has(instanceId)) return;
    try {
      rmSync(join(this.dir, instanceId), { recursive: true, force: true });
      const history = this.historyOf(instanceId);
      history.append(output);
      history.close();
    } catch (error) {
      this.log.error({ instanceId, err: error }, 'console output lost');
    }
  }

  /** Removes all but the newest histories of instances that no longer run here. */
  async prune(): Promise<void> {
    const ended = (await readdir(this.dir)).filter((id) => !this.live.has(id));
    if (ended.length <= ENDED_HISTORIES) return;
    const surplus = ended
      .map((id) => ({ id, writtenAt: this.historyOf(id).writtenAt ?? 0 }))
      .sort((a, b) => b.writtenAt - a.writtenAt)
      .slice(ENDED_HISTORIES);
    for (const { id } of surplus) {
      if (!this.live.has(id)) await rm(join(this.dir, id), { recursive: true, force: true });
    }
  }

  private historyOf(instanceId: string): History {
    return new History(join(this.dir, instanceId));
  }
}
