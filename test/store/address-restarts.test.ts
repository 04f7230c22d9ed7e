import { beforeEach, expect, test } from 'vitest';
import type { Instance } from '../../src/api/instance/instance.js';
import type { Subnet } from '../../src/api/subnet/subnet.js';
import { edited, useStores } from '../support/store.js';

const { ours } = useStores();
const at = (ipv4: string) => ({ subnet: 'front', ipv4 });

let front: Subnet;
let back: Subnet;
let vm: Instance;
beforeEach(async () => {
  await ours.addSled('a');
  front = await ours.addSubnet('front', { ipv4: '10.0.0.0/24', ipv6: 'fd00::/64' });
  back = await ours.addSubnet('back', { ipv4: '10.0.1.0/24' });
  vm = await ours.addInstance('vm');
  await ours.allocate(vm, [{ subnet: 'front' }], front);
  await ours.place(vm);
  await ours.recordIntent(edited(vm, { restartGeneration: 1 }));
});

const allocated = async (subnet: Subnet) => (await ours.subnet(subnet)).ipv4.allocated;

test('a restart holds the new address beside the old one, until the VMM is gone', async () => {
  const [old] = (await ours.record(vm)).interfaces;
  await ours.allocate(vm, [at('10.0.0.9')], front);
  const next = { ...old, ipv4: '10.0.0.9' };
  expect(await ours.record(vm)).toMatchObject({ interfaces: [old], nextInterfaces: [next] });
  expect(await ours.subnet(front)).toMatchObject({
    ipv4: { allocated: 2n },
    ipv6: { allocated: 1n },
  });

  const rival = await ours.addInstance('rival');
  await ours.release(vm);
  expect(await ours.allocate(rival, [at('10.0.0.9')], front)).toMatchObject({
    reason: 'AddressInUse',
  });

  await ours.allocate(vm, [at('10.0.0.9')], front);
  const record = await ours.record(vm);
  expect([record.interfaces, record.nextInterfaces]).toEqual([[next], undefined]);
  expect(await ours.allocate(rival, [at('10.0.0.5')], front)).toMatchObject({ kind: 'allocated' });
});

test('a second edit gives back what the first held, whether or not it can be met', async () => {
  await ours.allocate(vm, [at('10.0.0.9')], front);
  await ours.allocate(vm, [{ subnet: 'back' }], back);
  expect((await ours.record(vm)).nextInterfaces).toMatchObject([
    { subnet: 'back', ipv4: '10.0.1.5', network: { ipv4Prefix: 24 } },
  ]);
  expect([await allocated(front), await allocated(back)]).toEqual([1n, 1n]);

  await ours.allocate(vm, [at('10.0.0.1')], front);
  expect((await ours.record(vm)).nextInterfaces).toBeUndefined();
  expect([await allocated(front), await allocated(back)]).toEqual([1n, 0n]);
});

test('a restart without interfaces has an empty list of next ones', async () => {
  await ours.allocate(vm, []);
  expect(await ours.record(vm)).toMatchObject({ interfaces: [{}], nextInterfaces: [] });
});

test('a subnet waits for an address that a restart holds, which outlasts its closing', async () => {
  await ours.allocate(vm, [{ subnet: 'back' }], back);
  expect(await ours.store.subnets.retire(back.metadata.uid)).toBe(false);
  expect(await ours.store.subnets.users(back.metadata.uid)).toMatchObject([{ name: 'vm' }]);

  await ours.release(vm);
  await ours.allocate(vm, [{ subnet: 'back' }], back);
  expect((await ours.record(vm)).interfaces).toMatchObject([{ ipv4: '10.0.1.5' }]);
});

test('a recount keeps what a restart holds, and a deletion releases it', async () => {
  await ours.allocate(vm, [at('10.0.0.9'), { subnet: 'back' }], front, back);
  await ours.store.subnets.doctor.recomputeUsage();
  expect([await allocated(front), await allocated(back)]).toEqual([2n, 1n]);

  await ours.release(vm);
  await ours.remove(vm);
  expect([await allocated(front), await allocated(back)]).toEqual([0n, 0n]);
});
