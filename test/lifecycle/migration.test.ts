import { describe, expect, it } from 'vitest';
import {
  isMigrationWanted,
  type MigrationStep,
  nextAttempt,
  nextMigrationStep,
  oneMoreFailure,
  whyNotMigratable,
} from '../../src/lifecycle/instance/migration.js';
import { nextStep } from '../../src/lifecycle/instance/next-step.js';
import type { InstanceRecord, SledRef, VmmRecord } from '../../src/lifecycle/instance/record.js';
import { exited, HOUR_MS, NOW, record, withVmm } from './records.js';

type Vmm = Partial<VmmRecord>;

const vmm = withVmm('running').vmm!;
const platform = { accelerator: 'kvm', machine: 'q35', cpuModel: 'Westmere' };
const sled = (name: string, rest: Partial<SledRef> = {}) => ({
  host: { ...vmm.host, name, ...rest },
});
const source = (rest: Vmm = {}): VmmRecord => ({
  ...vmm,
  platform,
  ...sled('a', { policy: 'Draining' }),
  ...rest,
});
const target = (rest: Vmm = {}): VmmRecord => ({
  ...vmm,
  id: 'target',
  state: 'starting',
  movedFrom: 'a',
  ...sled('b'),
  ...rest,
});
const reports = (
  state: 'sending' | 'failed' | 'handed-over',
  to = 'target',
  message = '',
): Vmm => ({ outgoing: { to, state, message } });
const ended = (reason: 'Crashed' | 'GuestShutdown', message = ''): Vmm => ({
  state: 'ended',
  exit: { reason, message },
});
const abandoned: Vmm = { ...ended('Crashed'), writtenOff: true };
const unreachable = sled('b', { problem: 'timed out' });

describe("a migration's next step", () => {
  it.each<[string, wanted: MigrationStep, unwanted: MigrationStep, source: Vmm, target: Vmm]>([
    ['a reserved target', 'send', 'cancel', {}, { state: 'reserved' }],
    ['a target that waits', 'send', 'cancel', {}, {}],
    ['a source that is sending', 'wait', 'cancel', reports('sending'), {}],
    ['a failure towards an earlier target', 'send', 'cancel', reports('failed', 'earlier'), {}],
    ['a handover to another VMM', 'send', 'cancel', reports('handed-over', 'other'), {}],
    ['a handover', 'take-over', 'take-over', reports('handed-over'), {}],
    [
      'a handover to a target that has crashed',
      'take-over',
      'take-over',
      reports('handed-over'),
      ended('Crashed'),
    ],
    [
      'a handover from a source that has ended',
      'take-over',
      'take-over',
      { ...reports('handed-over'), ...abandoned },
      {},
    ],
    ['a target that runs', 'take-over', 'take-over', reports('sending'), { state: 'running' }],
    [
      'a guest that shut down on the target',
      'take-over',
      'take-over',
      reports('sending'),
      ended('GuestShutdown'),
    ],
    ['a failure that the source reports', 'give-up', 'give-up', reports('failed'), {}],
    // Only the source knows whether it has handed over, so none of these gives up without asking it.
    ['an unreachable target', 'cancel', 'cancel', reports('sending'), unreachable],
    ['a target that has crashed', 'cancel', 'cancel', reports('sending'), ended('Crashed')],
    ['an abandoned target', 'cancel', 'cancel', reports('sending'), abandoned],
    ['a target that is stopping', 'cancel', 'cancel', {}, { state: 'stopping' }],
    ['a source that has crashed', 'give-up', 'give-up', ended('Crashed'), {}],
    ['an abandoned source', 'abandon', 'abandon', abandoned, {}],
    [
      'a source on an expunged sled',
      'abandon',
      'abandon',
      { state: 'ended', ...sled('a', { policy: 'Expunged' }) },
      {},
    ],
    [
      'an abandoned source whose target never started',
      'give-up',
      'give-up',
      abandoned,
      { state: 'reserved' },
    ],
  ])('for %s is %s, or %s once it is unwanted', (_, wanted, unwanted, from, to) => {
    const stepIf = (isWanted: boolean) => nextMigrationStep(source(from), target(to), isWanted);
    expect([stepIf(true), stepIf(false)]).toEqual([wanted, unwanted]);
  });

  it.each(['run', 'stop', 'delete'] as const)(
    'after the handover is to resume, with the intent %s',
    (intent) => {
      expect(nextStep(record({ vmm: target(), intent })).kind).toBe('resume');
    },
  );
});

const placed = (generation: number) => ({ ...target(), placedFor: { generation, selector: '' } });

it.each<[string, boolean, Partial<InstanceRecord>]>([
  ['a guest on a draining sled', true, {}],
  ['a guest on a NoProvision sled', false, { vmm: source(sled('a', { policy: 'NoProvision' })) }],
  ['an instance without a VMM', false, { vmm: undefined, ...exited('Crashed') }],
  ['a guest that is to stop', false, { intent: 'stop' }],
  [
    'a restart that came during the migration',
    false,
    { startRequested: true, generation: 2, incoming: placed(1) },
  ],
  [
    'a restart that had to wait before it',
    true,
    { startRequested: true, generation: 2, incoming: placed(2) },
  ],
])('for %s, that a migration is wanted is %s', (_, isWanted, fields) => {
  expect(isMigrationWanted(record({ vmm: source(), ...fields }))).toBe(isWanted);
});

const withDisk = (shared: boolean): Vmm => ({
  config: { ...vmm.config, disks: [{ id: 'disk', name: 'root', pool: 'p', sizeMiB: 1, shared }] },
});

it.each<[string, string | undefined, Vmm]>([
  ['Shared disks', undefined, withDisk(true)],
  [
    'Local disks, which outlast any other cause',
    'LocalDisks',
    { ...withDisk(false), ...unreachable },
  ],
  ['an unreachable sled', 'SledUnreachable', unreachable],
  ['a start under way', 'NotRunning', { state: 'starting' }],
  ['no reported platform', 'NotMovable', { platform: undefined }],
])('the migration of a guest with %s is blocked by %s', (_, reason, fields) => {
  expect(whyNotMigratable(source(fields))?.reason).toBe(reason);
});

describe('failed migrations', () => {
  const earlier = (agoMs: number) => ({
    count: 2,
    time: new Date(NOW.getTime() - agoMs),
    sleds: ['b', 'c'],
    cause: '',
  });

  it.each([
    [HOUR_MS - 1, 3, ['c', 'b']],
    [HOUR_MS, 1, ['b']],
  ])('%i ms apart count as %i, and avoid %j', (agoMs, count, sleds) => {
    expect(oneMoreFailure(earlier(agoMs), source(), target(), NOW)).toMatchObject({
      count,
      sleds,
      time: NOW,
    });
  });

  it.each<[string, Vmm, Vmm]>([
    ['source died', ended('Crashed', 'source died'), ended('Crashed', 'target died')],
    ['target died', reports('failed', 'target', 'reset'), ended('Crashed', 'target died')],
    ['timed out', reports('failed', 'target', 'reset'), unreachable],
    ['reset', reports('failed', 'target', 'reset'), {}],
    ['no cause is known', reports('failed'), {}],
  ])('give the most informative cause: %s', (cause, from, to) => {
    expect(oneMoreFailure(undefined, source(from), target(to), NOW).cause).toBe(cause);
  });

  it.each([
    [1, 2],
    [2, 4],
    [8, 256],
    [9, 300],
    [2000, 300],
  ])('that number %i are retried after %i s', (count, seconds) => {
    expect(nextAttempt({ ...earlier(0), count }).getTime() - NOW.getTime()).toBe(seconds * 1000);
  });
});
