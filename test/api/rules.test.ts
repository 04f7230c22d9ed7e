import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { formatAddress, parseAddress, parseRange } from '../../src/api/schema/address.js';
import { KINDS } from '../../src/api/kinds.js';
import { parseMiB } from '../../src/api/schema/quantity.js';
import { judge, testCases, testEdits } from './admission.js';
import { addressSpelling, quantitySpelling, withTypo } from './arbitraries.js';
import {
  INSTANCE_CASES,
  INSTANCE_EDITS,
  UNREACHED_EDITS,
  withDisksMade,
} from './instance-cases.js';
import { useApiServer } from './server.js';
import { SLED_CASES, SLED_EDITS } from './sled-cases.js';
import { SUBNET_CASES, SUBNET_EDITS } from './subnet-cases.js';

const kubectl = useApiServer();

describe('a new Instance', () => testCases(kubectl, KINDS.instance, INSTANCE_CASES));
describe('an edited Instance', () =>
  testEdits(kubectl, KINDS.instance, INSTANCE_EDITS, withDisksMade));
describe('an edited Instance whose disks differ from its spec', () =>
  testEdits(kubectl, KINDS.instance, UNREACHED_EDITS, () =>
    withDisksMade({ disks: [{ name: 'root', size: '20Gi' }] }),
  ));
describe('a new Subnet', () => testCases(kubectl, KINDS.subnet, SUBNET_CASES));
describe('an edited Subnet', () => testEdits(kubectl, KINDS.subnet, SUBNET_EDITS));
describe('a new Sled', () => testCases(kubectl, KINDS.sled, SLED_CASES));
describe('an edited Sled', () => testEdits(kubectl, KINDS.sled, SLED_EDITS));

const TOGETHER = { type: 'Affinity' };
const APART = { type: 'AntiAffinity', policy: 'Allow', topologyKey: 'topology.kubernetes.io/zone' };

describe('a new AffinityGroup', () =>
  testCases(kubectl, KINDS.affinityGroup, [
    ['only a type', TOGETHER],
    ['every field at once', APART],
    ['a missing spec', undefined, 'add a spec, such as {type: AntiAffinity}'],
    ['a missing type', {}, 'spec.type: Required value'],
    ['an unknown policy', { ...APART, policy: 'Hard' }, 'spec.policy', '"Fail", "Allow"'],
    ['a bad topology key', { ...APART, topologyKey: 'a b' }, 'spec.topologyKey', 'label key'],
    ['an empty topology key', { ...APART, topologyKey: '' }, 'spec.topologyKey', 'label key'],
  ]));

describe('an edited AffinityGroup', () =>
  testEdits(kubectl, KINDS.affinityGroup, [['a change of every field', APART, TOGETHER]]));

describe('a new InstanceQuota', () =>
  testCases(kubectl, KINDS.instanceQuota, [
    ['no limit', {}],
    [
      'every field at once',
      { cpus: 64, memory: '256Gi', storage: '2Ti', floatingIPs: 4, maxPriority: 100 },
    ],
    ['limits of zero', { cpus: 0, memory: 0, storage: '0Gi', floatingIPs: 0, maxPriority: 0 }],
    ['a missing spec', undefined, 'add a spec, such as {cpus: 64}'],
    ['negative CPUs', { cpus: -1 }, 'spec.cpus'],
    ['a negative size', { storage: -1 }, 'spec.storage', 'must be a size'],
    ['memory with no unit', { memory: 256 }, 'spec.memory', 'write 256Mi or 256Gi'],
    ['a size with an exponent', { storage: '1e99999999' }, 'spec.storage', 'no exponent'],
    ['a size beyond any store', { storage: '2Ei' }, 'spec.storage', '0, or from 1Mi to 1024Pi'],
    ['a priority that no instance can have', { maxPriority: 1001 }, 'spec.maxPriority'],
  ]));

function attempt<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch {
    return undefined;
  }
}

describe('the API server and the parsers', () => {
  /** Both outcomes must occur, or the agreement says little. */
  function expectAgreement(texts: string[], verdicts: unknown[], ours: (text: string) => boolean) {
    const accepted = texts.filter((_, index) => verdicts[index] === undefined);
    expect(accepted).toEqual(texts.filter(ours));
    expect(accepted.length).toBeGreaterThan(10);
    expect(accepted.length).toBeLessThan(texts.length - 10);
  }

  test('agree on which sizes are valid, and on which exceed a bound', async () => {
    const texts = fc.sample(fc.oneof(quantitySpelling, withTypo(quantitySpelling)), 150);
    const specs = texts.map((memory) => ({ cpus: 1, memory }));
    expectAgreement(texts, await judge(kubectl, KINDS.instance, specs), (text) => {
      const size = attempt(() => parseMiB(text)) ?? 0;
      return size >= 128 && size <= 1536 * 1024;
    });
  });

  test('agree on which addresses are valid', async () => {
    const spelling = addressSpelling.map(({ text }) => text);
    const texts = fc.sample(fc.oneof(spelling, withTypo(spelling)), 200);
    const specs = texts.map((text) => ({ ipv4: '10.0.0.0/24', dnsServers: [text] }));
    expectAgreement(texts, await judge(kubectl, KINDS.subnet, specs), (text) => {
      const address = attempt(() => parseAddress(text));
      return address !== undefined && address.value >> 32n !== 0xffffn;
    });
  });

  test('agree on which address a spelling means', async () => {
    const spellings = fc.sample(addressSpelling, 100).filter(({ family }) => family === 'ipv6');
    const specs = ['::1.2.3.4', ...spellings.map(({ text }) => text)].map((text) => ({
      cpus: 1,
      memory: '1Gi',
      networkInterfaces: [text, formatAddress('ipv6', parseAddress(text).value)].map((ipv6) => ({
        subnet: 'front',
        ipv6,
      })),
    }));
    for (const verdict of await judge(kubectl, KINDS.instance, specs)) {
      expect(verdict).toContain('two interfaces ask for');
    }
  });

  test.each([
    ['ipv4', '10.0.0.0/8', 24],
    ['ipv6', 'fd00:1::/48', 80],
  ] as const)('agree on which %s ranges run backwards', async (family, block, hostBits) => {
    const { first } = parseRange(block);
    const offset = fc.bigInt(0n, 2n ** BigInt(hostBits) - 1n);
    // The ends share a prefix of any length, so that every bit gets to be the deciding one.
    const range = fc
      .tuple(offset, offset, fc.bigInt(0n, BigInt(hostBits)))
      .map(([a, b, shared]) =>
        [a, a ^ (b >> shared)].map((end) => formatAddress(family, first + end)).join('-'),
      );
    const texts = fc.sample(fc.noBias(range), 80);
    const specs = texts.map((text) => ({ [family]: block, reserved: [text] }));
    const verdicts = await judge(kubectl, KINDS.subnet, specs);
    expectAgreement(texts, verdicts, (text) => attempt(() => parseRange(text)) !== undefined);
  });
});
