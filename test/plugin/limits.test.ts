import { beforeAll, expect, test } from 'vitest';
import { instance, quota } from '../support/fleet.js';
import { listOf, usePlugin } from './kubectl.js';
import { WAIT_MS } from './sandbox.js';

const { fleet, plugin } = usePlugin();

const shared = (size: string) => ({ disks: [{ name: 'root', size, class: 'Shared' }] });
const web = { cpus: 3, ...shared('60Gi') };

beforeAll(async () => {
  const ns = fleet.within('default');
  await ns.apply(
    fleet.sled('a', { capacity: { sharedStore: '100Gi' } }),
    quota('team', { cpus: 4 }),
    instance('web', web),
  );
  await ns.running('web');
  await ns.until('instancequota', 'team', { used: { cpus: 3 } }, WAIT_MS);
  await ns.until('sled', 'a', { allocated: { sharedStore: '60Gi' } }, WAIT_MS);
});

const plan = async (...items: object[]) =>
  (await plugin.json(['plan', '-n', 'default', '-f', '-'], { stdin: listOf(...items) })).instances;
const blocked = (reason: string, words: string) => ({
  reason,
  message: expect.stringContaining(words),
});

test("plan holds a manifest to the namespace's quota and the store's size", async () => {
  expect(await plan(instance('big', shared('50Gi')))).toMatchObject([
    blocked('NoSledFits', '40Gi is free, 50Gi needed'),
  ]);
  expect(await plan(instance('one'), instance('two'))).toMatchObject([
    { outcome: 'Starts' },
    { ...blocked('QuotaExceeded', '4 used of 4'), sleds: [] },
  ]);
});

test("plan counts the manifest's own quota, its stops, and a restart at the same size", async () => {
  const stopped = instance('web', { ...web, runState: 'Stopped' });
  expect(await plan(stopped, instance('new', { cpus: 4 }))).toMatchObject([
    { outcome: 'Stopped' },
    { outcome: 'Starts' },
  ]);
  const restarted = instance('web', { ...web, restartGeneration: 1 });
  expect(await plan(quota('team', { cpus: 1 }), restarted, instance('new'))).toMatchObject([
    { outcome: 'Restarts' },
    blocked('QuotaExceeded', '3 used of 1'),
  ]);
});

test('top draws the use of each quota', async () => {
  const { out } = await plugin.run(['top', '-n', 'default']);
  expect(out.replace(/ +/g, ' ')).toContain('team [#######...] 3/4 1Gi 60Gi');
  expect((await plugin.json(['top', '-n', 'default'])).quotas).toMatchObject([
    { name: 'team', cpus: { allocated: 3, total: 4 }, memoryMiB: { allocated: 1024, total: null } },
  ]);
});
