// With every fault healed and no more work, each status must be current and true, and no instance
// may wait for what it could have.
import { isDeepStrictEqual } from 'node:util';
import { freeIn } from './addresses.js';
import { loadOf } from './capacity.js';
import { judgeDrained, judgeStay, NOWHERE } from './drains.js';
import { type Breach, breach, keyOf, mib, type Spec } from './evidence.js';
import { addressesFit, attachedTo, sledsThatFit, startBlockers } from './fit.js';
import { usageOf } from './quotas.js';
import { byId, FAMILIES, type HoldRow, type Tables, type VmmRow } from './snapshot.js';
import { executedUntil, type Life } from './timeline.js';
import { conditionOf, type View, VIEWED_KINDS, whoIs } from './view.js';

type Complaints = Iterable<string | Breach>;

export function* judgeConvergence(view: View, lives: readonly Life[]): Iterable<Breach> {
  const judges = {
    instances: (object: any) => judgeInstance(object, view, lives),
    subnets: (object: any) => judgeSubnet(object, view),
    sleds: (object: any) => judgeSled(object, view),
    affinitygroups: (object: any) => judgeGroup(object, view),
    instancequotas: (object: any) => judgeQuota(object, view),
  };
  for (const kind of VIEWED_KINDS) {
    for (const object of view.objects[kind]) {
      const { metadata, status } = object;
      const isCurrent = status.observedGeneration === metadata.generation;
      for (const one of isCurrent ? judges[kind](object) : ['has an old status']) {
        const { rule, message } = typeof one === 'string' ? breach('convergence', one) : one;
        yield breach(
          rule,
          `${kind}/${metadata.namespace ? keyOf(metadata) : metadata.name} ${message}`,
        );
      }
    }
  }
}

function* expectSame(what: string, actual: unknown, truth: unknown): Complaints {
  if (!isDeepStrictEqual(actual, truth))
    yield `has ${what} ${JSON.stringify(actual)}, not ${JSON.stringify(truth)}`;
}

function* judgeInstance(object: any, view: View, lives: readonly Life[]): Complaints {
  const { metadata, spec, status } = object;
  const { database } = view;
  const own = <Row extends { instance_id: string | null }>(rows: Row[]) =>
    rows.filter(({ instance_id }) => instance_id === metadata.uid);
  const record = byId(database.instances, metadata.uid);
  const [vmm] = own(database.vmms);
  const addresses = (all: any[] = []) =>
    all.map((one) => [one.mac, one.ipv4, one.ipv6].join()).sort();

  if (metadata.deletionTimestamp) yield 'is still being deleted';
  yield* expectSame('recorded generation', record?.generation, metadata.generation);
  const awaitsEndOfDrain = ({ sled_id }: HoldRow) =>
    byId(database.sleds, sled_id)?.policy === 'Draining' &&
    own(database.disks).some((disk) => disk.sled_id === sled_id);
  if (!own(database.holds).every(awaitsEndOfDrain)) yield 'still has a hold';
  yield* expectSame('status.uid', status.uid, metadata.uid);
  yield* expectSame('recordVersion', status.recordVersion, record?.version);
  yield* expectSame('status.vmm', status.vmm, vmm?.id);
  yield* expectSame('status.sled', status.sled, vmm && byId(database.sleds, vmm.sled_id)?.name);
  yield* expectSame(
    'interfaces',
    addresses(status.networkInterfaces),
    addresses(own(database.interfaces).filter(({ next_only }) => !next_only)),
  );
  yield* expectSame(
    'disks',
    (status.disks ?? [])
      .map((disk: any) => [disk.name, disk.pool ?? disk.sharedStore, mib(disk.size)].join())
      .sort(),
    own(database.disks)
      .filter(({ held }) => !held)
      .map((disk) => [disk.name, disk.pool, disk.size_mib].join())
      .sort(),
  );
  yield* expectSame(
    'recorded groups',
    own(database.group_members)
      .map(({ group_name }) => group_name)
      .sort(),
    spec.affinityGroups.toSorted(),
  );

  const allocated = conditionOf(object, 'AddressesAllocated');
  const lacksAddresses = allocated?.status === 'False';
  const neighbours = view.objects.instances.flatMap((one) =>
    one.metadata.namespace === metadata.namespace ? one.spec : [],
  );
  if (lacksAddresses && addressesFit(database, whoIs(object), spec, neighbours)) {
    const rule = allocated.reason === 'SubnetExhausted' ? 2 : 'convergence';
    yield breach(rule, `reports ${allocated.reason}, but its addresses are free`);
  }

  yield* judgeStay(object, database);
  if (spec.runState === 'Stopped') {
    yield* expectSame('state and VMM', [status.state, vmm?.id], ['Stopped', undefined]);
  } else if (vmm?.state === 'reserved') {
    // An edit between the reservation and the launch may name a Secret that is missing.
    if (!startBlockers(database, whoIs(object), spec).includes('UserDataUnavailable'))
      yield 'has not been launched';
  } else if (vmm) {
    if (record?.start_requested && !lacksAddresses) yield* judgeWaiting(object, spec, database);
    yield* judgeRunning(object, vmm, view);
    yield* judgeExecution(byId(lives, vmm.id));
  } else if (status.state === 'Stopped') {
    const isShutDown = lives.some(
      ({ instance, ended }) => instance.id === metadata.uid && ended?.reason === 'GuestShutdown',
    );
    if (!isShutDown || record?.start_requested) yield 'is Stopped, but should run';
  } else if (status.state !== 'Failed') {
    if (!lacksAddresses) yield* judgeWaiting(object, spec, database);
  } else if (spec.autoRestart.policy !== 'Never') {
    yield* judgeWaiting(object, asItWas(object, database), database);
  }
}

/** The agent's word that a VMM runs is not enough: it says so of a held guest too. */
function* judgeExecution(life: Life | undefined): Complaints {
  if (life?.paused) yield breach(8, 'has a guest that stays held');
  else if (!life || executedUntil(life) < Infinity) yield 'has a VMM that does not execute';
}

function* judgeRunning(object: any, vmm: VmmRow, { inventories }: View): Complaints {
  const spec: Spec = object.spec;
  const host = inventories.find(({ sled }) => sled === object.status.sled);
  const onHost = host?.vmms.find(({ report }) => report.id === vmm.id);
  yield* expectSame('state', object.status.state, 'Running');
  yield* expectSame('on its sled a VMM in state', onHost?.report.state, 'running');
  yield* expectSame('Reachable', conditionOf(object, 'Reachable')?.status, 'True');
  for (const { id, name } of vmm.config.disks)
    if (!byId(host?.disks ?? [], id)) yield `has lost disk ${name}`;

  const ready = conditionOf(object, 'Ready');
  if (ready.status === 'Unknown') yield `is ${ready.reason}`;
  if (ready.status !== 'True') return;
  const { cpus, memoryMiB, disks, interfaces } = vmm.config;
  yield* expectSame(
    'Ready with a guest of',
    [cpus, memoryMiB, interfaces.length, disks.map(({ name }) => name)],
    [
      spec.cpus,
      mib(spec.memory),
      spec.networkInterfaces.length,
      spec.disks.map(({ name }) => name),
    ],
  );
  for (const [index, { name, size }] of spec.disks.entries()) {
    const surplus = (disks[index]?.sizeMiB ?? 0) - mib(size);
    if (surplus < 0 || (surplus > 0 && !conditionOf(object, 'SpecIgnored')))
      yield `is Ready, but disk ${name} has another size`;
  }
}

/** The least that a failed instance returns with: its spec, without any growth since its last run. */
function asItWas({ metadata, spec }: any, database: Tables): Spec {
  const last = byId(database.instances, metadata.uid)?.last_run;
  const own = attachedTo(database, metadata.uid);
  const disks = spec.disks.flatMap((disk: Spec['disks'][number]) => {
    const existing = own.find(({ name }) => name === disk.name);
    return existing ? { ...disk, size: `${existing.size_mib}Mi` } : [];
  });
  if (!last || disks[0]?.name !== spec.disks[0]?.name) return spec;
  const memory = `${Math.min(last.memoryMiB, mib(spec.memory))}Mi`;
  return { ...spec, cpus: Math.min(last.cpus, spec.cpus), memory, disks };
}

const NO_SLED = [...NOWHERE, 'LocalDisksUnavailable'];

/** For a start or a restart that has its addresses. Its status must give a cause that is true. */
function* judgeWaiting(object: any, spec: Spec, database: Tables): Complaints {
  const blockers = startBlockers(database, whoIs(object), spec);
  const [sled] = sledsThatFit(database, whoIs(object), spec);
  const { reason } = conditionOf(object, 'Ready') ?? {};
  const waiting = `is ${object.status.state} (${reason})`;
  if (sled && blockers.length === 0) yield `${waiting}, but would fit on ${sled.name}`;
  else if (![...blockers, ...(sled ? [] : NO_SLED)].includes(reason))
    yield `${waiting}, which is not what it waits for`;
}

function* judgeSubnet(object: any, { database }: View): Complaints {
  const { metadata, spec, status } = object;
  const row = byId(database.subnets, metadata.uid);
  const held = database.interfaces.filter(({ subnet_id }) => subnet_id === metadata.uid);
  const hasRival = database.subnets.some(
    (one) => one !== row && one.namespace === metadata.namespace && one.spec?.ipv4 === spec.ipv4,
  );
  if (metadata.deletionTimestamp && held.length === 0) yield 'is still being deleted';
  const reason = metadata.deletionTimestamp ? 'InUse' : hasRival ? 'Overlaps' : 'Ready';
  yield* expectSame('the reason', conditionOf(object, 'Ready')?.reason, reason);
  if (!row) yield 'has no record';
  if (!row || hasRival) return;

  if (reason === 'Ready') yield* expectSame('the recorded spec', row.spec, spec);
  for (const family of FAMILIES.filter((one) => row.spec?.[one])) {
    yield* expectSame(
      `${family} allocated and available`,
      [status[family]?.allocated, status[family]?.available],
      [held.filter((one) => one[family]).length, freeIn(row, family, held).length].map(String),
    );
  }
}

function* judgeSled(object: any, { database }: View): Complaints {
  const { metadata, spec, status } = object;
  const row = byId(database.sleds, metadata.uid);
  const load = loadOf(database, metadata.uid);
  if (metadata.deletionTimestamp) yield 'is still being deleted';
  yield* expectSame('the record', row && [row.policy, row.labels, row.cpus, row.memory_mib], [
    spec.policy,
    metadata.labels ?? {},
    spec.capacity.cpus,
    mib(spec.capacity.memory),
  ]);
  yield* expectSame(
    'instances, CPUs and memory',
    [status.instances, status.allocated.cpus, mib(status.allocated.memory)],
    [load.vmms.length, load.cpus, load.memoryMiB],
  );
  const reachable = spec.policy === 'Expunged' ? 'False' : 'True';
  yield* expectSame('Reachable', conditionOf(object, 'Reachable')?.status, reachable);
  // The run takes every fence request and cordon away in the end.
  if (row?.fenced || conditionOf(object, 'Fenced')) yield 'is still fenced or marked';
  if (row?.cordoned || status.cordoned) yield 'is still cordoned';
  yield* expectSame(
    'FencingReady',
    conditionOf(object, 'FencingReady')?.status,
    spec.fencing && 'True',
  );
  yield* judgeDrained(object, database);
}

function* judgeGroup({ metadata, spec, status }: any, { objects, database }: View): Complaints {
  const row = database.affinity_groups.find((one) => keyOf(one) === keyOf(metadata));
  const members = objects.instances.filter(
    (one) =>
      one.metadata.namespace === metadata.namespace &&
      one.spec.affinityGroups.includes(metadata.name),
  );
  yield* expectSame('the recorded rule', row?.spec, spec);
  yield* expectSame(
    'members and placed',
    [status.members, status.placed],
    [members.length, members.filter((one) => one.status.vmm).length],
  );
}

function* judgeQuota({ metadata, spec, status: { used } }: any, { database }: View): Complaints {
  const row = database.quotas.find((one) => keyOf(one) === keyOf(metadata));
  yield* expectSame('the recorded limits', row?.spec, spec);
  yield* expectSame(
    'the usage',
    used && { cpus: used.cpus, memory: mib(used.memory), storage: mib(used.storage) },
    usageOf(database, metadata.namespace),
  );
}
