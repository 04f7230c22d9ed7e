import { describe, expect } from 'vitest';
import { group, subnet } from '../support/fleet.js';
import { openCluster } from './cluster.js';
import { attachedTo, because, eventually, RUNNING, runningAt, testsOn, unplaced } from './site.js';

const it = testsOn(openCluster);

describe('kubectl', () => {
  it('applies, waits for, lists and selects each kind', async ({ site }) => {
    const sled = site.sledName('a');
    await site.applyWithKubectl(
      site.instance('vm', { ...attachedTo('net'), affinityGroups: ['web'] }),
      site.instance('off', { runState: 'Stopped' }),
      site.sled('a'),
      subnet('net', { ipv4: '10.0.0.0/24' }),
      group('web', { type: 'AntiAffinity' }),
    );
    await site.kubectl(['wait', '--for=condition=Ready', 'sledyard', site.selector]);

    await eventually(async () => {
      const table = (await site.kubectl(['get', 'sledyard', '-A'])).replaceAll(/ +/g, ' ');
      expect(table).toContain(`instance.sledyard.io/vm Running ${sled} 10.0.0.5 True Running`);
      expect(table).toContain('subnet.sledyard.io/net 10.0.0.0/24 249 True Ready');
      expect(table).toContain('affinitygroup.sledyard.io/web AntiAffinity Fail 1 1 True True');
      expect(table).toContain(`sled.sledyard.io/${sled} InService 1 1 8 1Gi 32Gi True`);
    });
    const select = (field: string) =>
      site.kubectl([
        'get',
        'inst',
        '--field-selector',
        field,
        '-o',
        'jsonpath={.items[*].metadata.name}',
      ]);
    expect(await select(`status.sled=${sled}`)).toBe('vm');
    expect(await select('status.state=Stopped')).toBe('off');
  });

  it('describes what has happened to an instance', async ({ site }) => {
    await site.apply(
      subnet('net', { ipv4: '10.0.0.0/24' }),
      site.instance('vm', attachedTo('net')),
    );
    await site.untilAll({ vm: unplaced('NoSledFits') });
    await site.apply(site.sled('a'));
    await site.running('vm');
    await site.crash('vm');
    await site.untilAll({ vm: { ...RUNNING, autoRestart: { count: 1 } } });
    await site.crash('vm');

    await eventually(async () => {
      const [, events] = (await site.kubectl(['describe', 'instance', 'vm'])).split('Events:');
      expect(events).toMatch(/Warning +NoSledFits .* 0 of \d+ sleds? fit/);
      expect(events).toMatch(/Normal +Placed .* on sled \S+ at 10\.0\.0\.5/);
      expect(events).toMatch(/Warning +AutoRestarted .* simulated crash/);
      expect(events).toMatch(/Warning +CoolingDown .* the next restart is at 20/);
    });
  });
});

describe('a status', () => {
  it('that was overwritten is rebuilt, and decides nothing', async ({ site }) => {
    await site.apply(
      site.sled('a', { cpus: 2 }),
      subnet('net', { ipv4: '10.0.0.0/24' }),
      site.instance('vm', attachedTo('net')),
    );
    const { vmm, sled, networkInterfaces } = await site.running('vm');
    const overwrite = (kind: string, name: string, status: object) => {
      const patch = JSON.stringify({ status });
      return site.kubectl([
        'patch',
        kind,
        name,
        '--subresource=status',
        '--type=merge',
        '-p',
        patch,
      ]);
    };
    await overwrite('sled', sled, { allocated: { cpus: 2 } });
    await overwrite('subnet', 'net', { ipv4: { total: '1', available: '0' } });
    await overwrite('instance', 'vm', {
      state: 'Failed',
      sled: 'elsewhere',
      vmm: null,
      networkInterfaces: [{ ...networkInterfaces[0], ipv4: '10.0.0.6' }],
      conditions: [],
    });
    await site.untilAll({ vm: { ...RUNNING, vmm, sled, networkInterfaces } });

    await site.apply(site.instance('next', attachedTo('net')));
    await site.untilAll({ next: runningAt({ ipv4: '10.0.0.6' }) });
    await site.until('subnet', 'net', { ipv4: { total: '250', available: '248' } });
    expect(await site.runs('vm')).toEqual(['started']);
  });
});

describe('a broken object', () => {
  it('holds up no other', async ({ fleet, site }) => {
    await fleet.sim.partition(site.sledName('silent'), 'hang');
    await fleet.sim.setFaults(site.sledName('stuck'), { holdStarts: true });
    await site.apply(
      site.sled('silent'),
      site.sled('stuck'),
      site.sled('sound'),
      subnet('net', { ipv4: '10.0.0.0/24' }),
      subnet('overlapping', { ipv4: '10.0.0.0/16' }),
      site.instance('huge', { cpus: 254, ...attachedTo('net', { ipv4: '10.0.0.99' }) }),
      site.instance('astray', attachedTo('net', { ipv4: '192.0.2.1' })),
      site.instance('unconnected', attachedTo('overlapping')),
      site.instance('hanging', { on: 'stuck' }),
      site.instance('fine', { on: 'sound', ...attachedTo('net') }),
    );
    await site.untilAll({
      huge: unplaced('NoSledFits'),
      astray: { Ready: because('AddressNotAllowed') },
      unconnected: { Ready: because('SubnetNotReady') },
      hanging: { state: 'Starting' },
      fine: runningAt({ ipv4: '10.0.0.5' }),
    });
  });
});
