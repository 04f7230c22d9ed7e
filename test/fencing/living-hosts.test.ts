// The operator never powers off a host that lives, or one that it has not identified.
import { randomUUID } from 'node:crypto';
import { describe, expect, it, onTestFinished } from 'vitest';
import { saying } from '../failures/migrating.js';
import { withNode } from '../failures/node.js';
import { pause } from '../failures/staging.js';
import { eventually } from '../failures/wait.js';
import { newRack, type Rack, READY, useEmptyFleet } from './rack.js';

const fleet = useEmptyFleet();

describe('a host is left on while', () => {
  it('it refuses connections, as when its agent has crashed', async () => {
    const rack = await newRack(fleet);
    await fleet.agent.restart(() =>
      rack.host.shows({ Fenced: saying('HostAlive', 'refuses connections') }),
    );
    expect([rack.bmc.asked(), await rack.life('vm')]).toEqual([[], ['started']]);
    expect((await rack.host.shows({ Ready: { status: 'True' } })).Fenced).toBeUndefined();
  });

  it('its agent answers, if only with errors', async () => {
    const rack = await newRack(fleet);
    await fleet.sim.setFaults(rack.sled, { status: 500 });
    await rack.isHeld('HostAlive', 'Something answers');
  });

  it("its Node's Lease is fresh, and is powered off once that has expired", async () => {
    const rack = await newRack(fleet);
    const node = await withNode(fleet, rack);
    await node.renewLease(3600);
    await rack.host.cutOff();
    await rack.isHeld('HostAlive', 'Lease');

    await node.renewLease(1);
    await rack.failsOver();
    await eventually(async () =>
      expect(await rack.events()).toContainEqual(
        expect.objectContaining(saying('PoweringOff', "Node's Lease was last renewed at")),
      ),
    );
  });

  it("its Node's Lease is renewed by a clock that is an hour behind", async () => {
    const rack = await newRack(fleet, 3, { fenceAfter: 5000 });
    const node = await withNode(fleet, rack);
    const kubelet = setInterval(() => void node.renewLease(40, -3_600_000), 200);
    onTestFinished(() => clearInterval(kubelet));
    await rack.host.cutOff();
    await rack.isHeld('HostAlive', 'Lease');
  });

  it('it is drained, since it may be rebooting', async () => {
    const rack = await newRack(fleet);
    await rack.other.edit({ policy: 'Draining' });
    await rack.other.shows({ Drained: { status: 'True' } });
    await rack.other.cutOff();
    await rack.other.shows({ Fenced: { status: 'False', reason: 'Maintenance' } });
    expect(rack.bmc.asked()).toEqual([]);
  });

  it('fencing is paused, which leaves the BMC alone altogether', async () => {
    const rack = await newRack(fleet, 3, { fencing: false });
    await rack.host.shows({ FencingReady: { status: 'False', reason: 'FencingPaused' } });
    await rack.host.cutOff();
    await rack.isHeld('FencingPaused');
    expect(rack.bmc.counts.requests).toBe(0);
  });

  it("the Sled's new address is silent, which may be a typing mistake", async () => {
    const rack = await newRack(fleet);
    await rack.operator.stop();
    await rack.host.edit({ address: `${fleet.agent.address}/` });
    await rack.host.cutOff();
    await rack.newOperator();
    await rack.isHeld('BmcNotReady', 'at its present address');
  });

  it('its fencing has been removed, though the cache has not shown that yet', async () => {
    const rack = await newRack(fleet);
    const inspected = pause('after', rack.operator.monitor, 'pingAll');
    await rack.host.cutOff();
    await inspected.reached();
    rack.operator.watches.freeze();
    await rack.host.edit({ fencing: null });
    inspected.resume();
    await looksAgain(rack, 12);
    expect(rack.bmc.asked()).toEqual([]);
  });
});

/** Waits for this many more steps, of any sled. */
async function looksAgain({ operator }: Rack, steps: number) {
  const count = () =>
    operator.metric('controller_runtime_reconcile_total', { controller: 'fencing' });
  const before = await count();
  await eventually(async () => expect(await count()).toBeGreaterThan(before + steps));
}

it("a BMC's Off is not believed while the Node's Lease is renewed", async () => {
  const rack = await newRack(fleet);
  const node = await withNode(fleet, rack);
  rack.bmc.quirks.isSlow = true;
  await rack.host.cutOff();
  await rack.asked('a ForceOff');
  await node.renewLease(3600);
  await rack.host.shows({ Fenced: { reason: 'PoweringOff' } });
  await looksAgain(rack, 9);

  rack.host.system.PowerState = 'Off';
  await looksAgain(rack, 12);
  expect((await rack.reserved()).vmms).toEqual([rack.before.vmm]);
  await node.renewLease(1);
  await rack.host.shows({ Fenced: { status: 'True' } });
});

describe('a host that returns at the last moment', () => {
  it('is not powered off, if it answers while the request is being recorded', async () => {
    const rack = await newRack(fleet);
    const claim = pause('after', rack.operator.store.sleds, 'claimPowerOff');
    await rack.host.cutOff();
    await claim.reached();
    await fleet.sim.heal(rack.sled);
    await rack.operator.checks(rack.sled);
    claim.resume();
    await looksAgain(rack, 6);
    expect([rack.bmc.asked(), await rack.life('vm')]).toEqual([[], ['started']]);
  });

  it('is not fenced on a reading from before its return', async () => {
    const rack = await newRack(fleet);
    const proof = pause('before', rack.operator.store.sleds, 'confirmPowerOff');
    for (const host of rack.hosts.slice(1)) await host.edit({ policy: 'NoProvision' });
    await rack.host.cutOff();
    await proof.reached();

    await fleet.sim.heal(rack.sled);
    rack.host.system.PowerState = 'On';
    const { vmm } = await rack.until('instance', 'vm', {
      state: 'Running',
      autoRestart: { count: 1 },
    });
    rack.bmc.quirks.resetStatus = 500;
    await rack.host.cutOff();
    await rack.host.shows({ Ready: { reason: 'Unreachable' } });
    proof.resume();

    await rack.host.shows({ Fenced: { reason: 'PoweringOff' } });
    expect((await rack.reserved()).vmms).toEqual([vmm]);
  });
});

describe("a system that may be another host's is neither powered off nor believed:", () => {
  const wrong = (text: string) => ({
    FencingReady: { status: 'False', ...saying('WrongSystem', text) },
  });

  it.each(['On', 'Off'])('one that has taken its place, and is %s', async (PowerState) => {
    const rack = await newRack(fleet, 3, { fenceAfter: 2000 });
    await rack.host.cutOff();
    await rack.host.shows({ Ready: { reason: 'Unreachable' } });
    Object.assign(rack.host.system, { UUID: randomUUID(), PowerState });
    await rack.isHeld('BmcNotReady', 'but the host was');
  });

  it('one that takes its place after the request', async () => {
    const rack = await newRack(fleet);
    rack.bmc.quirks.isSlow = true;
    await rack.host.cutOff();
    await rack.asked('a ForceOff');
    Object.assign(rack.host.system, { UUID: randomUUID(), PowerState: 'Off' });
    await rack.host.shows({ Fenced: saying('BmcNotReady', 'but the host was') });
  });

  it('one that changes under a healthy sled, until its fencing is set again', async () => {
    const rack = await newRack(fleet);
    rack.host.system.SerialNumber = 'new';
    await rack.host.shows(wrong('If the hardware was replaced'));
    await rack.host.edit({ fencing: null });
    await rack.host.shows({});
    await rack.host.edit({ fencing: { redfish: rack.redfishOf('a') } });
    await rack.host.shows({ FencingReady: saying('BmcReady', 'serial number new') });
  });

  it('one that is off while the agent answers', async () => {
    const rack = await newRack(fleet);
    rack.host.system.PowerState = 'Off';
    await rack.host.shows(wrong('is off, but the agent answers'));
    await rack.host.cutOff();
    await rack.isHeld('BmcNotReady', 'is off, but the agent answers');
  });

  it('one that two Sleds name', async () => {
    const rack = await newRack(fleet);
    await rack.host.edit({ fencing: { redfish: rack.redfishOf('b') } });
    await rack.host.shows(wrong(`so does that of sled ${rack.other.name}`));
    await rack.other.shows(wrong(`so does that of sled ${rack.sled}`));
    await rack.host.cutOff();
    await rack.isHeld('BmcNotReady', 'so does that of');
  });

  it("one whose UUID is not the firmware's, in either byte order", async () => {
    const rack = await newRack(fleet);
    await fleet.sim.setFaults(rack.sled, { systemUuid: '00112233-4455-6677-8899-aabbccddeeff' });
    rack.host.system.UUID = '33221100-5544-7766-8899-AABBCCDDEEFF';
    await rack.host.shows({ FencingReady: saying('BmcReady', '33221100') });
    rack.host.system.UUID = randomUUID();
    await rack.host.shows(wrong("the agent's host has the UUID"));
    await rack.host.cutOff();
    await rack.isHeld('BmcNotReady', 'has the UUID');
  });

  it('one that was named only after the sled fell silent', async () => {
    const rack = await newRack(fleet);
    await rack.host.edit({ fencing: null });
    await rack.host.cutOff();
    await rack.host.shows({ Ready: { reason: 'Unreachable' } });
    await rack.host.edit({ fencing: { redfish: rack.redfishOf('a') } });
    await rack.isHeld('BmcNotReady', 'has not been identified');
    await fleet.sim.heal(rack.sled);
    await rack.host.shows(READY);
  });
});
