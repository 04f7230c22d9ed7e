// Plays bursts of steps on a fleet, and judges the fleet after each.
import { isDeepStrictEqual } from 'node:util';
import { expect } from 'vitest';
import type { StagedOperator } from '../failures/operator.js';
import { eventually } from '../failures/wait.js';
import type { TestFleet } from '../support/fleet.js';
import { Ledger } from './ledger.js';
import { conditionOf, nameOf } from './objects.js';
import type { Burst } from './steps.js';
import { complaints } from './truth.js';
import { newWorld, type View } from './world.js';

export async function newRun(fleet: TestFleet, operator: StagedOperator) {
  const ledger = new Ledger();
  const world = await newWorld(fleet, ledger);
  const story: string[] = [];
  let sequence = (await fleet.sim.history()).at(-1)?.sequence;

  async function readHistory() {
    for (const entry of await fleet.sim.history(sequence)) {
      sequence = entry.sequence;
      ledger.noteHistory(entry);
      const what = entry.reason ?? entry.cause ?? entry.event;
      story.push(`    ${entry.config.instance.name} ${what} on ${entry.sled}`);
    }
  }

  async function expectIdle() {
    const gauges = ['workqueue_depth', 'controller_runtime_active_workers'];
    for (const gauge of gauges)
      if ((await operator.metric(gauge, { controller: 'instance' })) > 0)
        throw new Error('The operator does not come to rest.');
  }

  /** The fleet has settled when the model has no complaint about two equal views in a row. */
  async function settle(): Promise<View> {
    const view = await eventually(async () => {
      const view = await world.view();
      await readHistory();
      if (ledger.harmSoFar().length > 0) return view;
      await expectIdle();
      const found = complaints(view, ledger);
      if (found.length > 0) throw new Error(found.join('\n'));
      if (!isDeepStrictEqual(view, await world.view())) throw new Error('It keeps changing.');
      return view;
    });
    for (const one of view.instances)
      story.push(`      ${nameOf(one)}: ${one.status.state}, ${conditionOf(one).reason}`);
    expect(ledger.harmSoFar()).toEqual([]);
    expect(ledger.close(view.instances)).toEqual([]);
    return view;
  }

  const operatorHasSeenEdits = () =>
    eventually(async () => {
      for (const { metadata, status } of (await world.view()).instances)
        if (!metadata.deletionTimestamp)
          expect(status.observedGeneration).toBe(metadata.generation);
      await operator.idles();
    });

  return {
    world,
    story,
    play: async ({ pace, steps }: Burst): Promise<View> => {
      story.push(`${pace}:`);
      if (pace === 'slow-stops') await world.holdStops(true);
      for (const step of steps) {
        const isAccepted = await world.perform(step);
        const text = JSON.stringify(step, (_, value) => value ?? null);
        story.push(`  ${text}${isAccepted ? '' : ' (refused)'}`);
        if (pace === 'slow-stops') await operatorHasSeenEdits();
      }
      if (pace === 'slow-stops') await world.holdStops(false);
      return settle();
    },
  };
}
