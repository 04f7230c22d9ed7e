// Round-robin queueing, so that one owner's backlog costs another owner at most one item's wait.

interface Line<T> {
  items: (T | undefined)[];
  head: number;
}

/** A FIFO queue for each owner, such as a namespace. The owners are served in turn. */
export class Turns<T extends object> {
  /** In the order of their next turns. No line is empty. */
  private readonly lines = new Map<string, Line<T>>();

  get isEmpty(): boolean {
    return this.lines.size === 0;
  }

  push(owner: string, item: T): void {
    const line = this.lines.get(owner);
    if (line) line.items.push(item);
    else this.lines.set(owner, { items: [item], head: 0 });
  }

  /** The first item of the next owner that `mayGo`. An owner that is passed over keeps its place. */
  shift(mayGo?: (owner: string) => boolean): T | undefined {
    for (const [owner, line] of this.lines) {
      if (mayGo && !mayGo(owner)) continue;
      const item = line.items[line.head];
      line.items[line.head++] = undefined;
      // `Array.shift` takes linear time on a long array.
      if (2 * line.head >= line.items.length) {
        line.items = line.items.slice(line.head);
        line.head = 0;
      }
      this.lines.delete(owner);
      if (line.items.length > 0) this.lines.set(owner, line);
      return item;
    }
    return undefined;
  }

  take(limit: number): T[] {
    const items: T[] = [];
    while (items.length < limit) {
      const item = this.shift();
      if (!item) break;
      items.push(item);
    }
    return items;
  }

  clear(): void {
    this.lines.clear();
  }
}

export type LimitInTurns = <T>(owner: string, work: () => Promise<T>) => Promise<T>;

/** As `p-limit`, but the owners of the waiting calls take turns. */
export function limitInTurns(concurrency: number): LimitInTurns {
  const waiting = new Turns<() => void>();
  let running = 0;
  return async (owner, work) => {
    if (running < concurrency) running++;
    else await new Promise<void>((resolve) => waiting.push(owner, resolve));
    try {
      return await work();
    } finally {
      const next = waiting.shift();
      if (next) next();
      else running--;
    }
  };
}
