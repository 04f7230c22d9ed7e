import { describe, expect } from 'vitest';
import { subnet } from '../support/fleet.js';
import { openCluster } from './cluster.js';
import { attachedTo, because, RUNNING, runningAt, STOPPED, testsOn, unplaced } from './site.js';

const it = testsOn(openCluster);

const POOLS = [{ name: 'nvme0', size: '100Gi' }];
const ROOT = { name: 'root', size: '10Gi' };

describe('stopping and starting', () => {
  it('keeps addresses and disks, and frees CPUs and memory', async ({ site }) => {
    await site.apply(
      site.sled('a', { pools: POOLS }),
      subnet('net', { ipv4: '10.0.0.0/24' }),
      site.instance('vm', { ...attachedTo('net'), disks: [ROOT] }),
    );
    const { vmm, networkInterfaces, disks } = await site.running('vm');

    await site.edit('vm', { runState: 'Stopped' });
    const stopped = await site.until('instance', 'vm', { ...STOPPED, networkInterfaces, disks });
    expect([stopped.sled, stopped.vmm]).toEqual([undefined, undefined]);
    await site.untilSled('a', {
      instances: 0,
      allocated: { cpus: 0, memory: '0', pools: [{ size: '10Gi' }] },
    });

    await site.edit('vm', { runState: 'Running' });
    const started = await site.until('instance', 'vm', { ...RUNNING, networkInterfaces, disks });
    expect(started.vmm).not.toBe(vmm);
    expect(await site.runs('vm')).toEqual(['started', 'Stopped', 'started']);
  });

  it('gives an instance that is created stopped its addresses, and no sled', async ({ site }) => {
    await site.apply(
      subnet('net', { ipv4: '10.0.0.0/24' }),
      site.instance('vm', { ...attachedTo('net'), runState: 'Stopped' }),
    );
    await site.untilAll({ vm: { ...STOPPED, networkInterfaces: [{ ipv4: '10.0.0.5' }] } });
  });

  it('lets a restart keep its reservation, although another waits for it', async ({ site }) => {
    await site.apply(site.sled('a', { cpus: 1 }), site.instance('holder'));
    await site.running('holder');
    await site.apply(site.instance('waiter'));
    await site.untilAll({ waiter: unplaced('NoSledFits') });

    await site.edit('holder', { restartGeneration: 1 });
    await site.until('instance', 'holder', { ...RUNNING, autoRestart: { count: 0 } });
    expect(await site.runs('holder')).toEqual(['started', 'Stopped', 'started']);
    expect(await site.runs('waiter')).toEqual([]);
  });

  it('keeps the reservation of a guest until it has really stopped', async ({ fleet, site }) => {
    await site.apply(site.sled('a', { cpus: 1 }), site.instance('slow'));
    await site.running('slow');
    await fleet.sim.setFaults(site.sledName('a'), { holdStops: true });
    await site.startDeleting('instance', 'slow');
    await site.untilAll({ slow: { state: 'Stopping', Ready: because('Deleting') } });
    await site.apply(site.instance('next'));
    await site.untilAll({ next: unplaced('NoSledFits') });

    await fleet.sim.heal(site.sledName('a'));
    await site.untilGone('instance', 'slow');
    await site.running('next');
  });
});

describe('an edit', () => {
  it('that a running guest cannot take applies at the next start', async ({ site }) => {
    await site.apply(site.sled('a'), site.instance('vm'));
    const { vmm } = await site.running('vm');
    await site.edit('vm', { memory: '1024Mi' });
    expect((await site.running('vm')).RestartRequired).toBeUndefined();

    await site.edit('vm', { cpus: 4, memory: '2Gi' });
    await site.until('instance', 'vm', {
      vmm,
      state: 'Running',
      Ready: because('RestartRequired', 'spec.cpus, spec.memory'),
      RestartRequired: { status: 'True' },
    });
    await site.untilSled('a', { allocated: { cpus: 1, memory: '1Gi' } });

    await site.edit('vm', { restartGeneration: 1 });
    expect((await site.running('vm')).RestartRequired).toBeUndefined();
    await site.untilSled('a', { allocated: { cpus: 4, memory: '2Gi' } });
  });

  it('that cannot be met leaves the guest as it was, even on a restart', async ({ site }) => {
    await site.apply(
      site.sled('a'),
      subnet('net', { ipv4: '10.0.0.0/24' }),
      site.instance('owner', attachedTo('net', { ipv4: '10.0.0.9' })),
      site.instance('vm', attachedTo('net')),
    );
    const { vm } = await site.untilAll({ owner: RUNNING, vm: runningAt({ ipv4: '10.0.0.5' }) });

    await site.edit('vm', { ...attachedTo('net', { ipv4: '10.0.0.9' }), restartGeneration: 1 });
    const refused = await site.until('instance', 'vm', {
      state: 'Running',
      vmm: vm.vmm,
      networkInterfaces: vm.networkInterfaces,
      AddressesAllocated: because('AddressInUse', '10.0.0.9'),
      Ready: because('AddressInUse', 'The restart waits'),
    });
    expect(refused.RestartRequired.message).not.toContain('restart it now');

    await site.remove('instance', 'owner');
    await site.untilAll({ vm: runningAt({ ipv4: '10.0.0.9' }) });
    await site.until('subnet', 'net', { ipv4: { allocated: '1' } });
  });
});

describe('a failure', () => {
  it('is followed by one restart on the same addresses, then a cooldown', async ({ site }) => {
    await site.apply(
      site.sled('a'),
      subnet('net', { ipv4: '10.0.0.0/24', ipv6: 'fd00::/64' }),
      site.instance('vm', attachedTo('net')),
    );
    const { networkInterfaces } = await site.running('vm');
    const back = { ...RUNNING, networkInterfaces, autoRestart: { enabled: true, count: 1 } };

    await site.crash('vm');
    const { autoRestart } = await site.until('instance', 'vm', back);
    const { lastRestartTime, cooldownExpirationTime } = autoRestart;
    expect(Date.parse(cooldownExpirationTime) - Date.parse(lastRestartTime)).toBe(3_600_000);

    await site.crash('vm');
    await site.untilAll({
      vm: { state: 'Failed', Ready: because('CoolingDown', cooldownExpirationTime) },
    });
    await site.untilSled('a', { instances: 0 });

    await site.edit('vm', { restartGeneration: 1 });
    await site.until('instance', 'vm', back);
    expect(await site.runs('vm')).toEqual(['started', 'Crashed', 'started', 'Crashed', 'started']);
  });

  it('is final under the policy Never, until that is changed', async ({ site }) => {
    await site.apply(site.sled('a'), site.instance('vm', { autoRestart: { policy: 'Never' } }));
    await site.running('vm');
    await site.crash('vm');
    await site.until('instance', 'vm', {
      state: 'Failed',
      autoRestart: { enabled: false, count: 0 },
      Ready: because('AutoRestartDisabled', 'simulated crash'),
      Stalled: { status: 'True' },
    });

    await site.edit('vm', { autoRestart: { policy: 'BestEffort' } });
    await site.until('instance', 'vm', { ...RUNNING, autoRestart: { count: 1 } });
  });

  it('is not what a shutdown by the guest counts as', async ({ fleet, site }) => {
    await site.apply(site.sled('a'), site.instance('vm'));
    await site.running('vm');
    await fleet.sim.guestShutdown({ namespace: site.namespace, name: 'vm' });
    const off = { state: 'Stopped', Ready: because('GuestShutdown', 'restartGeneration') };
    await site.untilAll({ vm: off });
    await site.edit('vm', { cpus: 2 });
    await site.until('instance', 'vm', off);

    await site.edit('vm', { restartGeneration: 1 });
    await site.until('instance', 'vm', { ...RUNNING, autoRestart: { count: 0 } });
    expect(await site.runs('vm')).toEqual(['started', 'GuestShutdown', 'started']);
  });

  it('P5: of a launch leaves usage equal to live reservations', async ({ fleet, site }) => {
    const usage = (cpus: number, size = '10Gi') => ({ allocated: { cpus, pools: [{ size }] } });
    await fleet.sim.setFaults(site.sledName('a'), { failStarts: 2 });
    await site.apply(
      site.sled('a', { pools: POOLS }),
      site.instance('vm', { cpus: 3, disks: [ROOT] }),
    );
    await site.until('instance', 'vm', {
      state: 'Failed',
      autoRestart: { count: 1 },
      Ready: because('StartFailed', 'simulated launch failure'),
    });
    await site.untilSled('a', usage(0, '0'));

    await site.edit('vm', { restartGeneration: 1 });
    await site.running('vm');
    await site.untilSled('a', usage(3));
    await site.edit('vm', { runState: 'Stopped' });
    await site.untilSled('a', usage(0));
  });
});
