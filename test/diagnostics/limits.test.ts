import { afterAll, beforeAll, expect, test } from 'vitest';
import { withSources } from '../../src/cli/sources.js';
import { repairQuotas } from '../../src/diagnostics/repair/quotas.js';
import { UserError } from '../../src/util/errors.js';
import { instance, quota, startTestFleet, type TestFleet } from '../support/fleet.js';
import { doctor, sledyard } from './cli.js';

let fleet: TestFleet;
let ns: ReturnType<TestFleet['within']>;

beforeAll(async () => {
  fleet = await startTestFleet();
  ns = fleet.within('default');
  fleet.startOperator();
  const disks = [{ name: 'root', size: '60Gi', class: 'Shared' }];
  await ns.apply(fleet.sled('a'), fleet.sled('b'), quota('team', { cpus: 4 }), quota('other', {}));
  await ns.apply(instance('vm', { cpus: 4, disks }));
  await ns.running('vm');
});
afterAll(() => fleet.stop());

const finding = (severity: string, subject: string, words: string) => ({
  severity,
  subject,
  message: expect.stringContaining(words),
});

test('doctor notes usage above a quota, and does not call it a breach', async () => {
  await ns.patch('instancequota', 'team', { spec: { cpus: 3 } });
  await ns.until('instancequota', 'team', { WithinLimits: { status: 'False' } });
  expect(await doctor(fleet)).toMatchObject({
    code: 0,
    findings: [finding('note', 'quota default/team', 'CPUs (4 used of 3)')],
  });
  await ns.patch('instancequota', 'team', { spec: { cpus: 4 } });
  await ns.until('instancequota', 'team', { WithinLimits: { status: 'True' } });
});

test("doctor reports quotas' records that differ from their objects, and repairs them", async () => {
  await fleet.stopOperators();
  await fleet.query(`UPDATE quotas SET spec = '{"cpus": 99}' WHERE name = 'team'`);
  await fleet.query(`UPDATE quotas SET name = 'gone' WHERE name = 'other'`);
  expect((await doctor(fleet)).findings).toMatchObject([
    finding('warning', 'quota default/other', 'has no record'),
    finding('warning', 'quota default/team', '{"cpus":99}, but its spec is {"cpus":4}'),
    finding('warning', 'quota default/gone', 'its object has gone'),
  ]);

  const { out } = await sledyard(fleet, 'doctor', '--repair');
  expect(out).toContain('Removed the record of quota default/gone.');
  expect(await fleet.query('SELECT name, spec FROM quotas ORDER BY name')).toEqual([
    { name: 'other', spec: {} },
    { name: 'team', spec: { cpus: 4 } },
  ]);
  fleet.startOperator();
});

test('a repair says so if the API server is lost before its last step', async () => {
  const flags = { ...fleet.flags, kubeconfig: `${fleet.plane.dir}/none` };
  const repair = withSources(flags, repairQuotas);
  await expect(repair).rejects.toThrow(UserError);
  await expect(repair).rejects.toThrow(/^The repair did not finish.*the API server is back\.$/);
});

test('doctor reports an overcommitted store, and the sled that gives its smallest size', async () => {
  for (const [name, sharedStore] of [
    ['a', '1Ti'],
    ['b', '50Gi'],
  ] as const) {
    await ns.patch('sled', name, { spec: { capacity: { sharedStore } } });
    await ns.until('sled', name, { capacity: { sharedStore } });
  }
  expect(await doctor(fleet)).toMatchObject({
    code: 0,
    findings: [
      finding('warning', 'shared store sim', 'add up to 60Gi, more than its size of 50Gi'),
      finding('note', 'shared store sim', 'from 50Gi (b) to 1Ti'),
    ],
  });
});
