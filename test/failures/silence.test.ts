import { describe, expect, it, onTestFinished } from 'vitest';
import { AgentClient } from '../../src/agent-api/client/client.js';
import { freePort } from '../../src/dev/ports.js';
import { startTestAgent, type TestAgentOptions } from '../support/agent.js';
import { startOperator } from './operator.js';
import { newScene, type Scene, useFleet } from './scene.js';
import { pause } from './staging.js';

const fleet = useFleet();

const pointAt = (scene: Scene, address: string) =>
  scene.patch('sled', scene.sled, { spec: { address } });

async function otherHost(options?: TestAgentOptions) {
  const host = await startTestAgent(options);
  onTestFinished(() => host.stop());
  return host;
}

const SILENCES: [kind: string, reason: string, cause: (scene: Scene) => Promise<unknown>][] = [
  ['timeout', 'Timeout', ({ sled }) => fleet.sim.partition(sled, 'hang')],
  ['connection', 'Connection', async (s) => pointAt(s, `https://127.0.0.1:${await freePort()}`)],
  ['tls', 'Tls', async (scene) => pointAt(scene, (await otherHost()).address)],
  ['server-error', 'ServerError', ({ sled }) => fleet.sim.setFaults(sled, { status: 503 })],
  ['not-found', 'NotFound', ({ sled }) => fleet.sim.setFaults(sled, { status: 404 })],
  [
    'wrong-sled',
    'WrongSled',
    async (scene) => pointAt(scene, (await otherHost({ pki: fleet.agent.pki })).address),
  ],
];

describe('a sled that gives no answer to believe', () => {
  it.for(SILENCES)('fails and releases nothing: %s', async ([kind, reason, cause]) => {
    const operator = await startOperator(fleet, kind === 'timeout' ? { agentTimeout: 2000 } : {});
    const scene = await newScene(fleet);
    const { vmm } = await scene.launch();

    await cause(scene);

    await scene.until('sled', scene.sled, {
      Reachable: { status: 'False', reason },
      Ready: { reason: 'Unreachable' },
    });
    await operator.failsToCheck(scene.sled, kind);
    await scene.until('instance', 'vm', {
      state: 'Running',
      vmm,
      Reachable: { status: 'False' },
      Ready: { status: 'Unknown', reason: 'SledUnreachable' },
    });
    expect(await scene.reserved()).toEqual({ vmms: [vmm], cpus: 1 });
    expect(operator.task('watcher').problems).toContainEqual(expect.stringContaining(scene.sled));

    await fleet.sim.heal(scene.sled);
    await pointAt(scene, fleet.agent.address);
    expect(await scene.running('vm')).toMatchObject({ vmm, Reachable: { status: 'True' } });
    expect(await scene.life('vm')).toEqual(['started']);
  });

  it("takes no instances if it is another fleet's", async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    const rival = new AgentClient({ tls: fleet.agent.tls, fleetId: 'another' });
    await rival.report({ name: scene.sled, address: fleet.agent.address });
    await rival.close();

    await scene.create(scene.sledObject(), scene.instanceObject('vm'));

    await scene.until('sled', scene.sled, { Reachable: { status: 'False', reason: 'WrongFleet' } });
    await operator.failsToCheck(scene.sled, 'wrong-fleet');
    await scene.until('instance', 'vm', { state: 'Pending', Placed: { reason: 'NoSledFits' } });
  });

  it('L4: is cut off while its guests run, and returns with nothing restarted', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    const { vmm } = await scene.launch();
    await scene.addSpare();

    await fleet.sim.partition(scene.sled);
    await operator.failsToCheck(scene.sled, 'connection');
    await scene.poke('vm');
    await scene.until('instance', 'vm', { vmm, Reachable: { status: 'False' } });
    await fleet.sim.heal(scene.sled);

    expect(await scene.running('vm')).toMatchObject({ vmm, autoRestart: { count: 0 } });
    expect(await scene.life('vm')).toEqual(['started']);
  });

  it('L4: holds up a restart until the old VMM is proven gone', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    const { vmm } = await scene.launch();
    await scene.addSpare();

    await fleet.sim.partition(scene.sled);
    await scene.edit('vm', { restartGeneration: 1 });
    await operator.failsToCheck(scene.sled, 'connection');
    await scene.until('instance', 'vm', {
      vmm,
      Ready: { reason: 'SledUnreachable', message: expect.stringContaining('Expunged') },
    });
    expect(await scene.life('vm')).toEqual(['started']);

    await fleet.sim.heal(scene.sled);
    await scene.running('vm');
    expect(await scene.life('vm')).toEqual(['started', 'Stopped', 'started']);
  });

  it('starts one VMM, however many replies to the launch are lost', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    const launch = pause('before', operator.agents, 'startVmm');
    await scene.create(scene.sledObject(), scene.instanceObject('vm'));
    await launch.reached();
    await scene.addSpare();

    await fleet.sim.setFaults(scene.sled, { loseReplies: true });
    launch.resume();
    await scene.until('instance', 'vm', { state: 'Starting', Reachable: { status: 'False' } });
    await fleet.sim.heal(scene.sled);

    expect(await scene.running('vm')).toMatchObject({ sled: scene.sled });
    expect(await scene.life('vm')).toEqual(['started']);
  });
});
