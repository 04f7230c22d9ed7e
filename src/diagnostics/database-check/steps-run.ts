// The steps that run the fleet's guests, and take the fleet apart again.
import { randomUUID } from 'node:crypto';
import { sledRequestToMigrate } from '../../lifecycle/instance/vmm-config.js';
import { applyRepair, type Repair } from '../../store/recovery/repair.js';
import { countMigrations } from '../../store/vmms/live-migrations.js';
import { expectEqual, expectPresent } from './expect.js';
import { AWKWARD_TEXT, type Fixture, idOf, newInstance, PLATFORM, TUNNELS } from './fixture.js';

const SOME_TIME = new Date('2026-01-02T03:04:05.678Z');

export async function startGuests(fixture: Fixture): Promise<void> {
  const { pinned, mobile, store } = fixture;
  await fixture.reserve([await fixture.request(pinned, 'a'), await fixture.request(mobile, 'b')]);
  await fixture.expectUse('a', 2, 1, 3);
  await fixture.expectUse('b', 1, 1, 0);
  expectEqual("a namespace's usage", await store.quotas.usage(pinned.metadata.namespace), {
    cpus: 3,
    memoryMiB: 2048,
    storageMiB: 4096,
  });
  expectEqual('a shared store', await store.sleds.sharedStore('store'), {
    id: 'store',
    sizeMiB: 2 ** 34,
    usedMiB: 1024,
  });
  expectEqual(
    'the users of a store that stays',
    await store.sleds.usersOfLeavingStore('store'),
    [],
  );

  for (const instance of [pinned, mobile]) {
    const { id, host, config } = await fixture.vmm(instance);
    expectEqual("the owner of a VMM's config", config.instance.id, idOf(instance));
    const progress = AWKWARD_TEXT;
    const report = { id, generation: 1, state: 'running', progress, platform: PLATFORM } as const;
    await store.vmms.recordObservation({ sled: host.name, report });
    const { vmm, disks, startRequested } = await fixture.record(instance);
    expectEqual(
      'a running instance',
      [vmm?.state, vmm?.progress, vmm?.platform, startRequested, disks.map(({ used }) => used)],
      ['running', progress, PLATFORM, false, instance.spec.disks.map(() => true)],
    );
  }

  const { id } = await fixture.sled('a');
  const { vni = 0 } = await fixture.subnetRecord();
  const config = {
    generation: 2 ** 32 + 1,
    peers: [{ vni, addresses: [TUNNELS.b] }],
    vxlanPort: 1,
  };
  for (const above of [2 ** 32, 0]) {
    const desired = await store.sleds.desiredState(id, { vxlanPort: 1, above });
    expectEqual("a sled's desired state", desired, config);
  }
  expectEqual("a subnet's tunnel ends", await store.subnets.tunnelEnds(idOf(fixture.subnet)), [
    { name: 'a', tunnelAddress: TUNNELS.a, isReachable: true },
    { name: 'b', tunnelAddress: TUNNELS.b, isReachable: true },
  ]);
  expectEqual("a sled's instances", (await store.sleds.instances(id))[0]?.id, idOf(pinned));
  const group = await store.groups.read(fixture.group);
  expectEqual("a group's members by zone", Object.fromEntries(group?.peers ?? []), { a: 1, b: 1 });
}

export async function migrateGuest(fixture: Fixture): Promise<void> {
  const { mobile, store } = fixture;
  await fixture.editSled('b', { policy: 'Draining' });
  const [record, source] = [await fixture.record(mobile), await fixture.vmm(mobile)];
  const request = sledRequestToMigrate(mobile.spec, record, source);
  await fixture.reserve([{ record, spec: mobile.spec, request, maxMigrations: 1 }]);
  expectEqual(
    'the migrations under way',
    await countMigrations(fixture.db, ['b']),
    new Map([['b', 1]]),
  );

  const failedMoves = { count: 1, time: SOME_TIME, sleds: ['a'], cause: AWKWARD_TEXT };
  await store.vmms.endMigration({
    record: await fixture.record(mobile),
    retired: source.id,
    failedMoves,
  });
  const after = await fixture.record(mobile);
  expectEqual(
    'an instance that has migrated',
    [after.vmm?.host.name, after.vmm?.movedFrom, after.spent[0]?.id, after.failedMoves],
    ['a', 'b', source.id, failedMoves],
  );
  await fixture.release(mobile, source.id);
  await fixture.editSled('b', { policy: 'InService' });
  await fixture.expectUse('a', 3, 2, 3);
  await fixture.expectUse('b', 0, 0, 0);
}

export async function stopAndRestart(fixture: Fixture): Promise<void> {
  const { mobile } = fixture;
  const exit = { reason: 'Crashed', message: AWKWARD_TEXT } as const;
  await fixture.end(mobile, exit);
  await fixture.reserve([{ ...(await fixture.request(mobile, 'b')), restartTime: SOME_TIME }]);
  const { lastExit, restarts, lastRestart } = await fixture.record(mobile);
  expectEqual('a restarted instance', [lastExit, restarts, lastRestart], [exit, 1, SOME_TIME]);
}

export async function fenceSled(fixture: Fixture): Promise<void> {
  const { mobile, store } = fixture;
  const before = await fixture.record(mobile);
  const { id: vmmId } = await fixture.vmm(mobile);
  await fixture.editSled('b', { marks: ['off'] });
  const sled = await fixture.sled('b');
  await store.sleds.writeHealth(sled, { kind: 'silent', problem: { kind: 'off', message: 'off' } });
  const { vmm, lastExit, version } = await fixture.record(mobile);
  expectEqual(
    'an instance on a fenced sled',
    [vmm?.host.fenced, vmm?.state, vmm?.writtenOff, lastExit?.message, version],
    [true, 'ended', true, 'sled b was fenced', before.version + 1],
  );
  expectEqual("a sled's abandoned VMMs", await store.sleds.abandonedVmms(sled.id), [vmmId]);
  await fixture.release(mobile, vmmId);

  await fixture.answer('b', 'the agent of a new host');
  const { fenced, disprovedMarks } = await fixture.sled('b');
  expectEqual('a sled with a new host', [fenced, disprovedMarks], [undefined, ['off']]);
  await store.vmms.expireAbandoned();
  expectEqual("the old host's abandoned VMM", await store.vmms.isAbandoned(vmmId), true);
  await store.vmms.forgetAbandoned(vmmId);
  expectEqual('a forgotten abandoned VMM', await store.vmms.isAbandoned(vmmId), false);
}

export async function discardDisks(fixture: Fixture): Promise<void> {
  const { pinned, store } = fixture;
  await fixture.end(pinned, { reason: 'Stopped', message: '' });
  // A restore of the cluster takes `logs` out of the spec, so that disk is retained, not destroyed.
  const spec = { ...pinned.spec, disks: pinned.spec.disks.filter(({ name }) => name !== 'logs') };
  await store.instances.rewindIntent(await fixture.record(pinned), { ...pinned, spec });
  const record = await fixture.record(pinned);
  expectEqual('a generation that was set back', record.generation, 0);

  const ids = record.disks.filter(({ name }) => name !== 'root').map(({ id }) => id);
  await store.disks.discard(record, ids);
  const discarded = (await fixture.record(pinned)).disks.filter((disk) => disk.discarded);
  expectEqual(
    'the discarded disks',
    discarded.map(({ name }) => name),
    ['data'],
  );
  await store.disks.release(
    await fixture.lock(pinned),
    discarded.map(({ id }) => id),
  );
  expectEqual(
    'the retained disks',
    (await fixture.audit()).retainedDisks.map(({ name }) => name),
    ['logs'],
  );
  await fixture.expectUse('a', 0, 0, 2);

  const pool = { name: 'nvme', sizeMiB: 4096 };
  await fixture.editSled('a', { override: { pools: [] } });
  expectEqual('the size of a withdrawn pool', (await fixture.sled('a')).pools[0]?.sizeMiB, 0);
  await fixture.editSled('a', { override: { pools: [pool] } });
  expectEqual('a pool that is back', (await fixture.sled('a')).pools, [{ ...pool, usedMiB: 2048 }]);
}

/** Rebuilds a record as if its agent had reported a smaller guest, with a disk in a new pool. */
export async function repair(fixture: Fixture): Promise<void> {
  const { pinned, db } = fixture;
  await fixture.reserve([await fixture.request(pinned, 'a')]);
  const [seen, vmm, sled] = [
    await fixture.record(pinned),
    await fixture.vmm(pinned),
    await fixture.sled('a'),
  ];
  const config = { ...vmm.config, cpus: 1, disks: vmm.config.disks.slice(0, 1) };
  const abandoned = { vmmId: randomUUID(), sled: 'a' };
  const plan: Repair = {
    vanishedDisks: [],
    rebuilds: [
      {
        instance: pinned,
        seen,
        startRequested: false,
        hardwareVersion: seen.hardwareVersion,
        lastExit: { reason: 'Crashed', message: AWKWARD_TEXT },
        interfaces: seen.interfaces.map((one) => ({ ...one, ipv6: undefined })),
        vmm: { vmmId: vmm.id, config, sled, memoryMiB: sled.usedMemoryMiB },
      },
    ],
    obsolete: [],
    foundDisks: config.disks.map((disk) => ({
      ...disk,
      pool: 'old',
      instance: config.instance,
      state: 'attached',
      sledName: sled.name,
      sledId: sled.id,
    })),
    abandonedVmms: [abandoned],
  };
  const ofLiveVmm = { ...plan, rebuilds: [], abandonedVmms: [{ vmmId: vmm.id, sled: 'a' }] };
  const apply = (one: Repair): Promise<string> => db.transaction((tx) => applyRepair(tx, one));
  expectEqual('a repair that would abandon a live VMM', await apply(ofLiveVmm), 'stale');
  expectEqual('a repair', await apply(plan), 'written');

  await fixture.expectUse('a', 1, 1, 1);
  const { instances, subnets, reservations, abandonedVmms, ownedRecords } = await fixture.audit();
  expectEqual('the records that objects own', ownedRecords.map(({ subject }) => subject).sort(), [
    'instance check/mobile',
    'instance check/pinned',
    'sled a',
    'sled b',
    'subnet check/net',
  ]);
  const rebuilt = expectPresent(
    'the instance',
    instances.find(({ id }) => id === seen.id),
  );
  expectEqual(
    'a rebuilt record',
    [rebuilt.version, rebuilt.lastExit?.message, rebuilt.disks.map(({ pool }) => pool)],
    [seen.version + 1, AWKWARD_TEXT, ['old']],
  );
  expectEqual('the recomputed IPv6 addresses', subnets[0]?.ipv6.allocated, 1n);
  expectEqual('the reservations', reservations, [
    { sledId: sled.id, cpus: 1, memoryMiB: sled.usedMemoryMiB },
  ]);
  expectEqual('the abandoned VMMs', abandonedVmms, [abandoned]);

  const vanishedDisks = rebuilt.disks.map(({ id }) => id);
  await apply({ ...plan, rebuilds: [], foundDisks: [], vanishedDisks });
  expectEqual('disks that their agent has lost', (await fixture.record(pinned)).disks, []);
  await apply({ ...plan, rebuilds: [] });
}

export async function removeAll(fixture: Fixture): Promise<void> {
  const { pinned, mobile, store } = fixture;
  await store.subnets.retire(idOf(fixture.subnet));
  expectEqual('whether a subnet in use waits', (await fixture.subnetRecord()).deleting, true);

  // An expunged sled goes although it has disks, one of an instance and one that was retained.
  await fixture.editSled('a', { policy: 'Expunged' });
  await fixture.release(pinned, (await fixture.vmm(pinned)).id);
  for (const name of ['a', 'b'] as const) await store.sleds.remove(await fixture.sled(name));

  const unlocked = await store.instances.remove({ id: idOf(pinned), deletedAt: 1n });
  expectEqual('a removal without the lock', unlocked, 'stale');
  const deletedAt = 10n ** 20n;
  await fixture.remove(pinned, 'destroyed', deletedAt);
  await fixture.remove(mobile, 'keep');
  const late = { instance: newInstance('late'), aliveAt: deletedAt - 1n };
  expectEqual('an instance from before a deletion', await store.instances.recordIntent(late), {
    kind: 'unproven',
    watermark: deletedAt,
  });
  await store.subnets.retire(idOf(fixture.subnet));
  await store.groups.write(
    fixture.group,
    (await store.groups.read(fixture.group))?.revision,
    undefined,
  );

  const { instances, sleds, subnets, groups, freeRanges, retainedDisks } = await fixture.audit();
  expectEqual('what is left', [instances, sleds, subnets, groups, freeRanges].flat(), []);
  expectEqual(
    'the retained disks',
    retainedDisks.map(({ owner }) => owner),
    ['check/mobile', 'check/pinned'],
  );
}
