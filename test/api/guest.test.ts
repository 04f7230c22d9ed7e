import { describe } from 'vitest';
import { KINDS } from '../../src/api/kinds.js';
import { testCases, testEdits } from './admission.js';
import { withDisksMade } from './instance-cases.js';
import { useApiServer } from './server.js';

const kubectl = useApiServer();

const SUM = 'ab'.repeat(32);
const spec = (fields: object) => ({ cpus: 1, memory: '1Gi', ...fields });
const disk = (fields: object) => spec({ disks: [{ name: 'root', size: '1Gi', ...fields }] });
const image = (url: string, sha256 = SUM) => disk({ image: { url, sha256 } });
const kernel = (args: string) =>
  spec({ kernel: { image: { url: 'file:///k', sha256: SUM }, args } });
const userData = (text: string) => spec({ cloudInit: { userData: text } });
const secretRef = { name: 'init', key: 'user-data' };
const block = { ipv4: '10.0.0.0/24' };

// prettier-ignore
describe('what a guest boots', () => {
  testCases(kubectl, KINDS.instance, [
    ['an https image', image('https://images.example:8443/a,b.qcow2?v=1')],
    ['a sum in capitals', image('file:///srv/a.raw', SUM.toUpperCase())],
    ['an ftp image', image('ftp://images.example/a'), 'must be an https, http or file URL'],
    ['credentials in a URL', image('https://me:pw@images.example/a'), 'no credentials'],
    ['a sum with a prefix', image('https://images.example/a', `sha256:${SUM}`), 'with no prefix'],
    ['a SHA-512 sum', disk({ image: { url: 'file:///a', sha512: SUM + SUM } })],
    ['a SHA-256 sum given as sha512', disk({ image: { url: 'file:///a', sha512: SUM } }), 'the 128 hexadecimal digits'],
    ['no sum', disk({ image: { url: 'file:///a' } }), 'exactly one of sha256 and sha512'],
    ['two sums', disk({ image: { url: 'file:///a', sha256: SUM, sha512: SUM + SUM } }), 'exactly one of'],
    ['kernel arguments with commas and quotes', kernel(`console=ttyS0,115200 a="b c"`)],
    ['kernel arguments on two lines', kernel('a\nb'), 'must be one line'],
    ['a qualified host name', spec({ hostname: 'web-0.example' })],
    ['a host name with a space', spec({ hostname: 'web 0' }), 'must be a host name'],
    ['32 KiB of user data', userData('x'.repeat(32_768))],
    ['more than that in bytes, though not in letters', userData('é'.repeat(16_385)), 'at most 32 KiB'],
    ['a Secret', spec({ cloudInit: { secretRef } })],
    ['both', spec({ cloudInit: { secretRef, userData: '#' } }), 'not both'],
  ]);
  testEdits(kubectl, KINDS.instance, [
    ['a Shared disk that grows', disk({ class: 'Shared' }), disk({ class: 'Shared', size: '2Gi' })],
    ['a disk of another class', disk({}), disk({ class: 'Shared' }), 'disk root cannot change its class'],
  ], withDisksMade);
});

// prettier-ignore
describe("a subnet's bridge", () => {
  testCases(kubectl, KINDS.subnet, [
    ['a name with a VLAN', { ...block, bridge: 'br0.100' }],
    ['a name of 16 letters', { ...block, bridge: 'b'.repeat(16) }, "must be a bridge's name"],
    ['a name with a quote', { ...block, bridge: 'br0"' }, "must be a bridge's name"],
  ]);
  testEdits(kubectl, KINDS.subnet, [
    ['adding one', block, { ...block, bridge: 'br0' }, 'create another Subnet'],
    ['changing it', { ...block, bridge: 'br0' }, { ...block, bridge: 'br1' }, 'create another Subnet'],
    ['removing it', { ...block, bridge: 'br0' }, block, 'create another Subnet'],
  ]);
});
