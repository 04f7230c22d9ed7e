import { expect, inject, test } from 'vitest';
import { DEFAULT_DIST } from './build.js';
import { runChaos } from './run.js';
import { formatSummary } from './summary.js';

test('every invariant holds through a minute of chaos', { timeout: 900_000 }, async (context) => {
  const summary = await runChaos({
    seed: Number(process.env.SLEDYARD_TEST_SEED || 1),
    minutes: 1,
    leaderElect: false,
    dist: DEFAULT_DIST,
    binaries: inject('binaries'),
    say: () => undefined,
    signal: context.signal,
  });

  expect(summary.breaches, formatSummary(summary)).toEqual([]);
  for (const count of [
    summary.faults.sum,
    summary.starts,
    summary.preparedRestarts,
    summary.snapshots,
  ])
    expect(count).toBeGreaterThan(0);
});
