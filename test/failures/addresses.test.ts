import { randomUUID } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { subnet } from '../support/fleet.js';
import { collectionPath } from '../support/namespace.js';
import { startOperator } from './operator.js';
import { newScene, ON_NET, type Scene, useFleet } from './scene.js';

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

describe('a status that is restored after its instance was created', () => {
  const STOPPED = { ...ON_NET, runState: 'Stopped' };
  const nic = (ipv4: string) => ({ networkInterfaces: [{ subnet: 'net', ipv4 }] });

  async function restore(scene: Scene, name: string, ipv4: string) {
    const status = {
      uid: randomUUID(),
      networkInterfaces: [{ subnet: 'net', ipv4, mac: '02:00:00:00:00:01' }],
    };
    const path = `${collectionPath('instance', scene.namespace)}/${name}/status`;
    await fleet.client.request({ method: 'PATCH', path, body: { status } });
  }
  const untilOwn = async (scene: Scene, name: string, ipv4: string) =>
    scene.until('instance', name, { uid: await scene.uid(name), ...nic(ipv4) });

  it("gives instances their old addresses, though they were given each other's", async () => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.create(NET);
    const old = { one: '10.0.0.6', two: '10.0.0.7', three: '10.0.0.5' };
    for (const name of Object.keys(old)) {
      await scene.create(scene.instanceObject(name, STOPPED));
      await scene.until('instance', name, { AddressesAllocated: { status: 'True' } });
    }
    for (const [name, ipv4] of Object.entries(old)) await restore(scene, name, ipv4);
    for (const [name, ipv4] of Object.entries(old)) await untilOwn(scene, name, ipv4);
  });

  it('renumbers no guest that has run, takes no address in use, and may hold any text', async () => {
    await startOperator(fleet);
    const scene = await newScene(fleet);
    await scene.launch(ON_NET, NET);
    await scene.edit('vm', STOPPED);
    await scene.until('instance', 'vm', { state: 'Stopped' });
    await scene.create(scene.instanceObject('new', STOPPED));
    await untilOwn(scene, 'new', '10.0.0.6');

    await restore(scene, 'vm', '10.0.0.9');
    await untilOwn(scene, 'vm', '10.0.0.5');
    for (const text of ['10.0.0.5', 'fd00::5', 'no address']) {
      await restore(scene, 'new', text);
      await untilOwn(scene, 'new', '10.0.0.6');
    }
  });
});
