import { describe, expect } from 'vitest';
import { openCluster } from './cluster.js';
import { because, RUNNING, STOPPED, testsOn, unplaced } from './site.js';

const it = testsOn(openCluster);

const pools = (...sizes: string[]) => ({
  pools: sizes.map((size, index) => ({ name: `nvme${index}`, size })),
});
const disks = (...sizes: string[]) => ({
  disks: sizes.map((size, index) => ({ name: `disk${index}`, size })),
});

describe('Local disks', () => {
  it('wait for pool space, which a deletion frees', async ({ site }) => {
    await site.apply(site.sled('a', pools('100Gi')), site.instance('first', disks('60Gi')));
    await site.untilAll({
      first: { ...RUNNING, disks: [{ name: 'disk0', sled: site.sledName('a'), pool: 'nvme0' }] },
    });
    await site.apply(site.instance('second', disks('60Gi')));
    await site.untilAll({
      second: unplaced('NoSledFits', 'the most free in one pool is 40Gi, 60Gi needed'),
    });

    await site.edit('first', { runState: 'Stopped' });
    await site.untilAll({ first: STOPPED, second: unplaced('NoSledFits') });
    await site.remove('instance', 'first');
    await site.running('second');
  });

  it('get a pool each under spreadDisks', async ({ site }) => {
    await site.apply(
      site.sled('a', pools('100Gi', '100Gi')),
      site.instance('vm', { ...disks('1Gi', '1Gi', '1Gi'), spreadDisks: true }),
    );
    await site.untilAll({ vm: unplaced('NoSledFits', 'for 3 disks on different pools') });

    await site.editSled('a', { capacity: pools('100Gi', '100Gi', '1Gi') });
    const status = await site.running('vm');
    expect(status.disks.map(({ pool }: any) => pool).sort()).toEqual(['nvme0', 'nvme1', 'nvme2']);
  });

  it('pin their instance, and are never replaced by empty ones unasked', async ({ site }) => {
    await site.apply(site.sled('a', pools('100Gi')), site.instance('vm', disks('10Gi')));
    await site.running('vm');
    await site.apply(site.sled('b', pools('100Gi')));
    await site.editSled('a', { policy: 'Draining' });
    await site.edit('vm', { restartGeneration: 1 });
    const pinned = because('NoSledFits', `they are on ${site.sledName('a')}`);
    await site.untilAll({ vm: { state: 'Running', Ready: pinned } });

    await site.editSled('a', { policy: 'Expunged' });
    await site.untilAll({
      vm: { ...unplaced('LocalDisksUnavailable', 'discardDisks'), Stalled: { status: 'True' } },
    });
    await site.edit('vm', { disks: [{ name: 'fresh', size: '10Gi' }], discardDisks: ['disk0'] });
    await site.untilAll({
      vm: { ...RUNNING, disks: [{ name: 'fresh', sled: site.sledName('b') }] },
    });
  });

  it('grow in place at the next start', async ({ fleet, site }) => {
    await site.apply(site.sled('a', pools('100Gi')), site.instance('vm', disks('60Gi')));
    const before = await site.running('vm');
    await site.edit('vm', disks('100Gi'));
    await site.until('instance', 'vm', {
      disks: [{ size: '60Gi' }],
      RestartRequired: { status: 'True', message: expect.stringContaining('spec.disks') },
    });

    await site.edit('vm', { restartGeneration: 1 });
    const after = await site.until('instance', 'vm', { ...RUNNING, disks: [{ size: '100Gi' }] });
    await site.untilSled('a', { allocated: pools('100Gi') });
    const history = await fleet.sim.history();
    const diskOf = (vmm: string) => history.find((entry) => entry.vmm === vmm)!.config.disks[0]!;
    expect(diskOf(after.vmm)).toEqual({
      ...diskOf(before.vmm),
      sizeMiB: 100 * 1024,
      mustExist: true,
    });
  });

  it('that are discarded free the space for their replacement', async ({ site }) => {
    await site.apply(site.sled('a', pools('100Gi')), site.instance('vm', disks('80Gi')));
    await site.running('vm');
    const replacement = { disks: [{ name: 'fresh', size: '90Gi' }] };
    await expect(site.edit('vm', replacement)).rejects.toThrow('discardDisks');

    await site.edit('vm', { ...replacement, discardDisks: ['disk0'], restartGeneration: 1 });
    await site.until('instance', 'vm', { ...RUNNING, disks: [{ name: 'fresh' }] });
    await site.untilSled('a', { allocated: pools('90Gi') });
  });
});
