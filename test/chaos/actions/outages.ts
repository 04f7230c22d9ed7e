// Faults of the control plane: operators, the database, the API server and the agent's process.
import type { DatabaseProxy } from '../../support/database-proxy.js';
import type { Rig } from '../rig.js';
import { type Action, alone, linger, type Turn } from '../stage.js';
import { spoilImages } from './hosts.js';

type Operator = Rig['operators'][number];

/** Strikes an operator that has no fault of this `lane`. Mostly it spares the last sound one. */
function onOperator(
  name: string,
  weight: number,
  lane: string,
  act: (turn: Turn, operator: Operator) => Promise<void>,
): Action {
  return {
    name,
    weight,
    async play(turn) {
      const keyOf = ({ server }: Operator) => `${lane} of ${server.name}`;
      const [operator, other] = turn.random
        .shuffled(turn.rig.operators)
        .filter((one) => !turn.busy.has(keyOf(one)));
      if (!operator || (!other && turn.random.chance(0.6))) return;
      turn.did(operator.server.name);
      await alone(turn, keyOf(operator), () => act(turn, operator));
    },
  };
}

async function bounce({ server, ready }: Rig['agent'], signal: 'SIGTERM' | 'SIGKILL') {
  await server.end(signal);
  server.start();
  await ready();
}

function restart(name: string, key: string, act: (turn: Turn) => Promise<void>): Action {
  return {
    name,
    weight: 1,
    play: (turn) =>
      alone(turn, key, () => {
        turn.did(key);
        return act(turn);
      }),
  };
}

/** The proxies count those that fire. */
function inject(
  name: string,
  weight: number,
  arm: (proxy: DatabaseProxy, turn: Turn) => void,
): Action {
  return {
    name,
    weight,
    play(turn) {
      arm(turn.random.pick(turn.rig.operators).proxy, turn);
      return Promise.resolve();
    },
  };
}

/** The share of a run that may go to restarts, beside those of ambushes. */
const MAX_DOWNTIME = 0.3;
const RESTARTS = /restart|SIGKILL|SIGTERM/;

/** On a loaded machine a restart takes so long that, unrationed, no process would be up to test. */
export function rationRestarts(actions: readonly Action[]): Action[] {
  const began = performance.now();
  let downMs = 0;
  const ration = (action: Action): Action => ({
    ...action,
    async play(turn) {
      const from = performance.now();
      if (downMs > (from - began) * MAX_DOWNTIME) return;
      await action.play(turn);
      downMs += performance.now() - from;
    },
  });
  return actions.map((action) => (RESTARTS.test(action.name) ? ration(action) : action));
}

export const OUTAGES: Action[] = [
  onOperator('operator SIGKILL', 3, 'process', (_, operator) => bounce(operator, 'SIGKILL')),
  onOperator('operator SIGTERM', 2, 'process', (_, operator) => bounce(operator, 'SIGTERM')),
  onOperator('operator SIGSTOP', 4, 'process', async (turn, { server }) => {
    server.signal('SIGSTOP');
    // The long pause outlasts an updater lock and the Lease.
    await (turn.random.chance(0.15) ? linger(turn, 11_000, 18_000) : linger(turn, 300, 3000));
    server.signal('SIGCONT');
  }),
  ...(['cut', 'hang'] as const).map((how) =>
    onOperator(`database link ${how}`, 2, 'link', async (turn, { proxy }) => {
      proxy[how]();
      await linger(turn, 300, 2500);
      proxy.restore();
    }),
  ),
  inject('40001', 5, (proxy, { random }) =>
    proxy.failNext(random.between(1, 2), {
      code: '40001',
      at: random.pick(['statement', 'commit']),
    }),
  ),
  inject('40003', 2, (proxy) => proxy.failNext(1, { code: '40003', at: 'commit' })),
  inject('lost commit reply', 6, (proxy, { random }) =>
    proxy.loseCommitReply(random.between(1, 2)),
  ),
  restart('database restart', 'database', ({ rig, random }) =>
    rig.database.restart(random.pick(['shutdown', 'crash'])),
  ),
  restart('API server restart', 'API server', ({ rig }) => rig.restartApiServer()),
  restart('agent restart', 'agent', (turn) =>
    spoilImages(turn, turn.sleds, () =>
      bounce(turn.rig.agent, turn.random.pick(['SIGTERM', 'SIGKILL'])),
    ),
  ),
];
