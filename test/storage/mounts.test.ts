import { mkdir, readdir, rename, rm, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { scratchDir } from '../dev/scratch.js';
import { eventually } from '../support/wait.js';
import { disk, failureOf, MIB, progressLog, sled } from './rig.js';

/** Leaves an empty directory, as an unmount does. Resolves to a function that undoes it. */
async function unmount(path: string) {
  await rename(path, `${path}.away`);
  await mkdir(path);
  return () => rename(`${path}.away`, path);
}

describe.each(['a pool', 'the shared directory'])('when %s is not mounted', (kind) => {
  async function withDisk() {
    const sharedDir = join(await scratchDir(), 'shared');
    const rig = await sled({ sharedDir });
    const offer = await rig.storage.capacity();
    const isPool = kind === 'a pool';
    const place = isPool ? {} : { shared: true, pool: offer.sharedStore! };
    const root = disk(place);
    await rig.prepareDisk(root);
    const lesserOffer = isPool ? { ...offer, pools: [] } : { pools: offer.pools };
    return { ...rig, root, place, offer, lesserOffer, path: isPool ? rig.pool : sharedDir };
  }

  test('no disk is made, destroyed or taken for gone, even after a restart', async () => {
    const { root, path, offer, lesserOffer, ...rig } = await withDisk();
    const mount = await unmount(path);
    for (const { storage, prepareDisk } of [rig, await rig.restart()]) {
      await expect(prepareDisk(root)).rejects.toThrow(/is not mounted/);
      await expect(storage.destroyDisk(root.id)).rejects.toThrow(/is not mounted/);
      await expect(storage.disks()).rejects.toThrow(/is not mounted/);
      await eventually(async () => expect(await storage.capacity()).toEqual(lesserOffer));
    }
    expect(await readdir(path)).toEqual([]);

    await mount();
    await eventually(async () => expect(await rig.storage.capacity()).toEqual(offer));
    expect(await rig.storage.disks()).toMatchObject([root]);
  });

  test('a download that began earlier writes no disk into the mount point, and is kept', async () => {
    const { server, prepareDisk, place, path, cached } = await withDisk();
    const { image, finish } = server.serveHalf();
    const log = progressLog();
    const outcome = failureOf(prepareDisk({ ...place, image }, log));
    await eventually(() => expect(log.lines.join()).toContain('50%'));
    await unmount(path);
    finish();
    expect(await outcome).toContain('is not mounted');
    expect(await readdir(path)).toEqual([]);
    expect(await cached()).toEqual([image.sha256]);
  });

  test('another store in its place is refused, until the administrator accepts it', async () => {
    const { storage, path } = await withDisk();
    await unmount(path);
    await rename((await sled()).pool, path);
    const message = await failureOf(storage.disks());
    expect(message).toContain('holds another store');
    await rm(/remove (.*) to accept/.exec(message)![1]!);
    expect(await storage.disks()).toEqual([]);
  });
});

test("one pool's absence does not hold up the disks of another", async () => {
  const dir = await scratchDir();
  const pools = ['../first', 'default'].map((name, n) => ({ name, path: join(dir, `${n}`) }));
  const { storage, prepareDisk } = await sled({ pools });
  await unmount(pools[0]!.path);
  const root = disk();
  await prepareDisk(root);
  await storage.destroyDisk(root.id);
  expect(await readdir(pools[1]!.path)).toEqual(['sledyard-store.json']);
});

test('a pool offers its given size, or most of its file system however full', async () => {
  const dir = await scratchDir();
  const { storage } = await sled({
    pools: [
      { name: 'whole', path: join(dir, 'whole') },
      { name: 'sized', path: join(dir, 'sized'), sizeMiB: 100 },
    ],
  });
  const { blocks, bsize } = await statfs(dir);
  const offer = await storage.capacity();
  expect(offer.pools[0]!.sizeMiB / ((blocks * bsize) / MIB)).toBeCloseTo(0.9);
  expect(offer.pools[1]).toEqual({ name: 'sized', sizeMiB: 100 });
  await writeFile(join(dir, 'whole', 'filler'), Buffer.alloc(4 * MIB, 1));
  expect(await storage.capacity()).toEqual(offer);
});

test('pools that cannot work stop the agent at its start', async () => {
  const { restart, pool, dir } = await sled();
  const a = { name: 'a', path: pool };
  await writeFile(join(dir, 'file'), '');
  await expect(restart({ pools: [a, { ...a, path: dir }] })).rejects.toThrow(/are named a/);
  await expect(restart({ sharedDir: `${pool}/` })).rejects.toThrow(/is given twice/);
  await expect(restart({ pools: [{ ...a, path: join(dir, 'file') }] })).rejects.toThrow(
    /Cannot use pool a/,
  );
});

test('the shared store offers its given size, or most of its file system', async () => {
  const sharedDir = await scratchDir();
  const { storage, restart } = await sled({ sharedDir });
  const { blocks, bsize } = await statfs(sharedDir);
  expect((await storage.capacity()).sharedStoreMiB! / ((blocks * bsize) / MIB)).toBeCloseTo(0.9);
  const sized = await restart({ sharedSizeMiB: 100 });
  expect(await sized.storage.capacity()).toMatchObject({ sharedStoreMiB: 100 });
});
