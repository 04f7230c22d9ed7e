// Faults of sleds and of their guests.
import type { Faults } from '../../../src/agent-api/client/sim-client.js';
import type { Blow } from '../checker/evidence.js';
import { createSled, INSTANCE_KEYS } from '../layout.js';
import type { Random } from '../random.js';
import { type Action, alone, insist, linger, type Turn } from '../stage.js';
import { until } from '../until.js';
import { afflict, heal, reboot, spoilImages, strike } from './hosts.js';

function onGuest(name: string, reason: Blow['reason'], command: 'crash' | 'guestShutdown'): Action {
  return {
    name,
    weight: 5,
    async play(turn) {
      for (const instance of turn.random.shuffled(INSTANCE_KEYS).slice(0, 8)) {
        const [namespace = '', name = ''] = instance.split('/');
        const act = () => turn.rig.sim[command]({ namespace, name });
        if (!(await strike(turn, { reason, instance }, act))) continue;
        turn.did(instance);
        return;
      }
    },
  };
}

/** Sets faults on a sled that has none, and heals it after a while. */
function ailment(name: string, weight: number, choose: (random: Random) => Faults): Action {
  return {
    name,
    weight,
    async play(turn) {
      const sled = turn.random.shuffled(turn.sleds).find((one) => !turn.busy.has(one));
      if (!sled) return;
      const faults = choose(turn.random);
      const suffer = async () => {
        if (await afflict(turn, sled, faults)) turn.did(sled);
        await linger(turn, 1000, 3500);
        await heal(turn, sled);
      };
      await alone(turn, sled, () =>
        faults.crashOnStart ? strike(turn, { reason: 'Crashed', sled }, suffer) : suffer(),
      );
    },
  };
}

export const trap = (name: string, weight: number, faults: Faults): Action => ({
  ...ailment(name, weight, () => faults),
  isTrap: true,
});

/** Half of the time the statement is false, and the host's guests go on. It is taken as true. */
async function expungeAndReplace(turn: Turn): Promise<void> {
  const { rig, log, random, sleds, signal, observer } = turn;
  const slot = random.between(0, sleds.length - 1);
  const sled = sleds[slot]!;
  const expunge = { sled, at: Date.now(), replacedAt: undefined as number | undefined };
  log.expunges.push(expunge);
  if (random.chance(0.5)) await reboot(turn, sled);
  await insist(turn, () => rig.kube.patch('sleds', sled, { spec: { policy: 'Expunged' } }));
  turn.did(sled);
  await linger(turn, 0, 3000);

  await insist(turn, () => rig.kube.delete('sleds', sled), [404]);
  await until(`expunged ${sled} has gone`, signal, async () => {
    const { body } = await rig.kube.get('sleds');
    return body?.items?.every(({ metadata }: any) => metadata.name !== sled);
  });
  // By this snapshot the checker tells the old Sled's VMMs from the new one's.
  await until('a snapshot is taken', signal, () => observer.snapshot());
  const successor = random.chance(0.5) ? sled : `sled-${slot}-${log.expunges.length}`;
  if (successor === sled) expunge.replacedAt = Date.now();
  else await reboot(turn, sled);
  await spoilImages(turn, [successor], async () => {
    await createSled(turn, successor, slot);
    sleds[slot] = successor;
  });
}

export const SLED_FAULTS: Action[] = [
  ailment('partition (drop)', 4, () => ({ partition: 'drop' })),
  ailment('partition (hang)', 4, () => ({ partition: 'hang' })),
  ailment('delay', 4, (random) => ({ delayMs: random.pick([200, 1000, 2500, 6000]) })),
  ailment('lost replies', 4, () => ({ loseReplies: true })),
  ailment('bare HTTP error', 3, (random) => ({ status: random.pick([404, 500, 503]) })),
  trap('failing starts', 3, { failStarts: 3 }),
  trap('crashing starts', 1, { crashOnStart: true }),
  trap('slow starts', 1, { holdStarts: true }),
  trap('slow stops', 2, { holdStops: true }),
  onGuest('guest crash', 'Crashed', 'crash'),
  onGuest('guest shutdown', 'GuestShutdown', 'guestShutdown'),
  {
    name: 'reboot',
    weight: 3,
    async play(turn) {
      const sled = turn.random.pick(turn.sleds);
      if (await reboot(turn, sled)) turn.did(sled);
    },
  },
  {
    name: 'expunge',
    weight: 2,
    play: (turn) => alone(turn, 'expunge', () => expungeAndReplace(turn)),
  },
];
