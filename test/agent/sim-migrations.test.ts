// What the sim makes of a migration: its history, its locks and its faults.
import { randomUUID } from 'node:crypto';
import { expect, it } from 'vitest';
import { eventually } from '../support/wait.js';
import { drive, endedAs, failureOf, vmmConfig } from './fixtures.js';
import { prepareMigration, outcome } from './migration-fixtures.js';
import { heal, inject, kill, lifeOn, stageMigration, stageSharedMigration } from './sim-pair.js';

it('records the pause on the source before the start on the target, and passes a Shared disk on', async () => {
  const { source, target, from, to, disk, send, sourceShows, targetShows } =
    await stageSharedMigration();
  expect(await target.client.destroyDisk(target.sled, disk.id)).toEqual({ gone: false });
  await send();
  await targetShows({ state: 'running' });
  await sourceShows(endedAs('Migrated'));
  expect(await source.agent.sim.history()).toMatchObject([
    { sled: 'sled-a', vmm: from, event: 'started' },
    { sled: 'sled-a', vmm: from, event: 'ended', reason: 'Paused' },
    { sled: 'sled-b', vmm: to, event: 'started', cause: 'migrated', from },
  ]);
  expect(
    await source.client.startVmm(source.sled, randomUUID(), vmmConfig({ disks: [disk] })),
  ).toMatchObject({
    exit: { message: `disk data is locked by VMM ${to}` },
  });
});

it('crashes a paused guest whose Shared disk was taken meanwhile', async () => {
  const { source, target, disk, send, cancel, sourceShows } = await stageSharedMigration();
  await inject(target, { holdReceives: true });
  await send();
  await eventually(async () => expect(await lifeOn(source)).toContain('Paused'));
  const third = drive(source.client, { ...source.sled, name: 'sled-c' }, vmmConfig);
  const thief = await third.run(vmmConfig({ disks: [disk] }));
  await cancel();
  await sourceShows({
    exit: { reason: 'Crashed', message: `disk data is locked by VMM ${thief}` },
  });
  expect(await lifeOn(source)).toEqual(['started', 'Paused', 'started']);
});

it('makes no target for a disk that its sled has open', async () => {
  const { source, from, config, platform } = await stageSharedMigration();
  expect(await source.client.receiveVmm(source.sled, randomUUID(), { config, platform })).toEqual({
    report: expect.objectContaining({
      exit: { reason: 'StartFailed', message: `disk data is open in VMM ${from}`, transient: true },
    }),
  });
});

it('shows two copies if a target is resumed against the outcome', async () => {
  const migration = await stageMigration();
  await migration.untilHandedOver();
  await kill(migration.source, { agent: 1 });
  await migration.resume();
  expect(await migration.executing()).toEqual([migration.from, migration.to]);
});

it.each([
  ['source', { failSends: 1 }, 'simulated send failure', ['started']],
  ['target', { failReceives: 1 }, 'simulated receive failure', ['started', 'Paused', 'resumed']],
] as const)('fails one migration at the %s on request', async (side, faults, why, life) => {
  const migration = await stageMigration();
  await inject(migration[side], faults);
  await migration.send();
  await migration.stays(why);
  expect(await lifeOn(migration.source)).toEqual(life);

  const next = await prepareMigration(
    migration.source,
    migration.target,
    migration.from,
    migration.config,
  );
  await next.send();
  await migration.leaves(next.to);
});

it("boots guests with a sled's CPU model, which they keep, and accepts no other", async () => {
  const migration = await stageMigration();
  const { target } = migration;
  await inject(target, { cpuModel: 'newer' });
  const { capacity } = await target.client.report(target.sled);
  expect(capacity.accepts).toEqual({ machines: ['sim'], cpuModels: ['newer'] });
  await migration.send();
  await migration.stays('cannot run sim/sim/sim');

  const id = await target.run();
  await target.agent.restart();
  expect(await target.listed(id)).toMatchObject({ platform: { cpuModel: 'newer' } });
});

it('finishes a migration while the operator is cut off from both sleds', async () => {
  const migration = await stageMigration();
  await migration.untilSending();
  await inject(migration.target, { partition: 'drop' });
  await inject(migration.source, { partition: 'drop', holdSends: false });
  await eventually(async () => expect(await migration.executing()).toEqual([migration.to]));
  await Promise.all([heal(migration.source), heal(migration.target)]);
  await migration.arrives();
});

it('powers a sled off, with its guests and its part in a migration', async () => {
  const migration = await stageMigration();
  const { agent, client, sled, run } = migration.target;
  await run();
  await migration.untilHeld();
  await agent.sim.powerOff(sled.name);
  expect((await failureOf(client.report(sled))).kind).toBe('connection');
  await migration.sourceShows(outcome('failed'));
  await heal(migration.target);
  await migration.leaves(migration.from);
});
