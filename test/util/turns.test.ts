import { expect, test } from 'vitest';
import { limitInTurns } from '../../src/util/turns.js';

test('limited calls go by owner in rotation, and a failure gives its place on', async () => {
  const limit = limitInTurns(1);
  const started: string[] = [];
  let running = 0;
  const call = (name: string) =>
    limit(name.charAt(0), async () => {
      started.push(`${name} of ${++running}`);
      await Promise.resolve();
      running--;
      if (name === 'a2') throw new Error('it fails');
    });
  await Promise.allSettled(['a1', 'a2', 'a3', 'a4', 'b1', 'b2'].map(call));
  expect(started).toEqual(['a1', 'a2', 'b1', 'a3', 'b2', 'a4'].map((name) => `${name} of 1`));
});
