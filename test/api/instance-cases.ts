import { formatMiB, parseMiB } from '../../src/api/schema/quantity.js';
import { times, type Case, type Edit } from './admission.js';

const spec = (fields: object): object => ({ cpus: 2, memory: '4Gi', ...fields });
const memory = (value: string | number, ...says: string[]): Case => [
  `memory: ${JSON.stringify(value)}`,
  spec({ memory: value }),
  ...says,
];
const nics = (...list: object[]): object =>
  spec({ networkInterfaces: list.map((nic) => ({ subnet: 'front', ...nic })) });
const disks = (sizes: Record<string, string | number>, discardDisks?: string[]): object =>
  spec({ disks: Object.entries(sizes).map(([name, size]) => ({ name, size })), discardDisks });
const expression = (requirement: object): object =>
  spec({ sledSelector: { matchExpressions: [{ key: 'zone', ...requirement }] } });
const labels = (matchLabels: object): object => spec({ sledSelector: { matchLabels } });

const NOT_A_SIZE = 'must be a size such as 512Mi or 4Gi';
const MEMORY_RANGE = 'must be from 128Mi to 1536Gi';

const longName = (index: number): string => `n${index}`.padEnd(253, 'x');
const longKey = (index: number): string => `${longName(index)}/${'k'.repeat(63)}`;

/** Every list and string at its limit, to show that the rules stay within their running cost. */
const LARGEST = spec({
  affinityGroups: times(32, longName),
  networkInterfaces: times(8, (n) => ({
    subnet: longName(n),
    ipv4: `10.0.0.${n}`,
    ipv6: `fd00::${n}`,
  })),
  disks: times(12, (n) => ({ name: longName(n).slice(0, 63), size: '1Pi' })),
  discardDisks: times(64, (n) => `old-${n}`),
  sledSelector: {
    matchLabels: Object.fromEntries(times(64, (n) => [longKey(n), 'v'.repeat(63)])),
    matchExpressions: times(32, (n) => ({
      key: longKey(n),
      operator: 'In',
      values: times(64, () => 'v'.repeat(63)),
    })),
  },
});

// prettier-ignore
export const INSTANCE_CASES: Case[] = [
  ['only cpus and memory', spec({})],
  ['the largest spec', LARGEST],
  ['a missing spec', undefined, 'spec: Required value', 'add a spec, such as {cpus: 2, memory: 4Gi}'],
  ['missing memory', { cpus: 1 }, 'spec.memory: Required value'],

  ...['128Mi', '1536Gi', '4G', '1.5Gi', '.5Gi', '4194304Ki', '4294967296', 4294967296].map((size) => memory(size)),
  ...['4GB', '4gi', '4 Gi', '500m', '-4Gi', '', 'Gi', '4e9', '1E3', '1e99999999', -1].map((size) => memory(size, 'spec.memory', NOT_A_SIZE)),
  ...['127Mi', '134217727', '1537Gi', '1536.001Gi', '9999999Ei', 0].map((size) => memory(size, 'spec.memory', MEMORY_RANGE)),
  ...[4096, '4096'].map((size) => memory(size, 'spec.memory', 'counts bytes: write 4096Mi')),
  memory('9'.repeat(33), 'spec.memory', 'Too long'),

  ['254 cpus', spec({ cpus: 254 })],
  ['0 cpus', spec({ cpus: 0 }), 'spec.cpus', 'greater than or equal to 1'],
  ['255 cpus', spec({ cpus: 255 }), 'spec.cpus', 'less than or equal to 254'],
  ['an unknown run state', spec({ runState: 'running' }), 'spec.runState', '"Running", "Stopped"'],
  ['an unknown restart policy', spec({ autoRestart: { policy: 'Always' } }), '"BestEffort", "Never"'],
  ['a restart generation of 2^53 - 1', spec({ restartGeneration: 2 ** 53 - 1 })],
  ['a restart generation of 2^53', spec({ restartGeneration: 2 ** 53 }), 'spec.restartGeneration'],
  ['null for optional fields', spec({ disks: null, sledSelector: null, autoRestart: null })],

  ['33 groups', spec({ affinityGroups: times(33, (n) => `g${n}`) }), 'spec.affinityGroups', 'at most 32'],
  ['a group named twice', spec({ affinityGroups: ['db', 'web', 'web'] }), 'spec.affinityGroups', 'group web is listed twice'],
  ['a group that no object could be', spec({ affinityGroups: ['Web'] }), 'spec.affinityGroups[0]', 'lower-case'],

  ['two interfaces on one subnet', nics({}, {})],
  ['any IPv6 spelling', nics({ ipv6: 'FD00:0:0::5' })],
  ['9 interfaces', nics(...times(9, () => ({}))), 'spec.networkInterfaces', 'at most 8'],
  ["another namespace's subnet", nics({ subnet: 'other/front' }), '[0].subnet', 'in this namespace'],
  ['an IPv4 address with a prefix', nics({ ipv4: '10.0.0.5/24' }), '[0].ipv4', 'no prefix length, such as 10.0.0.5'],
  ['an IPv6 address with a prefix', nics({ ipv6: 'fd00::5/64' }), '[0].ipv6', 'no prefix length, such as fd00::5'],
  ['IPv6 as ipv4', nics({ ipv4: 'fd00::5' }), '[0].ipv4', 'must be an IPv4 address'],
  ['IPv4 as ipv6', nics({ ipv6: '10.0.0.5' }), '[0].ipv6', 'must be an IPv6 address'],
  ['an IPv4-mapped address', nics({ ipv6: '::ffff:10.0.0.5' }), 'must be an IPv6 address'],
  ['one IPv4 address twice', nics({ ipv4: '10.0.0.9' }, {}, { ipv4: '10.0.0.9' }), 'two interfaces ask for 10.0.0.9'],
  ['one IPv6 address in two spellings', nics({ ipv6: 'fd00::5' }, { ipv6: 'FD00:0::5' }), 'two interfaces ask for fd00::5'],

  ['13 disks', spec({ disks: times(13, (n) => ({ name: `d${n}`, size: '1Gi' })) }), 'spec.disks', 'at most 12'],
  ['a disk named twice', spec({ disks: times(2, () => ({ name: 'root', size: '1Gi' })) }), 'spec.disks', 'disk root is listed twice'],
  ['a disk named like a path', disks({ '../root': '1Gi' }), 'spec.disks[0].name', 'such as data-1'],
  ['a disk size in GB', disks({ root: '20GB' }), 'spec.disks[0].size', NOT_A_SIZE],
  ['a disk size with an exponent', disks({ root: '1e99999999' }), 'spec.disks[0].size', NOT_A_SIZE],
  ['a disk size with no unit', disks({ root: 20 }), 'spec.disks[0].size', 'write 20Mi or 20Gi'],
  ['a disk over 1Pi', disks({ root: '1025Ti' }), 'must be from 1Mi to 1Pi'],
  ['an unknown disk class', spec({ disks: [{ name: 'root', size: '1Gi', class: 'Fast' }] }), '"Local"'],

  ['an empty selector', spec({ sledSelector: {} })],
  ['labels named like members of Object', labels({ constructor: 'a', toString: '' })],
  ['a bad key in matchLabels', labels({ 'my zone': 'a' }), 'matchLabels', 'my zone must be a label key'],
  ['a bad value in matchLabels', labels({ zone: 'rack 1' }), 'matchLabels[zone]', 'must be a label value'],
  ['a bad key in an expression', expression({ key: 'a/b/c', operator: 'Exists' }), '[0].key', 'must be a label key'],
  ['an unknown operator', expression({ operator: 'Gt', values: ['1'] }), '[0].operator', '"In", "NotIn"'],
  ['In with no values', expression({ operator: 'In' }), '[0].values', 'at least one value'],
  ['NotIn with empty values', expression({ operator: 'NotIn', values: [] }), 'at least one value'],
  ['Exists with values', expression({ operator: 'Exists', values: ['a'] }), '[0].values', 'take no values'],
  ['Exists with empty values', expression({ operator: 'Exists', values: [] })],
];

const ROOT = disks({ root: '20Gi' });
const BOTH = disks({ root: '20Gi', data: '1Ti' });

// prettier-ignore
export const INSTANCE_EDITS: Edit[] = [
  ['other cpus and memory', spec({}), spec({ cpus: 1, memory: '1Gi' })],
  ['an edit of the largest spec', LARGEST, { ...LARGEST, cpus: 1 }],
  ['a first disk', spec({}), ROOT],
  ['disks in another order', BOTH, disks({ data: '1Ti', root: '20Gi' })],
  ['a disk that grows', ROOT, disks({ root: '21Gi' })],
  ['a disk size in another unit', ROOT, disks({ root: '20480Mi' })],
  ['a disk size in bytes', ROOT, disks({ root: 20 * 2 ** 30 })],
  ['a disk that shrinks', ROOT, disks({ root: '20G' }), 'spec.disks', 'disk root cannot shrink: keep its size at 20Gi'],
  ['a disk that shrinks as it moves', BOTH, disks({ data: '30Gi', root: '1Ti' }), 'disk data cannot shrink'],
  ['a disk that shrinks from a byte count', disks({ root: 2 ** 31 }), disks({ root: '1Gi' }), 'at 2Gi or more'],
  ['a disk that shrinks though discardDisks names it', ROOT, disks({ root: '1Gi' }, ['root']), 'cannot shrink'],
  ['a small exponent, without comparing it', ROOT, disks({ root: '1e9' }), NOT_A_SIZE],
  ['a huge exponent, without expanding it', ROOT, disks({ root: '1e99999999' }), NOT_A_SIZE],
  ['a disk that vanishes', BOTH, ROOT, 'spec.disks', 'add data to spec.discardDisks'],
  ['a renamed disk', ROOT, disks({ boot: '20Gi' }), 'add root to spec.discardDisks'],
  ['removing the disks key', ROOT, spec({}), 'add root to spec.discardDisks'],
  ['removing the spec', ROOT, undefined, 'spec: Required value'],
  ['discarding only one of two dropped disks', BOTH, disks({}, ['root']), 'add data to spec.discardDisks'],
  ['a discarded disk', BOTH, disks({ root: '20Gi' }, ['data'])],
  ['a rename that discards the old disk', ROOT, disks({ boot: '1Gi' }, ['root'])],
  ['removing the disks key with every disk discarded', ROOT, spec({ discardDisks: ['root'] })],
];

/** The status of an instance whose disks all exist as its spec has them. */
export function withDisksMade({ disks = [] }: { disks?: any[] }) {
  return {
    disks: disks.map(({ name, size, class: diskClass }) => ({
      name,
      size: formatMiB(parseMiB(size)),
      ...(diskClass === 'Shared' ? { sharedStore: 'store' } : { sled: 'a', pool: 'nvme' }),
    })),
  };
}

const ofClass = (name: string) => spec({ disks: [{ name: 'root', size: '300Gi', class: name }] });

// prettier-ignore
/** Only a Local disk `root` of 20Gi exists. */
export const UNREACHED_EDITS: Edit[] = [
  ['taking back growth', disks({ root: '300Gi' }), disks({ root: '30Gi' })],
  ['taking back all growth', disks({ root: '300Gi' }), ROOT],
  ['taking back more than that', disks({ root: '300Gi' }), disks({ root: '19Gi' }), 'keep its size at 20Gi'],
  ['a size that rounds up to what exists', ROOT, disks({ root: 20 * 2 ** 30 - 1 })],
  ['shrinking a disk that was never made', BOTH, disks({ root: '20Gi', data: '1Gi' })],
  ['adding a dropped disk again, but smaller', disks({}, ['root']), disks({ root: '1Gi' }), 'cannot shrink'],
  ['going back to the class that exists', ofClass('Shared'), ofClass('Local')],
  ['another edit beside a disk that is too small already', disks({ root: '1Gi' }), disks({ root: '1Gi', data: '1Gi' })],
];
