// Invariant 13. Each breach stands beside the nearest story that is innocent.
import { expect, test } from 'vitest';
import type { QuotaRow } from './checker/snapshot.js';
import { namespace, Story } from './story.js';

/** The instance x runs, and then the quota is set. */
function limited(spec: QuotaRow['spec'], where = namespace) {
  const story = new Story().run('x', 'a');
  story.rows.quotas.push({ namespace: where, name: 'q', revision: '1', spec });
  return story.snapshot();
}

test.each<[QuotaRow['spec'], number[]]>([
  [{ cpus: 1 }, [13]],
  [{ cpus: 2 }, []],
  [{ memory: '1Gi' }, [13]],
  [{ maxPriority: 9 }, [13]],
  [{ maxPriority: 10 }, []],
])('under %j, a second instance breaks %j', (spec, broken) => {
  expect(limited(spec).run('y', 'b', { priority: 10 }).verdict()).toEqual(broken);
});

test("another namespace's quota, or one that has just changed, does not bind", () => {
  expect(limited({ cpus: 1 }, 'other').run('y', 'b').verdict()).toEqual([]);
  const story = limited({ cpus: 1 });
  story.rows.quotas[0]!.revision = '2';
  expect(story.run('y', 'b').verdict()).toEqual([]);
});

test('a restart on another sled counts once, even above a lowered quota', () => {
  expect(limited({ cpus: 0 }).restart('x').hold('x', 'b', 1).verdict()).toEqual([]);
});

test.each([
  ['attached', [13]],
  ['discarded', []],
])('a new disk beside one that is %s breaks %j', (state, broken) => {
  const story = limited({ storage: '1Gi' });
  const disk = { instance_id: 'x', owner: 'default/x', size_mib: 1024, sled_id: null, pool: 'p' };
  story.rows.disks.push({ ...disk, id: 'old', name: 'old', state });
  story.snapshot().rows.disks.push({ ...disk, id: 'new', name: 'new', state: 'attached' });
  expect(story.verdict()).toEqual(broken);
});
