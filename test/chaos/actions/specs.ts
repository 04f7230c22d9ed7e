// Random instance specs, and random edits of them. Each is one that the API server accepts.
import { BAD_KERNELS, mib, MISSING, type Spec } from '../checker/evidence.js';
import { FLEETING_SUBNETS, GROUPS, SECRET, ZONE } from '../layout.js';
import type { Random } from '../random.js';

type Edit = (random: Random, spec: Pick<Spec, 'disks' | 'discardDisks'>) => Partial<Spec>;

const sizes: Edit = (random) => ({
  cpus: random.pick([1, 1, 1, 2, 2, 3]),
  memory: random.pick(['512Mi', '1Gi', '1Gi', '2Gi', '2Gi', '4Gi']),
});

const interfaces: Edit = (random) => {
  const fleeting = random.pick(Object.keys(FLEETING_SUBNETS));
  const subnets = [...Array<string>(7).fill('wide'), 'narrow', 'narrow', 'narrow', fleeting];
  const networkInterfaces: Spec['networkInterfaces'] = Array.from(
    { length: random.pick([0, 1, 1, 1, 2]) },
    () => ({ subnet: random.pick(subnets) }),
  );
  if (random.chance(0.2)) {
    const host = random.between(25, 30);
    const fixed = random.pick([
      { subnet: 'wide', ipv4: `10.0.0.${host}` },
      { subnet: 'wide', ipv6: `FD00:1:0::${host.toString(16)}` },
      { subnet: 'narrow', ipv4: `10.0.1.${random.between(4, 14)}` },
    ]);
    networkInterfaces.splice(random.between(0, 1), 1, fixed);
  }
  return { networkInterfaces };
};

/** Most instances get no Local one, and so can migrate. */
const DISKS = [
  { name: 'root', class: 'Local' },
  { name: 'data', class: 'Local' },
  { name: 'logs', class: 'Local' },
  { name: 'home', class: 'Shared' },
  { name: 'mail', class: 'Shared' },
] as const;

const disks: Edit = (random, spec) => {
  const kept = spec.disks
    .filter(() => random.chance(0.4))
    .map((disk) => ({ ...disk, size: `${mib(disk.size) + random.pick([0, 512])}Mi` }));
  const added = DISKS.filter(({ name }) => !spec.disks.some((disk) => disk.name === name))
    .filter((disk) => random.chance(disk.class === 'Local' ? 0.1 : 0.3))
    .map((disk) => ({ ...disk, size: random.pick(['1Gi', '2Gi', '3Gi']) }));
  const dropped = spec.disks.map(({ name }) => name).filter((n) => !kept.some((d) => d.name === n));
  // Entries are often left in a manifest, where they come to name later disks.
  const stale = spec.discardDisks.filter(() => random.chance(0.6));
  return { disks: [...kept, ...added], discardDisks: [...new Set([...stale, ...dropped])] };
};

const rules: Edit = (random) => ({
  affinityGroups: Object.keys(GROUPS).filter((name) =>
    random.chance(name === 'apart' ? 0.25 : 0.08),
  ),
  sledSelector: random.chance(0.1)
    ? { matchLabels: { [ZONE]: random.pick(['z1', 'z2']) } }
    : undefined,
  autoRestart: { policy: random.chance(0.1) ? 'Never' : 'BestEffort' },
  onDrain: random.chance(0.1) ? 'Restart' : 'Migrate',
  priority: random.chance(0.4) ? random.pick([10, 100, 500]) : undefined,
  cloudInit: random.chance(0.2) ? { secretRef: SECRET } : undefined,
});

export const EDITS = { sizes, interfaces, disks, rules };

const badImage = (random: Random) => ({
  url: random.pick(Object.keys(BAD_KERNELS)),
  sha256: '0'.repeat(64),
});

/** Edits with which no start can succeed. */
export const MISTAKES = {
  'too many CPUs': () => ({ cpus: 64 }),
  'a huge disk': (random, { disks: [first, ...rest] }) => ({
    disks: [{ ...(first ?? random.pick(DISKS)), size: '900Gi' }, ...rest],
  }),
  'a missing group': () => ({ affinityGroups: [MISSING] }),
  'a missing subnet': () => ({ networkInterfaces: [{ subnet: MISSING }] }),
  'a missing Secret': () => ({ cloudInit: { secretRef: { ...SECRET, name: MISSING } } }),
} satisfies Record<string, Edit>;

/** These fail again and again, so the fleet cannot settle until they are reverted. */
export const BAD_IMAGES = {
  'a bad kernel': (random) => ({ kernel: { image: badImage(random) } }),
  'a bad disk image': (random, spec) => ({
    disks: [
      ...spec.disks,
      { name: 'seeded', class: 'Shared', size: '512Mi', image: badImage(random) },
    ],
  }),
} satisfies Record<string, Edit>;

/** Takes `change` back. `before` is the spec that it was made to. */
export function revertOf(change: Partial<Spec>, before: Spec, now: Spec): Partial<Spec> {
  const fields = Object.keys(change).map((field) => [field, before[field as keyof Spec]]);
  const added = now.disks.filter(({ name }) => !before.disks.some((disk) => disk.name === name));
  const discardDisks = [...new Set([...now.discardDisks, ...added.map(({ name }) => name)])];
  return { ...Object.fromEntries(fields), discardDisks };
}

export function randomSpec(random: Random): Spec {
  const blank = {
    runState: random.chance(0.9) ? 'Running' : 'Stopped',
    restartGeneration: 0,
    spreadDisks: random.chance(0.2),
    disks: [],
    discardDisks: [],
  };
  return Object.assign({}, blank, ...Object.values(EDITS).map((edit) => edit(random, blank)));
}
