// Invariant 10. Each breach stands beside the nearest story that is innocent.
import { expect, test } from 'vitest';
import { Story } from './story.js';

const DISK = { name: 'data', size: '1Mi', class: 'Shared' } as const;
const ROW = { owner: 'default/x', name: 'data', size_mib: 1, sled_id: null, pool: 'p' };

/** The instance x has the disk `id`, which was made while `discardDisks` had these entries. */
function withDisk(discardDisks: string[] = [], isUsed = true) {
  const story = new Story().ask('x', { disks: [DISK], discardDisks }).record('x');
  story
    .reserve('x-1', 'x', 'a')
    .vmm('x-1')
    .config.disks.push({ ...ROW, id: 'id', sizeMiB: 1 });
  story.rows.disks.push({ ...ROW, id: 'id', instance_id: 'x', state: 'attached' });
  return (isUsed ? story.launch('x-1') : story).snapshot();
}

function retained() {
  const story = withDisk();
  story.log.deletions.push({ uid: 'x', at: story.now(), forced: true });
  Object.assign(story.rows.disks[0]!, { state: 'kept', instance_id: null });
  return story.snapshot();
}

function destroy(story: Story) {
  story.rows.disks = [];
  return story.verdict();
}

const drop = (story: Story) => story.ask('x', { disks: [], discardDisks: ['data'] });

test('a disk that goes unasked is a breach, unless no guest has run on it', () => {
  expect(destroy(withDisk())).toEqual([10]);
  expect(destroy(withDisk([], false))).toEqual([]);
});

test('an entry counts only if it was added after the disk was made', () => {
  expect(destroy(drop(withDisk()))).toEqual([]);
  expect(destroy(drop(withDisk(['data'])))).toEqual([10]);
  expect(destroy(drop(withDisk(['data']).ask('x', { discardDisks: [] })))).toEqual([]);
});

test('an entry does not count while the spec has the disk', () => {
  expect(destroy(withDisk().ask('x', { discardDisks: ['data'] }))).toEqual([10]);
});

test('a deletion destroys disks, but not once they are retained', () => {
  const deleted = withDisk();
  deleted.log.deletions.push({ uid: 'x', at: deleted.now(), forced: false });
  expect(destroy(deleted)).toEqual([]);
  expect(destroy(retained())).toEqual([10]);
});

test('a disk may be retained after its discard, and then needs a new one', () => {
  const story = drop(withDisk());
  story.rows.disks[0]!.state = 'discarded';
  Object.assign(story.snapshot().rows.disks[0]!, { state: 'kept', instance_id: null });
  expect(story.verdict()).toEqual([]);
  expect(destroy(story)).toEqual([10]);
});

test('only a namesake may discard a retained disk, and only by its id', () => {
  expect(destroy(retained().ask('x', { discardDisks: ['id'] }))).toEqual([]);
  expect(destroy(retained().ask('y', { discardDisks: ['id'] }))).toEqual([10]);
  expect(destroy(drop(retained()))).toEqual([10]);
});

test.each([
  ['default/x', [10]],
  ['other/x', []],
])('beside a retained disk, an empty one for %s breaks %j', (owner, broken) => {
  const story = retained();
  story.rows.disks.push({ ...ROW, owner, id: 'new', instance_id: 'next', state: 'attached' });
  expect(story.verdict()).toEqual(broken);
});
