// A dead host's guests return, whatever its BMC's quirks.
import { describe, expect, it } from 'vitest';
import { saying } from '../failures/migrating.js';
import { withNode } from '../failures/node.js';
import { loseReply } from '../failures/staging.js';
import { eventually } from '../failures/wait.js';
import { FENCE_AFTER_MS, newRack, type Rack, READY, useEmptyFleet } from './rack.js';

const fleet = useEmptyFleet();
const POWERING_OFF = { Fenced: { status: 'Unknown', reason: 'PoweringOff' } };

/** Waits until the operator has read the BMC twice more, and shows that it has not fenced the sled. */
async function expectNoProof(rack: Rack) {
  let reads = 0;
  const { intercept } = rack.bmc.quirks;
  rack.bmc.quirks.intercept = (request, response) => {
    if (request.url?.endsWith('/Systems/a')) reads++;
    return intercept ? intercept(request, response) : false;
  };
  await eventually(() => expect(reads).toBeGreaterThanOrEqual(3));
  expect((await rack.reserved()).vmms).toEqual([rack.before.vmm]);
}

it('a silent host is powered off, fenced and powered on, each with its evidence', async () => {
  const rack = await newRack(fleet);
  await rack.host.edit({ fencing: { powerOn: null } });
  await rack.host.shows(READY);
  const cutAt = performance.now();
  await rack.host.cutOff();

  await rack.failsOver();
  await rack.asked('a ForceOff', 'a On');
  expect(rack.bmc.resets[0]!.at - cutAt).toBeGreaterThanOrEqual(FENCE_AFTER_MS);
  const back = await rack.host.shows({ ...READY, Ready: { status: 'True' } });
  expect(back.Fenced).toBeUndefined();
  await eventually(async () => {
    const events = (await rack.events()).filter(({ reason }) => reason.startsWith('Power'));
    expect(events).toMatchObject([
      {
        reason: 'PoweringOff',
        message: expect.stringMatching(/silent for \d+ s.*1 of 3 sleds is/),
      },
      saying('PoweredOff', 'PowerState Off'),
      saying('PoweringOn', 'PowerState Off'),
    ]);
  });
});

it('a host whose packets vanish is fenced too, and stays off if the Sled says so', async () => {
  const rack = await newRack(fleet, 3, { agentTimeout: 3000 });
  await fleet.sim.partition(rack.sled, 'hang');
  await rack.failsOver();
  await rack.host.shows({ Fenced: saying('Fenced', 'The BMC has reported the host off') });
  expect(rack.bmc.asked()).toEqual(['a ForceOff']);
});

it('a host that is off already is fenced with no request to power it off', async () => {
  const rack = await newRack(fleet);
  await fleet.sim.powerOff(rack.sled);
  rack.host.system.PowerState = 'Off';
  await rack.failsOver();
  expect(rack.bmc.asked()).toEqual([]);
});

it('the guests return though the commit of the fence is never answered', async () => {
  const rack = await newRack(fleet);
  const reply = loseReply(rack.operator.store.sleds, 'confirmPowerOff');
  await rack.host.cutOff();
  await rack.failsOver();
  expect(reply.wasLost).toBe(true);
});

describe("a BMC's quirks:", () => {
  it.each([409, 400])('%i for a host that went off just before the request', async (status) => {
    const rack = await newRack(fleet);
    rack.bmc.quirks.statusIfNoChange = status;
    rack.bmc.quirks.intercept = ({ method }) => {
      if (method === 'POST') {
        rack.host.system.PowerState = 'Off';
        void fleet.sim.powerOff(rack.sled);
      }
      return false;
    };
    await rack.host.cutOff();
    await rack.failsOver();
    expect(rack.bmc.asked()).toEqual(['a ForceOff']);
  });

  it('a request that is accepted proves nothing, nor does a host that is only powering off', async () => {
    const rack = await newRack(fleet);
    rack.bmc.quirks.isSlow = true;
    await rack.host.cutOff();
    await rack.host.shows(POWERING_OFF);
    await expectNoProof(rack);
    rack.host.system.PowerState = 'PoweringOff';
    await expectNoProof(rack);

    await rack.bmc.act();
    await rack.failsOver();
    expect(rack.bmc.asked()).toEqual(['a ForceOff']);
  });

  it.each([204, 409, 500])(
    'a request that gets %i and is ignored is sent again',
    async (status) => {
      const rack = await newRack(fleet);
      rack.bmc.quirks.resetStatus = status;
      await rack.host.cutOff();
      await rack.asked('a ForceOff');
      await expectNoProof(rack);

      rack.bmc.quirks.resetStatus = undefined;
      fleet.time.aheadMs += 20_000;
      await rack.failsOver();
      expect(rack.bmc.asked()).toEqual(['a ForceOff', 'a ForceOff']);
    },
  );

  it('a BMC that falls silent with its host proves nothing, before or after the request', async () => {
    const rack = await newRack(fleet);
    const { quirks } = rack.bmc;
    quirks.intercept = (_, response) => response.destroy();
    await rack.host.cutOff();
    await rack.isHeld('BmcNotReady', 'ECONNRESET');
    await rack.host.shows({ FencingReady: { status: 'False' } });

    quirks.intercept = ({ method }) => {
      if (method === 'POST') quirks.intercept = (_, response) => response.destroy();
      return false;
    };
    await rack.asked('a ForceOff');
    await expectNoProof(rack);
    quirks.intercept = undefined;
    await rack.failsOver();
  });

  it('a session that has expired by the time of the fence', async () => {
    const rack = await newRack(fleet);
    rack.bmc.quirks.needsSession = true;
    await eventually(() => expect(rack.bmc.sessions.size).toBe(3));
    await rack.host.cutOff();
    await rack.host.shows({ Ready: { reason: 'Unreachable' } });
    rack.bmc.sessions.clear();
    await rack.failsOver();
  });
});

describe('FencingReady says what is wrong, and follows its repair:', () => {
  it('in the Secret', async () => {
    const rack = await newRack(fleet, 1);
    for (const [values, reason, text] of [
      [{ 'ca.crt': '' }, 'BmcUntrusted', 'ca.crt'],
      [{ 'ca.crt': 'none' }, 'SecretUnavailable', 'PEM'],
      [{ 'ca.crt': rack.bmc.ca, password: 'wrong' }, 'Unauthorized', 'password'],
      [{ password: '' }, 'SecretUnavailable', 'needs the keys'],
    ] as const) {
      await rack.editSecret(values);
      await rack.host.shows({ FencingReady: { status: 'False', ...saying(reason, text) } });
    }
    await rack.editSecret({ password: 'pa55:w"rd é\n' });
    await rack.host.shows(READY);
    await rack.host.edit({ fencing: { redfish: { secretRef: { name: 'gone' } } } });
    await rack.host.shows({ FencingReady: saying('SecretUnavailable', 'default/gone does not') });
  });

  it('in the URL', async () => {
    const rack = await newRack(fleet, 2);
    await rack.host.edit({ fencing: { redfish: { url: `${rack.bmc.origin}/redfish/v1/` } } });
    await rack.host.shows({ FencingReady: saying('SeveralSystems', 'Systems/b') });
    await rack.host.edit({ fencing: null });
    expect((await rack.host.shows({})).FencingReady).toBeUndefined();
  });
});

it("a Node's annotations name its BMC only where the administrator allows that", async () => {
  const rack = await newRack(fleet);
  await rack.host.edit({ fencing: null });
  const node = await withNode(fleet, rack);
  const annotate = (url: string) =>
    node.patch({
      metadata: {
        annotations: {
          'sledyard.io/redfish-url': url,
          'sledyard.io/redfish-secret': rack.namespace,
        },
      },
    });
  await annotate(rack.bmc.urlOf('a').replace('//', '//admin:hunter2@'));
  await node.edit({ unschedulable: true });
  expect((await rack.host.shows({ cordoned: true })).FencingReady).toBeUndefined();

  await rack.operator.stop();
  await rack.newOperator({ nodeBmcAnnotations: true });
  const status = await rack.host.shows({ FencingReady: { reason: 'InvalidUrl' } });
  expect(JSON.stringify([status, await fleet.query('SELECT * FROM sleds')])).not.toContain(
    'hunter2',
  );

  await annotate(rack.bmc.urlOf('a'));
  await rack.host.shows(READY);
  await rack.host.cutOff();
  await rack.failsOver();
  await rack.asked('a ForceOff', 'a On');
});

it('a host is powered on again if a repeated request lands after it has come on', async () => {
  const rack = await newRack(fleet);
  const { system } = rack.host;
  system.onSwitch = undefined;
  await rack.host.edit({ fencing: { powerOn: true } });
  rack.bmc.quirks.resetStatus = 202;
  await rack.host.cutOff();
  await rack.asked('a ForceOff');
  fleet.time.aheadMs += 20_000;
  await rack.asked('a ForceOff', 'a ForceOff');

  await fleet.sim.powerOff(rack.sled);
  system.PowerState = 'Off';
  await rack.asked('a ForceOff', 'a ForceOff', 'a On');
  system.PowerState = 'On';
  const readings = () => rack.bmc.counts.requests;
  const before = readings();
  await eventually(() => expect(readings()).toBeGreaterThan(before + 9));

  system.PowerState = 'Off';
  fleet.time.aheadMs += 20_000;
  await rack.asked('a ForceOff', 'a ForceOff', 'a On', 'a On');
});
