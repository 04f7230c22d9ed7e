// Two writes give back the record that they leave, and controllers go on from it without a read.
import { expect, test } from 'vitest';
import { edited, instanceObject, useStores } from '../support/store.js';

const { ours } = useStores();

test("a new instance's record is what a read would give", async () => {
  const instance = instanceObject('vm', { affinityGroups: ['web'], runState: 'Stopped' });
  const outcome = await ours.store.instances.recordIntent({ instance, aliveAt: 1n });
  expect(outcome).toEqual({ kind: 'recorded', record: await ours.record(instance) });
});

test('of two generations in one batch, only the one that was stored gets the record', async () => {
  const first = instanceObject('vm');
  const outcomes = await Promise.all(
    [first, edited(first, { runState: 'Stopped' })].map((instance) =>
      ours.store.instances.recordIntent({ instance, aliveAt: 1n }),
    ),
  );
  expect(outcomes).toEqual([
    { kind: 'recorded' },
    { kind: 'recorded', record: await ours.record(first) },
  ]);
});

test('so is a record whose interfaces were given, changed and taken away', async () => {
  const subnets = [
    await ours.addSubnet('both', {
      ipv4: '10.0.0.0/24',
      ipv6: 'fd00::/64',
      gateways: ['10.0.0.1'],
    }),
    await ours.addSubnet('wired', { ipv4: '10.1.0.0/24', bridge: 'br0' }),
  ];
  const instance = await ours.addInstance('vm');
  const edits = [
    [{ subnet: 'both' }],
    [{ subnet: 'wired' }, { subnet: 'both', ipv4: '10.0.0.9' }],
    [],
  ];
  for (const wanted of edits) {
    const outcome = await ours.allocate(instance, wanted, ...subnets);
    expect('record' in outcome && outcome.record).toEqual(await ours.record(instance));
  }
});
