// One process's transactions take turns. They are batches over the same few hot rows, so side by
// side they would mostly abort each other, and the largest would never finish.
import { Turns } from '../../util/turns.js';

/** The rest of the pool's connections are left for reads. */
const MAX_AT_ONCE = 4;

export class TransactionTurns {
  private readonly waiting = new Turns<{ caller: string; begin: () => void }>();
  /** The callers that have a transaction under way. */
  private readonly running = new Set<string>();
  private holder: string | undefined;

  /**
   * Callers are served in rotation, so a pile of one's transactions costs another the wait for one.
   * After `holdMs` the turn passes on, and `work` carries on beside the other callers' transactions.
   */
  async take<T>(caller: string, holdMs: number, work: () => Promise<T>): Promise<T> {
    await new Promise<void>((begin) => {
      this.waiting.push(caller, { caller, begin });
      this.serveNext();
    });
    const passOn = (): void => {
      if (this.holder === caller) this.holder = undefined;
      this.serveNext();
    };
    const timer = setTimeout(passOn, holdMs);
    try {
      return await work();
    } finally {
      clearTimeout(timer);
      this.running.delete(caller);
      passOn();
    }
  }

  private serveNext(): void {
    if (this.holder !== undefined || this.running.size >= MAX_AT_ONCE) return;
    const next = this.waiting.shift((caller) => !this.running.has(caller));
    if (!next) return;
    this.holder = next.caller;
    this.running.add(next.caller);
    next.begin();
  }
}
