// The sleds' BMC, which is slow and at times deaf, and outages long enough for a power fence.
import { storeBmcSecret } from '../../../src/dev/fencing.js';
import { startSimBmc } from '../../../src/dev/sim-bmc.js';
import { sleep } from '../../../src/util/time.js';
import type { Random } from '../random.js';
import { FENCE_AFTER_MS } from '../rig.js';
import { type Action, alone, type Stage, type Turn } from '../stage.js';
import { afflict, heal, powerOff } from './hosts.js';

/** `stage` is not called until the BMC is. */
export async function startBmc(rig: Stage['rig'], random: Random, stage: () => Stage) {
  async function actLater(sled: string): Promise<void> {
    const { log, signal } = stage();
    if (random.chance(0.2)) return;
    await sleep(random.between(0, 1500), signal);
    // An action that has healed the host counts on that, so it is spared. The request is still judged.
    if (log.silences.some((span) => span.sled === sled && span.until === Infinity))
      await powerOff(stage(), sled);
  }

  const bmc = await startSimBmc({
    sleds: () => rig.sim.sleds(),
    async faults(sled) {
      const faults = await rig.sim.faults(sled);
      if (faults.poweredOff)
        stage().log.offReadings.push({ sled, from: Date.now(), until: Infinity });
      return faults;
    },
    powerOff(sled) {
      stage().log.powerOffs.push({ sled, at: Date.now() });
      void actLater(sled);
      return Promise.resolve();
    },
    heal: (sled) => heal(stage(), sled),
  });
  await storeBmcSecret(rig.kubectl, 'default', bmc.secret);
  return bmc;
}

/** Only one host in ten minutes may be powered off, so mostly the same one is struck again. */
function pickVictim({ log, random, sleds, busy }: Turn): string | undefined {
  const last = log.powerOffs.at(-1)?.sled;
  const free = random.shuffled(sleds).filter((sled) => !busy.has(sled));
  return last && free.includes(last) && random.chance(0.7) ? last : free[0];
}

/** Each fault of an operator has it count the silence afresh, so a request may be long in coming. */
async function untilRequest({ log, random, curtain }: Turn): Promise<void> {
  const [requests, endsAt] = [log.powerOffs.length, Date.now() + 8 * FENCE_AFTER_MS];
  while (log.powerOffs.length === requests && Date.now() < endsAt && !curtain.aborted)
    await sleep(100, curtain);
  await sleep(random.between(0, 3 * FENCE_AFTER_MS), curtain);
}

const aWhile = ({ random, curtain }: Turn) =>
  sleep(random.between(1.5 * FENCE_AFTER_MS, 3 * FENCE_AFTER_MS), curtain);

function longOutage(
  name: string,
  begin: (turn: Turn, sled: string) => Promise<boolean>,
  last: (turn: Turn) => Promise<void>,
): Action {
  return {
    name,
    weight: last === untilRequest ? 2 : 1,
    play: (turn) =>
      alone(turn, 'long outage', async () => {
        const sled = pickVictim(turn);
        if (!sled) return;
        await alone(turn, sled, async () => {
          if (await begin(turn, sled)) turn.did(sled);
          await last(turn);
          await heal(turn, sled);
        });
      }),
  };
}

export const POWER_FAULTS: Action[] = [
  ...(['drop', 'hang'] as const).map((partition) =>
    longOutage(
      `long partition (${partition})`,
      (turn, sled) => afflict(turn, sled, { partition }),
      untilRequest,
    ),
  ),
  longOutage('loss of power', powerOff, aWhile),
  longOutage(
    'long run of HTTP errors',
    (turn, sled) => afflict(turn, sled, { status: 503 }),
    aWhile,
  ),
];
