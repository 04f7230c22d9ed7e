// From an Instance to a server outside a local fleet's namespaces, and back to the Instance's status.
import { execFileSync } from 'node:child_process';
import { readdir, writeFile } from 'node:fs/promises';
import { createServer, type RequestListener } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { join } from 'node:path';
import { afterAll, describe, expect, test, vi } from 'vitest';
import { listenOnLoopback } from '../../scripts/debian-guest/proxy.js';
import { createAuthority, issueCertificate } from '../../src/dev/pki.js';
import { run } from '../../src/dev/process.js';
import { makeTempDir, removeDir } from '../dev/scratch.js';
import { attachedTo, because } from '../e2e/site.js';
import { MIB, rawBytes, sha256, sha512 } from '../storage/rig.js';
import { subnet } from '../support/fleet.js';
import { useRig } from './rig.js';
import { eventually } from './shell.js';
import { SLOW } from './timeouts.js';

const xz = (input: Buffer) => execFileSync('xz', ['-0'], { input, maxBuffer: 4 * MIB });
const content = rawBytes(MIB);
const packed = xz(content);
const FILES: Record<string, Buffer> = {
  whole: packed,
  truncated: packed.subarray(0, MIB / 2),
  corrupt: Buffer.from(packed).fill(1, 5000, 6000),
  oversized: xz(Buffer.alloc(32 * MIB)),
};

const serve: RequestListener = ({ url }, response) => response.end(FILES[url!.slice(1)]);
const dir = await makeTempDir();
const authority = await createAuthority('A private authority');
const imageCaFile = join(dir, 'ca.crt');
await writeFile(imageCaFile, authority.cert);
const tls = await issueCertificate(authority, {
  commonName: 'images',
  usage: 'server',
  ipAddresses: ['127.0.0.1'],
});
const secure = await listenOnLoopback(createTlsServer(tls, serve));
const plain = await listenOnLoopback(createServer(serve));
const closed = await listenOnLoopback(createServer());
const [HTTPS, HTTP] = [`https://127.0.0.1:${secure.port}`, `http://127.0.0.1:${plain.port}`];
const DOWN = ['http', 'https'].map((scheme) => `${scheme}://127.0.0.1:${closed.port}`);
vi.stubEnv('NO_PROXY', '*');

afterAll(async () => {
  for (const server of [secure, plain, closed]) await server.close();
  await removeDir(dir);
});

const diskFrom = (url: string, summed: Buffer) => ({
  disks: [{ name: 'root', size: '1Mi', image: { url, sha512: sha512(summed).toUpperCase() } }],
});

describe('a local fleet with image sources and a bridge', SLOW, () => {
  const rig = useRig({
    sleds: ['a'],
    externalAccess: { imageSources: [HTTPS, HTTP, ...DOWN], imageCaFile, bridge: 'br0' },
    operatorFlags: { bridgeGrant: ['br0=*'] },
  });

  test('an instance says why its image is refused, and nothing of the image is left', async () => {
    await closed.close();
    const cases = [
      [`${HTTPS}/truncated`, FILES.truncated!, 'its xz image is truncated'],
      [`${HTTP}/corrupt`, FILES.corrupt!, 'its xz image is corrupt'],
      [`${HTTPS}/oversized`, FILES.oversized!, 'unpacks to more than 1Mi'],
      [`${HTTP}/whole`, content, `its sha512 is ${sha512(packed)}`],
      ...DOWN.map((origin) => [`${origin}/whole`, packed, 'ECONNREFUSED'] as const),
    ] as const;
    const tenant = await rig().newTenant();
    await tenant.apply(
      ...cases.map(([url, summed], index) => rig().guest(`vm-${index}`, diskFrom(url, summed))),
    );
    for (const [index, [, , words]] of cases.entries()) {
      const failed = { state: 'Failed', Ready: because('StartFailed', words) };
      await tenant.untilInstance(`vm-${index}`, failed);
    }
    const sled = join(rig().paths.sleds, 'a');
    await eventually(async () => {
      expect(await readdir(join(sled, 'state', 'images'))).toEqual([]);
      expect(await readdir(join(sled, 'pool'))).toEqual(['sledyard-store.json']);
    });
    await tenant.clear();
  });

  test('a guest gets its unpacked image, and meets the user on the bridge', async () => {
    const tenant = await rig().newTenant();
    await tenant.apply(
      subnet('lan', { bridge: 'br0', ipv4: '198.51.100.0/24', reserved: ['198.51.100.0/25'] }),
      rig().guest('vm', { ...attachedTo('lan'), ...diskFrom(`${HTTPS}/whole`, packed) }),
    );
    const vm = await tenant.logIn('vm');
    expect(await vm.run('sha256sum </dev/vda')).toContain(sha256(content));
    expect(await vm.run('ping -c 1 -w 60 198.51.100.1')).toContain('1 packets received');
    expect(await run({ command: rig().paths.onLan, args: ['ip', 'neighbour'] })).toContain(vm.ipv4);
    await tenant.clear();
  });
});
