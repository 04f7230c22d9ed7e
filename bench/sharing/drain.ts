// What a drain costs the operator, for a few guests and for ten times as many.
import { addSleds, createOn, hostFor, untilCondition } from '../fleet/sleds.js';
import { PATHS, workloadsOf } from '../manifests.js';
import { meter, untilQuiet } from '../rig/meter.js';
import type { Run } from '../run.js';
import { type SharedFleet, withSharedFleet } from './fleet.js';

export function measureDrains(run: Run): Promise<void> {
  return withSharedFleet(run, 'drain', async (fleet) => {
    // Else the small drain would pay for compiling the code, and flatter the ratio.
    await drain(fleet, 'warm-up', run.sizes.drained.small);
    for (const size of ['small', 'large'] as const) {
      const { reconciles, cpuMs } = await drain(fleet, size, run.sizes.drained[size]);
      run.figures[`drain.${size}.reconciles.count`] = reconciles;
      run.figures[`drain.${size}.cpu.ms`] = cpuMs;
    }
  });
}

async function drain(
  fleet: SharedFleet,
  name: string,
  count: number,
): Promise<{ reconciles: number; cpuMs: number }> {
  const { api, operator } = fleet;
  const labels = { drain: name };
  const guests = workloadsOf(name, count);
  const source = hostFor(`${name}-source`, guests);
  await addSleds(fleet, [source], labels);
  await createOn(fleet, guests, labels);
  await addSleds(fleet, [hostFor(`${name}-target`, guests)], labels);
  await untilQuiet(fleet);

  const before = await operator.readMetrics();
  const path = `${PATHS.sleds}/${source.name}`;
  const { window } = await meter(fleet, { label: `Drain (${name})`, count }, async () => {
    await api.send('PATCH', path, { spec: { policy: 'Draining' } });
    await untilCondition(fleet, path, 'Drained');
    await untilQuiet(fleet);
  });
  return {
    reconciles: (await operator.readMetrics()).reconciles - before.reconciles,
    cpuMs: 1000 * (window.cpuSeconds.operator ?? 0),
  };
}
