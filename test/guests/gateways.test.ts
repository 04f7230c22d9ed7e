import { describe, expect, test } from 'vitest';
import { run } from '../../src/dev/process.js';
import { attachedTo } from '../e2e/site.js';
import { subnet } from '../support/fleet.js';
import { useRig } from './rig.js';
import { SLOW } from './timeouts.js';

describe('a guest on a bridge', SLOW, () => {
  const rig = useRig({
    sleds: ['a'],
    externalAccess: { bridge: 'br0' },
    operatorFlags: { bridgeGrant: ['br0=*'] },
  });

  test('reaches another network through a link-local IPv6 gateway', async () => {
    const onRouter = (...args: string[]) => run({ command: rig().paths.onLan, args });
    await onRouter('ip', 'address', 'add', 'fe80::1/64', 'dev', 'lan', 'nodad');
    // A neighbour solicitation on the LAN finds no address of another device: only a route leads here.
    await onRouter('ip', 'address', 'add', '2001:db8:2::1/128', 'dev', 'lo', 'nodad');

    const tenant = await rig().newTenant();
    await tenant.apply(
      subnet('lan', { bridge: 'br0', ipv6: '2001:db8:1::/64', gateways: ['fe80::1'] }),
      rig().guest('vm', attachedTo('lan')),
    );
    const vm = await tenant.logIn('vm');
    expect(await vm.run('ip -6 route')).toContain('default via fe80::1 dev eth0');
    expect(await vm.pings('2001:db8:2::1')).toBe(true);
    await tenant.clear();
  });
});
