import { mkdir, readFile, rename, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { isTransient } from '../../src/agent/transient.js';
import type { VmmConfig } from '../../src/api/vmm.js';
import { disk, launchOf, MIB, rawBytes, run, sled } from './rig.js';

type Rig = Awaited<ReturnType<typeof sled>>;

function vet({ storage }: Rig, fields: Partial<VmmConfig>, signal = new AbortController().signal) {
  return storage.vet(launchOf(fields), { signal, onProgress: () => undefined });
}

const bootable = (size = MIB) => rawBytes(size).fill(Buffer.of(0x55, 0xaa), 510, 512);
const unsigned = () => rawBytes(MIB).fill(1, 510, 512);

async function qcow2({ dir }: Rig, bytes: Buffer) {
  const [from, to] = [join(dir, 'from'), join(dir, 'to')];
  await writeFile(from, bytes);
  await run('qemu-img', ['convert', '-f', 'raw', '-O', 'qcow2', from, to]);
  return readFile(to);
}

test('vetting fetches all that the launch needs, and makes no disk', async () => {
  const rig = await sled();
  const { server } = rig;
  const config = {
    disks: [disk({ image: server.serve(gzipSync(await qcow2(rig, bootable()))) })],
    kernel: { image: server.serve(), initrd: server.serve(), args: '' },
  };
  await vet(rig, config);
  expect(server.requests).toHaveLength(3);
  expect(await rig.poolFiles()).toEqual([]);
  await rig.prepare(config);
  expect(server.requests).toHaveLength(3);
});

test('a disk that exists is not grown, and needs no image', async () => {
  const rig = await sled();
  const root = disk({ image: rig.server.serve(bootable()) });
  const path = await rig.prepareDisk(root);
  const image = { url: 'https://gone.example.com/', sha256: 'a'.repeat(64) };
  await vet(rig, { disks: [{ ...root, image, sizeMiB: 8, mustExist: true }] });
  expect((await stat(path)).size).toBe(4 * MIB);
});

test('vetting names what would fail the launch', async () => {
  const rig = await sled();
  const withImage = (bytes: Buffer) =>
    vet(rig, { disks: [disk({ image: rig.server.serve(bytes) })] });
  await withImage(await qcow2(rig, bootable()));
  await expect(withImage(bootable(5 * MIB))).rejects.toThrow('does not fit in 4Mi');
  await expect(withImage(gzipSync(bootable(5 * MIB)))).rejects.toThrow('does not fit in 4Mi');
  await expect(withImage(unsigned())).rejects.toThrow('has no boot signature');
  await expect(withImage(await qcow2(rig, unsigned()))).rejects.toThrow('has no boot signature');
  await expect(vet(rig, { disks: [disk()] })).rejects.toThrow('root, is blank');
  await expect(vet(rig, {})).rejects.toThrow('nothing to boot');
  await expect(vet(rig, { disks: [disk({ mustExist: true })] })).rejects.toThrow('is missing');
  await expect(vet(rig, { disks: [disk({ pool: 'other' })] })).rejects.toThrow('has no pool other');
  expect(await rig.poolFiles()).toEqual([]);
});

test('a vetted image stays cached until its preparation is dropped', async () => {
  const rig = await sled();
  const [kept, other] = [rig.server.serve(rawBytes(9 * MIB)), rig.server.serve(rawBytes(9 * MIB))];
  const dropped = new AbortController();
  await vet(rig, { kernel: { image: kept, args: '' } }, dropped.signal);
  const launchOther = () => rig.prepareDisk({ image: other, sizeMiB: 9 });
  await expect(launchOther()).rejects.toThrow('is full of images in use');
  dropped.abort();
  await launchOther();
  expect(await rig.cached()).toEqual([other.sha256]);
});

describe('a failure', () => {
  const at = (url: string) => ({ image: { url, sha256: 'a'.repeat(64) } });
  const answering = (status: number) => (rig: Rig) =>
    at(rig.server.route((response) => response.writeHead(status).end()));
  const cases: [string, boolean, (rig: Rig) => object | Promise<object>][] = [
    ['status 503', true, answering(503)],
    ['status 429', true, answering(429)],
    ['a cut connection', true, ({ server }) => at(server.route((response) => response.destroy()))],
    ['a stall', true, ({ server }) => server.serveHalf()],
    [
      'a missing mount',
      true,
      async ({ pool }) => {
        await rename(pool, `${pool}.away`);
        await mkdir(pool);
        return {};
      },
    ],
    ['status 404', false, answering(404)],
    ['a wrong checksum', false, ({ server }) => at(server.serve().url)],
    ['a source that is not allowed', false, ({ server }) => at(`${server.origin}/private`)],
    [
      'an image that is too large',
      false,
      ({ server }) => ({ image: server.serve(rawBytes(5 * MIB)) }),
    ],
  ];

  test.each(cases)('by %s is transient: %s', async (name, expected, stage) => {
    const rig = await sled(name === 'a stall' ? { stallMs: 50 } : {});
    const error = await rig.prepareDisk(await stage(rig)).catch((failure: unknown) => failure);
    expect(error).toBeInstanceOf(Error);
    expect(isTransient(error)).toBe(expected);
  });
});
