import { expect, test } from 'vitest';
import { InstanceSpec } from '../../src/api/instance/instance.js';
import { unappliedEdits } from '../../src/lifecycle/instance/edits.js';
import { vmmConfig } from '../../src/lifecycle/instance/fields.js';
import { record, withVmm } from './records.js';

const spec = InstanceSpec.parse({ cpus: 1, memory: '1Gi' });
const a = (length: number) => 'a'.repeat(length);

test.for([
  ['web-1.example', 'web-1.example'],
  [a(63), a(63)],
  [a(69), a(63)],
  [`${a(61)}---b`, a(61)],
  [`web.${a(100)}.${a(64)}`, `web.${a(63)}.${a(63)}`],
])('the instance %s gets the host name %s', ([name, hostname]) => {
  expect(vmmConfig(spec, record({ name }))).toMatchObject({ hostname });
});

test.for([a(69), undefined])(
  'a guest that an earlier release named %s needs no restart',
  (hostname) => {
    const vmm = withVmm('running').vmm!;
    const running = record({ name: a(69), vmm: { ...vmm, config: { ...vmm.config, hostname } } });
    expect(unappliedEdits(spec, running)).toEqual([]);
    expect(unappliedEdits({ ...spec, hostname: 'other' }, running)).toEqual(['spec.hostname']);
  },
);
