// What administrators do to subnets, groups, quotas and sleds.
import type { Kind } from '../kube.js';
import { FLEETING_SUBNETS, FULL_CAPACITY, GROUPS, TENANTS, ZONE, ZONES } from '../layout.js';
import type { Random } from '../random.js';
import { type Action, alone, insist, linger, type Turn } from '../stage.js';
import { findHost, untilRecorded } from './hosts.js';
import { cordon } from './nodes.js';

/** Edits an object, and after a while undoes that. A Sled may have been expunged meanwhile. */
function forAWhile(turn: Turn, kind: Kind, name: string, change: object, undo: object) {
  const patch = (body: object) => turn.rig.kube.patch(kind, name, body);
  return alone(turn, `${kind}/${name}`, async () => {
    if ((await patch(change)).outcome === 'done') turn.did(name);
    await linger(turn, 1000, 4000);
    await insist(turn, () => patch(undo), [404, 422]);
  });
}

function onSled(name: string, patches: (turn: Turn, slot: number) => [object, object]): Action {
  return {
    name,
    weight: 1,
    play(turn) {
      const slot = turn.random.between(0, turn.sleds.length - 1);
      return forAWhile(turn, 'sleds', turn.sleds[slot]!, ...patches(turn, slot));
    },
  };
}

const zoned = (zone: string | undefined) => ({ metadata: { labels: { [ZONE]: zone ?? null } } });

const ofATenant = (random: Random, name: string) => `${random.pick(TENANTS)}/${name}`;

/** Around what a tenant asks for, so that each limit binds at times. */
const randomLimits = (random: Random) => ({
  cpus: random.pick([undefined, 10, 14, 18, 24]),
  memory: random.pick([undefined, undefined, '14Gi', '22Gi']),
  storage: random.pick([undefined, undefined, '16Gi', '28Gi']),
  maxPriority: random.pick([undefined, 100]),
});

export const ADMINISTRATION: Action[] = [
  {
    name: 'change a quota',
    weight: 4,
    async play({ rig: { kube }, random, did }) {
      const name = ofATenant(random, random.pick(['team', 'team', 'extra']));
      const spec = randomLimits(random);
      const replace = [{ op: 'replace', path: '/spec', value: spec }];
      if (random.chance(0.3) && (await kube.delete('instancequotas', name)).outcome === 'done')
        did(name, 'delete a quota');
      else if ((await kube.patch('instancequotas', name, replace)).outcome === 'done') did(name);
      else if ((await kube.create('instancequotas', name, spec)).outcome === 'done')
        did(name, 'create a quota');
    },
  },
  {
    name: 'delete a subnet',
    weight: 2,
    async play({ rig: { kube }, random, did }) {
      const [subnet, spec] = random.pick(Object.entries(FLEETING_SUBNETS));
      const name = ofATenant(random, subnet);
      if ((await kube.create('subnets', name, spec)).outcome === 'done')
        did(name, 'create a subnet');
      else if ((await kube.delete('subnets', name)).outcome === 'done') did(name);
    },
  },
  {
    name: 'reserve an address',
    weight: 1,
    async play({ rig: { kube }, random, did }) {
      const spec = { reserved: [`10.0.0.${random.between(5, 30)}`] };
      const name = ofATenant(random, 'wide');
      if ((await kube.patch('subnets', name, { spec })).outcome === 'done') did(name);
    },
  },
  {
    name: 'change a rule',
    weight: 1,
    play(turn) {
      const [group, spec] = turn.random.pick(Object.entries(GROUPS));
      const name = ofATenant(turn.random, group);
      const policy = spec.policy === 'Fail' ? 'Allow' : 'Fail';
      return forAWhile(turn, 'affinitygroups', name, { spec: { policy } }, { spec });
    },
  },
  onSled('close a sled', () => [
    { spec: { policy: 'NoProvision' } },
    { spec: { policy: 'InService' } },
  ]),
  {
    name: 'cordon a node',
    weight: 1,
    async play(turn) {
      const host = await findHost(turn, turn.random.pick(turn.sleds));
      if (!host) return;
      await alone(turn, host.node, async () => {
        await cordon(turn, host, true);
        await untilRecorded(turn, host, 'is cordoned', ({ cordoned }) => cordoned);
        turn.did(host.sled);
        await linger(turn, 500, 2000);
        await cordon(turn, host, false);
      });
    },
  },
  onSled('shrink a sled', () => [
    { spec: { capacity: { cpus: 2, memory: '3Gi', pools: [{ name: 'a', size: '3Gi' }] } } },
    { spec: { capacity: FULL_CAPACITY } },
  ]),
  onSled('relabel a sled', ({ random }, slot) => [zoned(random.pick(ZONES)), zoned(ZONES[slot])]),
];
