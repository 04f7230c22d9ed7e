import { describe, expect } from 'vitest';
import { quota } from '../support/fleet.js';
import { openCluster } from './cluster.js';
import { because, eventually, names, RUNNING, STOPPED, tally, testsOn, unplaced } from './site.js';

const it = testsOn(openCluster);

describe('a quota', () => {
  it('counts for the instances of the same apply, and for no other namespace', async ({
    site,
    otherSite,
  }) => {
    await site.applyWithKubectl(
      site.sled('a'),
      quota('team', { cpus: 3, memory: '16Gi', storage: '1Ti' }),
      ...names('vm', 5).map((name) => site.instance(name)),
    );
    await otherSite.apply(otherSite.sled('a'), otherSite.instance('free', { cpus: 6 }));
    await otherSite.running('free');
    await eventually(async () => {
      const all = await site.statuses();
      expect(tally(all, 'state')).toEqual({ Running: 3, Pending: 2 });
      for (const status of Object.values(all).filter(({ sled }) => !sled))
        expect(status).toMatchObject(unplaced('QuotaExceeded', '3 used of 3, 1 more needed'));
    });
    await site.until('instancequota', 'team', {
      used: { cpus: 3, memory: '3Gi', storage: '0', floatingIPs: 0 },
      WithinLimits: { status: 'True' },
    });
    expect((await site.kubectl(['get', 'iq'])).replaceAll(/ +/g, ' ')).toContain(
      'team 3 3 3Gi 16Gi 0 1Ti True Ready',
    );
  });

  it('lets a waiter start when usage falls, when it is raised, and when it is deleted', async ({
    site,
  }) => {
    await site.apply(site.sled('a'), quota('team', { cpus: 1 }), site.instance('first'));
    await site.running('first');
    const frees = {
      second: () => site.edit('first', { runState: 'Stopped' }),
      third: () => site.patch('instancequota', 'team', { spec: { cpus: 2 } }),
      fourth: () => site.remove('instancequota', 'team'),
    };
    for (const [name, free] of Object.entries(frees)) {
      await site.apply(site.instance(name));
      await site.until('instance', name, unplaced('QuotaExceeded'));
      await free();
      await site.running(name);
    }
  });

  it("lets a waiter start when a stopped instance's disks are deleted", async ({ site }) => {
    const disks = [{ name: 'root', size: '10Gi', class: 'Shared' }];
    await site.apply(
      site.sled('a'),
      quota('team', { storage: '15Gi' }),
      site.instance('old', { disks }),
    );
    await site.running('old');
    await site.edit('old', { runState: 'Stopped' });
    await site.until('instance', 'old', STOPPED);
    await site.apply(site.instance('new', { disks }));
    await site.until('instance', 'new', unplaced('QuotaExceeded', 'storage: 10Gi used of 15Gi'));
    await site.remove('instance', 'old');
    await site.running('new');
  });

  it('holds back an instance until its priority is allowed', async ({ site }) => {
    await site.apply(
      site.sled('a'),
      quota('team', { maxPriority: 10 }),
      site.instance('vm', { priority: 1000 }),
    );
    await site.until('instance', 'vm', unplaced('QuotaExceeded', 'at most 10'));
    await site.edit('vm', { priority: 10 });
    await site.running('vm');
  });

  it('stops nothing when it is lowered, and says that it is exceeded', async ({ site }) => {
    await site.apply(site.sled('a'), quota('team', { cpus: 4 }), site.instance('vm', { cpus: 4 }));
    await site.running('vm');
    await site.patch('instancequota', 'team', { spec: { cpus: 1 } });
    await site.until('instancequota', 'team', {
      Ready: { status: 'True' },
      WithinLimits: because('OverLimit', 'CPUs (4 used of 1)'),
    });
    await eventually(async () =>
      expect(await site.kubectl(['describe', 'instancequota', 'team'])).toMatch(
        /Warning +OverLimit/,
      ),
    );
    await site.until('instance', 'vm', RUNNING);
    expect(await site.runs('vm')).toEqual(['started']);
  });
});
