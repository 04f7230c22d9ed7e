// What the search for pools may cost one request, counted in looks at the sizes of its disks.
import { expect, test } from 'vitest';
import { choose } from '../../src/placement/choose.js';
import { REQUEST_STEPS } from '../../src/placement/pools.js';
import type { SledLoad } from '../../src/placement/model.js';
import { disks, GiB, pool, request, sled, snapshotOf } from './builders.js';

/** They add up to less than 2Ti, but no way of splitting them fits two pools of 1Ti. */
const SIZES = [181, 182, 183, 184, 185, 186, 187, 188, 189, 190, 181, 1].map((size) => size * GiB);
/** With two pools: one for each pool, and two to assign the disk and take it back. */
const LOOKS_PER_STEP = 4;

function search(sleds: SledLoad[]) {
  let looks = 0;
  const counted = disks(...SIZES).map(({ name, sizeMiB }) => ({
    name,
    get sizeMiB() {
      looks++;
      return sizeMiB;
    },
  }));
  const result = choose(snapshotOf(sleds), request({ disks: counted }), 'spread');
  return { result, looks };
}

const fleet = (count: number, usedMiB: (n: number) => number) =>
  Array.from({ length: count }, (_, n) =>
    sled(`sled-${n}`, { pools: [pool('a', 1024 * GiB, usedMiB(n)), pool('b', 1024 * GiB)] }),
  );

test('500 alike sleds cost no more search than one', () => {
  const [one, many] = [search(fleet(1, () => 0)), search(fleet(500, () => 0))];
  expect(many.result).toMatchObject({ reason: 'NoSledFits' });
  expect(one.looks).toBeGreaterThan(1000);
  expect(many.looks).toBe(one.looks);
});

test('500 different sleds share one bounded search, and then get a few steps each', () => {
  const { looks } = search(fleet(500, (n) => n));
  expect(looks).toBeLessThan(LOOKS_PER_STEP * (REQUEST_STEPS + 500 * 3 * SIZES.length));
});

test('a sled with plenty of space is found after the search is used up', () => {
  const roomy = sled('zz', { pools: [pool('a', 4096 * GiB)] });
  expect(search([...fleet(500, (n) => n), roomy]).result).toMatchObject({ sledId: 'zz' });
});
