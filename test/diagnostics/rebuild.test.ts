import { afterEach, beforeEach, describe, expect, it } from 'vitest';
import { UNCHECKED } from '../../src/lifecycle/sled/sled.js';
import { NEVER_MS } from '../failures/operator.js';
import { spawnOperator } from '../failures/process.js';
import { group, instance, startTestFleet, subnet, type TestFleet } from '../support/fleet.js';
import { eventually } from '../support/wait.js';
import { doctor } from './cli.js';

let fleet: TestFleet;
beforeEach(async () => {
  fleet = await startTestFleet();
});
afterEach(() => fleet.stop());

const REBUILD = ['--repair', '--rebuild'];
const on = (host: string) => ({ sledSelector: { matchLabels: { host } } });
const net = (name: string) => ({ networkInterfaces: [{ subnet: name }] });
const root = (more = {}) => ({ disks: [{ name: 'root', size: '1Gi', ...more }] });

/** A statement that locks many tables can lose a deadlock with the operator. */
const runUntilDone = (statement: string) => eventually(() => fleet.query(statement));
const dropSchema = () => runUntilDone('DROP SCHEMA public CASCADE; CREATE SCHEMA public');
async function emptyTables(...spared: string[]) {
  const tables = await fleet.query(`SELECT tablename FROM pg_tables WHERE schemaname = 'public'`);
  const names = tables.map(({ tablename }) => tablename).filter((name) => !spared.includes(name));
  await runUntilDone(`TRUNCATE ${names.join(', ')}`);
}

async function addSleds(...hosts: string[]) {
  const ns = fleet.within('default');
  const capacity = { pools: [{ name: 'fast', size: '100Gi' }] };
  for (const [index, host] of hosts.entries()) {
    await fleet.sim.setFaults(host, { tunnelAddress: `192.0.2.${index + 1}` });
    await ns.apply(fleet.sled(host, { capacity }, { host }));
    await ns.until('sled', host, { Ready: { status: 'True' } });
  }
  return ns;
}

/** Waits for the reason of Ready. A status that could not be rebuilt answers no generation. */
const reports = (kind: string, name: string, reason: string) =>
  eventually(async () => {
    const { status } = await fleet.within('default').get(kind, name);
    expect(status.conditions).toContainEqual(expect.objectContaining({ type: 'Ready', reason }));
  });

/** Waits until the operator has recorded every subnet again, and checked both sleds. */
const untilRecordedAnew = () =>
  eventually(async () => {
    const subnets = await fleet.within('default').list('subnet');
    expect(await fleet.query('SELECT id FROM subnets')).toHaveLength(subnets.length);
    expect(await fleet.query('SELECT id FROM sleds WHERE problem IS NULL')).toHaveLength(2);
  });

const allocations = async () => ({
  segments: await fleet.query('SELECT id, vni, network FROM subnets ORDER BY id'),
  addresses: await fleet.query('SELECT * FROM interfaces ORDER BY mac'),
  disks: await fleet.query(
    'SELECT id, instance_id, state, size_mib, sled_name, pool, used FROM disks ORDER BY id',
  ),
  use: await fleet.query('SELECT name, used_cpus, used_memory_mib FROM sleds ORDER BY name'),
  peers: [await fleet.sim.peers('a'), await fleet.sim.peers('b')],
});

describe('an idle fleet whose database is lost', () => {
  it.each([
    ['with its schema', dropSchema, false],
    ['but for its empty tables', () => emptyTables(), false],
    ['but for its fleet id', () => emptyTables('fleet', 'schema_state'), true],
  ])('%s says so, and is rebuilt as it was', async (_, lose, isRecordedAnew) => {
    const operator = spawnOperator(fleet, ['--sweep-interval=1h', '--leader-elect=false']);
    const ns = await addSleds('a', 'b');
    await ns.apply(
      subnet('front', { ipv4: '10.0.0.0/24' }),
      subnet('back', { ipv4: '10.1.0.0/24' }),
      group('apart', { type: 'AntiAffinity' }),
    );
    for (const name of ['front', 'back']) await reports('subnet', name, 'Ready');
    // Each takes the VXLAN id that the other would get if it were recorded anew.
    const [one, other] = await fleet.query('SELECT id, vni, network FROM subnets');
    await fleet.query('UPDATE subnets SET vni = NULL');
    for (const [{ id }, { vni, network }] of [
      [one, other],
      [other, one],
    ])
      await fleet.query('UPDATE subnets SET vni = $2, network = $3 WHERE id = $1', [
        id,
        vni,
        network,
      ]);
    const specs = {
      local: { ...on('a'), ...net('front'), ...root(), affinityGroups: ['apart'] },
      shared: { ...on('b'), ...net('front'), ...root({ class: 'Shared' }) },
      parked: { ...on('a'), ...net('back'), ...root() },
    };
    await ns.apply(...Object.entries(specs).map(([name, spec]) => instance(name, spec)));
    const running = { local: await ns.running('local'), shared: await ns.running('shared') };
    await ns.running('parked');
    await ns.apply(instance('lone', { ...on('a'), ...net('back') }));
    await ns.running('lone');
    await ns.patch('instance', 'parked', { spec: { runState: 'Stopped' } });
    await ns.until('instance', 'parked', { state: 'Stopped' });
    const [before, history] = [await allocations(), await fleet.sim.history()];
    expect(before.peers[0]).toHaveLength(1);

    await lose();

    for (const name of Object.keys(specs)) await reports('instance', name, 'DatabaseBehind');
    await ns.apply(instance('newcomer', { ...net('front'), runState: 'Stopped' }));
    await reports('instance', 'newcomer', 'DatabaseBehind');
    expect((await operator.get('/metrics')).body).toContain('sledyard_database_behind 1');
    expect(operator.output()).toMatch(/"msg":"the database is (empty|older than the fleet)"/);
    expect(await doctor(fleet)).toMatchObject({ code: 1 });
    expect([await fleet.sim.peers('a'), await fleet.sim.peers('b')]).toEqual(before.peers);
    await ns.remove('affinitygroup', 'apart');
    await ns.apply(group('apart', { type: 'AntiAffinity' }));
    if (isRecordedAnew) await untilRecordedAnew();

    expect(await doctor(fleet, ...REBUILD)).toMatchObject({ err: '', code: 0 });

    for (const [name, { vmm }] of Object.entries(running))
      expect(await ns.running(name)).toMatchObject({ vmm });
    await ns.until('instance', 'parked', { Ready: { reason: 'Stopped' } });
    await ns.until('instance', 'newcomer', { networkInterfaces: [{ ipv4: '10.0.0.7' }] });
    await ns.remove('instance', 'newcomer');
    await ns.until('affinitygroup', 'apart', { Ready: { status: 'True' }, placed: 1 });
    await ns.until('sled', 'a', { Ready: { status: 'True' } });
    await ns.until('subnet', 'front', { Ready: { status: 'True' } });
    expect(await allocations()).toEqual(before);
    expect(await fleet.sim.history()).toEqual(history);
    expect((await operator.get('/metrics')).body).toContain('sledyard_database_behind 0');
  });
});

describe('a sled that is recorded anew', () => {
  it('is checked at once, and until then no repair cuts its guests off', async () => {
    fleet.startOperator({ watchInterval: NEVER_MS });
    const ns = await addSleds('a', 'b');
    await ns.apply(
      subnet('net', { ipv4: '10.0.0.0/24' }),
      ...['a', 'b'].map((host) => instance(`on-${host}`, { ...on(host), ...net('net') })),
    );
    for (const name of ['on-a', 'on-b']) await ns.running(name);
    const before = await allocations();

    await emptyTables('fleet', 'schema_state');
    await untilRecordedAnew();

    // As if the operator had yet to reach b, so that nothing says where its tunnel ends.
    await fleet.stopOperators();
    await fleet.query(
      `UPDATE sleds SET capacity_reported = NULL, problem_kind = $1, problem = $2 WHERE name = 'b'`,
      [UNCHECKED.kind, UNCHECKED.message],
    );
    expect((await doctor(fleet, '--repair')).err).toContain(
      'no health check of sled b has succeeded since it was recorded. The agent has not been checked yet.',
    );
    expect(await fleet.query('SELECT id FROM vmms')).toEqual([]);

    fleet.startOperator({ watchInterval: NEVER_MS });
    await untilRecordedAnew();
    expect(await doctor(fleet, '--repair')).toMatchObject({ err: '', code: 0 });
    for (const name of ['on-a', 'on-b']) await ns.running(name);
    expect(await allocations()).toEqual(before);
  });
});

describe('an empty database', () => {
  it('is reported on every kind, and filled only when the flag says so', async () => {
    fleet.startOperator();
    const ns = await addSleds('a');
    await runUntilDone('DROP SCHEMA public CASCADE');
    await ns.apply(subnet('new', { ipv4: '10.0.0.0/24' }), group('new', { type: 'Affinity' }));
    await reports('sled', 'a', 'DatabaseBehind');
    await reports('subnet', 'new', 'DatabaseBehind');
    await reports('affinitygroup', 'new', 'DatabaseBehind');

    expect((await doctor(fleet, '--repair')).err).toContain('or run with --repair --rebuild');
    expect((await doctor(fleet, '--rebuild')).err).toContain('--rebuild needs --repair');
    expect((await doctor(fleet, ...REBUILD)).err).toContain('run: CREATE SCHEMA public');
    await fleet.query('CREATE SCHEMA public');
    expect(await doctor(fleet, ...REBUILD)).toMatchObject({ code: 0 });
    await reports('subnet', 'new', 'Ready');

    await fleet.stopOperators();
    await fleet.query('UPDATE fleet SET id = gen_random_uuid()');
    expect((await doctor(fleet, ...REBUILD)).err).toContain('but the database is of fleet');
  });

  it('stays empty while a sled is silent, unless that was fenced, and needs no operator', async () => {
    fleet.startOperator();
    const ns = await addSleds('a', 'b');
    await ns.apply(instance('vm', on('a')));
    const { vmm } = await ns.running('vm');
    await fleet.sim.powerOff('b');
    await ns.patch('sled', 'b', { metadata: { annotations: { 'sledyard.io/fenced': 'off' } } });
    await ns.until('sled', 'b', { Fenced: { status: 'True' } });
    await fleet.stopOperators();
    await dropSchema();

    await fleet.sim.partition('a');
    expect((await doctor(fleet, ...REBUILD)).err).toContain('sled a may run what the database');
    expect(await fleet.query('SELECT id FROM fleet UNION SELECT id FROM sleds')).toEqual([]);
    await fleet.sim.heal('a');
    expect(await doctor(fleet, ...REBUILD)).toMatchObject({ code: 0 });

    expect(await fleet.query('SELECT name FROM sleds WHERE fenced')).toEqual([{ name: 'b' }]);
    fleet.startOperator();
    await ns.patch('instance', 'vm', { spec: { priority: 1 } });
    expect(await ns.running('vm')).toMatchObject({ vmm });
  });
});

describe('a rebuild', () => {
  const annotateFence = (name: string) =>
    fleet
      .within('default')
      .patch('sled', name, { metadata: { annotations: { 'sledyard.io/fenced': 'off' } } });

  async function loseDatabaseUnderGuest() {
    fleet.startOperator();
    const ns = await addSleds('a');
    await ns.apply(instance('vm'));
    await ns.running('vm');
    await fleet.stopOperators();
    await dropSchema();
    return ns;
  }

  it('says so if the database takes no writes, and can be run again', async () => {
    await loseDatabaseUnderGuest();
    const name = new URL(fleet.database.url).pathname.slice(1);
    const setReadOnly = (value: string) =>
      fleet.query(
        `BEGIN READ WRITE; ALTER DATABASE ${name} SET default_transaction_read_only = ${value}; COMMIT`,
      );

    await setReadOnly('on');
    const { code, err } = await doctor(fleet, ...REBUILD);
    expect(code).toBe(1);
    expect(err).toMatch(/^sledyard: The repair did not finish\. .*read-only.* is back\.\n$/);

    await setReadOnly('off');
    expect(await doctor(fleet, ...REBUILD)).toMatchObject({ err: '', code: 0 });
  });

  it('never fences a host that answers, though it cannot list its disks', async () => {
    await loseDatabaseUnderGuest();
    await annotateFence('a');

    await fleet.sim.setFaults('a', { failDiskLists: true });
    expect((await doctor(fleet, ...REBUILD)).err).toContain('Bring its agent and its storage back');
    expect(await fleet.query('SELECT id FROM fleet UNION SELECT id FROM sleds')).toEqual([]);
  });

  it('does not adopt what a fence gave up, when the fenced host is back', async () => {
    fleet.startOperator();
    const ns = await addSleds('a');
    await ns.apply(subnet('net', { ipv4: '10.0.0.0/24' }), instance('old', net('net')));
    const { vmm } = await ns.running('old');
    await fleet.sim.partition('a');
    await annotateFence('a');
    await ns.until('sled', 'a', { Fenced: { status: 'True' } });
    await ns.patch('instance', 'old', { spec: { runState: 'Stopped', networkInterfaces: [] } });
    await ns.until('instance', 'old', { state: 'Stopped' });
    await ns.apply(instance('heir', { ...net('net'), runState: 'Stopped' }));
    await ns.until('instance', 'heir', { networkInterfaces: [{ ipv4: '10.0.0.5' }] });
    await fleet.stopOperators();
    await dropSchema();
    await fleet.sim.heal('a');

    expect((await doctor(fleet, ...REBUILD)).err).toBe('');
    expect(await fleet.query('SELECT id FROM vmms')).toEqual([]);
    fleet.startOperator();
    await eventually(async () =>
      expect((await fleet.sim.history()).at(-1)).toMatchObject({ vmm, event: 'ended' }),
    );
  });

  it('keeps a guest on a Subnet that was deleted by force', async () => {
    fleet.startOperator();
    const ns = await addSleds('a');
    const blocks = { ipv4: '10.0.4.0/22', ipv6: 'fd00:1::/64' };
    await ns.apply(subnet('net', blocks), instance('vm', net('net')));
    const { vmm } = await ns.running('vm');
    await fleet.stopOperators();
    const before = await allocations();
    await ns.patch('subnet', 'net', { metadata: { finalizers: [] } });
    await ns.remove('subnet', 'net');
    await dropSchema();

    expect((await doctor(fleet, ...REBUILD)).err).toBe('');
    expect(await allocations()).toEqual(before);
    expect(await fleet.query('SELECT spec FROM subnets')).toMatchObject([{ spec: blocks }]);
    fleet.startOperator({ sweepInterval: 500 });
    await ns.patch('instance', 'vm', { spec: { priority: 1 } });
    expect(await ns.running('vm')).toMatchObject({ vmm, networkInterfaces: [{ subnet: 'net' }] });
    await ns.remove('instance', 'vm');
    await eventually(async () => expect(await fleet.query('SELECT id FROM subnets')).toEqual([]));
  });

  it('does not pass over a guest whose object it cannot read', async () => {
    const ns = await loseDatabaseUnderGuest();

    // As the CRD of a later release would allow.
    const runState = '/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/runState';
    const patch = JSON.stringify([{ op: 'add', path: `${runState}/enum/-`, value: 'Suspended' }]);
    await ns.kubectl(['patch', 'crd', 'instances.sledyard.io', '--type=json', '--patch', patch]);
    await eventually(() => ns.patch('instance', 'vm', { spec: { runState: 'Suspended' } }));

    expect((await doctor(fleet, ...REBUILD)).err).toContain('instance default/vm has a guest');
    expect(await fleet.query('SELECT id FROM fleet')).toEqual([]);
  });
});
