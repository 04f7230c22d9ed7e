// The steps that build the fleet.
import { randomUUID } from 'node:crypto';
import { readRecordsNamed } from '../../store/recovery/audit.js';
import { expectEqual } from './expect.js';
import { AWKWARD_TEXT, CAPACITY, type Fixture, idOf, NAMESPACE, newSubnet } from './fixture.js';

export async function createSleds(fixture: Fixture): Promise<void> {
  const { sleds } = fixture.store;
  for (const name of ['a', 'b'] as const) {
    const settings = {
      objectUid: randomUUID(),
      address: `https://${name}.invalid:7443`,
      labels: { zone: name },
      policy: 'InService' as const,
      deleting: false,
      override: {},
    };
    await sleds.write(name, undefined, settings);
    expectEqual("a sled's settings", (await fixture.sled(name)).settings, settings);
    await fixture.answer(name);
  }
  expectEqual('the list of sleds', (await sleds.list()).sort(), ['a', 'b']);

  const pool = { name: 'other', sizeMiB: 1024 };
  await fixture.editSled('b', { override: { cpus: 2000, pools: [pool] } });
  const { cpus, memoryMiB, pools } = await fixture.sled('b');
  expectEqual(
    "a sled's capacity",
    [cpus, memoryMiB, pools],
    [2000, CAPACITY.memoryMiB, [{ ...pool, usedMiB: 0 }]],
  );

  const problem = { kind: 'unreachable', message: AWKWARD_TEXT };
  await sleds.writeHealth(await fixture.sled('a'), { kind: 'silent', problem });
  expectEqual("a sled's problem", (await fixture.sled('a')).problem, problem);
  expectEqual('a reachable sled with the store', (await sleds.withStore('store'))?.name, 'b');
  await fixture.answer('a');
}

export async function createSubnets(fixture: Fixture): Promise<void> {
  const { subnets } = fixture.store;
  await subnets.admit(fixture.subnet);
  const { ipv4, ipv6, vni } = await fixture.subnetRecord();
  expectEqual('the free addresses', [ipv4.available, ipv6.available], [1018n, 2n ** 64n - 6n]);

  // The start of a UID decides which VXLAN id is tried first.
  const uid = idOf(fixture.subnet).slice(0, 8) + randomUUID().slice(8);
  const overlapping = newSubnet('overlapping', { ipv4: '10.0.1.0/24' }, uid);
  await subnets.admit(overlapping);
  const second = await fixture.subnetRecord(overlapping);
  expectEqual('whether subnets overlap', second.overlap !== undefined, true);
  expectEqual('whether subnets share a VXLAN id', second.vni === vni, false);
  await subnets.retire(uid);
  const { metadata, spec } = fixture.subnet;
  for (const [step, fixedOnly] of [['10.0.0.9'], undefined].entries()) {
    const generation = metadata.generation + step + 1;
    await subnets.admit({
      ...fixture.subnet,
      metadata: { ...metadata, generation },
      spec: { ...spec, fixedOnly },
    });
    const { available } = (await fixture.subnetRecord()).ipv4;
    expectEqual('the free addresses after an edit', available, fixedOnly ? 1017n : 1018n);
  }
  expectEqual('the list of subnets', await subnets.list(), [idOf(fixture.subnet)]);
}

export async function createInstances(fixture: Fixture): Promise<void> {
  const { pinned, mobile, store } = fixture;
  const rule = { type: 'AntiAffinity', policy: 'Allow', topologyKey: 'zone' } as const;
  await store.groups.write(fixture.group, undefined, rule);
  const edited = { ...pinned, metadata: { ...pinned.metadata, generation: 3 } };
  const kinds = [];
  for (const instance of [pinned, mobile, edited, pinned])
    kinds.push((await store.instances.recordIntent({ instance, aliveAt: 1n })).kind);
  expectEqual('two creations, an edit and an old edit', kinds, [
    'recorded',
    'recorded',
    'recorded',
    'superseded',
  ]);
  expectEqual(
    "the records' versions",
    await store.instances.versions(),
    new Map([
      [idOf(pinned), 2],
      [idOf(mobile), 1],
    ]),
  );
  const [named] = await readRecordsNamed(fixture.db, NAMESPACE, pinned.metadata.name);
  expectEqual(
    'an instance that is found by name',
    [named?.id, named?.generation, named?.intent, named?.groups],
    [idOf(pinned), 3, 'run', [fixture.group.name]],
  );
}

export async function connectInstances(fixture: Fixture): Promise<void> {
  const { pinned, mobile, store } = fixture;
  // The IPv6 address is past what a double holds exactly. The IPv4 one leaves a free range that ends
  // at 167772200, which must not come back as 1.677722E+8.
  const fixed = { ipv4: '10.0.0.41', ipv6: 'fd00:1::20:0:0:1' };
  await fixture.connect(pinned);
  await fixture.connect(pinned, fixed);
  await fixture.connect(mobile);
  const held = await Promise.all([fixture.record(pinned), fixture.record(mobile)]);
  expectEqual(
    'the addresses',
    held.flatMap(({ interfaces }) => interfaces.map(({ ipv4, ipv6 }) => ({ ipv4, ipv6 }))),
    [fixed, { ipv4: '10.0.0.5', ipv6: 'fd00:1::5' }],
  );
  expectEqual('the count of IPv6 addresses', (await fixture.subnetRecord()).ipv6, {
    allocated: 2n,
    available: 2n ** 64n - 8n,
  });
  const block = 0xfd00_0001n << 96n;
  const { freeRanges } = await fixture.audit();
  expectEqual(
    'the free IPv6 ranges',
    freeRanges.flatMap(({ family, first, last }) =>
      family === 'ipv6' ? [first - block, last - block] : [],
    ),
    [6n, 2n ** 53n, 2n ** 53n + 2n, 2n ** 64n - 2n],
  );
  const users = await store.subnets.users(idOf(fixture.subnet));
  expectEqual(
    "a subnet's users",
    users.map(({ name }) => name),
    ['mobile', 'pinned'],
  );
}
