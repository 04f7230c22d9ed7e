import { expect, test } from 'vitest';
import { edited, useStores } from '../support/store.js';

const { ours, theirs } = useStores();
const GiB = 1024;

const addSled = (name: string, sizeGiB?: number, sharedStore = 'nfs') =>
  ours.addSled(name, { labels: { name }, sharedStore, sharedStoreMiB: sizeGiB && sizeGiB * GiB });
const shared = (size: string) => ({ disks: [{ name: 'root', size, class: 'Shared' as const }] });
const on = (name: string) => ({ sledSelector: { matchLabels: { name } } });
const store = () => ours.store.sleds.sharedStore('nfs');

const RESERVED = { kind: 'reserved' };
const full = (figures: string) => ({
  reason: 'NoSledFits',
  message: expect.stringContaining(`space in the shared store (${figures})`),
});

test('a batch fills a store once, however many sleds have it', async () => {
  await Promise.all([addSled('a', 100), addSled('b', 100)]);
  expect(await ours.place(...(await ours.addInstances(3, shared('40Gi'))))).toMatchObject([
    RESERVED,
    RESERVED,
    {
      message:
        '0 of 2 sleds fit: 2 lack space in the shared store (20Gi is free, 40Gi needed). To place it, free or add space in the shared store.',
    },
  ]);
  expect(await store()).toMatchObject({ sizeMiB: 100 * GiB, usedMiB: 80 * GiB });
});

test('new disks go to a store that has space', async () => {
  await Promise.all([addSled('a', 10), addSled('b', 100, 'other')]);
  const vm = await ours.addInstance('vm', shared('40Gi'));
  await ours.place(vm);
  expect((await ours.record(vm)).disks).toMatchObject([{ pool: 'other' }]);
  expect(await store()).toMatchObject({ usedMiB: 0 });
});

test('two operators do not both take the last space, by way of different sleds', async () => {
  await Promise.all([addSled('a', 100), addSled('b', 100)]);
  const mine = await ours.addInstance('mine', { ...shared('60Gi'), ...on('a') });
  const yours = await ours.addInstance('yours', { ...shared('60Gi'), ...on('b') }, 'other');
  ours.db.onceBefore(/UPDATE sleds/, () => theirs.place(yours));
  expect(await ours.place(mine)).toMatchObject([full('40Gi is free, 60Gi needed')]);
});

test('a store without a size has no limit, and once overcommitted refuses only growth', async () => {
  await addSled('old');
  const vm = await ours.addInstance('vm', shared('500Gi'));
  expect(await ours.place(vm)).toMatchObject([RESERVED]);
  expect(await store()).toBeUndefined();
  await ours.release(vm);

  await addSled('new', 100);
  const grown = edited(vm, shared('501Gi'));
  expect(await ours.place(grown)).toMatchObject([full('0 is free, 1Gi needed')]);
  const other = await ours.addInstance('other', shared('2Gi'));
  expect(await ours.place(other, vm)).toMatchObject([full('0 is free, 2Gi needed'), RESERVED]);
});

test('the smallest size applies, until its sled is overridden or expunged', async () => {
  await Promise.all([addSled('a', 100), addSled('b', 50), addSled('c', 20)]);
  const problem = { kind: 'timeout', message: 'No answer.' };
  await ours.store.sleds.writeHealth(await ours.sled('c'), { kind: 'silent', problem });
  const vm = await ours.addInstance('vm', { ...shared('60Gi'), ...on('a') });
  expect(await ours.place(vm)).toMatchObject([full('20Gi is free, 60Gi needed')]);

  await ours.editSled('c', { policy: 'Expunged' });
  expect(await store()).toMatchObject({ sizeMiB: 50 * GiB });
  await ours.editSled('b', { override: { sharedStoreMiB: 70 * GiB } });
  expect(await store()).toMatchObject({ sizeMiB: 70 * GiB });
  expect(await ours.place(vm)).toMatchObject([RESERVED]);
});
