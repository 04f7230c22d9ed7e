const STALL_MS = 2000;
/** Long enough to store a thousand new sleds, so that the first instances do not crowd the first few. */
const MAX_WAIT_MS = 30_000;

/**
 * Edits that the cache has seen and the database has not. Allocation reads the database, so it
 * waits for them: a sled that was closed, or a rule that was hardened, in the same `kubectl apply`
 * as an instance then counts for that instance. An edit is waited for only while other edits of
 * the same burst are still being stored, so that one broken object cannot hold up all allocation.
 */
export class SyncBarrier {
  /** The latest edit of each key. Earlier ones are stored before it. */
  private readonly pending = new Map<string, Promise<void>>();
  private everything: Promise<unknown> | undefined;
  private readonly unclaimed = new Map<string, () => void>();
  private lastStored = { storedAt: -Infinity, seenAt: -Infinity };

  add(key: string): void {
    if (this.unclaimed.has(key)) return;
    const seenAt = performance.now();
    const edit: Promise<void> = new Promise<void>((resolve) => {
      const giveUpIfStalled = (): void => {
        const now = performance.now();
        const last = this.lastStored;
        const isBurstMoving = now - last.storedAt < STALL_MS && last.seenAt - seenAt < STALL_MS;
        if (isBurstMoving && now - seenAt < MAX_WAIT_MS) timer.refresh();
        else resolve();
      };
      const timer = setTimeout(giveUpIfStalled, STALL_MS).unref();
      this.unclaimed.set(key, () => {
        clearTimeout(timer);
        this.lastStored = { storedAt: performance.now(), seenAt };
        resolve();
      });
    }).then(() => {
      if (this.pending.get(key) === edit) this.pending.delete(key);
    });
    this.pending.set(key, edit);
    this.everything = undefined;
  }

  /** Called as a reconcile begins. The reconcile calls the returned function once the edit is stored. */
  claim(key: string): () => void {
    const markStored = this.unclaimed.get(key);
    this.unclaimed.delete(key);
    return markStored ?? (() => undefined);
  }

  /** Resolves once the edits that have been added so far are stored. */
  async wait(): Promise<void> {
    if (this.pending.size > 0) await (this.everything ??= Promise.all(this.pending.values()));
  }

  /** As `wait`, for the edits of these keys alone. Use it for tenants' objects, which must not hold up others. */
  async waitFor(keys: readonly string[]): Promise<void> {
    for (const edit of keys.map((key) => this.pending.get(key))) await edit;
  }
}
