import { describe, expect, it } from 'vitest';
import {
  type AgentError,
  statusFailure,
  transportFailure,
} from '../../src/agent-api/client/failures.js';
import { wasAnswered } from '../../src/controllers/sled-monitor/signs-of-life.js';
import { DatabaseUnavailable } from '../../src/store/db/errors.js';
import { DeadlineExceeded } from '../../src/util/time.js';
import { twoSleds } from './migrating.js';
import { startOperator } from './operator.js';
import { useFleet } from './scene.js';
import { intercept } from './staging.js';

const fleet = useFleet();
type Scene = Awaited<ReturnType<typeof twoSleds>>;

async function expectRejected(scene: Scene) {
  await scene.until('sled', scene.sled, { Fenced: { status: 'False', reason: 'MarkDisproved' } });
  await scene.hasReserved(1, 0);
  expect(await scene.life('vm')).toEqual(['started']);
}

describe('a fence request is rejected', () => {
  it.each([200, 404, 503])('by a reply with the status %i and no report', async (status) => {
    await startOperator(fleet);
    const scene = await twoSleds(fleet);
    await fleet.sim.setFaults(scene.sled, { status });
    await scene.requestFence('true');
    await expectRejected(scene);
  });

  it('by an agent that answers, although its report hangs', async () => {
    const operator = await startOperator(fleet);
    const scene = await twoSleds(fleet);
    intercept(operator.agents, 'report', (proceed, { name, address }) =>
      name === scene.sled
        ? Promise.reject(transportFailure(address, new DeadlineExceeded(1)))
        : proceed(),
    );
    await scene.requestFence('true');
    await expectRejected(scene);
  });

  it('by an answer that could not be stored before the agent fell silent', async () => {
    const operator = await startOperator(fleet);
    const scene = await twoSleds(fleet);
    intercept(operator.store.sleds, 'writeHealth', async (proceed, { name }, { kind }) => {
      if (name !== scene.sled || kind !== 'answered') return proceed();
      await fleet.sim.partition(scene.sled);
      throw new DatabaseUnavailable(new Error('the connection was cut'));
    });
    await scene.requestFence('true');
    await expectRejected(scene);
  });
});

const refusal = (code: 'Forbidden' | 'WrongFleet' | 'WrongSled') =>
  statusFailure('host', 409, { code, message: '' });
const fault = (code: string) => transportFailure('host', Object.assign(new Error(), { code }));

it.each<[string, boolean, AgentError]>([
  ["a refusal of the operator's certificate", true, refusal('Forbidden')],
  ["a refusal of the operator's fleet", true, refusal('WrongFleet')],
  ['an expired certificate', true, fault('CERT_HAS_EXPIRED')],
  ['another host at the address', false, refusal('WrongSled')],
  ["another authority's certificate", false, fault('UNABLE_TO_VERIFY_LEAF_SIGNATURE')],
  ['no route', false, fault('EHOSTUNREACH')],
])('%s shows that the host is on: %s', (_, isOn, error) => {
  expect(wasAnswered(error)).toBe(isOn);
});
