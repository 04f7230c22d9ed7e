import type { TestAgentOptions } from '../support/agent.js';
import { type Rig, setUp, vmmConfig } from './fixtures.js';
import type { Side } from './move-fixtures.js';

/** Two simulated sleds, each with an agent of its own. */
export async function setUpPair(options: TestAgentOptions = {}) {
  const source = await setUp(options);
  const target = await setUp({ ...options, pki: source.agent.pki });
  const executingOn = async ({ agent }: Rig) => (await agent.sim.launches()).map(({ vmm }) => vmm);
  return {
    source,
    target,
    config: vmmConfig,
    restartAgent: (side: Side) => (side === source ? source : target).agent.restart(),
    executing: async () => [...(await executingOn(source)), ...(await executingOn(target))],
  };
}
