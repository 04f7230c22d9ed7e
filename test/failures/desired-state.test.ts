// No guest runs before the sleds on its private subnet have the peer lists that it depends on.
import { expect, it } from 'vitest';
import { AgentError } from '../../src/agent-api/client/client.js';
import { DatabaseUnavailable } from '../../src/store/db/errors.js';
import { subnet } from '../support/fleet.js';
import { saying, SHARED_DISK } from './migrating.js';
import { NEVER_MS, startOperator } from './operator.js';
import { newScene, ON_NET, useFleet } from './scene.js';
import { intercept } from './staging.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const [A, B] = ['192.0.2.1', '192.0.2.2'];

/** Two sleds with tunnels, and a guest `vm` on the first. Later instances go to the second. */
async function twoTunnels(features?: string[]) {
  const scene = await newScene(fleet);
  await fleet.sim.setFaults(scene.sled, { tunnelAddress: A, features });
  await fleet.sim.setFaults(scene.spare, { tunnelAddress: B });
  await scene.launch({ ...ON_NET, ...SHARED_DISK }, subnet('net', { ipv4: '10.0.0.0/24' }));
  await scene.addSpare();
  return {
    ...scene,
    addNeighbour: () => scene.create(scene.instanceObject('new', ON_NET)),
    peersOf: async (sled: string) => (await fleet.sim.peers(sled)).flatMap((one) => one.addresses),
    generation: async () => (await fleet.sim.config(scene.sled)).generation,
  };
}

it.each([
  { agent: "today's agent", features: undefined },
  { agent: 'an agent without the feature', features: [] },
])('a start waits for a neighbour with $agent, and says why', async ({ features }) => {
  await startOperator(fleet);
  const scene = await twoTunnels(features);
  await fleet.sim.setFaults(scene.sled, { failConfig: true });
  await scene.addNeighbour();

  const Ready = saying('Starting', `Sled ${scene.sled} must apply its list of peers first`);
  await scene.until('instance', 'new', { sled: scene.spare, Ready });
  expect(await scene.life('new')).toEqual([]);

  await fleet.sim.setFaults(scene.sled, { failConfig: false });
  await scene.running('new');
  expect([await scene.peersOf(scene.sled), await scene.peersOf(scene.spare)]).toEqual([[B], [A]]);
});

it('a start does not wait for a neighbour that has stopped answering', async () => {
  await startOperator(fleet, { watchInterval: NEVER_MS });
  const scene = await twoTunnels();
  await fleet.sim.setFaults(scene.sled, { failConfig: true });
  await scene.addNeighbour();
  await scene.until('instance', 'new', { Ready: saying('Starting', 'must apply') });

  await fleet.sim.partition(scene.sled);
  await scene.running('new');
  expect(await scene.peersOf(scene.spare)).toEqual([A]);
});

it('a migration waits for a source that does not know its target yet', async () => {
  await startOperator(fleet);
  const scene = await twoTunnels();
  await fleet.sim.setFaults(scene.sled, { failConfig: true });
  await scene.patch('sled', scene.sled, { spec: { policy: 'Draining' } });

  const Moving = saying('Migrating', `Sled ${scene.sled} must apply its list of peers first`);
  await scene.until('instance', 'vm', { Moving, Ready: { status: 'True' } });
  expect(await scene.life('vm')).toEqual(['started']);

  await fleet.sim.setFaults(scene.sled, { failConfig: false });
  await scene.until('instance', 'vm', { state: 'Running', sled: scene.spare });
  // The subnet has left the source, so neither sled sends its frames anywhere.
  await eventually(async () => expect(await scene.peersOf(scene.spare)).toEqual([]));
  await eventually(async () => expect(await scene.peersOf(scene.sled)).toEqual([]));
});

it('a migration gives up on a target that cannot apply its peers, and says why', async () => {
  await startOperator(fleet);
  const scene = await twoTunnels();
  await fleet.sim.setFaults(scene.spare, { failConfig: true });
  await scene.patch('sled', scene.sled, { spec: { policy: 'Draining' } });

  const Moving = saying('MigrationFailed', `Sled ${scene.spare} must apply its list of peers`);
  await scene.until('instance', 'vm', { Moving, sled: scene.sled, Ready: { status: 'True' } });
  expect(await scene.life('vm')).toEqual(['started']);

  await fleet.sim.setFaults(scene.spare, { failConfig: false });
  await scene.until('instance', 'vm', { state: 'Running', sled: scene.spare });
});

it('a new operator does not wait for a faulty neighbour that has the peers already', async () => {
  const first = await startOperator(fleet);
  const scene = await twoTunnels();
  await scene.addNeighbour();
  await scene.running('new');
  await first.stop();
  await fleet.sim.setFaults(scene.sled, { failConfig: true });
  await scene.patch('sled', scene.sled, { spec: { policy: 'NoProvision' } });

  await startOperator(fleet);
  await scene.create(scene.instanceObject('third', ON_NET));
  expect(await scene.running('third')).toMatchObject({ sled: scene.spare });
});

it('takes a report as proof of a document whose reply never came', async () => {
  const operator = await startOperator(fleet);
  const scene = await twoTunnels();
  intercept(operator.agents, 'setConfig', async (proceed) => {
    await proceed();
    throw new AgentError('timeout', 'no answer in time');
  });

  await scene.addNeighbour();
  await scene.running('new');
  expect(await scene.peersOf(scene.sled)).toEqual([B]);
});

it("passes an agent's generation that a restored database has forgotten", async () => {
  const operator = await startOperator(fleet);
  const scene = await twoTunnels();
  const target = { name: scene.sled, address: fleet.agent.address };
  await operator.agents.setConfig(target, { generation: 100, peers: [], vxlanPort: 7445 });

  await scene.addNeighbour();
  await scene.running('new');
  expect(await scene.peersOf(scene.sled)).toEqual([B]);
  expect(await scene.generation()).toBeGreaterThan(100);
});

it('sends the document again to an agent that reports an older one', async () => {
  const operator = await startOperator(fleet);
  const scene = await twoTunnels();
  await scene.addNeighbour();
  await scene.running('new');
  await operator.checks(scene.sled);

  // As an operator of 0.1.0 does, for as long as one is still running.
  await operator.agents.setPeers({ name: scene.sled, address: fleet.agent.address }, { peers: [] });
  await eventually(async () => expect(await scene.peersOf(scene.sled)).toEqual([B]));
});

it('no desired state is read from a database that is behind, as a repair could end before it is sent', async () => {
  const operator = await startOperator(fleet);
  const scene = await twoTunnels();
  const refusals = () =>
    operator.metric('controller_runtime_reconcile_errors_total', { controller: 'peers' });
  const wasBehind: unknown[] = [];
  intercept(operator.store.sleds, 'desiredState', (proceed) => {
    wasBehind.push(operator.restoreGuard.isBehind);
    return proceed();
  });

  await eventually(async () =>
    expect(
      await operator.metric('controller_runtime_active_workers', { controller: 'peers' }),
    ).toBe(0),
  );
  operator.restoreGuard.isBehind = true;
  const before = await refusals();
  await scene.patch('sled', scene.sled, { metadata: { labels: { edited: 'yes' } } });

  await eventually(async () => expect(await refusals()).toBeGreaterThan(before + 4));
  expect(wasBehind).not.toContain(true);
});

it("tells the neighbours of a sled's new tunnel address, though the commit's reply is lost", async () => {
  const operator = await startOperator(fleet);
  const scene = await twoTunnels();
  await scene.addNeighbour();
  await scene.running('new');
  intercept(operator.store.sleds, 'writeHealth', async (proceed) => {
    await proceed();
    throw new DatabaseUnavailable(new Error('the connection was lost'));
  });

  await fleet.sim.setFaults(scene.spare, { tunnelAddress: '192.0.2.3' });
  await eventually(async () => expect(await scene.peersOf(scene.sled)).toEqual(['192.0.2.3']));
});
