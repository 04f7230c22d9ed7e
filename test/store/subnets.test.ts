import { expect, test } from 'vitest';
import { withBlocksInForce } from '../../src/ipam/layout.js';
import { conditionFalse } from '../../src/lifecycle/conditions.js';
import { sql } from '../../src/store/db/sql.js';
import { edited, subnetObject, useStores } from '../support/store.js';

const { ours, theirs } = useStores();
const front = { subnet: 'front' };

test('A5: of two overlapping subnets created at once, exactly one is in force', async () => {
  const wide = subnetObject('wide', { ipv4: '10.0.0.0/24' });
  const narrow = subnetObject('narrow', { ipv4: '10.0.0.128/25' });
  // By now we have looked for an overlap, and found none.
  ours.db.onceBefore(/INSERT INTO subnets/, () => theirs.store.subnets.admit(narrow));
  await ours.store.subnets.admit(wide);

  expect(await ours.subnet(narrow)).toMatchObject({ spec: narrow.spec, overlap: undefined });
  expect(await ours.subnet(wide)).toMatchObject({
    spec: undefined,
    overlap:
      'Block 10.0.0.0/24 overlaps 10.0.0.128/25 of subnet narrow. Choose another block, or delete that subnet.',
  });
});

test('a subnet that overlaps gives out nothing until the other has gone', async () => {
  const first = await ours.addSubnet('first', { ipv6: 'fd00::/48' });
  const second = await ours.addSubnet('front', { ipv4: '10.0.0.0/24', ipv6: 'fd00:0:0:1::/64' });
  const instance = await ours.addInstance('vm');
  expect(await ours.allocate(instance, [front], second)).toMatchObject({
    reason: 'SubnetNotReady',
    message: expect.stringContaining('overlaps fd00::/48 of subnet first'),
  });

  await ours.store.subnets.retire(first.metadata.uid);
  expect(await ours.store.subnets.admit(second)).toBe('written');
  expect(await ours.allocate(instance, [front], second)).toMatchObject({ kind: 'allocated' });
});

test('blocks may touch, and may repeat in another namespace', async () => {
  const subnets = [
    await ours.addSubnet('low', { ipv4: '10.0.0.0/25' }),
    await ours.addSubnet('high', { ipv4: '10.0.0.128/25' }),
    await ours.addSubnet('low', { ipv4: '10.0.0.0/25' }, 'elsewhere'),
  ];
  for (const subnet of subnets) expect((await ours.subnet(subnet)).overlap).toBeUndefined();
});

test('an added block that overlaps leaves the earlier spec in force', async () => {
  await ours.addSubnet('other', { ipv6: 'fd00::/64' });
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  await ours.store.subnets.admit(edited(subnet, { ipv6: 'fd00::/64' }));
  expect(await ours.subnet(subnet)).toMatchObject({
    spec: subnet.spec,
    overlap: expect.stringContaining('subnet other'),
  });
});

test('a block that would leave out a held address is not put in force', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const instance = await ours.addInstance('vm');
  await ours.allocate(instance, [{ ...front, ipv4: '10.0.0.127' }], subnet);
  const narrower = edited(subnet, { ipv4: '10.0.0.0/25' });
  await ours.store.subnets.admit(narrower);
  expect(await ours.subnet(subnet)).toMatchObject({
    spec: subnet.spec,
    overlap: expect.stringContaining('An instance holds 10.0.0.127'),
  });

  await ours.remove(instance);
  await ours.store.subnets.admit(narrower);
  expect(await ours.subnet(subnet)).toMatchObject({
    overlap: undefined,
    ipv4: { available: 122n },
  });
});

test("an overlap on a bridge tells nothing of the other namespace's subnet but its block", async () => {
  const spec = { ipv4: '192.0.2.0/24', bridge: 'br0' };
  const hidden = await ours.addSubnet('front', spec, 'secret');
  await ours.allocate(await ours.addInstance('vm'), [front], hidden);
  await ours.store.subnets.retire(hidden.metadata.uid);
  expect((await ours.subnet(await ours.addSubnet('lan', spec))).overlap).toBe(
    "Block 192.0.2.0/24 overlaps 192.0.2.0/24 of another namespace's subnet on bridge br0. Choose another block.",
  );
});

async function rowsTouchedBy(work: () => Promise<unknown>) {
  return (await ours.db.record(work)).reduce((sum, { rows }) => sum + rows, 0);
}

test('a new subnet reads as many rows among 60 others as among 10, and finds the one it overlaps', async () => {
  const add = (n: number) => ours.addSubnet(`net-${n}`, { ipv4: `10.${n}.0.0/16` });
  const costs = [];
  for (let n = 100; n > 39; n--) costs.push(await rowsTouchedBy(() => add(n)));
  expect(costs[60]).toBe(costs[10]);
  const inside = await ours.addSubnet('inside', { ipv4: '10.77.3.0/24' });
  expect((await ours.subnet(inside)).overlap).toContain('of subnet net-77');
});

test('subnets that an earlier release recorded are found to overlap, however many there are', async () => {
  for (let n = 0; n < 70; n++) await ours.addSubnet(`net-${n}`, { ipv4: `10.${n}.0.0/16` });
  await ours.db.transaction((tx) =>
    tx.run(sql`UPDATE subnets SET indexed_spec = '{}', overlap_scope = NULL, ipv4_last = NULL`),
  );
  const inside = await ours.addSubnet('inside', { ipv4: '10.69.3.0/24' });
  expect((await ours.subnet(inside)).overlap).toContain('of subnet net-69');
});

test('a subnet that is recorded again from its status does not take the block that it was refused', async () => {
  const widened = subnetObject('front', { ipv4: '10.0.0.0/16' });
  const refused = {
    type: 'Ready',
    ...conditionFalse('Overlaps', ''),
    observedGeneration: 1,
    lastTransitionTime: '',
  };
  const ipv4 = { block: '10.0.0.0/24', total: '250', allocated: '0', available: '250' };
  const status = { observedGeneration: 1, ipv4, conditions: [refused] };
  await ours.store.subnets.admit(withBlocksInForce({ ...widened, status }));
  const other = await ours.addSubnet('other', { ipv4: '10.0.1.0/24' });
  await ours.store.subnets.admit(widened);
  expect((await ours.subnet(other)).overlap).toBeUndefined();
  expect(await ours.subnet(widened)).toMatchObject({
    spec: { ipv4: '10.0.0.0/24' },
    blockedBy: other.metadata.uid,
  });
});

test('an edit touches as many rows in a full and fragmented subnet as in an empty one', async () => {
  const costOfEdits = async (name: string, prefix: string, guests: number) => {
    let subnet = await ours.addSubnet(name, { ipv4: `${prefix}.0/24` });
    for (const [n, instance] of (await ours.addInstances(guests)).entries())
      await ours.allocate(instance, [{ subnet: name, ipv4: `${prefix}.${10 + 2 * n}` }], subnet);
    const costs = [];
    for (const edit of [
      { dnsServers: ['192.0.2.53'] },
      { reserved: [`${prefix}.200`] },
      { reserved: [], fixedOnly: [`${prefix}.220`] },
    ]) {
      subnet = edited(subnet, edit);
      costs.push(await rowsTouchedBy(() => ours.store.subnets.admit(subnet)));
    }
    return costs;
  };
  expect(await costOfEdits('busy', '10.2.0', 40)).toEqual(await costOfEdits('empty', '10.1.0', 0));
});

test('giving back a large reserved range leaves out the addresses that are held in it', async () => {
  const subnet = await ours.addSubnet('front', { ipv6: 'fd00::/64' });
  await ours.allocate(await ours.addInstance('vm'), [front], subnet);
  const reserving = edited(subnet, { reserved: ['fd00::/65'] });
  await ours.store.subnets.admit(reserving);
  await ours.store.subnets.admit(edited(reserving, { reserved: [] }));
  expect((await ours.subnet(subnet)).ipv6).toEqual({ allocated: 1n, available: 2n ** 64n - 7n });
});

test('an operator with an old cache cannot undo an edit', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/29' });
  await ours.store.subnets.admit(edited(subnet, { reserved: ['10.0.0.5'] }));
  expect(await theirs.store.subnets.admit(subnet)).toBe('stale');
  expect((await ours.subnet(subnet)).ipv4.available).toBe(1n);
});

test('a family that is added reaches a running instance, which keeps its MAC and address', async () => {
  await ours.addSled('a');
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const instance = await ours.addInstance('vm');
  await ours.allocate(instance, [front], subnet);
  await ours.place(instance);
  const [before] = (await ours.record(instance)).interfaces;

  await ours.store.subnets.admit(edited(subnet, { ipv6: 'fd00::/64' }));
  await ours.allocate(instance, [front], subnet);

  expect((await ours.record(instance)).interfaces).toEqual([
    {
      ...before,
      ipv6: 'fd00::5',
      families: ['ipv4', 'ipv6'],
      network: { ...before!.network, ipv6Prefix: 64 },
    },
  ]);
});

test('an address that is reserved while allocated stays with its holder, and is not freed after', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/29' });
  const instance = await ours.addInstance('vm');
  await ours.allocate(instance, [front], subnet);
  await ours.store.subnets.admit(edited(subnet, { reserved: ['10.0.0.5'] }));
  expect((await ours.subnet(subnet)).ipv4).toEqual({ allocated: 1n, available: 1n });
  await ours.remove(instance);
  expect((await ours.subnet(subnet)).ipv4).toEqual({ allocated: 0n, available: 1n });
});

test('a subnet being deleted takes no newcomer, and goes after its last user', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const [user, newcomer] = await ours.addInstances(2);
  await ours.allocate(user!, [front], subnet);

  expect(await ours.store.subnets.retire(subnet.metadata.uid)).toBe(false);
  expect(await ours.store.subnets.users(subnet.metadata.uid)).toMatchObject([{ name: 'vm-0' }]);
  expect(await ours.allocate(newcomer!, [front], subnet)).toMatchObject({
    reason: 'SubnetNotReady',
  });

  await ours.remove(user!);
  expect(await ours.store.subnets.retire(subnet.metadata.uid)).toBe(true);
  expect(await ours.store.subnets.list()).toEqual([]);
});

test('a subnet is not removed under an instance that joins at that moment', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const instance = await ours.addInstance('vm');
  ours.db.onceBefore(/DELETE FROM free_ranges/, () => theirs.allocate(instance, [front], subnet));

  expect(await ours.store.subnets.retire(subnet.metadata.uid)).toBe(false);
  expect((await ours.record(instance)).interfaces).toMatchObject([{ ipv4: '10.0.0.5' }]);
});

test('an instance that joins a subnet as it is removed is told so', async () => {
  const subnet = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  const instance = await ours.addInstance('vm');
  ours.db.onceBefore(/UPDATE subnets/, () => theirs.store.subnets.retire(subnet.metadata.uid));
  expect(await ours.allocate(instance, [front], subnet)).toMatchObject({
    reason: 'SubnetNotReady',
  });
});
