import { describe, expect, it } from 'vitest';
import type { z } from 'zod';
import { InstanceSpec } from '../../src/api/instance/instance.js';
import { changedConsents, droppedDisks } from '../../src/lifecycle/instance/discards.js';
import { unappliedEdits } from '../../src/lifecycle/instance/edits.js';
import { INSTANCE_FIELDS, selectorDigest, vmmConfig } from '../../src/lifecycle/instance/fields.js';
import type { InstanceRecord } from '../../src/lifecycle/instance/record.js';
import { record, withVmm } from './records.js';

type Edit = Partial<z.input<typeof InstanceSpec>>;

const image = (digit: string, url = 'https://images.test/a') => ({ url, sha256: digit.repeat(64) });
const root = { name: 'root', size: '2Gi' };
const STARTED_WITH = {
  cpus: 1,
  memory: '1Gi',
  disks: [root],
  networkInterfaces: [{ subnet: 'lan' }],
  kernel: { image: image('a') },
  cloudInit: { userData: 'one' },
};
const specWith = (edit: Edit = {}) => InstanceSpec.parse({ ...STARTED_WITH, ...edit });

const vmm = withVmm('running').vmm!;
const host = { ...vmm.host, labels: { zone: 'a' } };
const stopped = record({
  interfaces: [
    {
      subnetId: 'lan-uid',
      subnet: 'lan',
      mac: '02:00:00:00:00:01',
      ipv4: '10.0.0.5',
      families: ['ipv4'],
    },
  ],
  disks: [
    {
      id: 'root-id',
      name: 'root',
      sizeMiB: 2048,
      shared: false,
      sled: 'a',
      pool: 'nvme',
      used: true,
      discarded: false,
      host,
    },
  ],
});

function runningWith(spec: InstanceSpec): InstanceRecord {
  const placedFor = { generation: 1, selector: selectorDigest(spec) };
  return { ...stopped, vmm: { ...vmm, host, placedFor, config: vmmConfig(spec, stopped) } };
}
const running = runningWith(specWith());

/** For every field: an edit of it, and whether that edit waits for a restart. */
const EDITS: Record<keyof InstanceSpec, [Edit, waits: boolean]> = {
  runState: [{ runState: 'Stopped' }, false],
  restartGeneration: [{ restartGeneration: 1 }, false],
  onDrain: [{ onDrain: 'Restart' }, false],
  migration: [{ migration: { vmm: 'other' } }, false],
  restartedAt: [{ restartedAt: '2026-01-01T00:00:00Z' }, false],
  priority: [{ priority: 10 }, false],
  autoRestart: [{ autoRestart: { policy: 'Never' } }, false],
  discardDisks: [{ discardDisks: ['old'] }, false],
  affinityGroups: [{ affinityGroups: ['web'] }, false],
  spreadDisks: [{ spreadDisks: true }, false],
  cpus: [{ cpus: 2 }, true],
  memory: [{ memory: '2Gi' }, true],
  disks: [{ disks: [{ ...root, size: '3Gi' }] }, true],
  networkInterfaces: [{ networkInterfaces: [{ subnet: 'lan', ipv4: '10.0.0.9' }] }, true],
  sledSelector: [{ sledSelector: { matchLabels: { zone: 'b' } } }, true],
  kernel: [{ kernel: { image: image('b') } }, true],
  hardwareVersion: [{ hardwareVersion: 2 }, true],
  hostname: [{ hostname: 'other' }, true],
  cloudInit: [{ cloudInit: { userData: 'two' } }, true],
};

describe('an edit', () => {
  it('is tested for every field of the spec and of the table', () => {
    const fields = Object.keys(InstanceSpec.shape).sort();
    expect([Object.keys(EDITS).sort(), Object.keys(INSTANCE_FIELDS).sort()]).toEqual([
      fields,
      fields,
    ]);
  });

  it.each(Object.entries(EDITS))(
    'of %s is reported only if it waits for a restart',
    (field, [edit, waits]) => {
      expect(unappliedEdits(specWith(edit), running)).toEqual(waits ? [`spec.${field}`] : []);
    },
  );

  // These two take a new allocation and a new sled as well as a new config.
  const inConfig = Object.entries(EDITS).filter(
    ([field]) => !['networkInterfaces', 'sledSelector'].includes(field),
  );
  it.each(inConfig)('of %s is applied by the next start', (_, [edit]) => {
    expect(unappliedEdits(specWith(edit), runningWith(specWith(edit)))).toEqual([]);
  });

  it('of every field lists them in a fixed order', () => {
    const edit = Object.assign({}, ...Object.values(EDITS).map(([one]) => one));
    expect(unappliedEdits(specWith(edit), running).join(' ').replaceAll('spec.', '')).toBe(
      'cpus memory disks networkInterfaces sledSelector kernel hardwareVersion hostname cloudInit',
    );
  });

  it.each<[string, Edit]>([
    ['another spelling of a size', { memory: '1024Mi' }],
    ['the image of a disk that exists', { disks: [{ ...root, image: image('c') }] }],
    ['a size below that of the disk that exists', { disks: [{ ...root, size: '1Gi' }] }],
    [
      'fixing the address that it has',
      { networkInterfaces: [{ subnet: 'lan', ipv4: '10.0.0.5' }] },
    ],
    ['a selector that its sled matches', { sledSelector: { matchLabels: { zone: 'a' } } }],
    [
      'the same kernel from another URL',
      { kernel: { image: image('A', 'https://mirror.test/a') } },
    ],
    ['naming the hardware version that it has', { hardwareVersion: 1 }],
    ['naming the host name that it has', { hostname: 'vm' }],
  ])('needs no restart for %s', (_, edit) => {
    expect(unappliedEdits(specWith(edit), running)).toEqual([]);
  });

  it.each<[string, Edit]>([
    ['disks', { disks: [root, { name: 'data', size: '1Gi' }] }],
    ['disks', { disks: [] }],
    ['networkInterfaces', { networkInterfaces: [] }],
    ['kernel', { kernel: undefined }],
    ['kernel', { kernel: { image: image('a'), args: 'quiet' } }],
    ['kernel', { kernel: { image: image('a'), initrd: image('b') } }],
    ['cloudInit', { cloudInit: undefined }],
    ['cloudInit', { cloudInit: { secretRef: { name: 'one', key: 'one' } } }],
  ])('of %s to %j needs a restart', (field, edit) => {
    expect(unappliedEdits(specWith(edit), running)).toEqual([`spec.${field}`]);
  });

  it('waits for a restart while the VMM lacks an interface that has been allocated', () => {
    const [first] = running.interfaces;
    const interfaces = [first!, { ...first!, mac: '02:00:00:00:00:02', ipv4: '10.0.0.6' }];
    const spec = specWith({ networkInterfaces: [{ subnet: 'lan' }, { subnet: 'lan' }] });
    expect(unappliedEdits(spec, { ...running, interfaces })).toEqual(['spec.networkInterfaces']);
  });

  it('is not reported without a live VMM', () => {
    const ended = { ...running, vmm: { ...running.vmm!, state: 'ended' as const } };
    for (const one of [stopped, ended])
      expect(unappliedEdits(specWith({ cpus: 2 }), one)).toEqual([]);
  });
});

it("a VMM's config is the spec on the record's addresses and disks", () => {
  const spec = specWith({
    disks: [root, { name: 'data', size: '1Gi', class: 'Shared', image: image('B') }],
  });
  const placement = {
    pools: new Map([['root', 'nvme']]),
    sharedStore: 'nfs',
    newDiskId: () => 'new-id',
  };
  expect(vmmConfig(spec, stopped, placement)).toEqual({
    instance: { id: 'instance-1', namespace: 'default', name: 'vm' },
    cpus: 1,
    memoryMiB: 1024,
    disks: [
      { id: 'root-id', name: 'root', pool: 'nvme', sizeMiB: 2048, mustExist: true },
      { id: 'new-id', name: 'data', pool: 'nfs', sizeMiB: 1024, shared: true, image: image('b') },
    ],
    interfaces: [{ subnetId: 'lan-uid', mac: '02:00:00:00:00:01', ipv4: '10.0.0.5' }],
    kernel: { image: image('a'), args: '' },
    hardwareVersion: 1,
    hostname: 'vm',
    cloudInitDigest: expect.stringMatching(/^[0-9a-f]{64}$/),
  });
});

const DISCARD = { disks: [], discardDisks: ['root'] };
const withConsent = (discardable?: boolean) => ({
  ...stopped,
  disks: [{ ...stopped.disks[0]!, discardable }],
});

it.each<[string, Edit, boolean | undefined, boolean | undefined]>([
  ['an entry that is removed', {}, false, true],
  ['an entry that is added', { discardDisks: ['root'] }, true, undefined],
  ['an old entry', DISCARD, false, false],
  ["an entry beside an earlier release's disk", { discardDisks: ['root'] }, undefined, false],
  ["an earlier release's pending discard", DISCARD, undefined, true],
])('whether a disk is discardable, given %s', (_, edit, before, change) => {
  expect(changedConsents(specWith(edit), withConsent(before))[0]?.discardable).toBe(change);
});

it.each<[string, Edit, InstanceRecord, string[]]>([
  ['is in the spec', {}, stopped, []],
  ['has left the spec', DISCARD, stopped, ['root']],
  ['has left it without consent', { disks: [] }, stopped, []],
  ['is younger than the consent', DISCARD, withConsent(false), []],
  ['the running VMM has open', DISCARD, running, []],
  ['a retired VMM has open', DISCARD, { ...stopped, spent: [running.vmm!] }, []],
])('the dropped disks, given one that %s', (_, edit, one, names) => {
  expect(droppedDisks(specWith(edit), one).map(({ name }) => name)).toEqual(names);
});
