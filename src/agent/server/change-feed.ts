import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import { type ChangesQuery, MAX_WAIT_MS, type SledChanges } from '../../agent-api/protocol.js';
import type { VmmReport } from '../../api/vmm.js';
import { nextChange } from '../../util/promises.js';

/**
 * One sled's long poll. A cursor is `EPOCH:SEQUENCE`. Only each VMM's newest change is kept, so a
 * cursor never grows too old; it is valid until the epoch changes.
 */
export class ChangeFeed {
  private epoch = randomUUID();
  private sequence = 0;
  private readonly newest = new Map<string, { sequence: number; report: VmmReport }>();
  private readonly events = new EventEmitter().setMaxListeners(0);

  get cursor(): string {
    return `${this.epoch}:${this.sequence}`;
  }

  publish(report: VmmReport): void {
    this.sequence += 1;
    this.newest.set(report.id, { sequence: this.sequence, report });
    this.events.emit('change');
  }

  forget(id: string): void {
    this.newest.delete(id);
  }

  /** Invalidates every cursor, for a change that only a full report can show. */
  reset(): void {
    this.epoch = randomUUID();
    this.events.emit('change');
  }

  async poll({ cursor, waitMs }: ChangesQuery, hungUp: AbortSignal): Promise<SledChanges> {
    const ready = this.since(cursor);
    if (ready.reset || ready.vmms.length > 0 || hungUp.aborted) return ready;
    await nextChange(this.events, Math.min(waitMs, MAX_WAIT_MS), hungUp);
    // Changes made in the same turn of the event loop share a reply.
    await setImmediate();
    return this.since(cursor);
  }

  private since(cursor: string): SledChanges {
    const [, epoch, digits] = /^(.*):(\d+)$/.exec(cursor) ?? [];
    const seen = Number(digits);
    if (epoch !== this.epoch || seen > this.sequence) {
      return { cursor: this.cursor, reset: true, vmms: [] };
    }
    const unseen = [...this.newest.values()].filter(({ sequence }) => sequence > seen);
    return { cursor: this.cursor, reset: false, vmms: unseen.map(({ report }) => report) };
  }
}
