// The statements of a restart that keeps its room, and of consent to destroy disks.
import { randomUUID } from 'node:crypto';
import { sledRequestOf } from '../../lifecycle/instance/vmm-config.js';
import { expectEqual, expectPresent } from './expect.js';
import { type Fixture, idOf, newInstance } from './fixture.js';

const SOME_TIME = new Date('2026-01-02T03:04:05.678Z');

/** It leaves the fleet as it found it. */
export async function restartWithHold(fixture: Fixture): Promise<void> {
  const { store } = fixture;
  const usedCpus = async (): Promise<number> => (await fixture.sled('b')).usedCpus;
  const before = await usedCpus();
  const instance = newInstance('restarted', { disks: [{ name: 'old', size: '512Mi' }] });
  await store.instances.recordIntent({ instance, aliveAt: 1n });
  await fixture.reserve([await fixture.request(instance, 'b')]);
  const vmm = await fixture.vmm(instance);
  const old = expectPresent('a disk', vmm.config.disks[0]);

  await store.instances.requestRestart({ record: await fixture.record(instance) });
  expectEqual('a restart for a drain', (await fixture.record(instance)).startRequested, true);

  const disks = [{ name: 'new', size: '768Mi', class: 'Local' as const }];
  const edited = { ...instance, spec: { ...instance.spec, cpus: 3, disks, discardDisks: ['old'] } };
  await fixture.reserve([await fixture.request(edited, 'b')]);
  const charge = async (): Promise<unknown> => {
    const { hold } = await fixture.record(instance);
    return [hold?.cpus, hold?.space.map(({ sizeMiB }) => sizeMiB), (await usedCpus()) - before];
  };
  expectEqual('a hold beside its VMM', await charge(), [2, [256], 3]);

  const exit = { reason: 'StartFailed', message: '' } as const;
  const report = { id: vmm.id, generation: 1, state: 'ended', exit } as const;
  await store.vmms.recordObservation({ sled: 'b', report });
  const disk = { id: old.id, discardable: false, dropped: true };
  await store.disks.recordConsents({ record: await fixture.record(instance), disks: [disk] });
  const failedStarts = { count: 1, time: SOME_TIME };
  const outcome = { keepsRoom: true, failedStarts, run: undefined };
  await store.vmms.release({ lock: await fixture.lock(instance), vmmId: vmm.id, outcome });
  const failed = await fixture.record(instance);
  expectEqual(
    'an instance whose guest never ran',
    [failed.failedStarts, failed.disks[0]?.discarded, failed.disks[0]?.discardable],
    [failedStarts, true, false],
  );
  await store.disks.release(await fixture.lock(instance), [old.id]);
  expectEqual('a hold that has taken over', await charge(), [3, [768], 3]);

  const record = await fixture.record(instance);
  expectEqual('the room of a hold', sledRequestOf(edited.spec, record).own?.cpus, 3);
  await store.vmms.releaseHold({ record });
  expectEqual('a released hold', await charge(), [undefined, undefined, 0]);
  await store.instances.noteUserData({ id: record.id, warning: 'A warning.' });
  const { userDataWarning } = await fixture.record(instance);
  expectEqual('a warning about user data', userDataWarning, 'A warning.');
  await discardRetained(fixture, instance);
}

async function discardRetained(fixture: Fixture, first: Fixture['pinned']): Promise<void> {
  const { store } = fixture;
  await fixture.reserve([await fixture.request(first, 'b')]);
  await fixture.end(first, { reason: 'Stopped', message: '' });
  await fixture.remove(first, 'keep');

  const second = { ...first, metadata: { ...first.metadata, uid: randomUUID() } };
  await store.instances.recordIntent({ instance: second, aliveAt: 1n });
  const record = await fixture.record(second);
  const ids = (await store.disks.retained(record)).map(({ id }) => id);
  await store.disks.discardRetained(record, ids);
  const { disks } = await fixture.record(second);
  expectEqual(
    'a retained disk that is discarded',
    disks.map(({ discarded }) => discarded),
    [true],
  );
  await fixture.remove(second, 'destroyed');
  expectEqual('a removed instance', await store.instances.read(idOf(second)), undefined);
}
