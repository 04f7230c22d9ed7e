// The checker's rules for migrations. Each breach stands beside the nearest story that is innocent.
import { describe, expect, test } from 'vitest';
import type { Spec } from './checker/evidence.js';
import { SPEC, Story } from './story.js';

const draining = (story = new Story().run('x', 'a')) => story.editSled('a', { policy: 'Draining' });
const moving = (story = draining()) => story.receive('x-2', 'x-1', 'b').snapshot();
const held = (story = moving()) => story.end('x-1', 'Paused');
const moved = (story = held()) =>
  story.arrive('x-2', 'x-1').endMigration('x-2', 'x-1').release('x-1');

const LOCAL_DISK = { id: 'd', name: 'd', pool: 'p', sizeMiB: 1 };

describe('one copy through a migration', () => {
  test('a migration that succeeds is no breach, nor is one that fails', () => {
    expect(moved().verdict()).toEqual([]);
    expect(held().resume('x-1').endMigration('x-1', 'x-2').release('x-2').verdict()).toEqual([]);
  });

  test('a target that runs beside its source is a breach', () => {
    expect(moving().arrive('x-2', 'x-1').verdict()).toEqual([4]);
  });

  test('a source that resumes after the handover is a breach, even if the target has ended', () => {
    const story = held().arrive('x-2', 'x-1').strike('x-2', 'Crashed');
    expect(story.resume('x-1').verdict()).toEqual([4]);
  });

  test('a guest that arrives with another MAC or disk is a breach', () => {
    const [mac, disk] = [held(), held()];
    mac.vmm('x-2').config.interfaces.push({ subnetId: 'n', mac: 'm' });
    disk.vmm('x-2').config.disks.push(LOCAL_DISK);
    expect(moved(mac).verdict()).toContain('drain');
    expect(moved(disk).verdict()).toEqual(['drain']);
  });
});

describe('no guest is lost', () => {
  const lose = (story: Story) => story.release('x-1').release('x-2').verdict();

  test('a held guest that goes on nowhere is a breach, once both ends are released', () => {
    expect(held().release('x-1').verdict()).toEqual([]);
    expect(lose(held())).toEqual([8]);
  });

  test('a reboot or an expunge of either end excuses it', () => {
    for (const sled of ['a', 'b']) {
      expect(lose(held().reboot(sled))).toEqual([]);
      expect(lose(held().expunge(sled))).toEqual([]);
    }
  });

  test('a reboot of another sled, or an earlier one, does not', () => {
    expect(lose(held().reboot('c'))).toEqual([8]);
    expect(lose(held(moving().reboot('b')))).toEqual([8]);
  });

  test('a restart that was put off before a migration is the cause of a stop after it', () => {
    const postponed = draining().ask('x', { restartGeneration: 1 }, true).record('x').snapshot();
    const stop = (story: Story) => story.end('x-2', 'Stopped').verdict();
    expect(stop(moved(held(moving(postponed))).hold('x', 'b'))).toEqual([]);
    expect(stop(moved())).toEqual([8]);
  });
});

describe("a target's reservation", () => {
  const member = { affinityGroups: ['g'] };
  function inGroup(type: 'Affinity' | 'AntiAffinity') {
    const story = new Story();
    story.rows.affinity_groups.push({
      namespace: 'default',
      name: 'g',
      revision: '1',
      spec: { type, policy: 'Fail' },
    });
    return draining(story.snapshot().run('x', 'a', member));
  }

  test('needs room, and takes it', () => {
    expect(moving(draining().run('y', 'b').run('z', 'b')).verdict()).toEqual([1]);
    expect(moving().run('y', 'b').run('z', 'b').verdict()).toEqual([1]);
  });

  test('heeds the other members of a group, but not its own source', () => {
    expect(moving(inGroup('AntiAffinity').run('y', 'b', member)).verdict()).toEqual([3]);
    expect(moving(inGroup('Affinity')).verdict()).toEqual([]);
  });

  test('counts for a group until it is retired', () => {
    const join = (story: Story) => story.run('y', 'b', member).verdict();
    expect(join(moving(inGroup('AntiAffinity')))).toEqual([3]);
    expect(join(moving(inGroup('AntiAffinity')).endMigration('x-1', 'x-2'))).toEqual([]);
  });

  test('may not be on a cordoned sled', () => {
    expect(moving(draining().editSled('b', { cordoned: true })).verdict()).toEqual([3]);
  });

  test("may not be on a sled that lacks the guest's CPU model", () => {
    const capacity_reported = { accepts: { machines: ['m'], cpuModels: ['other'] } };
    expect(moving(draining().editSled('b', { capacity_reported })).verdict()).toEqual(['drain']);
  });

  test('is made only for a guest on a draining sled, with no Local disks', () => {
    const pinned = draining();
    pinned.vmm('x-1').config.disks.push(LOCAL_DISK);
    expect(moving(pinned).verdict()).toEqual(['drain']);
    expect(moving(new Story().run('x', 'a')).verdict()).toEqual(['drain']);
  });

  test("waits for a sled's other migrations", () => {
    const two = () => moving(draining(new Story().run('x', 'a').run('y', 'a')));
    const next = (story: Story) => story.receive('y-2', 'y-1', 'b').verdict();
    expect(next(two())).toEqual(['drain']);
    expect(next(moved(held(two())))).toEqual([]);
  });
});

describe('once settled', () => {
  const object = (name: string, spec: object, conditions: object[]) => ({
    metadata: { name, uid: name, generation: 1 },
    spec,
    status: { observedGeneration: 1, allocated: { memory: '0Mi' }, conditions },
  });
  const said = (breaches: { message: string }[]) => breaches.map(({ message }) => message).join();

  function complaints(story: Story, reason: string, spec: Partial<Spec> = {}) {
    const conditions = [
      { type: 'Ready', status: 'False' },
      { type: 'Moving', status: 'False', reason },
    ];
    story.verdict();
    return said(story.unsettled({ instances: [object('x', { ...SPEC, ...spec }, conditions)] }));
  }

  test('no VMM is incoming or retired', () => {
    expect(complaints(moving(), '')).toContain('still has the incoming VMM');
    expect(complaints(moving().endMigration('x-1', 'x-2'), '')).toContain(
      'still has the spent VMM',
    );
    expect(complaints(moved(), '')).not.toContain('still has');
  });

  test('no guest is held', () => {
    expect(complaints(held(draining()), '')).toContain('stays held');
    expect(complaints(held(draining()).resume('x-1'), '')).not.toContain('stays held');
  });

  test('a guest stays only if it has nowhere to go, and says why', () => {
    const picky = { sledSelector: { matchLabels: { zone: 'other' } } };
    expect(complaints(draining(), 'NoSledFits')).toContain('could move to b');
    expect(complaints(draining(), 'LocalDisks', picky)).toContain('is not why it stays');
    expect(complaints(draining(), 'NoSledFits', picky)).not.toContain('Moving');
  });

  test('only an empty sled says that it is drained', () => {
    const spec = { policy: 'Draining', capacity: { memory: '8Gi' } };
    const sleds = [object('a', spec, [{ type: 'Drained', status: 'True', reason: 'Drained' }])];
    expect(said(draining().unsettled({ sleds }))).toContain('has Drained');
    expect(said(moved().unsettled({ sleds }))).not.toContain('has Drained');
  });
});
