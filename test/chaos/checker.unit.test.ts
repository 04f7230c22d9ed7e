// Each breach stands beside the nearest story that is innocent.
import { readdir, readFile } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import { valueOf } from './checker/addresses.js';
import type { GroupRule } from './checker/snapshot.js';
import { namespace, rulesOf, SPEC, Story } from './story.js';

const running = () => new Story().run('x', 'a');

test('the checker imports nothing but types from the product', async () => {
  const dir = new URL('checker/', import.meta.url);
  for (const file of await readdir(dir)) {
    const code = await readFile(new URL(file, dir), 'utf8');
    expect(code).not.toMatch(/^import (?!type )[^;]*'\.\.\//m);
  }
});

describe('1: capacity', () => {
  test('a reservation beyond a sled is a breach', () => {
    const story = running().run('y', 'a').ask('z').record('z');
    expect(story.reserve('z-1', 'z', 'a').verdict()).toEqual([1]);
  });

  test('a sled that is shrunk below its load is none', () => {
    const story = running().run('y', 'a');
    Object.assign(story.rows.sleds[0]!, { cpus: 1, version: 2 });
    expect(story.snapshot().verdict()).toEqual([]);
  });

  test('a disk beyond a pool is a breach', () => {
    const story = running();
    story.rows.pools.push({ sled_id: 'a', name: 'p', size_mib: 1, used_mib: 2 });
    const disk = {
      id: 'd',
      name: 'd',
      owner: 'default/x',
      instance_id: 'x',
      state: 'attached',
      size_mib: 2,
    };
    story.rows.disks.push({ ...disk, sled_id: 'a', pool: 'p' });
    expect(story.verdict()).toEqual([1]);
  });
});

describe('2: addresses', () => {
  /** Its subnet has 10.0.0.5, which x holds, and 10.0.0.6. */
  function withSubnet() {
    const story = running();
    const spec = { ipv4: '10.0.0.0/29', reserved: [], gateways: [] };
    const state = { overlap: null, deleting: false, ipv4_available: 1, ipv6_available: 0 };
    const free = String(valueOf('10.0.0.6'));
    story.rows.subnets.push({ id: 'n', namespace, name: 'n', spec, ...state });
    story.rows.free_ranges.push({ subnet_id: 'n', family: 'ipv4', first: free, last: free });
    const addresses = { mac: 'm', ipv4: '10.0.0.5', ipv6: null };
    story.rows.interfaces.push({ instance_id: 'x', subnet_id: 'n', ...addresses });
    expect(story.verdict()).toEqual([]);
    return story;
  }

  test('two owners of an address are a breach', () => {
    const story = withSubnet();
    story.rows.interfaces.push({ ...story.rows.interfaces[0]!, instance_id: 'y', mac: 'other' });
    expect(story.verdict()).toEqual([2]);
  });

  test('an address that is neither held nor free is a breach', () => {
    const story = withSubnet();
    story.rows.free_ranges = [];
    expect(story.verdict()).toEqual([2]);
  });

  test('two guests with one MAC are a breach', () => {
    const story = new Story().run('x', 'a').run('y', 'b');
    for (const vmm of story.rows.vmms) {
      // Ended, so that only the agent's history can show it.
      vmm.state = 'ended';
      vmm.config.interfaces.push({ subnetId: 'n', mac: 'm' });
    }
    expect(story.verdict()).toEqual([2]);
  });

  test('exhaustion beside a free address is a breach', () => {
    const exhausted = { type: 'AddressesAllocated', status: 'False', reason: 'SubnetExhausted' };
    const asking = (count: number) =>
      waiting('y', { networkInterfaces: Array(count).fill({ subnet: 'n' }) }, exhausted);
    expect(rulesOf(withSubnet().unsettled({ instances: [asking(1)] }))).toContain(2);
    expect(rulesOf(withSubnet().unsettled({ instances: [asking(2)] }))).not.toContain(2);
  });
});

describe('3: hard rules', () => {
  const member = { affinityGroups: ['g'] };
  function withGroup(spec: GroupRule) {
    const story = new Story();
    story.rows.affinity_groups.push({ namespace, name: 'g', revision: '1', spec });
    return story.snapshot().run('x', 'a', member);
  }

  test.each<[GroupRule, string, number[]]>([
    [{ type: 'AntiAffinity', policy: 'Fail' }, 'a', [3]],
    [{ type: 'AntiAffinity', policy: 'Fail' }, 'b', []],
    [{ type: 'AntiAffinity', policy: 'Fail', topologyKey: 'zone' }, 'b', [3]],
    [{ type: 'AntiAffinity', policy: 'Allow' }, 'a', []],
    [{ type: 'Affinity', policy: 'Fail' }, 'b', [3]],
    [{ type: 'Affinity', policy: 'Fail', topologyKey: 'zone' }, 'b', []],
    [{ type: 'Affinity', policy: 'Fail', topologyKey: 'absent' }, 'a', [3]],
  ])('under %j, a second member on %s breaks %j', (rule, sled, broken) => {
    expect(withGroup(rule).run('y', sled, member).verdict()).toEqual(broken);
  });

  test('joining while running is no breach, even if no snapshot saw the order', () => {
    const story = withGroup({ type: 'AntiAffinity', policy: 'Fail' });
    story.ask('y').record('y').reserve('y-1', 'y', 'a').ask('y', member).record('y');
    expect(story.snapshot().verdict()).toEqual([]);
  });

  test('a placement against a selector is a breach', () => {
    const sledSelector = { matchLabels: { zone: 'other' } };
    expect(new Story().run('x', 'a', { sledSelector }).verdict()).toEqual([3]);
  });
});

describe('4: one VMM at a time', () => {
  const runAgain = (story: Story) => story.release('x-1').reserve('x-2', 'x', 'b').launch('x-2');

  test('a second VMM is a breach', () => {
    expect(runAgain(running()).verdict()).toContain(4);
  });

  test('an expunge excuses it, but only from when it was asked for', () => {
    expect(runAgain(running().expunge('a')).verdict()).toEqual([]);
    expect(runAgain(running()).expunge('a').verdict()).toContain(4);
  });

  test('an expunge does not excuse a later Sled of the same name', () => {
    const story = new Story().expunge('a').snapshot();
    story.log.expunges[0]!.replacedAt = story.now();
    expect(runAgain(story.run('x', 'a')).verdict()).toContain(4);
  });
});

describe('5: release', () => {
  test('a release before the end is a breach', () => {
    expect(running().release('x-1').snapshot().strike('x-1', 'Crashed').verdict()).toEqual([5]);
    expect(running().strike('x-1', 'Crashed').release('x-1').verdict()).toEqual([]);
  });

  test('a launch after the release is a breach', () => {
    const story = new Story().ask('x').record('x').reserve('x-1', 'x', 'a').snapshot();
    expect(story.release('x-1').snapshot().launch('x-1').verdict()).toEqual([5]);
  });

  test('a second release is a breach', () => {
    const story = running().run('y', 'a').strike('x-1', 'Crashed');
    expect(story.release('x-1').release('x-1').verdict()).toEqual([5]);
  });
});

describe('6: leaks', () => {
  function emptied() {
    const story = running();
    Object.assign(story.rows, { sleds: [], instances: [], vmms: [] });
    return story;
  }

  test('a record or a VMM that no object owns is a breach', () => {
    const report = { id: 'x-1', generation: 1, state: 'running' } as const;
    const inventory = { sled: 'a', vmms: [{ report }], disks: [] };
    expect(emptied().unsettled({})).toEqual([]);
    expect(rulesOf(running().unsettled({}))).toEqual([6]);
    expect(rulesOf(emptied().unsettled({}, [inventory]))).toEqual([6]);
  });

  test.each([
    [true, []],
    [false, [6]],
  ])('a disk kept after a deletion with forced=%s breaks %j', (forced, broken) => {
    const story = running();
    const disk = { id: 'd', name: 'd', owner: 'default/x', size_mib: 1, sled_id: 'a', pool: 'p' };
    story.rows.disks = [{ ...disk, instance_id: 'x', state: 'attached' }];
    story.snapshot().log.deletions.push({ uid: 'x', at: story.now(), forced });
    Object.assign(story.rows, { sleds: [], instances: [], vmms: [] });
    story.rows.disks = [{ ...disk, instance_id: null, state: 'kept' }];
    expect(rulesOf(story.unsettled({}))).toEqual(broken);
  });
});

describe('7: stops bind', () => {
  const startAgain = (story: Story) => story.reserve('x-2', 'x', 'a').launch('x-2').verdict();
  const after = (reason: 'Crashed' | 'GuestShutdown') =>
    running().strike('x-1', reason).release('x-1');

  test("a start after a guest's shutdown is a breach, unless it was asked for", () => {
    const asked = after('GuestShutdown').ask('x', { restartGeneration: 1 }, true).record('x');
    expect(startAgain(after('GuestShutdown'))).toEqual([7]);
    expect(startAgain(after('GuestShutdown').ask('x', { cpus: 2 }).record('x'))).toEqual([7]);
    expect(startAgain(asked)).toEqual([]);
    expect(startAgain(after('Crashed'))).toEqual([]);
  });

  test("a user's stop binds once it is recorded or reported", () => {
    const stopped = () => after('Crashed').ask('x', { runState: 'Stopped' });
    const reported = stopped();
    reported.log.reportedStops.push({ uid: 'x', generation: 2, at: reported.now() });
    expect(startAgain(stopped().snapshot())).toEqual([]);
    expect(startAgain(stopped().record('x').snapshot())).toEqual([7]);
    expect(startAgain(reported)).toEqual([7]);
  });
});

describe('8: every end has a cause', () => {
  test.each(['Stopped', 'Crashed'] as const)('an end as %s with none is a breach', (reason) => {
    expect(running().ask('x', { cpus: 2 }).end('x-1', reason).verdict()).toEqual([8]);
  });

  test('a restart is the cause of one stop, and not of the next', () => {
    const story = running().restart('x').hold('x', 'a');
    story
      .end('x-1', 'Stopped')
      .release('x-1')
      .hold('x', 'a', 1)
      .reserve('x-2', 'x', 'a')
      .launch('x-2');
    expect(story.verdict()).toEqual([]);
    expect(story.end('x-2', 'Stopped').verdict()).toEqual([8]);
  });
});

test('an instance that waits although it would fit has not converged', () => {
  const complaints = (cpus: number) =>
    running()
      .unsettled({ instances: [waiting('y', { cpus }, { type: 'Placed', status: 'False' })] })
      .filter(({ message }) => message.includes('would fit on b'));
  expect(complaints(2)).toHaveLength(1);
  expect(complaints(3)).toHaveLength(0);
});

function waiting(name: string, spec: object, condition: object) {
  return {
    metadata: { namespace, name, uid: name, generation: 1 },
    spec: { ...SPEC, ...spec },
    status: { observedGeneration: 1, state: 'Pending', conditions: [condition] },
  };
}
