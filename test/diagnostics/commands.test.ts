import { randomUUID } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { AgentClient } from '../../src/agent-api/client/client.js';
import { freePort } from '../../src/dev/ports.js';
import { migrate } from '../../src/store/db/migrate.js';
import { MIGRATIONS } from '../../src/store/db/migrations.js';
import { createTestDatabase } from '../support/database.js';
import { instance, startTestFleet, subnet, type TestFleet } from '../support/fleet.js';
import { eventually } from '../support/wait.js';
import { doctor, sledyard } from './cli.js';

let fleet: TestFleet;
let ns: ReturnType<TestFleet['within']>;
let agents: AgentClient;
let operatorUrl: string;
let noDatabase: string;

const disks = [{ name: 'root', size: '10Gi' }];
const networkInterfaces = [{ subnet: 'front' }];
const target = (name: string) => ({ name, address: fleet.agent.address });

beforeAll(async () => {
  fleet = await startTestFleet();
  ns = fleet.within('default');
  const port = await freePort();
  operatorUrl = `http://127.0.0.1:${port}`;
  const missing = new URL(fleet.database.url);
  missing.pathname = '/sledyard_no_such_database';
  noDatabase = `--database-url=${missing.href}`;
  fleet.startOperator({ metricsBindAddress: { host: '127.0.0.1', port }, leaderElect: true });

  const capacity = { pools: [{ name: 'fast', size: '100Gi' }] };
  await ns.apply(
    fleet.sled('a', { capacity }),
    fleet.sled('b'),
    subnet('front', { ipv4: '10.0.0.0/24' }),
    instance('web', { networkInterfaces, disks }),
  );
  await ns.running('web');
  const [{ id }] = await fleet.query('SELECT id FROM fleet');
  agents = new AgentClient({ tls: fleet.agent.tls, fleetId: id });
});

afterAll(async () => {
  await agents.close();
  await fleet.stop();
});

describe('doctor', () => {
  test('finds nothing in a healthy fleet, and changes nothing', async () => {
    const before = await fleet.query('SELECT * FROM instances');
    const { code, out } = await sledyard(fleet, 'doctor');
    expect(out).toMatch(/database +ok +1 instance, 1 subnet, 2 sleds/);
    expect(out).toContain('No invariant is breached. 0 warnings');
    expect(code).toBe(0);
    expect(await fleet.query('SELECT * FROM instances')).toEqual(before);
  });

  test('reports counters that disagree with the rows, and mends them only when told', async () => {
    await fleet.query(`UPDATE sleds SET used_cpus = 7 WHERE name = 'a'`);
    await fleet.query('UPDATE pools SET used_mib = 1');
    await fleet.query('UPDATE free_ranges SET first_address = first_address + 9');
    const sick = await doctor(fleet);
    expect(sick).toMatchObject({ code: 1, verdict: 'breached' });
    expect(sick.findings.map(({ invariant }: any) => invariant)).toEqual([1, 1, 2]);
    expect(sick.findings[0].message).toContain('counted as 7, but what it holds adds up to 1');
    expect(await fleet.query(`SELECT used_cpus FROM sleds WHERE name = 'a'`)).toEqual([
      { used_cpus: 7 },
    ]);

    expect(await doctor(fleet, '--repair')).toMatchObject({ code: 0, findings: [] });
  });

  test('sees a second copy of an instance, and a repair stops that one', async () => {
    const { vmm } = await ns.running('web');
    const [{ config }] = await fleet.query('SELECT config FROM vmms');
    const copy = randomUUID();
    await agents.startVmm(target('b'), copy, { ...config, disks: [] });
    const { code, findings } = await doctor(fleet);
    expect(findings.map(({ invariant }: any) => invariant)).toEqual([4, 5]);
    expect(code).toBe(1);

    expect((await doctor(fleet, '--repair')).repairs).toContainEqual(
      expect.stringContaining(`Abandoned VMM ${copy}`),
    );
    await eventually(async () => expect((await agents.report(target('b'))).vmms).toEqual([]));
    expect(await ns.running('web')).toMatchObject({ vmm });
    expect(await doctor(fleet)).toMatchObject({ code: 0, findings: [] });
  });

  test('lists the disk of a forced deletion, and destroys it only by its id', async () => {
    await ns.apply(instance('forced', { disks }));
    await ns.running('forced');
    await fleet.sim.setFaults('a', { holdStops: true });
    await ns.remove('instance', 'forced', '--wait=false');
    await ns.patch('instance', 'forced', { metadata: { finalizers: null } });
    await fleet.sim.heal('a');
    const [{ id }] = await eventually(async () => {
      const kept = await fleet.query(`SELECT id FROM disks WHERE state = 'kept'`);
      expect(kept).toHaveLength(1);
      return kept;
    });
    expect(await doctor(fleet, '--repair')).toMatchObject({
      code: 0,
      findings: [
        {
          severity: 'note',
          subject: `disk ${id}`,
          message: expect.stringContaining('default/forced'),
        },
      ],
    });

    const [inUse] = await fleet.query(`SELECT id FROM disks WHERE state = 'attached'`);
    expect((await doctor(fleet, '--repair', '--destroy-disk', inUse.id)).err).toContain(
      'is not a retained disk',
    );
    expect(await doctor(fleet, '--repair', '--destroy-disk', id)).toMatchObject({
      code: 0,
      findings: [],
    });
    expect((await agents.inventory(target('a'))).disks).toMatchObject([inUse]);
  });

  test('prints the other sources while one is down', async () => {
    const withoutDatabase = await sledyard(fleet, 'doctor', noDatabase);
    expect(withoutDatabase.out).toMatch(/cluster +ok.*\ndatabase +DOWN.*\nagents +ok +2 of 2/);
    expect(withoutDatabase.code).toBe(2);
    expect((await doctor(fleet, noDatabase, '--repair')).err).toContain('Nothing was repaired');

    const withoutCluster = await sledyard(fleet, 'doctor', `--kubeconfig=${fleet.plane.dir}/none`);
    expect(withoutCluster.out).toMatch(/cluster +DOWN.*\ndatabase +ok.*\nagents +ok +2 of 2/);

    await fleet.sim.partition('b');
    const withoutAgent = await sledyard(fleet, 'doctor').finally(() => fleet.sim.heal('b'));
    expect(withoutAgent.out).toMatch(/1 of 2 answered\nagent of b +DOWN/);
    expect(withoutAgent.code).toBe(0);
  });

  test("names a database that is not the cluster's, and repairs nothing in it", async () => {
    expect(await doctor(fleet, '--namespace=kube-public')).toMatchObject({
      code: 1,
      findings: [{ subject: 'fleet' }],
    });
    expect((await doctor(fleet, '--namespace=kube-public', '--repair')).err).toContain(
      'The cluster has no fleet id',
    );
  });
});

describe('inspect', () => {
  test('shows the object, the record and the agent, and why a restart must wait', async () => {
    const first = await ns.running('web');
    const { out } = await sledyard(fleet, 'inspect', 'default/web');
    expect(out).toMatch(/Interface: +front, 02:.*, 10\.0\.0\.5/);
    expect(out).toMatch(new RegExp(`Agent\\n +Sled: +a\\n +VMM: +${first.vmm}, running`));
    expect(out).toContain('It has not failed. After a failure it restarts');

    await fleet.sim.crash({ namespace: 'default', name: 'web' });
    await ns.until('instance', 'web', { state: 'Running', autoRestart: { count: 1 } });
    await fleet.sim.crash({ namespace: 'default', name: 'web' });
    const { autoRestart } = await ns.until('instance', 'web', { Ready: { reason: 'CoolingDown' } });
    expect(JSON.parse((await sledyard(fleet, 'inspect', 'web', '-o', 'json')).out)).toMatchObject({
      record: { value: { restarts: 1, lastExit: { reason: 'Crashed' } } },
      restart: `It has failed. Its cooldown prevents a restart until ${autoRestart.cooldownExpirationTime}.`,
    });
    await ns.patch('instance', 'web', { spec: { restartGeneration: 1 } });
    await ns.running('web');
  });

  test('prints the other sources while one is down', async () => {
    const withoutDatabase = await sledyard(fleet, 'inspect', 'web', noDatabase);
    expect(withoutDatabase.out).toMatch(
      /State: +Running[^]*Database\n +Could not be read[^]*VMM: .*running/,
    );
    const withoutCluster = await sledyard(
      fleet,
      'inspect',
      'web',
      `--kubeconfig=${fleet.plane.dir}/none`,
    );
    expect(withoutCluster.out).toMatch(
      /Object\n +Could not be read[^]*Intent: +run[^]*Agent[^]*running/,
    );
  });

  test('says so when there is no such instance', async () => {
    expect(await sledyard(fleet, 'inspect', 'default/nobody')).toMatchObject({
      code: 1,
      err: expect.stringContaining('There is no instance default/nobody'),
    });
  });
});

test("the commands name an older release's schema as the cause", async () => {
  const older = await createTestDatabase();
  onTestFinished(() => older.drop());
  const steps = MIGRATIONS.findIndex(({ text }) => text.includes('host_restarts'));
  await migrate(older.url, new AbortController().signal, MIGRATIONS.slice(0, steps));
  const flag = `--database-url=${older.url}`;

  const { code, err } = await sledyard(fleet, 'console', 'web', flag);
  expect(code).toBe(1);
  expect(err).toMatch(/^sledyard: Cannot reach .* an older release .* the operator first\.\n$/);
  expect((await sledyard(fleet, 'inspect', 'web', flag)).out).toContain('an older release');
});

describe('tasks', () => {
  test("prints each task's last pass", async () => {
    const { out } = await sledyard(fleet, 'tasks', `--operator-url=${operatorUrl}`);
    expect(out).toMatch(/watcher +\d+s ago .*sleds=2/);
    expect(out).toMatch(/auto-restart .*found=\d+ restarted=\d+ changedMeanwhile=0/);
    const { tasks } = JSON.parse(
      (await sledyard(fleet, 'tasks', `--operator-url=${operatorUrl}`, '-o', 'json')).out,
    );
    expect(tasks.map(({ name }: any) => name)).toEqual(
      expect.arrayContaining(['watcher', 'auto-restart', 'sweeper']),
    );
  });

  test('names the leader when it asks a standby, or gets no answer', async () => {
    const port = await freePort();
    const standby = fleet.startOperator({
      metricsBindAddress: { host: '127.0.0.1', port },
      leaderElect: true,
    });
    const ask = () => sledyard(fleet, 'tasks', `--operator-url=http://127.0.0.1:${port}`);
    await eventually(
      async () => expect((await ask()).out).toMatch(/is a standby.*\nThe Lease is held by/),
      60_000,
    );
    await standby.stop();
    expect(await ask()).toMatchObject({
      code: 2,
      out: expect.stringMatching(/did not answer.*\nThe Lease is held by/),
    });
  });
});
