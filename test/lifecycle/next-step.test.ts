import { describe, expect, it } from 'vitest';
import { nextStep } from '../../src/lifecycle/instance/next-step.js';
import type { InstanceRecord } from '../../src/lifecycle/instance/record.js';
import { exited, record, withVmm } from './records.js';

type Row = [what: string, step: string, fields: Partial<InstanceRecord>];

const asked = { startRequested: true };

describe('the next step', () => {
  it.each<Row>([
    ['a new instance', 'start', asked],
    ['one that is created stopped', 'rest', { ...asked, intent: 'stop' }],
    ['a reserved VMM', 'launch', withVmm('reserved')],
    ['a reserved VMM that is unwanted', 'stop', { ...withVmm('reserved'), intent: 'stop' }],
    ['a running VMM', 'rest', withVmm('running')],
    ['a restart', 'restart', { ...withVmm('running'), ...asked }],
    ['a restart whose VMM is stopping', 'rest', { ...withVmm('stopping'), ...asked }],
    ['a restart whose VMM has ended', 'clean-up', { ...withVmm('ended'), ...asked }],
    ['a deletion', 'stop', { ...withVmm('running'), intent: 'delete' }],
    ['a crash', 'auto-restart', exited('Crashed')],
    ['a crash while stopping', 'rest', { ...exited('Crashed'), intent: 'stop' }],
    ['a shutdown by the guest', 'rest', exited('GuestShutdown')],
  ])('for %s is %s', (_, step, fields) => {
    expect(nextStep(record(fields)).kind).toBe(step);
  });

  it.each<Row>([
    ['a new instance', 'rest', asked],
    ['a restart', 'rest', { ...withVmm('running'), ...asked }],
    ['a stop', 'stop', { ...withVmm('running'), intent: 'stop' }],
    ['a crash', 'auto-restart', exited('Crashed')],
  ])('for %s that lacks addresses is %s', (_, step, fields) => {
    expect(nextStep(record(fields), true).kind).toBe(step);
  });
});
