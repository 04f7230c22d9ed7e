// When the fault may be the operator's own, or the network's.
import { describe, expect, it, onTestFinished } from 'vitest';
import { STORM_WINDOW_MS } from '../../src/lifecycle/sled/power.js';
import { saying } from '../failures/migrating.js';
import { withNode } from '../failures/node.js';
import { NEVER_MS } from '../failures/operator.js';
import { pause } from '../failures/staging.js';
import { eventually } from '../failures/wait.js';
import { startDatabaseProxy } from '../support/database-proxy.js';
import { newRack, type Rack, useEmptyFleet } from './rack.js';

const fleet = useEmptyFleet();
/** Long enough for a test to cause an outage before the fence is due. */
const PATIENT = { fenceAfter: 4000 };
const UNREACHABLE = { Ready: { reason: 'Unreachable' } };
const FENCED = { Fenced: { status: 'True' } };

/** The first sled is powered off in the end, but no sooner than a whole wait after `time`. */
async function expectWholeWaitAfter(rack: Rack, time: number) {
  await rack.failsOver();
  expect(rack.bmc.asked()).toEqual(['a ForceOff']);
  expect(rack.bmc.resets[0]!.at - time).toBeGreaterThanOrEqual(PATIENT.fenceAfter);
}

describe('no host is powered off while', () => {
  it('the operator is cut off from every sled, nor as they return one by one', async () => {
    const rack = await newRack(fleet, 3, PATIENT);
    for (const host of rack.hosts) await host.cutOff();
    await rack.isHeld('TooManySilent', '3 of 3 sleds');

    await fleet.sim.heal(rack.hosts[1]!.name);
    await rack.isHeld('TooManySilent', '2 of 3 sleds');
    const healedAt = performance.now();
    await fleet.sim.heal(rack.hosts[2]!.name);
    // Its last look at the fleet may have been a second before.
    await expectWholeWaitAfter(rack, healedAt - 1000);
  });

  it('half of the fleet is silent', async () => {
    const rack = await newRack(fleet, 6, { fenceAfter: 2000 });
    await Promise.all(rack.hosts.slice(0, 3).map((host) => host.cutOff()));
    await rack.isHeld('TooManySilent', '3 of 6 sleds');
  });

  it.each([
    ['', 'On'],
    [', nor fenced if its BMC says Off', 'Off'],
  ])('most sleds are silent, though only one has been missed so far%s', async (_, PowerState) => {
    const rack = await newRack(fleet, 3, { watchInterval: NEVER_MS, agentTimeout: 3000 });
    // These hold their long polls open and say nothing, as behind a cut cable.
    for (const { name } of rack.hosts.slice(1)) await fleet.sim.partition(name, 'hang');
    const outage = pause('before', rack.operator.store.sleds, 'writeOutage');
    await rack.host.cutOff();
    await outage.reached();
    Object.assign(rack.host.system, { PowerState });
    outage.resume();
    await rack.isHeld('TooManySilent', '3 of 3 sleds');
  });

  it.each(['cut', 'hang'] as const)('the database is away, nor just after: %s', async (fault) => {
    const database = await startDatabaseProxy(fleet.database.url);
    onTestFinished(() => database.stop());
    const rack = await newRack(fleet, 3, { ...PATIENT, databaseUrl: database.url });
    await rack.host.cutOff();
    await rack.host.shows(UNREACHABLE);

    database[fault]();
    const dueAt = performance.now() + 2 * PATIENT.fenceAfter;
    await eventually(() => expect(performance.now()).toBeGreaterThan(dueAt));
    const restoredAt = performance.now();
    database.restore();
    await expectWholeWaitAfter(rack, restoredAt);
  });

  it("the API server is away, nor just after, when every Node's Lease looks old", async () => {
    const rack = await newRack(fleet, 3, PATIENT);
    await (await withNode(fleet, rack)).renewLease(1);
    await rack.host.cutOff();
    await rack.host.shows(UNREACHABLE);

    await fleet.plane.stopApiServer();
    const dueAt = performance.now() + PATIENT.fenceAfter;
    await eventually(() => expect(performance.now()).toBeGreaterThan(dueAt));
    const restartedAt = performance.now();
    await fleet.plane.startApiServer();
    await expectWholeWaitAfter(rack, restartedAt);
  });

  it('the operator has only just taken over', async () => {
    const rack = await newRack(fleet, 3, PATIENT);
    await rack.host.cutOff();
    await rack.host.shows(UNREACHABLE);
    await rack.operator.stop();
    fleet.time.aheadMs += 3_600_000;
    const tookOverAt = performance.now();
    await rack.newOperator();
    await expectWholeWaitAfter(rack, tookOverAt);
  });
});

it('sleds that are fenced or in maintenance do not count as silent', async () => {
  const rack = await newRack(fleet, 4);
  const [fenced, drained] = [rack.hosts[2]!, rack.hosts[3]!];
  await drained.edit({ policy: 'Draining' });
  await drained.shows({ Drained: { status: 'True' } });
  await drained.cutOff();
  fenced.system.PowerState = 'Off';
  await fenced.cutOff();
  await fenced.shows(FENCED);

  await rack.host.cutOff();
  await rack.failsOver();
});

describe('a change of leader', () => {
  it('after the request: the next one waits for the proof, fences, and powers on', async () => {
    const rack = await newRack(fleet);
    await rack.host.edit({ fencing: { powerOn: true } });
    rack.bmc.quirks.isSlow = true;
    await rack.host.cutOff();
    await rack.asked('a ForceOff');
    await rack.operator.stop();

    await rack.bmc.act();
    await rack.newOperator({ fenceAfter: NEVER_MS });
    await rack.failsOver();
    await rack.asked('a ForceOff', 'a On');
    await rack.bmc.act();
    await rack.host.shows({ Ready: { status: 'True' } });
  });

  it('before the request: the old leader wakes late, and sends nothing', async () => {
    const rack = await newRack(fleet);
    await rack.host.edit({ fencing: { powerOn: true } });
    const stalled = pause('before', rack.operator.store.sleds, 'claimPowerOff');
    await rack.host.cutOff();
    await stalled.reached();

    await rack.newOperator();
    await rack.failsOver();
    await rack.host.shows({ Ready: { status: 'True' } });
    stalled.resume();
    await rack.operator.checks(rack.sled);
    await rack.operator.stop();
    expect(rack.bmc.asked()).toEqual(['a ForceOff', 'a On']);
  });
});

describe('at most a fifth of the hosts are powered off in ten minutes', () => {
  it('by two operators together, and after a change of leader', async () => {
    const rack = await newRack(fleet, 10);
    const second = await rack.newOperator();
    const dead = rack.hosts.slice(0, 3);
    await Promise.all(dead.map((host) => host.cutOff()));
    const reasons = async () => {
      const statuses = await Promise.all(dead.map((host) => host.shows({})));
      return statuses.map(({ Fenced }) => Fenced?.reason).sort();
    };
    await eventually(async () =>
      expect(await reasons()).toEqual(['Fenced', 'Fenced', 'TooManyPowerOffs']),
    );

    await Promise.all([rack.operator.stop(), second.stop()]);
    const third = await rack.newOperator();
    const claims = pause('after', third.store.sleds, 'claimPowerOff');
    await claims.reached();
    claims.resume();
    await claims.reached(2);
    expect(rack.bmc.resets).toHaveLength(2);

    fleet.time.aheadMs += STORM_WINDOW_MS;
    for (const host of dead) await host.shows(FENCED);
  });

  it('and a host that fails again lets the one that waits go first', async () => {
    const rack = await newRack(fleet, 5);
    await rack.other.cutOff();
    await rack.other.shows(FENCED);
    await rack.host.cutOff();
    await rack.host.shows({ Fenced: { reason: 'TooManyPowerOffs' } });

    rack.other.system.PowerState = 'On';
    await fleet.sim.heal(rack.other.name);
    await rack.other.shows({ Ready: { status: 'True' } });
    await rack.other.cutOff();
    await rack.other.shows({ Fenced: { reason: 'TooManyPowerOffs' } });
    expect(rack.bmc.asked()).toEqual(['b ForceOff']);
  });

  it('and a BMC that ignores its requests does not keep the turn for ever', async () => {
    const rack = await newRack(fleet, 5);
    rack.other.system.onSwitch = () => Promise.reject(new Error('stuck'));
    await rack.other.cutOff();
    await rack.asked('b ForceOff');
    await rack.host.cutOff();
    await rack.host.shows({ Fenced: saying('TooManyPowerOffs', 'At most 1 host') });
    for (const requests of [2, 3]) {
      fleet.time.aheadMs += 20_000;
      await eventually(() => expect(rack.bmc.resets).toHaveLength(requests));
    }

    fleet.time.aheadMs += STORM_WINDOW_MS;
    await rack.failsOver();
    expect(rack.bmc.asked().slice(3)).toEqual(['a ForceOff']);
  });
});
