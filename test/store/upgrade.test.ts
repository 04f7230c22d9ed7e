// Each fixture has the rows that a release wrote for a small fleet, and what it read back.
import { readFileSync } from 'node:fs';
import pg from 'pg';
import { describe, expect, onTestFinished, test } from 'vitest';
import { Instance, isOwnStatus } from '../../src/api/instance/instance.js';
import { checkDatabase } from '../../src/diagnostics/checks/database.js';
import { changedConsents, droppedDisks } from '../../src/lifecycle/instance/discards.js';
import { unappliedEdits } from '../../src/lifecycle/instance/edits.js';
import { nextStep } from '../../src/lifecycle/instance/next-step.js';
import { decideRestart } from '../../src/lifecycle/instance/restart.js';
import { isOutdated } from '../../src/lifecycle/instance/restore.js';
import { pendingFenceRequests } from '../../src/lifecycle/sled/fence.js';
import { migrate } from '../../src/store/db/migrate.js';
import { MIGRATIONS } from '../../src/store/db/migrations.js';
import { readAudit } from '../../src/store/recovery/audit.js';
import { createTestDatabase } from '../support/database.js';
import { edited, instanceObject, StoreHarness } from '../support/store.js';

const never = new AbortController().signal;

/** Upgrades a fixture's database, and checks that it reads as it did for the release that wrote it. */
async function upgrade(fixture: string) {
  const { steps, tables, read, objects } = JSON.parse(
    readFileSync(new URL(fixture, import.meta.url), 'utf8'),
  );
  const database = await createTestDatabase();
  await migrate(database.url, never, MIGRATIONS.slice(0, steps));
  const client = new pg.Client(database.url);
  await client.connect();
  for (const [table, rows] of Object.entries<string[]>(tables)) {
    const load = `INSERT INTO ${table} SELECT * FROM jsonb_populate_recordset(NULL::${table}, $1)`;
    await client.query(load, [`[${rows.join()}]`]);
  }
  await client.end();

  await migrate(database.url, never);
  const ours = new StoreHarness();
  ours.connect(database.url);
  onTestFinished(() => ours.db.close().then(database.drop));

  for (const record of read.instances)
    expect(await ours.store.instances.read(record.id)).toMatchObject(record);
  for (const record of read.sleds) expect(await ours.sled(record.name)).toMatchObject(record);
  for (const { id, name, version } of read.sleds) {
    const row = tables.sleds.find((text: string) => text.includes(id));
    const { config_generation: last = 0 } = JSON.parse(row);
    expect(await ours.store.sleds.desiredState(id, { vxlanPort: 4789 })).toMatchObject({
      generation: Number(last) + 1,
    });
    expect((await ours.sled(name)).version).toBe(version);
  }
  await ours.expectBalanced();
  return { ours, read, objects };
}

test("release 0.1's database opens whole, and its guests can then migrate", async () => {
  const { ours, read } = await upgrade('release-0.1.json');

  // That release ignored taints, so one that is found now may be left from any earlier outage.
  await ours.editSled('a', { nodeUnread: undefined, marks: ['taint:old', 'annotation:new'] });
  await ours.editSled('a', { marks: ['taint:old', 'annotation:new', 'taint:new'] });
  expect(pendingFenceRequests(await ours.sled('a'))).toEqual(['annotation:new', 'taint:new']);

  // An upgraded agent may have given this very report to the old operator, which dropped the platform.
  const [web] = read.instances;
  const platform = { accelerator: 'kvm', machine: 'pc-q35-7.2', cpuModel: 'Westmere' };
  const report = { id: web.vmm.id, generation: 2, state: 'running', platform } as const;
  expect(await ours.store.vmms.recordObservation({ sled: 'a', report })).toMatchObject({
    isNewer: true,
  });
  expect(await ours.store.vmms.recordObservation({ sled: 'a', report })).toMatchObject({
    isNewer: false,
  });
  expect((await ours.store.instances.read(web.id))!.vmm!.platform).toEqual(platform);
});

test('instances from before hardware versions have version 1, and start with it', async () => {
  const { ours, read } = await upgrade('before-hardware-versions.json');
  for (const { id } of read.instances)
    expect(await ours.store.instances.read(id)).toMatchObject({ hardwareVersion: 1 });

  const { id } = read.instances.find(({ name }: { name: string }) => name === 'idle');
  const object = instanceObject('idle');
  const idle = { ...object, metadata: { ...object.metadata, uid: id, generation: 2 } };
  await ours.place(await ours.recordIntent(idle));
  expect((await ours.record(idle)).vmm!.config.hardwareVersion).toBe(1);
});

// The operator of commit 81215e3 wrote it, on a simulated sled. `objects` are its Instances.
describe("release 0.2's database", () => {
  async function open() {
    const { ours, read, objects } = await upgrade('release-0.2.json');
    const instances: Instance[] = objects.map((object: unknown) => Instance.parse(object));
    const named = (name: string) => instances.find(({ metadata }) => metadata.name === name)!;
    /** Compares the disks with the spec, as a reconcile does first, and names those that would go. */
    async function dropped(instance: Instance) {
      const record = await ours.record(instance);
      const disks = changedConsents(instance.spec, record);
      await ours.store.disks.recordConsents({ record, disks });
      return droppedDisks(instance.spec, await ours.record(instance)).map(({ name }) => name);
    }
    return { ours, read, instances, named, dropped };
  }

  test('opens whole, and neither it nor its statuses look restored or copied', async () => {
    const { ours, read, instances, named } = await open();
    const audit = await ours.db.transaction(readAudit);
    const { retainedDisks, abandonedVmms } = read;
    expect([retainedDisks.length, abandonedVmms.length]).toEqual([2, 1]);
    expect(audit).toMatchObject({ retainedDisks, abandonedVmms });
    expect(checkDatabase(audit).map(({ severity }) => severity)).toEqual(['note', 'note']);
    await ours.store.vmms.expireAbandoned();
    expect(await ours.store.vmms.isAbandoned(abandonedVmms[0].vmmId)).toBe(true);

    for (const instance of instances) {
      expect(isOwnStatus(instance)).toBe(true);
      expect(isOutdated(await ours.record(instance), instance)).toBe(false);
    }
    const running = await ours.record(named('running'));
    expect(nextStep(running)).toEqual({ kind: 'rest' });
    expect(unappliedEdits(named('running').spec, running)).toEqual([]);
  });

  test('has a pending restart that takes a hold before its guest stops', async () => {
    const { ours, named } = await open();
    const instance = named('restarting');
    expect(nextStep(await ours.record(instance)).kind).toBe('restart');
    await ours.place(instance);
    expect(await ours.record(instance)).toMatchObject({
      vmm: { state: 'running' },
      hold: { cpus: 1, guest: { cpus: 2 } },
    });
    await ours.expectBalanced();
  });

  test('has a pending discard that still counts, and a stale entry that does not', async () => {
    const { ours, named, dropped } = await open();
    const [discarding, stale] = [named('discarding'), named('stale')];
    for (const instance of [discarding, stale]) {
      expect(await dropped(instance)).toEqual([]);
      await ours.release(instance);
    }
    expect(await dropped(discarding)).toEqual(['data']);
    const disks = stale.spec.disks.filter(({ name }) => name !== 'data');
    expect(await dropped(await ours.recordIntent(edited(stale, { disks })))).toEqual([]);
  });

  test('has a failed start that stays failed, and can start on the disk that it was given', async () => {
    const { ours, named } = await open();
    const instance = named('failed');
    const record = await ours.record(instance);
    const rules = { enabled: true, cooldownMs: 0 };
    expect(decideRestart(instance.spec, record, rules, new Date()).kind).toBe('disabled');
    await ours.place(await ours.recordIntent(edited(instance, { restartGeneration: 1 })));
    expect((await ours.record(instance)).vmm?.config.disks).toMatchObject([
      { id: record.disks[0]!.id },
    ]);
  });

  test("has retained disks that a new instance of their owner's name finds", async () => {
    const { ours, named } = await open();
    const heir = await ours.record(named('running'));
    const retained = await ours.store.disks.retained({ ...heir, name: 'forced' });
    expect(retained.map(({ name, isFree }) => [name, isFree])).toEqual([
      ['data', true],
      ['root', true],
    ]);
  });
});
