import { readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { scratchDir } from '../dev/scratch.js';
import { account, failureOf, MIB, pathWithQemuImg, rawBytes, run, sha256, sled } from './rig.js';

afterEach(() => void vi.unstubAllEnvs());

const content = Buffer.concat([rawBytes(MIB / 2), Buffer.alloc(2 * MIB), rawBytes(MIB / 2)]);

/** What a qemu-img command leaves in `out`, when `in` is a raw image of `content`. */
async function built(command: string) {
  const cwd = await scratchDir();
  await writeFile(join(cwd, 'in'), content);
  await run('qemu-img', command.split(' '), { cwd });
  return readFile(join(cwd, 'out'));
}

const qcow2 = (options = '') => built(`convert -f raw -O qcow2 ${options}in out`);
const withDataFile = () => built('create -f qcow2 -o data_file=data out 1M');

async function edited(image: Promise<Buffer>, edit: (bytes: Buffer) => unknown) {
  const bytes = await image;
  edit(bytes);
  return bytes;
}

test.each([
  ['raw', () => Promise.resolve(content)],
  ['qcow2', () => qcow2()],
  ['compressed qcow2', () => qcow2('-c ')],
  ['version 2 qcow2', () => qcow2('-o compat=0.10 ')],
])('a %s image fills a sparse raw disk of the full size', async (_, make) => {
  const { server, prepareDisk } = await sled();
  const path = await prepareDisk({ image: server.serve(await make()), sizeMiB: 8 });
  expect(sha256(await readFile(path))).toBe(sha256(Buffer.concat([content], 8 * MIB)));
  expect((await stat(path)).blocks * 512).toBeLessThan(2 * MIB);
});

test('a raw image of an odd length is padded', async () => {
  const { server, prepareDisk } = await sled();
  const bytes = rawBytes(MIB - 1);
  const path = await prepareDisk({ image: server.serve(bytes), sizeMiB: 1 });
  expect(sha256(await readFile(path))).toBe(sha256(Buffer.concat([bytes], MIB)));
});

test.each<[string, () => Promise<Buffer>]>([
  ['names a backing file', () => built('create -f qcow2 -b in -F raw out')],
  ['names a backing file', () => built('create -f qcow2 -o compat=0.10 -b in -F raw out')],
  ['keeps its data in an external file', withDataFile],
  ['keeps its data in an external file', () => edited(withDataFile(), (b) => b.fill(0, 72, 80))],
  ['keeps its data in an external file', () => edited(qcow2(), (b) => b.writeUInt8(4, 79))],
  ['is encrypted', () => edited(qcow2(), (b) => b.writeUInt32BE(2, 32))],
  ['has a damaged qcow2 header', () => edited(qcow2(), (b) => b.writeUInt32BE(31, 20))],
  ['has a damaged qcow2 header', async () => (await qcow2()).subarray(0, 8)],
  ['is qcow version 1', () => built('create -f qcow out 1M')],
  ['is in VMDK format', () => built('create -f vmdk out 1M')],
  ['is in VMDK format', () => built('create -f vmdk -o subformat=monolithicFlat out 1M')],
  ['is in VHDX format', () => built('create -f vhdx -o block_size=1M out 1M')],
  ['is in VHD format', () => built('create -f vpc out 1M')],
  ['is in VDI format', () => built('create -f vdi out 1M')],
  ['is in QED format', () => built('create -f qed out 1M')],
  ['is in bzip2 format, not raw or qcow2', () => Promise.resolve(Buffer.from('BZh91AY&SY'))],
  ['is in pzstd format', () => Promise.resolve(Buffer.from('502a4d1804000000', 'hex'))],
  ['does not fit in 4Mi: make the disk at least 1Ti', () => built('create -f qcow2 out 1T')],
  [
    'does not fit in 4Mi: make the disk at least 5Mi',
    () => Promise.resolve(Buffer.alloc(4 * MIB + 1)),
  ],
])('an image that %s is refused before qemu-img sees it', async (fault, make) => {
  const bytes = await make();
  vi.stubEnv('PATH', await pathWithQemuImg('exit 1'));
  const { server, prepareDisk, poolFiles } = await sled();
  const image = server.serve(bytes);
  await expect(prepareDisk({ image })).rejects.toThrow(`disk root: its image ${fault}`);
  expect(await poolFiles()).toEqual([]);
});

test('an image on which qemu-img fails leaves no disk', async () => {
  const { server, prepareDisk, poolFiles } = await sled();
  const image = server.serve(await edited(qcow2(), (bytes) => bytes.writeUInt8(1, 47)));
  await expect(prepareDisk({ image })).rejects.toThrow(/its qcow2 image is corrupt .*L1 table/);
  expect(await poolFiles()).toEqual([]);
});

test('qemu-img runs as the account, within a memory limit, and is told the format', async () => {
  vi.stubEnv('PATH', await pathWithQemuImg('echo "$(id -u) $(id -g) $(ulimit -v) $*" >&2; exit 1'));
  const { server, prepareDisk } = await sled();
  expect(await failureOf(prepareDisk({ image: server.serve() }))).toMatch(
    new RegExp(`: ${account.uid} ${account.gid} 1048576 convert .*-f raw -O raw`),
  );
});
