import { randomUUID } from 'node:crypto';
import { afterEach, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { Database } from '../../src/store/db/database.js';
import { claimFleet, createFleet } from '../../src/store/db/fleet.js';
import { migrate } from '../../src/store/db/migrate.js';
import { MIGRATIONS } from '../../src/store/db/migrations.js';
import { sql } from '../../src/store/db/sql.js';
import { startDatabaseProxy } from '../support/database-proxy.js';
import { createTestDatabase } from '../support/database.js';
import { subnet } from '../support/fleet.js';
import { startOperator } from './operator.js';
import { spawnOperator } from './process.js';
import { newScene, ON_NET, type Scene, useFleet } from './scene.js';
import { eventually } from './wait.js';

const fleet = useFleet();
let scene: Scene;
let fleetId: string;

const setFleetId = (id: string) => fleet.query('UPDATE fleet SET id = $1', [id]);
const refusal = (text: string) => ({ code: 1, output: expect.stringContaining(text) });

async function emptyDatabase() {
  const { url, drop } = await createTestDatabase();
  const db = new Database({ url });
  onTestFinished(() => db.close().then(drop));
  return { url, db };
}

/** It is one step behind this release, so that it shows whether it was migrated. */
async function foreignDatabase() {
  const { url, db } = await emptyDatabase();
  await migrate(url, new AbortController().signal, MIGRATIONS.slice(0, -1));
  await createFleet(db);
  await claimFleet(db);
  const schema = () => db.rows(z.unknown(), sql`SELECT steps_done FROM schema_state`);
  return { url, schema, before: await schema() };
}

beforeAll(async () => {
  const operator = fleet.startOperator();
  scene = await newScene(fleet);
  await scene.launch(ON_NET, subnet('net', { ipv4: '10.0.0.0/24' }));
  await operator.stop();
  fleetId = (await fleet.within('default').get('configmap', 'sledyard-fleet')).data.id;
});

afterEach(async () => {
  await setFleetId(fleetId);
  expect(await scene.life('vm')).toEqual(['started']);
  expect(await scene.addresses()).toEqual({ '10.0.0.5': await scene.uid('vm') });
});

describe('the operator stops, and changes nothing, when given', () => {
  it('an empty database', async () => {
    const { url, db } = await emptyDatabase();

    const ending = await spawnOperator(fleet, [`--database-url=${url}`]).ended;

    expect(ending).toEqual(refusal(`sledyard: This cluster is fleet ${fleetId}`));
    expect(ending.output).toContain('the database is empty');
    await expect(db.run(sql`SELECT 1 FROM schema_state`)).rejects.toThrow('does not exist');
  });

  it("another fleet's database", async () => {
    const { url, schema, before } = await foreignDatabase();

    const { ended } = fleet.startOperator({ databaseUrl: url });

    await expect(ended).rejects.toThrow('the database belongs to fleet');
    expect(await schema()).toEqual(before);
  });

  it('a database in use, and a cluster without a fleet id', async () => {
    const { url, schema, before } = await foreignDatabase();

    const { ended } = fleet.startOperator({ databaseUrl: url, namespace: scene.namespace });

    await expect(ended).rejects.toThrow('this cluster has no fleet id');
    expect(await schema()).toEqual(before);
  });
});

describe('a cluster that has lost its fleet id', () => {
  it('gets it back by the command in the message', async () => {
    const other = await fleet.newNamespace();
    const { ended } = fleet.startOperator({ namespace: other.namespace });
    const message = await ended.then(String, String);

    await fleet.plane.kubectl(message.split('run: kubectl ')[1]!.split(' '));
    const operator = fleet.startOperator({ namespace: other.namespace });
    onTestFinished(operator.stop);

    await scene.poke('vm');
    expect(await scene.running('vm')).toMatchObject({ sled: scene.sled });
  });
});

describe('a database that is swapped under a running operator', () => {
  it('stops it when it reconnects', async () => {
    const database = await startDatabaseProxy(fleet.database.url);
    onTestFinished(() => database.stop());
    const operator = spawnOperator(fleet, [
      `--database-url=${database.url}`,
      '--sweep-interval=1h',
    ]);
    await eventually(async () =>
      expect((await operator.tasks()).tasks.at(-1).counts).toHaveProperty('records'),
    );

    database.cut();
    await setFleetId(randomUUID());
    database.restore();

    expect(await operator.ended).toEqual(refusal('the database belongs to fleet'));
  });

  it('is not reaped, even over connections that stayed open', async () => {
    const operator = await startOperator(fleet);
    await eventually(() => expect(operator.task('sweeper').counts).toHaveProperty('records'));
    await operator.monitor.close();
    await operator.idles();
    const stranger = randomUUID();
    await setFleetId(randomUUID());
    await fleet.query(
      `INSERT INTO instances
         (id, namespace, name, generation, intent, restart_generation, version, start_requested)
       VALUES ($1, 'theirs', 'vm', 1, 'stop', 0, 1, false)`,
      [stranger],
    );

    // Instances that the new contents lack raise this suspicion, long before the next sweep.
    operator.restoreGuard.suspect(stranger);

    await expect(operator.restoreGuard.blocker()).rejects.toThrow('the database belongs to fleet');
    await operator.stop();
    expect(await fleet.query('SELECT intent FROM instances WHERE id = $1', [stranger])).toEqual([
      { intent: 'stop' },
    ]);
  });
});
