import { execFileSync } from 'node:child_process';
import { readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { scratchDir } from '../dev/scratch.js';
import { eventually } from '../support/wait.js';
import {
  account,
  failureOf,
  MIB,
  pathWithProgram,
  progressLog,
  rawBytes,
  run,
  sha256,
  sha512,
  sled,
} from './rig.js';

afterEach(() => void vi.unstubAllEnvs());

const COMPRESSIONS = ['xz', 'gzip', 'zstd'];
const FORMATS = ['raw', 'qcow2'];

const content = Buffer.concat([rawBytes(MIB / 4), Buffer.alloc(2.5 * MIB), rawBytes(MIB / 4)]);

function pack(program: string, input: Buffer, ...args: string[]): Buffer {
  if (program === 'plain') return input;
  return execFileSync(program, ['-1', '-c', ...args], { input, maxBuffer: 64 * MIB });
}

async function inFormat(format: string, bytes: Buffer = content, ...options: string[]) {
  if (format === 'raw') return Buffer.from(bytes);
  const cwd = await scratchDir();
  await writeFile(join(cwd, 'in'), bytes);
  await run('qemu-img', ['convert', '-f', 'raw', '-O', format, ...options, 'in', 'out'], { cwd });
  return readFile(join(cwd, 'out'));
}

const cut = (bytes: Buffer, share = 0.7) => bytes.subarray(0, Math.floor(bytes.length * share));
const damaged = (bytes: Buffer, at = bytes.length >> 1) =>
  Buffer.from(bytes).fill(0x55, at, at + 64);

/** A sled on which every attempt must fail, and leave nothing in the cache or the pool. */
async function refusingSled() {
  const { server, prepareDisk, cached, poolFiles } = await sled();
  async function refusalOf(bytes: Buffer, summed = bytes, sizeMiB = 4) {
    const image = { url: server.serve(bytes).url, sha512: sha512(summed) };
    const message = await failureOf(prepareDisk({ image, sizeMiB }));
    expect([await cached(), await poolFiles()], message).toEqual([[], []]);
    return message;
  }
  return refusalOf;
}

describe.each(['plain', ...COMPRESSIONS])('%s', (program) => {
  test.each(FORMATS)('a %s image fills a sparse disk, and is cached as it is', async (format) => {
    const { server, prepareDisk, cached, poolFiles } = await sled();
    const file = pack(program, await inFormat(format));
    const image = { url: server.serve(file).url, sha512: sha512(file) };
    const path = await prepareDisk({ image, sizeMiB: 8 });
    expect(sha256(await readFile(path))).toBe(sha256(Buffer.concat([content], 8 * MIB)));
    expect((await stat(path)).blocks * 512).toBeLessThan(MIB);
    expect(await cached()).toEqual([image.sha512]);
    expect(await poolFiles()).toHaveLength(2);
  });

  test.each(FORMATS)('a %s image that is not what its sum says is refused', async (format) => {
    const refusalOf = await refusingSled();
    const file = pack(program, await inFormat(format));
    for (const served of [cut(file), damaged(file), Buffer.from('<html>Sign in</html>')]) {
      expect(await refusalOf(served, file)).toContain(
        `its sha512 is ${sha512(served)}, not ${sha512(file)}: correct the sha512 or the URL. ` +
          `The sum is of the ${served.length} bytes that arrived, before any unpacking`,
      );
    }
  });

  test.each(FORMATS)('a %s image that is larger than the disk is refused', async (format) => {
    const file = pack(program, await inFormat(format));
    expect(await (await refusingSled())(file, file, 2)).toBe(
      'disk root: its image does not fit in 2Mi: make the disk at least 3Mi',
    );
  });

  test('a qcow2 file that was cut or damaged before it was summed is refused', async () => {
    const refusalOf = await refusingSled();
    const whole = await inFormat('qcow2');
    expect(await refusalOf(pack(program, cut(whole)))).toContain('its qcow2 image is truncated');
    // Two of the disk's clusters now claim the same place in the file.
    const l1 = Number(whole.readBigUInt64BE(40));
    const l2 = Number(whole.readBigUInt64BE(l1) & 0xffffffffn);
    whole.copy(whole, l2, l2 + 8, l2 + 16);
    expect(await refusalOf(pack(program, whole))).toContain('its qcow2 image is corrupt');
  });
});

describe.each(COMPRESSIONS)('%s', (program) => {
  test.each(FORMATS)(
    'a %s archive that was broken before it was summed is refused',
    async (format) => {
      const refusalOf = await refusingSled();
      const file = pack(program, await inFormat(format));
      expect(await refusalOf(cut(file))).toContain(`its ${program} image is truncated`);
      expect(await refusalOf(damaged(file, 100_000))).toContain(`its ${program} image is corrupt`);
    },
  );

  test('unpacking stops soon after the size of the disk', async () => {
    // The broken end would be named instead, if the program got that far.
    const file = cut(Buffer.concat(Array(200).fill(pack(program, Buffer.alloc(16 * MIB)))), 0.999);
    expect(await (await refusingSled())(file)).toBe(
      `disk root: its ${program} image unpacks to more than 4Mi: make the disk larger`,
    );
  });

  test('every part of a file of several streams is unpacked', async () => {
    const { server, prepareDisk } = await sled();
    const parts = [content.subarray(0, MIB), content.subarray(MIB)];
    const image = server.serve(Buffer.concat(parts.map((part) => pack(program, part))));
    expect(sha256(await readFile(await prepareDisk({ image, sizeMiB: 3 })))).toBe(sha256(content));
  });

  test('what is inside is inspected like any other image', async () => {
    const refusalOf = await refusingSled();
    const withBackingFile = await inFormat('qcow2');
    withBackingFile.writeBigUInt64BE(512n, 8);
    expect(await refusalOf(pack(program, withBackingFile))).toContain('names a backing file');
    expect(await refusalOf(pack(program, pack('gzip', content)))).toContain('compressed once');
  });
});

test.each([[[]], [['-c']]])(
  'a qcow2 file made with %j is refused wherever it is cut',
  async (flags) => {
    const refusalOf = await refusingSled();
    const text = Buffer.from(rawBytes(MIB / 2).toString('hex'));
    const whole = await inFormat('qcow2', text, ...flags);
    for (let size = 4096; size < whole.length - 65_536; size += 61_000) {
      expect(await refusalOf(whole.subarray(0, size)), `${size}`).toMatch(
        /qcow2 image is truncated/,
      );
    }
  },
);

test('a qcow2 file whose damage shows only as it is read is refused', async () => {
  const whole = await inFormat('qcow2', Buffer.from(rawBytes(MIB / 2).toString('hex')), '-c');
  const refusal = await (await refusingSled())(whole.fill(0xff, 400_000, 500_000));
  expect(refusal).toContain('cannot be filled from its qcow2 image');
});

test('a qcow2 file with leaked clusters or lazy reference counts is taken', async () => {
  const { server, prepareDisk } = await sled();
  const whole = await inFormat('qcow2');
  const counts = Number(whole.readBigUInt64BE(Number(whole.readBigUInt64BE(48))));
  const leaky = Buffer.concat([whole, Buffer.alloc(65_536)]);
  leaky.writeUInt16BE(1, counts + 2 * (whole.length / 65_536));
  const lazy = Buffer.from(whole).fill(0, counts + 10, counts + 20);
  lazy.writeUInt8(1, 79);
  for (const bytes of [leaky, lazy]) {
    const path = await prepareDisk({ image: server.serve(bytes), sizeMiB: 3 });
    expect(sha256(await readFile(path))).toBe(sha256(content));
  }
});

test('a full qcow2 file fits a disk of its own size, though the file is larger', async () => {
  const { server, prepareDisk } = await sled();
  const bytes = rawBytes(MIB);
  const image = server.serve(pack('zstd', await inFormat('qcow2', bytes)));
  expect(sha256(await readFile(await prepareDisk({ image, sizeMiB: 1 })))).toBe(sha256(bytes));
});

test('an archive that needs more memory than is allowed says so', async () => {
  const file = pack('zstd', content, '--long=30');
  expect(await (await refusingSled())(file)).toContain('needs too much memory to unpack');
});

test('an image that has filled one disk stays cached when another is too small', async () => {
  const { server, prepareDisk, cached } = await sled();
  const image = server.serve(pack('xz', content));
  await prepareDisk({ image });
  await expect(prepareDisk({ image, sizeMiB: 1 })).rejects.toThrow('does not fit');
  expect(await cached()).toEqual([image.sha256]);
});

test('the unpacker runs as the account, and only on a verified file', async () => {
  const file = pack('xz', content);
  vi.stubEnv('PATH', await pathWithProgram('xz', 'echo "uid $(id -u)" >&2; exit 1'));
  const refusalOf = await refusingSled();
  expect(await refusalOf(file)).toContain(`uid ${account.uid}`);
  expect(await refusalOf(file, content)).toContain('its sha512 is');
});

test('a sled that lacks the unpacker says so, and keeps the download', async () => {
  const file = pack('xz', content);
  vi.stubEnv('PATH', await pathWithProgram('xz', 'exit 127'));
  const { server, prepareDisk, cached, poolFiles } = await sled();
  const image = server.serve(file);
  expect(await failureOf(prepareDisk({ image }))).toContain('the sled lacks the package xz-utils');
  expect([await cached(), await poolFiles()]).toEqual([[image.sha256], []]);
});

test('a launch that is stopped while it unpacks leaves nothing in the pool', async () => {
  const file = pack('xz', content);
  vi.stubEnv('PATH', await pathWithProgram('xz', 'echo data; exec sleep 600'));
  const { server, prepareDisk, poolFiles } = await sled();
  const image = server.serve(file);
  const [log, stop] = [progressLog(), new AbortController()];
  const launch = failureOf(prepareDisk({ image }, { ...log, signal: stop.signal }));
  await eventually(async () => expect(await poolFiles()).toHaveLength(1));
  stop.abort(new Error('no longer wanted'));
  expect(await launch).toBe('no longer wanted');
  expect(log.lines.at(-1)).toBe('Unpacking the image of disk root');
  expect(await poolFiles()).toEqual([]);
});
