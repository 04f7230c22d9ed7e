// The statements of power fencing.
import { randomUUID } from 'node:crypto';
import { STORM_WINDOW_MS } from '../../lifecycle/sled/power.js';
import type { InOutage } from '../../store/sleds/power.js';
import { expectEqual, expectPresent } from './expect.js';
import { AWKWARD_TEXT, type Fixture, type SledName } from './fixture.js';

const SOME_TIME = new Date('2026-01-02T03:04:05.678Z');

/** Sled b must have no VMM. Both sleds answer again afterwards. */
export async function fenceByPower(fixture: Fixture): Promise<void> {
  const { sleds } = fixture.store;
  const names = ['a', 'b'] as const;
  const inOutage = async (name: SledName): Promise<InOutage> => {
    const sled = await fixture.sled(name);
    return { ...sled, outage: expectPresent('an outage', sled.outage) };
  };
  const claim = async (name: SledName, afterMs: number): Promise<string> =>
    (await sleds.claimPowerOff(await inOutage(name), new Date(SOME_TIME.getTime() + afterMs))).kind;

  for (const name of names) {
    const url = `https://bmc-${name}.invalid`;
    await fixture.editSled(name, { bmc: { url, secret: 'bmc', powerOn: true } });
    const system = { identity: name + AWKWARD_TEXT, url, address: '' };
    await sleds.writeBmc(await fixture.sled(name), { url, system });
    expectEqual('the sleds of a system', await sleds.ofSystem(system.identity), [name]);
    const problem = { kind: 'off', message: 'off' };
    await sleds.writeHealth(await fixture.sled(name), { kind: 'silent', problem });
    await sleds.writeOutage(await fixture.sled(name), { id: randomUUID() });
  }

  expectEqual(
    'requests to power off, against their limit',
    [await claim('a', 0), await claim('a', 1), await claim('b', STORM_WINDOW_MS)],
    ['granted', 'granted', 'refused'],
  );
  expectEqual('a later request to power off', await claim('b', STORM_WINDOW_MS + 1), 'granted');
  await sleds.confirmPowerOff(await inOutage('b'));
  const { fenced, outage } = await inOutage('b');
  expectEqual('a sled that is proven off', [fenced, outage.wasOff], [true, true]);

  for (const name of names) {
    await fixture.answer(name, (await fixture.sled(name)).agentId);
    await fixture.editSled(name, { bmc: undefined });
    const { fenced, outage, bmc } = await fixture.sled(name);
    expectEqual('a sled after an outage', [fenced, outage, bmc], [undefined, undefined, undefined]);
  }
}
