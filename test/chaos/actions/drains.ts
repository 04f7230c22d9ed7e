// Drains, and the faults of migrations. A simulated migration takes milliseconds, so chance alone would seldom
// bring a fault into one. An ambush holds a migration at some step, strikes, and lets it go on.
import type { Faults } from '../../../src/agent-api/client/sim-client.js';
import { sleep } from '../../../src/util/time.js';
import { keyOf } from '../checker/evidence.js';
import { sledsToMoveTo } from '../checker/fit.js';
import { hasLocalDisks } from '../checker/migrations.js';
import { byId, type SledRow, type VmmRow } from '../checker/snapshot.js';
import { type Action, alone, countBusy, insist, linger, type Turn } from '../stage.js';
import { markHost } from './fences.js';
import { afflict, heal, reboot } from './hosts.js';
import { cancelNodeDrain, whileNodeDrains } from './nodes.js';
import { OUTAGES } from './outages.js';
import { trap } from './sleds.js';

/** How long to wait for a migration to begin. None may, if its capacity has been taken meanwhile. */
const LURK_MS = 4000;
/** With more at once, their guests would have nowhere to go. */
const MAX_DRAINS = 3;
const DRAIN = 'drain of ';

interface Move {
  readonly source: string;
  readonly target: string;
}

type Mishap = (turn: Turn, move: Move) => Promise<unknown>;

/** A sled that no action has in hand, with a guest that could migrate at once. */
async function pickSource(turn: Turn): Promise<string | undefined> {
  const { observer, random, log, sleds, busy } = turn;
  const now = await observer.snapshot();
  if (!now || countBusy(turn, DRAIN) >= MAX_DRAINS) return;
  const canLeave = (vmm: VmmRow) => {
    const { spec } = log.asks[keyOf(vmm.config.instance)]!.at(-1)!;
    const refuges = hasLocalDisks(vmm) ? [] : sledsToMoveTo(now, vmm, spec);
    return vmm.state === 'running' && refuges.some((to) => to.id !== vmm.sled_id && !to.problem);
  };
  const isFree = ({ name, problem }: SledRow) =>
    !problem && sleds.includes(name) && !busy.has(name) && !busy.has(`sleds/${name}`);
  const hosts = now.vmms.filter(canLeave).map(({ sled_id }) => byId(now.sleds, sled_id)!);
  return random.shuffled(hosts).find(isFree)?.name;
}

/** The Sled may have been expunged meanwhile. */
function setPolicy(turn: Turn, sled: string, policy: string) {
  return insist(turn, () => turn.rig.kube.patch('sleds', sled, { spec: { policy } }), [404, 422]);
}

/** Ends a drain of either kind. */
async function reopen(turn: Turn, sled: string): Promise<void> {
  await setPolicy(turn, sled, 'InService');
  await cancelNodeDrain(sled);
}

function whileDraining(turn: Turn, sled: string, during: () => Promise<void>): Promise<void> {
  const drain = async () => {
    if (turn.random.chance(0.4)) return whileNodeDrains(turn, sled, during);
    await setPolicy(turn, sled, 'Draining');
    await during();
    await setPolicy(turn, sled, 'InService');
  };
  return alone(turn, `sleds/${sled}`, () => alone(turn, DRAIN + sled, drain));
}

async function awaitMigration(
  { observer, curtain }: Turn,
  source: string,
): Promise<Move | undefined> {
  const deadline = performance.now() + LURK_MS;
  while (performance.now() < deadline && !curtain.aborted) {
    const snapshot = await observer.snapshot();
    const receiver = snapshot?.vmms.find(
      ({ role, moved_from }) => role === 'incoming' && moved_from === source,
    );
    if (receiver) return { source, target: byId(snapshot!.sleds, receiver.sled_id)!.name };
    await sleep(150, curtain);
  }
  return undefined;
}

const anEnd = ({ random }: Turn, { source, target }: Move) => random.pick([source, target]);

function outage(name: string): Mishap {
  const action = OUTAGES.find((one) => one.name === name)!;
  return (turn) => action.play({ ...turn, did: (target) => turn.did(target, name) });
}

const cancel: Mishap = async (turn, { source }) => {
  await reopen(turn, source);
  turn.did(source, 'cancelled drain');
};

const partition: Mishap = async (turn, move) => {
  const sled = anEnd(turn, move);
  if (await afflict(turn, sled, { partition: 'drop' })) turn.did(sled, 'partition (drop)');
};

/** The operator would end the migration, but cannot hear how it has ended already. */
const cancelUnheard: Mishap = async (turn, move) => {
  await afflict(turn, move.source, { partition: 'drop' });
  await cancel(turn, move);
};

const rebootAnEnd: Mishap = async (turn, move) => {
  const sled = anEnd(turn, move);
  if (await reboot(turn, sled)) turn.did(sled, 'reboot');
};

const MISHAPS: [Mishap, number][] = [
  [cancel, 3],
  [cancelUnheard, 2],
  [partition, 3],
  [rebootAnEnd, 2],
  [outage('operator SIGKILL'), 2],
  [outage('operator SIGSTOP'), 1],
  [outage('database link cut'), 1],
  [outage('database restart'), 1],
  [outage('agent restart'), 2],
  [(turn, move) => markHost(turn, anEnd(turn, move), 'mark a host that is off'), 1],
  [(turn, move) => markHost(turn, anEnd(turn, move), 'mark a host that is only cut off'), 1],
];

async function ambush(turn: Turn, move: Move, mishap: Mishap): Promise<void> {
  const { source, target } = move;
  // The blow falls while the guest still runs, or once it is held.
  const isHeld = turn.random.chance(0.5);
  const faults: Faults = { holdReceives: isHeld, loseHandover: turn.random.chance(0.4) };
  await afflict(turn, target, faults);
  if (isHeld) await afflict(turn, source, { holdSends: false });
  await linger(turn, 0, 300);

  const letGo = async () => {
    await linger(turn, 0, 1200);
    await afflict(turn, source, { holdSends: false });
    await afflict(turn, target, { holdReceives: false });
    await linger(turn, 500, 1500);
  };
  await Promise.all([mishap(turn, move), letGo()]);
  await heal(turn, target);
}

function ambushWith([mishap, weight]: [Mishap, number]): Action {
  return {
    name: 'ambush',
    weight,
    async play(turn) {
      // Ambushes last long, so they leave a turn to the plain drains.
      if (countBusy(turn, DRAIN) >= MAX_DRAINS - 1) return;
      const source = await pickSource(turn);
      if (!source) return;
      await alone(turn, source, async () => {
        await afflict(turn, source, { holdSends: true });
        await whileDraining(turn, source, async () => {
          const move = await awaitMigration(turn, source);
          if (move) await ambush(turn, move, mishap);
        });
        await heal(turn, source);
      });
    },
  };
}

export const DRAINS: Action[] = [
  {
    name: 'drain',
    weight: 4,
    async play(turn) {
      const sled = await pickSource(turn);
      if (!sled) return;
      await whileDraining(turn, sled, async () => {
        turn.did(sled);
        // Some are cancelled the moment that a migration is seen.
        await awaitMigration(turn, sled);
        if (turn.random.chance(0.6)) await linger(turn, 200, 1500);
      });
    },
  },
];

export const MOVE_FAULTS: Action[] = [
  ...MISHAPS.map(ambushWith),
  trap('failing sends', 1, { failSends: 2 }),
  trap('failing receives', 1, { failReceives: 2 }),
  trap('lost handovers', 1, { loseHandover: true }),
  trap('another CPU model', 1, { cpuModel: 'other' }),
];
