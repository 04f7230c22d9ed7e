import { describe, expect } from 'vitest';
import { subnet } from '../support/fleet.js';
import { openCluster } from './cluster.js';
import {
  attachedTo,
  because,
  each,
  names,
  RUNNING,
  runningAt,
  type Site,
  STOPPED,
  testsOn,
  unaddressed,
} from './site.js';

const it = testsOn(openCluster);

const NET = subnet('net', { ipv4: '10.0.0.0/24' });
const READY = { Ready: { status: 'True' } };
const OFF = { runState: 'Stopped' };
const at = (host: number) => attachedTo('net', { ipv4: `10.0.0.${host}` });
const stoppedAt = (nic: object) => ({ ...STOPPED, networkInterfaces: [nic] });
const macOf = (status: any): string => status.networkInterfaces[0].mac;

/** Instances vm-0, vm-1, … at .40, .41, … */
async function neighbours(site: Site, count: number, spec = {}) {
  const all = names('vm', count);
  await site.apply(
    site.sled('a'),
    NET,
    ...all.map((name, n) => site.instance(name, { ...at(40 + n), ...spec })),
  );
  return site.untilAll(each(all, READY));
}

describe('stopped instances', () => {
  it.for([2, 3])(
    'pass on their addresses in a ring of %i, and keep their MACs',
    async (count, { site }) => {
      const before = await neighbours(site, count, OFF);
      await site.edit('vm-0', at(41));
      await site.until('instance', 'vm-0', {
        networkInterfaces: before['vm-0'].networkInterfaces,
        Ready: because('AddressInUse', 'is in use by instance vm-1. Choose another'),
      });

      const hostOf = (n: number) => 40 + ((n + 1) % count);
      for (let n = 1; n < count; n++) await site.edit(`vm-${n}`, at(hostOf(n)));
      for (const [n, name] of names('vm', count).entries())
        await site.untilAll({
          [name]: stoppedAt({ ipv4: `10.0.0.${hostOf(n)}`, mac: macOf(before[name]) }),
        });
    },
  );

  it('trade places between two full subnets', async ({ site }) => {
    await site.apply(
      subnet('left', { ipv4: '10.0.0.0/29', reserved: ['10.0.0.6'] }),
      subnet('right', { ipv4: '10.0.1.0/29', reserved: ['10.0.1.6'] }),
      site.instance('one', { ...attachedTo('left'), ...OFF }),
      site.instance('two', { ...attachedTo('right'), ...OFF }),
    );
    await site.untilAll({ one: STOPPED, two: STOPPED });
    await site.edit('one', attachedTo('right'));
    await site.edit('two', attachedTo('left'));
    await site.untilAll({
      one: stoppedAt({ ipv4: '10.0.1.5' }),
      two: stoppedAt({ ipv4: '10.0.0.5' }),
    });
  });

  it('follow their subnet to a new name, and keep their addresses', async ({ site }) => {
    await neighbours(site, 2, OFF);
    await site.apply(subnet('renamed', NET.spec));
    await site.startDeleting('subnet', 'net');
    await site.until('subnet', 'renamed', { Ready: because('Overlaps', 'is deleted when') });
    await site.edit('vm-0', attachedTo('renamed'));
    await site.until('instance', 'vm-0', {
      networkInterfaces: [{ subnet: 'net' }],
      Ready: because('SubnetNotReady'),
    });

    await site.edit('vm-1', attachedTo('renamed'));
    await site.untilAll({
      'vm-0': stoppedAt({ subnet: 'renamed', ipv4: '10.0.0.40' }),
      'vm-1': stoppedAt({ subnet: 'renamed', ipv4: '10.0.0.41' }),
    });
    await site.untilGone('subnet', 'net');
  });
});

it('running guests that swap addresses run on, until one is stopped', async ({ site }) => {
  const before = await neighbours(site, 2);
  await site.edit('vm-0', { ...at(41), restartGeneration: 1 });
  await site.edit('vm-1', { ...at(40), restartGeneration: 1 });
  const waitsFor = (name: string, other: string) => ({
    state: 'Running',
    vmm: before[name].vmm,
    AddressesAllocated: because(
      'AddressInUse',
      `by instance ${other}. That instance's spec no longer names it`,
    ),
  });
  await site.untilAll({ 'vm-0': waitsFor('vm-0', 'vm-1'), 'vm-1': waitsFor('vm-1', 'vm-0') });

  await site.edit('vm-0', OFF);
  await site.untilAll({
    'vm-0': stoppedAt({ ipv4: '10.0.0.41', mac: macOf(before['vm-0']) }),
    'vm-1': runningAt({ ipv4: '10.0.0.40' }),
  });
});

describe('an automatic address', () => {
  it('is no DNS server and nothing in fixedOnly, which each go to one who asks', async ({
    site,
  }) => {
    await site.apply(
      site.sled('a'),
      subnet('net', { ...NET.spec, dnsServers: ['10.0.0.5'], fixedOnly: ['10.0.0.6-10.0.0.7'] }),
      site.instance('automatic', attachedTo('net')),
    );
    await site.untilAll({ automatic: runningAt({ ipv4: '10.0.0.8' }) });
    await site.apply(site.instance('dns', at(5)), site.instance('fixed', at(6)));
    await site.untilAll({
      dns: runningAt({ ipv4: '10.0.0.5' }),
      fixed: runningAt({ ipv4: '10.0.0.6' }),
    });

    await site.apply(site.instance('twin', at(5)));
    await site.untilAll({ twin: unaddressed('AddressInUse', 'by instance dns') });
    await site.remove('instance', 'dns');
    await site.untilAll({ twin: runningAt({ ipv4: '10.0.0.5' }) });
  });

  it('is not one that a waiting instance asks for, while that exists', async ({ site }) => {
    const networkInterfaces = [...at(5).networkInterfaces, { subnet: 'missing' }];
    await site.apply(
      site.sled('a'),
      subnet('net', { ipv4: '10.0.0.0/29' }),
      site.instance('waiting', { networkInterfaces }),
      site.instance('one', attachedTo('net')),
    );
    await site.untilAll({ one: runningAt({ ipv4: '10.0.0.6' }) });
    await site.apply(site.instance('two', attachedTo('net')));
    await site.untilAll({ two: unaddressed('SubnetExhausted', 'asked for by an instance') });

    await site.remove('instance', 'waiting');
    await site.untilAll({ two: runningAt({ ipv4: '10.0.0.5' }) });
  });
});

describe('a block', () => {
  it('widens in place, and running guests are told to restart for the prefix', async ({ site }) => {
    await site.apply(
      site.sled('a'),
      subnet('net', { ipv4: '10.4.0.0/29', ipv6: 'fd00::10/124', reserved: ['10.4.0.6'] }),
      site.instance('first', attachedTo('net')),
    );
    const { vmm, networkInterfaces } = await site.running('first');
    await site.apply(site.instance('second', attachedTo('net')));
    await site.untilAll({ second: unaddressed('SubnetExhausted', 'Widen the block') });

    await site.patch('subnet', 'net', { spec: { ipv4: '10.4.0.0/28', ipv6: 'fd00::/64' } });
    await site.untilAll({
      first: {
        vmm,
        networkInterfaces,
        RestartRequired: {
          status: 'True',
          message: expect.stringContaining('prefix length of subnet net'),
        },
      },
      second: runningAt({ ipv4: '10.4.0.7', ipv6: 'fd00::5' }),
    });
    await site.edit('first', { restartGeneration: 1 });
    await site.until('instance', 'first', { ...RUNNING, networkInterfaces });
  });

  it('that was refused can be corrected, down to the one in force', async ({ site }) => {
    const edit = (name: string, spec: object) => site.patch('subnet', name, { spec });
    const overlaps = { Ready: because('Overlaps', 'subnet other') };
    await site.apply(subnet('other', { ipv4: '10.0.1.0/24', ipv6: 'fd00::/64' }), NET);
    await site.until('subnet', 'net', READY);
    await edit('net', { ipv4: '10.0.0.0/16', ipv6: 'fd00::/64' });
    await site.until('subnet', 'net', { ...overlaps, ipv4: { block: '10.0.0.0/24' } });

    await expect(edit('net', { ipv4: '10.0.0.0/25' })).rejects.toThrow('keep 10.0.0.0/24');
    await edit('net', { ipv4: '10.0.0.0/24', ipv6: null });
    await site.until('subnet', 'net', READY);
    await expect(edit('net', { ipv4: '10.0.2.0/24' })).rejects.toThrow('cannot change once set');

    await site.apply(subnet('typo', { ipv4: '10.0.1.0/24' }));
    await site.until('subnet', 'typo', overlaps);
    await edit('typo', { ipv4: '10.0.2.0/24' });
    await site.until('subnet', 'typo', READY);
  });
});
