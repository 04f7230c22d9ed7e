// Each fixture has the rows that a release wrote for a small fleet, and what it read back.
import { readFileSync } from 'node:fs';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { pendingFenceRequests } from '../../src/lifecycle/sled/fence.js';
import { migrate } from '../../src/store/db/migrate.js';
import { MIGRATIONS } from '../../src/store/db/migrations.js';
import { createTestDatabase } from '../support/database.js';
import { instanceObject, StoreHarness } from '../support/store.js';

const never = new AbortController().signal;

/** Upgrades a fixture's database, and checks that it reads as it did for the release that wrote it. */
async function upgrade(fixture: string) {
  const { steps, tables, read } = JSON.parse(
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
    expect(await ours.store.sleds.desiredState(id, { vxlanPort: 4789 })).toMatchObject({
      generation: 1,
    });
    expect((await ours.sled(name)).version).toBe(version);
  }
  await ours.expectBalanced();
  return { ours, read };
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
