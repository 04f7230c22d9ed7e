// What differs between real hosts: their bridges, shared stores and tunnel addresses.
import { expect, test } from 'vitest';
import { subnetObject, useStores } from '../support/store.js';

const { ours } = useStores();
const shared = { disks: [{ name: 'root', size: '1Gi', class: 'Shared' as const }] };

test('an instance goes only to a sled with its bridge', async () => {
  await ours.addSled('a', { bridges: ['br1'] });
  const lan = await ours.addSubnet('lan', { ipv4: '192.0.2.0/24', bridge: 'br0' });
  const vm = await ours.addInstance('vm');
  await ours.allocate(vm, [{ subnet: 'lan' }], lan);
  expect(await ours.place(vm)).toMatchObject([
    { message: expect.stringContaining('1 lacks the bridge br0') },
  ]);
  await ours.addSled('b', { bridges: ['br0'] });
  await ours.place(vm);
  expect((await ours.record(vm)).vmm?.host.name).toBe('b');
});

test('a Shared disk takes any store at first, and only its own after that', async () => {
  await ours.addSled('a');
  const vm = await ours.addInstance('vm', shared);
  expect(await ours.place(vm)).toMatchObject([
    { message: expect.stringContaining('lacks a store for Shared disks') },
  ]);
  await ours.addSled('b', { sharedStore: 'one' });
  await ours.place(vm);
  await ours.release(vm);

  await ours.editSled('b', { policy: 'NoProvision' });
  await ours.addSled('c', { sharedStore: 'two' });
  expect(await ours.place(vm)).toMatchObject([
    { message: expect.stringContaining('2 lack the store one') },
  ]);
  await ours.addSled('d', { sharedStore: 'one' });
  await ours.place(vm);
  expect((await ours.record(vm)).vmm).toMatchObject({
    host: { name: 'd' },
    config: { disks: [{ pool: 'one', shared: true }] },
  });
  expect(await ours.store.sleds.withStore('two')).toMatchObject({ name: 'c' });
});

test("a sled's peers are the other sleds with a VMM on the same private subnet", async () => {
  const front = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const back = await ours.addSubnet('back', { ipv4: '10.0.1.0/24' });
  const guests = [];
  for (const [index, subnet] of ['front', 'front', 'back'].entries()) {
    const labels = { host: `s${index}` };
    await ours.addSled(labels.host, { labels, tunnelAddress: `192.0.2.${index}` });
    const vm = await ours.addInstance(`vm-${index}`, { sledSelector: { matchLabels: labels } });
    await ours.allocate(vm, [{ subnet }], front, back);
    await ours.place(vm);
    guests.push(vm);
  }
  const peersOf = async (name: string) =>
    (await ours.store.sleds.desiredState((await ours.sled(name)).id, { vxlanPort: 4789 }))?.peers;
  expect(await peersOf('s0')).toEqual([
    { vni: (await ours.subnet(front)).vni, addresses: ['192.0.2.1'] },
  ]);
  expect(await peersOf('s2')).toEqual([]);
  expect(await ours.store.subnets.tunnelEnds(front.metadata.uid)).toMatchObject([
    { name: 's0' },
    { name: 's1' },
  ]);

  await ours.release(guests[1]!);
  expect(await peersOf('s0')).toEqual([]);
});

test('subnets whose UIDs begin alike get different segments', async () => {
  const vnis = [];
  for (const index of [1, 2]) {
    const subnet = subnetObject(`net-${index}`, { ipv4: `10.0.${index}.0/24` });
    subnet.metadata.uid = `ffffff${subnet.metadata.uid.slice(6)}`;
    await ours.store.subnets.admit(subnet);
    vnis.push((await ours.subnet(subnet)).vni);
  }
  expect(vnis).toEqual([1, 2]);
});
