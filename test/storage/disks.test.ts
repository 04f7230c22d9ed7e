import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { StoredDisk } from '../../src/agent-api/protocol.js';
import { scratchDir } from '../dev/scratch.js';
import { eventually } from '../support/wait.js';
import { account, disk, instance, MIB, progressLog, sled } from './rig.js';

const write = (path: string, text: string) => writeFile(path, text, { flag: 'r+' });
const startOf = async (path: string) => (await readFile(path)).toString('latin1', 0, 4);
const sizeOf = async (path: string) => (await stat(path)).size / MIB;

/** A paused QEMU with the disk attached. Resolves to a function that ends it. */
async function heldByQemu(path: string) {
  const file = { driver: 'file', filename: path };
  const qemu = spawn('qemu-system-x86_64', [
    ...'-S -nodefaults -display none -m 16 -qmp stdio -device virtio-blk,drive=disk'.split(' '),
    ...['-blockdev', JSON.stringify({ driver: 'raw', 'node-name': 'disk', file })],
  ]);
  const exited = once(qemu, 'exit');
  onTestFinished(() => void qemu.kill('SIGKILL'));
  let output = '';
  qemu.stdout.on('data', (chunk: Buffer) => (output += chunk.toString()));
  qemu.stdin.write('{"execute":"qmp_capabilities"}\n');
  await eventually(() => expect(output).toContain('"return"'), 120_000);
  return async () => {
    qemu.kill('SIGKILL');
    await exited;
  };
}

test('a disk is a sparse file of the account, named by its id whatever its name', async () => {
  const { storage, prepare, pool, poolFiles } = await sled();
  const odd = disk({ name: `../a,b="c"'`, sizeMiB: 10_240 });
  const plain = disk();
  const { disks } = await prepare({ disks: [odd, plain] });
  expect(disks).toEqual(
    [odd, plain].map(({ id, name }) => ({ id, name, path: join(pool, `${id}.raw`) })),
  );
  const stats = await stat(disks[0]!.path);
  expect(stats).toMatchObject({ ...account, size: 10_240 * MIB, blocks: 0, nlink: 1 });
  expect(stats.mode & 0o777).toBe(0o600);
  expect(await poolFiles()).toHaveLength(4);
  expect(StoredDisk.array().parse(await storage.disks())).toContainEqual({ ...odd, instance });
});

test('an existing disk keeps its data over a restart, and needs no image', async () => {
  const { server, prepareDisk, restart } = await sled();
  const root = disk({ image: server.serve() });
  await write(await prepareDisk(root), 'data');
  const again = await restart({ imageSources: [], imageCacheMiB: 0 });
  expect(await startOf(await again.prepareDisk({ ...root, mustExist: true }))).toBe('data');
  expect(server.requests).toHaveLength(1);
});

test('a disk grows and never shrinks, even if its guest made it look like a qcow2', async () => {
  const { storage, prepareDisk } = await sled();
  const root = disk();
  const path = await prepareDisk(root);
  await writeFile(path, Buffer.from('QFI\xfb\0\0\0\x03', 'latin1'), { flag: 'r+' });
  await prepareDisk({ ...root, sizeMiB: 6 });
  await prepareDisk({ ...root, sizeMiB: 2 });
  expect([await sizeOf(path), await startOf(path)]).toEqual([6, 'QFI\xfb']);
  expect(await storage.disks()).toMatchObject([{ sizeMiB: 6 }]);
});

test('a disk that a QEMU holds can be prepared as it is, but not grown', async () => {
  const { prepareDisk } = await sled();
  const root = disk();
  const path = await prepareDisk(root);
  const release = await heldByQemu(path);
  expect(await prepareDisk(root)).toBe(path);
  await expect(prepareDisk({ ...root, sizeMiB: 8 })).rejects.toThrow(/another QEMU has it open/);
  expect(await sizeOf(path)).toBe(4);
  await release();
  expect(await sizeOf(await prepareDisk({ ...root, sizeMiB: 8 }))).toBe(8);
});

test('a disk that must exist is never made afresh', async () => {
  const { server, prepareDisk, poolFiles } = await sled();
  await expect(prepareDisk({ mustExist: true, image: server.serve() })).rejects.toThrow(
    /disk root: a guest has run on it, but .* is missing from pool default/,
  );
  expect([await poolFiles(), server.requests]).toEqual([[], []]);
});

test('an unknown pool is refused with the known ones', async () => {
  const { prepareDisk } = await sled();
  await expect(prepareDisk({ pool: '../pool' })).rejects.toThrow(
    "disk root: the sled's agent has no pool ../pool; its pools are: default",
  );
});

test('destroying removes one disk and its sidecar, and is safe to repeat', async () => {
  const { storage, prepare, poolFiles } = await sled();
  const [doomed, kept] = [disk(), disk()];
  await prepare({ disks: [doomed, kept] });
  await storage.destroyDisk(doomed.id);
  await storage.destroyDisk(doomed.id);
  await expect(storage.destroyDisk(`../pool/${kept.id}`)).rejects.toThrow(/must be a UUID/);
  expect((await poolFiles()).sort()).toEqual([`${kept.id}.json`, `${kept.id}.raw`]);
});

test('stray files are not disks, and a lost sidecar returns with the next start', async () => {
  const { storage, prepareDisk, pool } = await sled();
  const root = disk();
  await prepareDisk(root);
  await writeFile(join(pool, 'backup.raw'), '');
  await rm(join(pool, `${root.id}.json`));
  expect(await storage.disks()).toEqual([]);
  await prepareDisk(root);
  expect(await storage.disks()).toEqual([{ ...root, instance }]);
});

test('a damaged sidecar hides only its disk, and one that cannot be read fails the list', async () => {
  const { storage, prepareDisk, pool } = await sled();
  const [damaged, intact] = [disk(), disk()];
  for (const one of [damaged, intact]) await prepareDisk(one);
  const sidecar = join(pool, `${damaged.id}.json`);
  await writeFile(sidecar, '{');
  expect(await storage.disks()).toEqual([{ ...intact, instance }]);
  await rm(sidecar);
  await mkdir(sidecar);
  await expect(storage.disks()).rejects.toThrow('EISDIR');
});

test('sleds that open one directory at once agree on its id, and see the same disks', async () => {
  const sharedDir = await scratchDir();
  const sleds = await Promise.all([1, 2, 3, 4].map(() => sled({ sharedDir })));
  const ids = await Promise.all(sleds.map(async (s) => (await s.storage.capacity()).sharedStore));
  expect([...new Set(ids)]).toEqual([expect.any(String)]);

  const root = disk({ shared: true, pool: ids[0]! });
  await write(await sleds[0]!.prepareDisk(root), 'data');
  expect(await startOf(await sleds[1]!.prepareDisk({ ...root, mustExist: true }))).toBe('data');
  expect(await sleds[2]!.storage.disks()).toEqual([{ ...root, instance }]);
  await sleds[3]!.storage.destroyDisk(root.id);
  expect(await sleds[0]!.storage.disks()).toEqual([]);
});

test('a sled that is late to create a shared disk never replaces it', async () => {
  const sharedDir = await scratchDir();
  const [early, late] = [await sled({ sharedDir }), await sled({ sharedDir })];
  const root = disk({ shared: true, pool: (await early.storage.capacity()).sharedStore! });
  const { image, finish } = late.server.serveHalf();
  const log = progressLog();
  const slow = late.prepareDisk({ ...root, image }, log);
  await eventually(() => expect(log.lines.join()).toContain('50%'));
  await write(await early.prepareDisk(root), 'data');
  finish();
  expect(await startOf(await slow)).toBe('data');
});

test('a shared disk of another store, or with no store, is refused', async () => {
  const { prepareDisk, restart, dir } = await sled();
  const foreign = { shared: true, pool: 'elsewhere' };
  await expect(prepareDisk(foreign)).rejects.toThrow(/has no shared directory/);
  const again = await restart({ sharedDir: join(dir, 'shared') });
  await expect(again.prepareDisk(foreign)).rejects.toThrow(/in the shared store elsewhere, but/);
});
