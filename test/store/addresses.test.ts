import { expect, test } from 'vitest';
import type { Instance } from '../../src/api/instance/instance.js';
import type { Subnet } from '../../src/api/subnet/subnet.js';
import { AddressDemand } from '../../src/ipam/demand.js';
import type { AddressOutcome } from '../../src/store/networks/addresses.js';
import { edited, type StoreHarness, useStores } from '../support/store.js';

const { ours, theirs } = useStores();
const front = { subnet: 'front' };
const FIRST_WRITE = /^\s*(INSERT|UPDATE|DELETE)/;

/** One batch that gives each instance an interface on the subnet. */
async function join(subnet: Subnet, instances: Instance[], operator: StoreHarness = ours) {
  const wanted = [{ subnet: subnet.metadata.name, subnetId: subnet.metadata.uid }];
  const records = await Promise.all(instances.map((instance) => operator.record(instance)));
  const outcomes = records.map((record) =>
    operator.store.instances.allocateAddresses({ record, wanted }),
  );
  return (await Promise.all(outcomes)).map(brief);
}

function brief(outcome: AddressOutcome) {
  if (outcome.kind === 'allocated') return outcome.interfaces[0]?.ipv4;
  return outcome.kind === 'refused' ? outcome.reason : outcome.kind;
}

const hosts = (first: number, count: number) =>
  Array.from({ length: count }, (_, n) => `10.0.0.${first + n}`);

async function costOfJoining(subnet: Subnet, count: number) {
  const instances = await ours.addInstances(count);
  const sent = await ours.db.record(async () => {
    for (const address of await join(subnet, instances)) expect(address).toMatch(/^\d/);
  });
  return { statements: sent.length, rows: sent.reduce((sum, { rows }) => sum + rows, 0) };
}

test('A1: a /26 holds 58, and refills from the bottom when only its highest addresses are held', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/26' });
  const first = await ours.addInstances(59);
  expect(await join(subnet, first)).toEqual([...hosts(5, 58), 'SubnetExhausted']);

  await Promise.all(first.slice(0, 54).map((instance) => ours.remove(instance)));
  expect((await ours.subnet(subnet)).ipv4).toEqual({ allocated: 4n, available: 54n });

  expect(await join(subnet, await ours.addInstances(55))).toEqual([
    ...hosts(5, 54),
    'SubnetExhausted',
  ]);
});

test('A2: 100 creates at once cost the same statements and rows on a /8 as on a /24', async () => {
  const small = await costOfJoining(await ours.addSubnet('small', { ipv4: '192.168.0.0/24' }), 100);
  const large = await costOfJoining(await ours.addSubnet('large', { ipv4: '10.0.0.0/8' }), 100);
  expect(large).toEqual(small);
  expect(large.statements).toBeLessThanOrEqual(7);
  expect(large.rows).toBeLessThan(3 * 100 + 10);
});

test('a batch of 500 takes as many statements as a batch of one', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/8', ipv6: 'fd00::/48' });
  const one = await costOfJoining(subnet, 1);
  expect((await costOfJoining(subnet, 500)).statements).toBe(one.statements);
});

test('a create reads no more rows in a block of a hundred gaps than in an empty one', async () => {
  const empty = await ours.addSubnet('empty', { ipv4: '10.1.0.0/16' });
  const reserved = Array.from({ length: 100 }, (_, n) => `10.2.${n + 1}.0`);
  const gappy = await ours.addSubnet('gappy', { ipv4: '10.2.0.0/16', reserved });
  expect(await costOfJoining(gappy, 1)).toEqual(await costOfJoining(empty, 1));
});

test('in a block of many gaps, a release reads only near its address, and joins its neighbours', async () => {
  const reserved = Array.from({ length: 100 }, (_, n) => `10.2.${n + 1}.0`);
  const subnet = await ours.addSubnet('front', { ipv4: '10.2.0.0/16', reserved });
  const before = await ours.freeRanges(subnet.metadata.uid, 'ipv4');
  const instance = await ours.addInstance('vm');
  await ours.allocate(instance, [{ ...front, ipv4: '10.2.90.7' }], subnet);

  const sent = await ours.db.record(() => ours.remove(instance));
  const scans = sent.filter(({ text }) => /^\s*SELECT.*FROM free_ranges/.test(text));
  expect(scans.map(({ rows }) => rows)).toEqual([2, 2]);
  expect(await ours.freeRanges(subnet.metadata.uid, 'ipv4')).toEqual(before);
});

test('A3: a /29 gives exactly .5 and .6, and the third instance finds it exhausted', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/29' });
  const instances = await ours.addInstances(3);
  expect(await join(subnet, instances)).toEqual(['10.0.0.5', '10.0.0.6', 'SubnetExhausted']);
  expect((await ours.record(instances[2]!)).interfaces).toEqual([]);
});

test('A4: IPv6 addresses at offsets 2^53+1 and 2^63 are exact', async () => {
  const subnet = await ours.addSubnet('front', { ipv6: 'fd00:1::/64' });
  const addresses = ['fd00:1::20:0:0:1', 'fd00:1:0:0:8000::'];
  const instance = await ours.addInstance('vm');
  await ours.allocate(
    instance,
    addresses.map((ipv6) => ({ ...front, ipv6 })),
    subnet,
  );

  expect((await ours.record(instance)).interfaces.map(({ ipv6 }) => ipv6)).toEqual(addresses);
  const base = 0xfd00_0001n << 96n;
  expect(await ours.freeRanges(subnet.metadata.uid, 'ipv6')).toEqual([
    { first: base + 5n, last: base + 2n ** 53n },
    { first: base + 2n ** 53n + 2n, last: base + 2n ** 63n - 1n },
    { first: base + 2n ** 63n + 1n, last: base + 2n ** 64n - 2n },
  ]);
  expect((await ours.subnet(subnet)).ipv6).toEqual({ allocated: 2n, available: 2n ** 64n - 8n });
});

test('each interface has a MAC of its own, locally administered and unicast', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const instance = await ours.addInstance('vm');
  await ours.allocate(instance, Array(8).fill(front), subnet);
  const macs = new Set((await ours.record(instance)).interfaces.map(({ mac }) => mac));
  expect([...macs]).toEqual(Array(8).fill(expect.stringMatching(/^02(:[0-9a-f]{2}){5}$/)));
});

test('automatic choices find their way past any number of gaps that specs ask for', async () => {
  const evens = (from: number) => Array.from({ length: 20 }, (_, n) => `10.0.0.${from + 2 * n}`);
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24', reserved: evens(6) });
  const demand = new AddressDemand();
  const asked = evens(5).map((ipv4) => ({ ...front, ipv4 }));
  demand.set('requested', { id: 'waiting', namespace: 'default' }, asked);
  const outcome = await ours.store.instances.allocateAddresses({
    record: await ours.record(await ours.addInstance('vm')),
    wanted: [{ ...front, subnetId: subnet.metadata.uid }],
    demand,
  });
  expect(brief(outcome)).toBe('10.0.0.45');
});

test('a holder is named only if it is in the namespace of the subnet', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' }, 'elsewhere');
  const [holder, asker] = await ours.addInstances(2);
  await join(subnet, [holder!]);
  expect(await ours.allocate(asker!, [{ ...front, ipv4: '10.0.0.5' }], subnet)).toMatchObject({
    message: expect.stringContaining('10.0.0.5 of subnet front is in use. '),
  });
});

test('a refusal or an old record does not fail the rest of a batch', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const instances = await ours.addInstances(3);
  const records = await Promise.all(instances.map((instance) => ours.record(instance)));
  await theirs.store.instances.recordDeletion(records[1]!.id);

  const outcomes = ['10.9.9.9', undefined, undefined].map((ipv4, n) =>
    ours.store.instances.allocateAddresses({
      record: records[n]!,
      wanted: [{ ...front, ipv4, subnetId: subnet.metadata.uid }],
    }),
  );
  expect((await Promise.all(outcomes)).map(brief)).toEqual([
    'AddressNotAllowed',
    'stale',
    '10.0.0.5',
  ]);
});

test('an address stays with a VMM that uses it, and is freed once that is gone', async () => {
  await ours.addSled('a');
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const instance = await ours.addInstance('vm');
  await join(subnet, [instance]);
  await ours.place(instance);
  const move = async () =>
    brief(await ours.allocate(instance, [{ ...front, ipv4: '10.0.0.9' }], subnet));

  expect(await move()).toBe('deferred');
  expect(await join(subnet, await ours.addInstances(1))).toEqual(['10.0.0.6']);
  await ours.release(instance);
  expect(await move()).toBe('10.0.0.9');
  expect(await join(subnet, await ours.addInstances(1))).toEqual(['10.0.0.5']);
});

test('an operator that loses the race for an address five times running takes the sixth', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const [mine, ...yours] = await ours.addInstances(6);
  const overtake = async () => {
    await join(subnet, yours.splice(0, 1), theirs);
    if (yours.length > 0) ours.db.onceBefore(FIRST_WRITE, overtake);
  };
  ours.db.onceBefore(FIRST_WRITE, overtake);

  expect(await join(subnet, [mine!])).toEqual(['10.0.0.10']);
});

test('an address that is reserved while it is being taken is not given out', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  ours.db.onceBefore(FIRST_WRITE, () =>
    theirs.store.subnets.admit(edited(subnet, { reserved: ['10.0.0.5'] })),
  );
  expect(await join(subnet, await ours.addInstances(1))).toEqual(['10.0.0.6']);
});

test('two operators that fill one block at once give out each address once, and all of them', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/27' });
  const instances = await ours.addInstances(30);
  const oneByOne = async (operator: StoreHarness, share: Instance[]) => {
    const results = [];
    for (const instance of share) results.push(...(await join(subnet, [instance], operator)));
    return results;
  };
  const results = await Promise.all([
    oneByOne(ours, instances.slice(0, 15)),
    oneByOne(theirs, instances.slice(15)),
  ]);
  expect(results.flat().sort()).toEqual(
    [...hosts(5, 26), ...Array<string>(4).fill('SubnetExhausted')].sort(),
  );
});
