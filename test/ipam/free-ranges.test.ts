import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FreeRanges, sizeOf, subtract } from '../../src/ipam/free-ranges.js';
import { coalesce, span } from './model.js';

// Far beyond what a double can count, where neighbours would round to one number.
const BASE = 2n ** 120n;
const anyAddress = fc.bigInt(BASE, BASE + 23n);
const anySet = fc.uniqueArray(anyAddress, { maxLength: 24, size: 'max' });

test('taking and giving keep exactly the ranges of a set of addresses', () => {
  const anySteps = fc.array(fc.tuple(fc.boolean(), anyAddress), { maxLength: 40, size: 'max' });
  fc.assert(
    fc.property(anySet, anySteps, (start, steps) => {
      const set = new Set(start);
      const free = new FreeRanges(coalesce(set).reverse());
      for (const [isTake, address] of steps) {
        if (isTake) expect(free.take(address)).toBe(set.delete(address));
        else if (set.has(address)) expect(() => free.give(address)).toThrow('free already');
        else {
          free.give(address);
          set.add(address);
        }
        expect(free.ranges).toEqual(coalesce(set));
      }
      expect(sizeOf(free.ranges)).toBe(BigInt(set.size));
    }),
  );
});

test('the lowest address is the lowest that is free and not avoided', () => {
  fc.assert(
    fc.property(anySet, anySet, (set, avoid) => {
      const [lowest] = coalesce(set.filter((address) => !avoid.includes(address)));
      expect(new FreeRanges(coalesce(set)).lowest((one) => avoid.includes(one))).toBe(
        lowest?.first,
      );
    }),
    { numRuns: 300 },
  );
});

test('subtracting holes that overlap, touch or reach outside leaves what none of them holds', () => {
  const anyRange = fc
    .tuple(anyAddress, fc.bigInt(0n, 8n))
    .map(([first, more]) => ({ first, last: first + more }));
  const whole = { first: BASE + 4n, last: BASE + 19n };
  fc.assert(
    fc.property(fc.array(anyRange, { maxLength: 5 }), (holes) => {
      const gone = holes.flatMap(({ first, last }) => span(first, last));
      const left = span(whole.first, whole.last).filter((address) => !gone.includes(address));
      expect(subtract(whole, holes)).toEqual(coalesce(left));
    }),
    { numRuns: 500 },
  );
});
