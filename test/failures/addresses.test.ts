import { describe, expect, it } from 'vitest';
import { subnet } from '../support/fleet.js';
import { startOperator } from './operator.js';
import { newScene, ON_NET, useFleet } from './scene.js';

const fleet = useFleet();
const NET = subnet('net', { ipv4: '10.0.0.0/24' });
const at = (ipv4: string) => ({ networkInterfaces: [{ subnet: 'net', ipv4 }] });

/** An instance whose guest is slow to stop, in a restart that moves it from .5 to .9. */
async function restarting() {
  await startOperator(fleet);
  const scene = await newScene(fleet);
  const { networkInterfaces } = await scene.launch(ON_NET, NET);
  await fleet.sim.setFaults(scene.sled, { holdStops: true });
  await scene.edit('vm', { ...at('10.0.0.9'), restartGeneration: 1 });
  await scene.until('instance', 'vm', { state: 'Stopping' });
  await scene.until('subnet', 'net', { ipv4: { allocated: '2' } });
  await scene.create(scene.instanceObject('rival', at('10.0.0.9')));
  await scene.until('instance', 'rival', { Ready: { reason: 'AddressInUse' } });
  return { scene, before: networkInterfaces[0] };
}

describe('the address that a restart is about to use', () => {
  it('cannot be taken while the guest stops', async () => {
    const { scene, before } = await restarting();
    await fleet.sim.heal(scene.sled);
    expect((await scene.running('vm')).networkInterfaces).toEqual([
      { ...before, ipv4: '10.0.0.9' },
    ]);
    expect(await scene.addresses()).toEqual({ '10.0.0.9': await scene.uid('vm') });
  });

  it('is given back when the edit is reverted', async () => {
    const { scene, before } = await restarting();
    await scene.edit('vm', ON_NET);
    await scene.until('instance', 'rival', at('10.0.0.9'));
    await fleet.sim.heal(scene.sled);
    expect((await scene.running('vm')).networkInterfaces).toEqual([before]);
  });
});
