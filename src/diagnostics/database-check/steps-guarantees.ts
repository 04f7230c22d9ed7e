// The steps that test what the store relies on the database for, beyond running its statements.
import { randomUUID } from 'node:crypto';
import type { Instance } from '../../api/instance/instance.js';
import { writeDisks } from '../../store/disks/disks.js';
import { type Lock, takeLocks } from '../../store/instances/locks.js';
import { bumpVersions, readRecords } from '../../store/instances/records.js';
import { writeInterfaces } from '../../store/networks/addresses.js';
import { writeVmms } from '../../store/scheduling/reservations.js';
import { MAX_BATCH_ITEMS } from '../../util/batch.js';
import { allOrFirstFailure } from '../../util/promises.js';
import { expectEqual, expectPresent, expectRefusal } from './expect.js';
import { CAPACITY, type Fixture, idOf, newInstance } from './fixture.js';

export async function checkConstraints(fixture: Fixture): Promise<void> {
  const { db, pinned, mobile } = fixture;
  const [record, { config }, sled] = await Promise.all([
    fixture.record(pinned),
    fixture.vmm(pinned),
    fixture.sled('a'),
  ]);
  const disks = config.disks.map((disk) => ({ ...disk, sizeMiB: CAPACITY.memoryMiB }));
  await expectRefusal(
    'disks larger than their pool',
    '23514',
    db.transaction((tx) =>
      writeDisks(tx, [
        { vmmId: randomUUID(), record, spec: pinned.spec, config: { ...config, disks }, sled },
      ]),
    ),
  );
  await expectRefusal(
    'a second VMM for one instance',
    '23505',
    db.transaction((tx) => writeVmms(tx, [{ vmmId: randomUUID(), config, sled, memoryMiB: 1 }])),
  );
  const thief = await fixture.record(mobile);
  const interfaces = record.interfaces.map((one) => ({ ...one, mac: '02:00:00:00:00:00' }));
  await expectRefusal(
    'a second owner of an address',
    '23505',
    db.transaction((tx) => writeInterfaces(tx, [{ record: thief, interfaces }])),
  );
  const held = { record, lock: await fixture.lock(pinned), disks: 'keep' } as const;
  await expectRefusal(
    'the removal of an instance that has a VMM',
    '23503',
    fixture.store.instances.remove({ id: record.id, deletedAt: 1n, held }),
  );
  expectEqual('a record after writes that were rolled back', await fixture.record(mobile), thief);
}

/** Each of two transactions reads the row that the other writes, so one of them must run again. */
export async function checkIsolation({ db, other, pinned, mobile }: Fixture): Promise<void> {
  let attempts = 0;
  let rival: Promise<void> | undefined;
  await db.transaction(async (tx) => {
    attempts++;
    await readRecords(tx, [idOf(pinned)]);
    await (rival ??= other.transaction(async (theirs) => {
      await readRecords(theirs, [idOf(mobile)]);
      await bumpVersions(theirs, [idOf(pinned)]);
    }));
    await bumpVersions(tx, [idOf(mobile)]);
  });
  expectEqual('whether a transaction with write skew was run again', attempts > 1, true);
}

export async function checkLocks(fixture: Fixture): Promise<void> {
  const { db, store, mobile } = fixture;
  const take = async (ttlMs: number): Promise<Lock | undefined> => {
    const holder = randomUUID();
    return (await db.transaction((tx) => takeLocks(tx, [idOf(mobile)], holder, ttlMs)))[0];
  };
  const expired = expectPresent('a lock that was free', await take(-60_000));
  const held = expectPresent('a lock that had expired', await take(600_000));
  expectEqual("another holder's lock", await take(600_000), undefined);
  expectEqual('giving up a lock that was lost', await store.instances.unlock(expired), false);
  expectEqual('giving up a lock', await store.instances.unlock(held), true);
}

/** Calls that are made together are sent as one batch, of the largest size that the operator sends. */
export async function runFullBatch(fixture: Fixture): Promise<void> {
  const instances = Array.from({ length: MAX_BATCH_ITEMS }, (_, n) => newInstance(`vm-${n}`));
  const forAll = <T>(work: (instance: Instance) => Promise<T>): Promise<T[]> =>
    allOrFirstFailure(instances.map(work));
  const before = await fixture.subnetRecord();

  await forAll((instance) => fixture.store.instances.recordIntent({ instance, aliveAt: 1n }));
  await forAll((instance) => fixture.connect(instance));
  await fixture.reserve(await forAll((instance) => fixture.request(instance, 'b')));
  await fixture.expectUse('b', instances.length, instances.length, 0);
  await forAll((instance) => fixture.end(instance, { reason: 'Stopped', message: '' }));
  await forAll((instance) => fixture.remove(instance, 'destroyed'));
  await fixture.expectUse('b', 0, 0, 0);
  expectEqual('a subnet whose addresses were given back', await fixture.subnetRecord(), before);
}
