import { randomUUID } from 'node:crypto';
import { beforeEach, describe, expect, test } from 'vitest';
import type { Subnet } from '../../src/api/subnet/subnet.js';
import { useStores } from '../support/store.js';

const { ours, theirs } = useStores();
const vxlanPort = 4790;
let front: Subnet;
let id: string;

const addSled = (host: string, tunnelAddress?: string) =>
  ours.addSled(host, { labels: { host }, bridges: ['br0'], tunnelAddress });

async function runOn(host: string, subnet = front) {
  const vm = await ours.addInstance('vm', { sledSelector: { matchLabels: { host } } });
  await ours.allocate(vm, [{ subnet: subnet.metadata.name }], subnet);
  await ours.place(vm);
  return vm;
}

const configOf = (above?: number, { store } = ours) =>
  store.sleds.desiredState(id, { vxlanPort, above });

beforeEach(async () => {
  front = await ours.addSubnet('front', { ipv4: '10.0.0.0/24' });
  ({ id } = await addSled('a', '192.0.2.1'));
  await addSled('b', '192.0.2.2');
  await runOn('a');
});

describe("a sled's desired state", () => {
  test('gets a higher generation with each change, even one back to an earlier document', async () => {
    const { version } = await ours.sled('a');
    expect(await configOf()).toEqual({ generation: 1, peers: [], vxlanPort });
    const neighbour = await runOn('b');
    const peers = [{ vni: (await ours.subnet(front)).vni, addresses: ['192.0.2.2'] }];
    expect(await configOf()).toEqual({ generation: 2, peers, vxlanPort });
    await ours.release(neighbour);
    expect(await configOf()).toEqual({ generation: 3, peers: [], vxlanPort });
    expect(await ours.store.sleds.desiredState(id, { vxlanPort: 1 })).toMatchObject({
      generation: 4,
    });
    expect((await ours.sled('a')).version).toBe(version);
  });

  test('costs no transaction while it is unchanged', async () => {
    const first = await configOf();
    await runOn('a');
    const sent = await ours.db.record(async () => {
      expect([await configOf(), await configOf(1)]).toEqual([first, first]);
    });
    expect(sent).toEqual([]);
  });

  test("goes past the agent's generation after a restore of the database", async () => {
    await configOf();
    expect(await configOf(7)).toMatchObject({ generation: 8 });
    expect(await configOf(7)).toMatchObject({ generation: 8 });
    await runOn('b');
    expect(await configOf(20)).toMatchObject({ generation: 21 });
  });

  test('gives two documents of one batch different generations, and stores the last', async () => {
    const ask = (port: number) => ours.store.sleds.desiredState(id, { vxlanPort: port });
    const configs = await Promise.all([ask(1), ask(1), ask(2)]);
    expect(configs.map((config) => config?.generation)).toEqual([1, 1, 2]);
    expect(await ask(2)).toEqual(configs[2]);
  });

  test('is never given out with a generation that another operator has just used', async () => {
    ours.db.onceBefore(/UPDATE sleds/, async () => {
      const other = await theirs.store.sleds.desiredState(id, { vxlanPort: 1 });
      expect(other).toMatchObject({ generation: 1 });
    });
    expect(await configOf()).toMatchObject({ generation: 2, vxlanPort });
    expect(await configOf(2, theirs)).toMatchObject({ generation: 2, vxlanPort });
  });

  test('is absent for a sled without a record', async () => {
    expect(await ours.store.sleds.desiredState(randomUUID(), { vxlanPort })).toBeUndefined();
  });
});

describe("a subnet's tunnel ends", () => {
  const endsOf = ({ metadata }: Subnet) => ours.store.subnets.tunnelEnds(metadata.uid);
  const a = { name: 'a', tunnelAddress: '192.0.2.1', isReachable: true };

  test('are the sleds with a tunnel and a VMM on it, unless they are expunged', async () => {
    await addSled('no-tunnel');
    await addSled('idle', '192.0.2.3');
    for (const host of ['a', 'b', 'no-tunnel']) await runOn(host);
    const problem = { kind: 'timeout', message: 'no answer' };
    await ours.store.sleds.writeHealth(await ours.sled('b'), { kind: 'silent', problem });
    const b = { name: 'b', tunnelAddress: '192.0.2.2', isReachable: false };
    expect(await endsOf(front)).toEqual([a, b]);
    await ours.editSled('b', { policy: 'Expunged' });
    expect(await endsOf(front)).toEqual([a]);
  });

  test('are none if it is bridged', async () => {
    const lan = await ours.addSubnet('lan', { ipv4: '198.51.100.0/24', bridge: 'br0' });
    await runOn('b', lan);
    expect(await Promise.all([endsOf(lan), endsOf(front)])).toEqual([[], [a]]);
  });
});
