import { expect, test } from 'vitest';
import { batched, type BatchOptions } from '../../src/util/batch.js';
import { eventually } from '../support/wait.js';

/** Doubles numbers, refuses a batch with a negative one, and notes each batch that it is given. */
function doubler(options: Partial<BatchOptions> = {}, gate = Promise.resolve()) {
  const batches: number[][] = [];
  const double = batched(
    async (items: number[]) => {
      batches.push(items);
      await gate;
      if (items.some((item) => item < 0)) throw new Error('negative');
      return items.map((item) => item * 2);
    },
    { failsAll: () => false, ...options },
  );
  const outcomes = (items: number[]) =>
    Promise.all(items.map((item) => double(item).catch(() => 'failed')));
  return { double, outcomes, batches };
}

test('calls made together form one batch, and each gets its own result', async () => {
  const { outcomes, batches } = doubler();
  expect(await outcomes([1, 2, 3])).toEqual([2, 4, 6]);
  expect(batches).toEqual([[1, 2, 3]]);
});

test('calls that arrive during a batch wait for it, and form the next', async () => {
  let open!: () => void;
  const { double, batches } = doubler({}, new Promise((resolve) => (open = resolve)));
  const calls = [double(1)];
  await eventually(() => expect(batches).toHaveLength(1));
  for (const item of [2, 3]) {
    calls.push(double(item));
    await new Promise(setImmediate);
  }
  open();
  expect(await Promise.all(calls)).toEqual([2, 4, 6]);
  expect(batches).toEqual([[1], [2, 3]]);
});

test('no batch is larger than allowed', async () => {
  const { outcomes, batches } = doubler({ maxSize: 2 });
  await outcomes([1, 2, 3, 4, 5]);
  expect(batches).toEqual([[1, 2], [3, 4], [5]]);
});

test('one bad item fails alone, and is found by halving', async () => {
  const { outcomes, batches } = doubler();
  const items = Array.from({ length: 64 }, (_, n) => (n === 37 ? -1 : n));
  expect(await outcomes(items)).toEqual(items.map((item) => (item < 0 ? 'failed' : item * 2)));
  expect(batches).toHaveLength(1 + 2 * Math.log2(64));
});

test('an error that concerns all fails the batch at once, and spares later calls', async () => {
  const { outcomes, batches } = doubler({ failsAll: () => true });
  expect(await outcomes([1, -1, 3])).toEqual(['failed', 'failed', 'failed']);
  expect(await outcomes([4])).toEqual([8]);
  expect(batches).toHaveLength(2);
});

test('an error that is found to concern all ends the halving, and undoes no result', async () => {
  const { outcomes, batches } = doubler({ failsAll: (_, batchSize) => batchSize === 1 });
  expect(await outcomes([1, -1, -2, -3])).toEqual([2, 'failed', 'failed', 'failed']);
  expect(batches).toEqual([[1, -1, -2, -3], [1, -1], [1], [-1]]);
});

test('a batch that leaves an item unanswered fails it, rather than keep it waiting', async () => {
  const forgetful = batched(() => Promise.resolve([]), { failsAll: () => false });
  await expect(forgetful(1)).rejects.toThrow('must answer each of its items');
});

test("an owner's item is in the next batch, however many of another's wait", async () => {
  const batches: string[][] = [];
  const echo = batched((items: string[]) => (batches.push(items), Promise.resolve(items)), {
    failsAll: () => false,
    maxSize: 3,
    ownerOf: (item) => item.charAt(0),
  });
  await Promise.all(['a1', 'a2', 'a3', 'a4', 'b1'].map(echo));
  expect(batches).toEqual([
    ['a1', 'b1', 'a2'],
    ['a3', 'a4'],
  ]);
});
