import { InstanceSpec } from '../../src/api/instance/instance.js';
import type { Situation } from '../../src/lifecycle/instance/readiness.js';
import type { InstanceRecord, VmmState } from '../../src/lifecycle/instance/record.js';

export const NOW = new Date('2030-01-01T12:00:00Z');
export const HOUR_MS = 3_600_000;

const instance = { id: 'instance-1', namespace: 'default', name: 'vm' };

/** An instance that is meant to run, and whose start has been served. */
export function record(fields: Partial<InstanceRecord> = {}): InstanceRecord {
  return {
    ...instance,
    version: 1,
    generation: 1,
    intent: 'run',
    startRequested: false,
    hardwareVersion: 1,
    restarts: 0,
    groups: [],
    interfaces: [],
    disks: [],
    spent: [],
    ...fields,
  };
}

export function withVmm(state: VmmState, problem?: string): Partial<InstanceRecord> {
  return {
    vmm: {
      id: 'vmm-1',
      state,
      reservedMiB: 1024,
      host: { name: 'a', address: 'https://a.test', policy: 'InService', labels: {}, problem },
      config: { instance, cpus: 1, memoryMiB: 1024, disks: [], interfaces: [] },
    },
  };
}

export function exited(reason: NonNullable<InstanceRecord['lastExit']>['reason']) {
  return { lastExit: { reason, message: '' } };
}

export function situation(fields: Partial<InstanceRecord>, spec: object = {}): Situation {
  return {
    spec: InstanceSpec.parse({ cpus: 1, memory: '1Gi', ...spec }),
    record: record(fields),
    blockers: {},
    rules: { enabled: true, cooldownMs: HOUR_MS },
    now: NOW,
  };
}
