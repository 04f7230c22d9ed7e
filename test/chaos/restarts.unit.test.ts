// Each breach stands beside the nearest story that is innocent.
import { describe, expect, test } from 'vitest';
import { MISSING, type Spec } from './checker/evidence.js';
import { judgeOrder } from './checker/order.js';
import { COOLDOWN_MS, namespace, rulesOf, SPEC, Story } from './story.js';

const running = () => new Story().run('x', 'a');
const prepared = (change: Partial<Spec> = {}) => running().restart('x', change).hold('x', 'a');
const stop = (story: Story) => story.end('x-1', 'Stopped').verdict();

describe('9: a restart is prepared first', () => {
  test('a stop without a hold is a breach, unless its user asked for a stop', () => {
    expect(stop(running().restart('x'))).toEqual([9]);
    expect(stop(prepared())).toEqual([]);
    expect(stop(running().ask('x', { runState: 'Stopped' }).restart('x'))).toEqual([]);
  });

  test('a hold that comes after the stop, or is too small, does not count', () => {
    const late = running().restart('x').end('x-1', 'Stopped').wait(10).hold('x', 'a');
    expect(late.verdict()).toEqual([9]);
    expect(stop(prepared({ cpus: 2 }))).toEqual([9]);
  });

  test.each<Partial<Spec>>([
    { affinityGroups: [MISSING] },
    { cloudInit: { secretRef: { name: MISSING, key: 'k' } } },
    { networkInterfaces: [{ subnet: 'n' }] },
  ])('a hold is not enough for %j', (change) => {
    expect(stop(prepared(change))).toEqual([9]);
  });

  test('a stop for a kernel that cannot be fetched is a breach, unless that fault had lapsed', () => {
    const kernel = { image: { url: 'https://images.example/gone', sha256: '' } };
    const lapsed = prepared({ kernel });
    lapsed.log.imageLapses.push({ from: lapsed.now(), until: lapsed.now() });
    expect(stop(prepared({ kernel }))).toEqual([9]);
    expect(stop(lapsed)).toEqual([]);
  });

  test('a hold is given up only after an edit of what it secures, or a change of its sled', () => {
    const giveUp = (story: Story) => story.wait(1).dropHold('x').verdict();
    expect(giveUp(prepared())).toEqual([9]);
    expect(giveUp(prepared().editSled('b', { policy: 'Draining' }))).toEqual([9]);
    expect(giveUp(prepared().editSled('a', { policy: 'Draining' }))).toEqual([]);
    expect(giveUp(prepared().restart('x', { priority: 1 }))).toEqual([9]);
    expect(giveUp(prepared().ask('x', { cpus: 2 }))).toEqual([]);
  });

  test('a return at the last size or addresses leaves the restart to be served', () => {
    const returned = (edit: object) => {
      const story = running().restart('x', edit).snapshot().strike('x-1', 'Crashed');
      story.release('x-1').reserve('x-2', 'x', 'a').launch('x-2');
      story.rows.instances[0]!.start_requested = true;
      return story.ask('x', { cpus: 1, networkInterfaces: [] }).record('x').hold('x', 'a');
    };
    const restart = (story: Story) => {
      story.rows.instances[0]!.start_requested = true;
      return story.end('x-2', 'Stopped').verdict();
    };
    expect(restart(returned({ cpus: 2 }))).toEqual([]);
    expect(restart(returned({ networkInterfaces: [{ subnet: 'missing' }] }))).toEqual([]);
    expect(restart(returned({ cpus: 1 }))).toEqual([8]);
  });

  test('the start that takes a hold over is not placed anew', () => {
    const cordon = (story: Story) =>
      story
        .end('x-1', 'Stopped')
        .release('x-1')
        .hold('x', 'a', 1)
        .editSled('a', { cordoned: true });
    expect(cordon(prepared()).reserve('x-2', 'x', 'a').verdict()).toEqual([]);
    const closed = running().editSled('b', { cordoned: true });
    expect(closed.restart('x').hold('x', 'b', 1).verdict()).toEqual([3]);
  });
});

describe('14: room stays with its guest', () => {
  test('a hold must be charged the room that its VMM leaves', () => {
    const released = (cpus: number) =>
      prepared().end('x-1', 'Stopped').release('x-1').hold('x', 'a', cpus).verdict();
    expect(released(0)).toEqual([14]);
    expect(released(1)).toEqual([]);
  });

  test('a crashed guest keeps its room, unless it must cool down or may not restart', () => {
    const crash = (story: Story) => story.strike('x-1', 'Crashed').release('x-1');
    const lasting = (spec: Partial<Spec> = {}) => new Story().run('x', 'a', spec).wait(COOLDOWN_MS);
    expect(crash(lasting()).verdict()).toEqual([14]);
    expect(crash(lasting()).hold('x', 'a', 1).verdict()).toEqual([]);
    expect(crash(lasting({ autoRestart: { policy: 'Never' } })).verdict()).toEqual([]);
    expect(crash(running()).verdict()).toEqual([]);
  });

  test('other addresses at the next boot are a breach, unless they were asked for', () => {
    const rebooted = (story: Story) => {
      story.strike('x-1', 'Crashed').release('x-1').reserve('x-2', 'x', 'a').launch('x-2');
      // Ended, so that only the agent's history can show it.
      story.vmm('x-2').state = 'ended';
      story.vmm('x-2').config.interfaces.push({ subnetId: 'n', mac: 'm' });
      return story.verdict();
    };
    expect(rebooted(running())).toEqual([14]);
    expect(rebooted(running().ask('x', { networkInterfaces: [{ subnet: 'n' }] }))).toEqual([]);
  });

  test.each<[string, Partial<Spec>, number[]]>([
    ['an alike one', {}, [14]],
    ['a higher priority', { priority: 1 }, []],
    ['another shape', { cpus: 2 }, []],
  ])('a waiter that is passed by a younger instance with %s', (_, change, broken) => {
    const { log } = new Story().ask('old').ask('young', change);
    const object = (name: string, spec: Partial<Spec>, vmm?: string) => ({
      metadata: { namespace, name, uid: name },
      spec: { ...SPEC, ...spec },
      status: { vmm, conditions: [{ type: 'Placed', status: vmm ? 'True' : 'False' }] },
    });
    const before = { instances: [object('old', {}), object('young', change)] };
    const now = { instances: [object('old', {}), object('young', change, 'young-1')] };
    expect(rulesOf([...judgeOrder(before, now, log)])).toEqual(broken);
  });
});
