// The checker's rules for fences. Each breach stands beside the nearest story that is innocent.
import { expect, test } from 'vitest';
import { FENCE_AFTER_MS, Story } from './story.js';

const running = () => new Story().run('x', 'a');
const fence = (story: Story) =>
  story.writeOff('x-1').editSled('a', { fenced: true }).release('x-1');
const fenced = () => fence(running().mark('a'));
const failOver = (story: Story) => story.reserve('x-2', 'x', 'b').launch('x-2');

test('a fence needs a fence request on that sled', () => {
  expect(fenced().verdict()).toEqual([]);
  expect(fence(running().mark('b')).verdict()).toEqual(['fence', 5]);
});

test('a fence request that was rejected fences nothing, but a new one does', () => {
  const disproved = () => running().mark('a').disprove();
  expect(fence(disproved()).verdict()).toEqual(['fence', 5]);
  expect(fence(disproved().mark('a')).verdict()).toEqual([]);
});

test('without a fence, abandoning a VMM needs an expunge', () => {
  expect(running().writeOff('x-1').verdict()).toEqual([5]);
  expect(running().expunge('a').writeOff('x-1').verdict()).toEqual([]);
});

test('a mistaken fence excuses a second copy, and a rejected fence request does not', () => {
  expect(failOver(fenced()).verdict()).toEqual([]);
  expect(failOver(running().mark('a').disprove().release('x-1')).verdict()).toContain(4);
});

test('nothing excuses two writers of a Shared disk', () => {
  function failOverWithDisk(before: (story: Story) => Story) {
    const story = failOver(before(fenced()));
    const disk = { id: 'd', name: 'd', pool: 'p', sizeMiB: 1, shared: true };
    for (const id of ['x-1', 'x-2']) story.vmm(id).config.disks.push(disk);
    return story.verdict();
  }
  expect(failOverWithDisk((story) => story)).toEqual(['fence']);
  expect(failOverWithDisk((story) => story.end('x-1', 'Stopped'))).toEqual([]);
});

test('a fenced sled takes no work', () => {
  expect(fenced().run('y', 'a').verdict()).toEqual([3]);
});

test('a fence lifts only when what it wrote off has ended', () => {
  const lift = (story: Story) => story.editSled('a', { fenced: false });
  expect(lift(fenced().end('x-1', 'Stopped')).run('y', 'a').verdict()).toEqual([]);
  expect(lift(fenced()).end('x-1', 'Stopped').verdict()).toEqual(['fence']);
});

test("a BMC's Off fences a sled, unless that has answered since", () => {
  const silent = () => running().strike('x-1', 'Crashed').editSled('a', { problem: 'silent' });
  const reportOff = (story: Story) => {
    story.log.offReadings.push({ sled: 'a', from: story.now(), until: Infinity });
    return story;
  };
  expect(fence(reportOff(silent())).verdict()).toEqual([]);
  expect(fence(silent()).verdict()).toEqual(['fence', 5]);
  expect(fence(reportOff(silent()).editSled('a', { problem: null })).verdict()).toEqual([
    'fence',
    5,
  ]);
});

test('a host is powered off only after a long silence, and within the limit', () => {
  const verdict = (silentMs: number, ...sleds: string[]) => {
    const story = new Story();
    for (const sled of sleds) {
      story.log.silences.push({ sled, from: 0, until: Infinity });
      story.log.powerOffs.push({ sled, at: silentMs });
    }
    return story.run('x', 'a').verdict();
  };
  expect(verdict(FENCE_AFTER_MS, 'a', 'a')).toEqual([]);
  expect(verdict(FENCE_AFTER_MS / 2, 'a')).toEqual(['fence']);
  expect(verdict(FENCE_AFTER_MS, 'a', 'b')).toEqual(['fence']);
});
