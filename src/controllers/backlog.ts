const PATIENCE_MS = 2000;
/** Long enough to take in a thousand new sleds, so that the first instances do not crowd the first few. */
const MOST_PATIENCE_MS = 30_000;

/**
 * Edits that the cache has seen and the database has not. Allocation reads the database, so it
 * waits for them: a sled that was closed, or a rule that was hardened, in the same `kubectl apply`
 * as an instance then counts for that instance. Waiting ends when none has been stored for a
 * while, so that one broken object cannot hold up the rest, and after a longer while in any case.
 */
export class Backlog {
  private readonly open = new Set<Promise<void>>();
  private readonly unclaimed = new Map<string, () => void>();
  private storedAt = -Infinity;

  note(key: string): void {
    if (this.unclaimed.has(key)) return;
    const notedAt = performance.now();
    const edit: Promise<void> = new Promise<void>((resolve) => {
      const giveUp = (): void => {
        const now = performance.now();
        if (now - this.storedAt < PATIENCE_MS && now - notedAt < MOST_PATIENCE_MS) timer.refresh();
        else resolve();
      };
      const timer = setTimeout(giveUp, PATIENCE_MS).unref();
      this.unclaimed.set(key, () => {
        clearTimeout(timer);
        this.storedAt = performance.now();
        resolve();
      });
    }).then(() => void this.open.delete(edit));
    this.open.add(edit);
  }

  /** Called as a reconcile begins. It calls the result when it has stored what it found. */
  claim(key: string): () => void {
    const done = this.unclaimed.get(key);
    this.unclaimed.delete(key);
    return done ?? (() => undefined);
  }

  /** Resolves once the edits that have been noted so far are stored. */
  async cleared(): Promise<void> {
    if (this.open.size > 0) await Promise.all(this.open);
  }
}
