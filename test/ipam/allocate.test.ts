import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { AddressModel, anyInterface, ipv4Block, ipv6Block, resultOf } from './model.js';
import { Network } from './network.js';

const front = { subnet: 'front' };

test('a batch gets what a list of addresses would give it', () => {
  const blocks = {
    front: { ipv4: ipv4Block('10.0.0.', 16), ipv6: ipv6Block('fd00::', 16) },
    back: { ipv4: ipv4Block('10.0.1.', 8) },
  };
  const anyWanted = fc.array(
    fc.oneof(anyInterface(blocks, 'front'), anyInterface(blocks, 'back')),
    { minLength: 1, maxLength: 3 },
  );
  const anyReserved = fc.subarray([...blocks.front.ipv4.addresses]);
  fc.assert(
    fc.property(
      fc.array(anyWanted, { maxLength: 10 }),
      anyReserved,
      anyReserved,
      (batch, reserved, fixedOnly) => {
        const network = new Network({
          front: { ipv4: '10.0.0.0/28', ipv6: 'fd00::/124', reserved, fixedOnly },
          back: { ipv4: '10.0.1.0/29' },
        });
        Object.assign(blocks.front.ipv4, { reserved, fixedOnly });
        const asks = batch.map((wanted, n) => ({ owner: `vm-${n}`, wanted }));
        const results = network.batch(...asks).map((one, n) => resultOf(one, batch[n]!));
        expect(results).toEqual(new AddressModel(blocks).serve(asks));
      },
    ),
    { numRuns: 400 },
  );
});

test('gateways, DNS servers and every form of reserved address are passed over', () => {
  const network = new Network({
    front: {
      ipv4: '10.0.0.0/24',
      reserved: ['10.0.0.7', '10.0.0.8/30', '10.0.0.10-10.0.0.13'],
      gateways: ['10.0.0.5'],
      dnsServers: ['10.0.0.6', '192.0.2.53'],
    },
  });
  expect(network.hold([front])).toMatchObject([{ ipv4: '10.0.0.14' }]);
});

test('a DNS server can be asked for, unless it is a gateway too', () => {
  const servers = ['10.0.0.53', '10.0.0.54'];
  const network = new Network({
    front: { ipv4: '10.0.0.0/24', dnsServers: servers, gateways: ['10.0.0.54'] },
  });
  const [dns, router] = servers.map((ipv4) => [{ ...front, ipv4 }]);
  const held = network.hold(dns!);
  expect(network.ask(dns!)).toMatchObject({ reason: 'AddressInUse' });
  expect(network.ask(router!)).toMatchObject({ reason: 'AddressNotAllowed' });
  network.hold([], held);
  expect(network.hold(dns!)).toMatchObject([{ ipv4: '10.0.0.53' }]);
});

test('a fixed address is stored in canonical spelling, and all spellings of it collide', () => {
  const network = new Network({ front: { ipv6: 'fd00::/64' } });
  expect(network.hold([{ ...front, ipv6: 'FD00:0:0::00A5' }])).toMatchObject([
    { ipv6: 'fd00::a5' },
  ]);
  expect(network.ask([{ ...front, ipv6: 'fd00::0:a5' }])).toMatchObject({ reason: 'AddressInUse' });
});

describe('within a batch', () => {
  const dualStack = () => new Network({ front: { ipv4: '10.0.0.0/29', ipv6: 'fd00::/64' } });
  const fixedIpv4 = { wanted: [{ ...front, ipv4: '10.0.0.5' }] };
  const fixedIpv6 = { wanted: [{ ...front, ipv6: 'fd00::99' }] };
  const got = (ipv4: string) => ({ interfaces: [{ ipv4 }] });

  test('a fixed request goes before an automatic one that came earlier', () => {
    expect(dualStack().batch({ wanted: [front] }, fixedIpv4)).toMatchObject([
      got('10.0.0.6'),
      got('10.0.0.5'),
    ]);
  });

  test('the automatic half of a request passes over what another asks for', () => {
    expect(dualStack().batch(fixedIpv6, fixedIpv4)).toMatchObject([
      got('10.0.0.6'),
      got('10.0.0.5'),
    ]);
  });

  test('even the last free address goes to the request that names it', () => {
    const network = dualStack();
    network.hold([{ ...front, ipv4: '10.0.0.6' }]);
    expect(network.batch(fixedIpv6, fixedIpv4)).toMatchObject([
      { reason: 'SubnetExhausted' },
      got('10.0.0.5'),
    ]);
  });

  test('an address is kept even for a request that is refused', () => {
    const network = dualStack();
    network.hold([{ ...front, ipv4: '10.0.0.6' }]);
    const doomed = { wanted: [...fixedIpv4.wanted, { subnet: 'missing' }] };
    expect(network.batch(fixedIpv6, doomed)).toMatchObject([
      { reason: 'SubnetExhausted', message: expect.stringContaining('asked for by an instance') },
      { reason: 'SubnetNotFound' },
    ]);
  });
});

test('an interface gets every family or nothing, and an instance every interface or none', () => {
  const network = new Network({
    front: { ipv4: '10.0.0.0/24' },
    back: { ipv4: '10.0.1.0/24', ipv6: 'fd00::/124', reserved: ['fd00::/124'] },
  });
  expect(network.ask([front, { subnet: 'back' }])).toMatchObject({ reason: 'SubnetExhausted' });
  for (const { allocators: books } of network.subnets.values())
    expect([books.ipv4?.allocated, books.ipv4?.freed]).toEqual([0, 0n]);
});

describe('a refusal gives its cause and a remedy', () => {
  function whyNot(wanted: { subnet: string; subnetId?: string; ipv4?: string; ipv6?: string }) {
    const network = new Network({
      front: { ipv4: '10.0.0.0/28', reserved: ['10.0.0.7-10.0.0.14'] },
      closed: { ipv4: '10.0.1.0/28' },
    });
    network.close('closed', 'It is being deleted. Use another subnet.');
    network.hold([front, front]);
    const result = network.ask([wanted]);
    return result.kind === 'refused' && `${result.reason}: ${result.message}`;
  }

  test('for a subnet that is missing, not yet recorded, or closed', () => {
    expect(whyNot({ subnet: 'back' })).toMatchInlineSnapshot(
      `"SubnetNotFound: Subnet back does not exist in this namespace. Create it, or name another."`,
    );
    expect(whyNot({ subnet: 'back', subnetId: 'new' })).toMatchInlineSnapshot(
      `"SubnetNotReady: Subnet back is not ready. It is being set up."`,
    );
    expect(whyNot({ subnet: 'closed' })).toMatchInlineSnapshot(
      `"SubnetNotReady: Subnet closed is not ready. It is being deleted. Use another subnet."`,
    );
  });

  test('for a full subnet', () => {
    expect(whyNot(front)).toMatchInlineSnapshot(
      `"SubnetExhausted: Subnet front has no free address: all 2 of 10.0.0.0/28 are in use. Widen the block, delete an instance, reserve fewer, or use another subnet."`,
    );
  });

  test('for a taken address', () => {
    expect(whyNot({ ...front, ipv4: '10.0.0.5' })).toMatchInlineSnapshot(
      `"AddressInUse: Address 10.0.0.5 of subnet front is in use. Choose another, or leave it out to get the lowest free one."`,
    );
  });

  test('for an address that is never given out', () => {
    expect(whyNot({ ...front, ipv4: '10.0.0.16' })).toMatchInlineSnapshot(
      `"AddressNotAllowed: Address 10.0.0.16 is outside 10.0.0.0/28, the block of subnet front. Choose another, or leave it out to get the lowest free one."`,
    );
    expect(whyNot({ ...front, ipv4: '10.0.0.4' })).toMatchInlineSnapshot(
      `"AddressNotAllowed: Address 10.0.0.4 is among the first five or the last of 10.0.0.0/28, which are never given out. Choose another, or leave it out to get the lowest free one."`,
    );
    expect(whyNot({ ...front, ipv4: '10.0.0.15' })).toContain('the first five or the last');
    expect(whyNot({ ...front, ipv4: '10.0.0.7' })).toMatchInlineSnapshot(
      `"AddressNotAllowed: Address 10.0.0.7 is reserved in subnet front, or is one of its gateways. Choose another, or leave it out to get the lowest free one."`,
    );
    expect(whyNot({ ...front, ipv6: 'fd00::5' })).toMatchInlineSnapshot(
      `"AddressNotAllowed: Subnet front has no ipv6 block. Add one, or leave ipv6 out of the interface."`,
    );
  });
});
