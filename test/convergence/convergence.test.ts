// Random edits of every kind, on a fleet whose sweeper is off. A seed fixes the steps, not their timing.
import { expect, it, onTestFinished } from 'vitest';
import { startOperator } from '../failures/operator.js';
import { useFleet } from '../failures/scene.js';
import { eventually } from '../failures/wait.js';
import { deleteAll, MENDS } from './finale.js';
import { conditionOf, nameOf } from './objects.js';
import { newRun } from './run.js';
import { OPENING, randomBursts } from './steps.js';

const FIRST_SEED = Number(process.env.SLEDYARD_TEST_SEED || 1);
const RUNS = Number(process.env.SLEDYARD_TEST_RUNS || 5);
const BURSTS = 25;

const fleet = useFleet();

it.for(Array.from({ length: RUNS }, (_, n) => FIRST_SEED + n))(
  'tells the truth, harms no guest and converges through the edits of seed %i',
  { timeout: 600_000 },
  async (seed) => {
    const { world, story, play } = await newRun(fleet, await startOperator(fleet));
    onTestFinished(async () => {
      await world.holdStops(false);
      for (const step of deleteAll(await world.view())) await world.perform(step);
      await eventually(async () => {
        const { secrets, ...rest } = await world.view();
        expect(Object.values(rest).flat()).toEqual([]);
      });
    });

    try {
      let view = await play(OPENING);
      for (const burst of randomBursts(seed, BURSTS)) view = await play(burst);

      story.push('Now the specs are mended.');
      for (const mend of MENDS) view = await play({ pace: 'at-once', steps: mend(view) });
      const { instances, subnets, groups, sleds, shares, holds, heldSpace, nextAddresses } = view;
      const unready = [...instances, ...subnets, ...groups, ...sleds].filter(
        (one) => conditionOf(one).status !== 'True',
      );
      expect(unready.map((one) => `${nameOf(one)}: ${conditionOf(one).message}`)).toEqual([]);
      expect([...shares, ...holds, ...heldSpace, ...nextAddresses]).toEqual([]);
    } catch (error) {
      const replay = `SLEDYARD_TEST_SEED=${seed} SLEDYARD_TEST_RUNS=1`;
      throw new Error([`${replay} took these steps:`, ...story].join('\n'), { cause: error });
    }
  },
);
