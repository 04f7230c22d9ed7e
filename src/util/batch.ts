import { chunks } from './collections.js';
import { Turns } from './turns.js';

export const MAX_BATCH_ITEMS = 512;

export function inBatches<T>(items: readonly T[]): T[][] {
  return chunks(items, MAX_BATCH_ITEMS);
}

export interface BatchOptions<Item = unknown> {
  /** Whether an error concerns every member alike, so that splitting the batch would not help. */
  readonly failsAll: (error: unknown, batchSize: number) => boolean;
  readonly maxSize?: number;
  /** Whose item it is, such as a namespace. When more wait than fit a batch, the owners take turns. */
  readonly ownerOf?: (item: Item) => string;
}

interface Waiter<Item, Result> {
  readonly item: Item;
  readonly resolve: (result: Result) => void;
  readonly reject: (error: unknown) => void;
}

/**
 * Turns a function over many items into a function over one. Calls that arrive while a batch is
 * under way form the next one, so an idle caller waits for nothing and a burst costs few batches.
 *
 * `run` returns a result for each item, in order. If it throws, the batch is halved until the
 * item to blame stands alone, so that one bad item does not fail the rest.
 */
export function batched<Item, Result>(
  run: (items: Item[]) => Promise<Result[]>,
  { failsAll, maxSize = MAX_BATCH_ITEMS, ownerOf }: BatchOptions<Item>,
): (item: Item) => Promise<Result> {
  const waiting = new Turns<Waiter<Item, Result>>();
  let draining = false;

  async function settle(batch: Waiter<Item, Result>[]): Promise<void> {
    try {
      const results = await run(batch.map(({ item }) => item));
      if (results.length !== batch.length) throw new Error('a batch must answer each of its items');
      results.forEach((result, index) => batch[index]?.resolve(result));
    } catch (error) {
      if (failsAll(error, batch.length)) throw error;
      if (batch.length === 1) return batch[0]?.reject(error);
      const half = batch.length >> 1;
      await settle(batch.slice(0, half));
      await settle(batch.slice(half));
    }
  }

  async function drain(): Promise<void> {
    while (!waiting.isEmpty) {
      const batch = waiting.take(maxSize);
      // Items that were answered before the error keep their answers.
      await settle(batch).catch((error: unknown) => batch.forEach(({ reject }) => reject(error)));
    }
    draining = false;
  }

  return (item) =>
    new Promise((resolve, reject) => {
      waiting.push(ownerOf?.(item) ?? '', { item, resolve, reject });
      if (draining) return;
      draining = true;
      setImmediate(() => void drain());
    });
}
