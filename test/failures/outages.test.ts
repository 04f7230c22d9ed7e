import { describe, expect, it, onTestFinished } from 'vitest';
import { startDatabaseProxy } from '../support/database-proxy.js';
import { flatten, group, subnet } from '../support/fleet.js';
import { startOperator } from './operator.js';
import { newScene, ON_NET, ROOT_DISK, type Scene, useFleet } from './scene.js';
import type { Kind } from './space.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const NET = subnet('net', { ipv4: '10.0.0.0/24' });
const WEB = group('web', { type: 'Affinity', policy: 'Allow' });

async function behindProxy() {
  const database = await startDatabaseProxy(fleet.database.url);
  onTestFinished(() => database.stop());
  return { database, start: () => startOperator(fleet, { databaseUrl: database.url }) };
}

/** The rest of the status cannot be rebuilt, so it may be of an earlier generation. */
const reportsOutage = (scene: Scene, kind: Kind, name: string) =>
  eventually(async () => {
    const { Ready } = flatten((await scene.get(kind, name)).status);
    expect(Ready).toMatchObject({ status: 'Unknown', reason: 'DatabaseUnavailable' });
  });

const recovers = (scene: Scene, kind: Kind, name: string, status: object = {}) =>
  scene.until(kind, name, { Ready: { status: 'True' }, ...status });

describe('while the database is away', () => {
  it.for(['cut', 'hang'] as const)('objects say so, and all recovers: %s', async (fault) => {
    const { database, start } = await behindProxy();
    await start();
    const scene = await newScene(fleet);
    const { vmm } = await scene.launch({}, scene.instanceObject('crashing'));
    await scene.running('crashing');

    database[fault]();
    await scene.crash('crashing');
    await scene.create(NET, WEB, scene.instanceObject('new', ON_NET));
    await reportsOutage(scene, 'instance', 'new');
    await reportsOutage(scene, 'sled', scene.sled);
    await reportsOutage(scene, 'subnet', 'net');
    await reportsOutage(scene, 'affinitygroup', 'web');
    database.restore();

    await recovers(scene, 'instance', 'new', { state: 'Running' });
    await recovers(scene, 'instance', 'crashing', { autoRestart: { count: 1 } });
    await recovers(scene, 'sled', scene.sled, { instances: 3 });
    await recovers(scene, 'subnet', 'net');
    await recovers(scene, 'affinitygroup', 'web');
    await recovers(scene, 'instance', 'vm', { vmm });
    expect(await scene.life('vm')).toEqual(['started']);
  });

  it('an operator starts, says so, and later catches up on all that it missed', async () => {
    const first = await startOperator(fleet);
    const scene = await newScene(fleet);
    const { vmm } = await scene.launch({}, scene.instanceObject('forced'));
    await scene.running('forced');
    await first.stop();
    await scene.forceAway('instance', 'forced');
    const { database, start } = await behindProxy();
    database.cut();

    const operator = await start();
    await reportsOutage(scene, 'instance', 'vm');
    await eventually(() => expect(operator.task('sweeper').problems).toHaveLength(1));
    database.restore();

    await recovers(scene, 'instance', 'vm', { vmm });
    await eventually(async () =>
      expect(await scene.life('forced')).toEqual(['started', 'Stopped']),
    );
    expect(await scene.life('vm')).toEqual(['started']);
  });
});

describe('a database that loses the replies to commits', () => {
  it('still sees each VMM started once and released once', async () => {
    const { database, start } = await behindProxy();
    await start();
    const scene = await newScene(fleet);
    await scene.launch({}, NET);

    // Enough to outlast the retries of several transactions in a row.
    database.loseCommitReply(12);
    await scene.create(scene.instanceObject('new', { ...ON_NET, ...ROOT_DISK }));
    await recovers(scene, 'instance', 'new', { networkInterfaces: [{ ipv4: '10.0.0.5' }] });
    database.loseCommitReply(12);
    await scene.remove('instance', 'new');

    expect(database.injected.lostCommitReply).toBeGreaterThan(12);
    expect(await scene.life('new')).toEqual(['started', 'Stopped']);
    await recovers(scene, 'sled', scene.sled, { allocated: { cpus: 1, pools: [{ size: '0' }] } });
    await recovers(scene, 'subnet', 'net', { ipv4: { allocated: '0' } });
  });
});

describe('while the API server is away', () => {
  it('guests run on, failures are cleaned up, and restarts follow its return', async () => {
    const operator = await startOperator(fleet);
    const scene = await newScene(fleet);
    const { vmm } = await scene.launch({}, scene.instanceObject('crashing'));
    await scene.running('crashing');

    await fleet.plane.stopApiServer();
    await scene.crash('crashing');
    await eventually(() => expect(operator.task('auto-restart').counts.errors).toBe(1));
    // The failed instance keeps its room.
    expect(await scene.reserved()).toEqual({ vmms: [vmm], cpus: 2 });
    await fleet.plane.startApiServer();

    await scene.create(scene.instanceObject('new'));
    await recovers(scene, 'instance', 'new', { state: 'Running' });
    await recovers(scene, 'instance', 'crashing', { autoRestart: { count: 1 } });
    expect(await scene.life('vm')).toEqual(['started']);
  });
});
