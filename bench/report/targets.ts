// The lines of the table: what is compared with what, and the target.
import { figure } from '../numbers.js';
import type {
  Comparison,
  Distance,
  Figure,
  FleetSize,
  Latency,
  Noise,
  Row,
  Sizes,
} from '../run.js';

/** For the ratio to the reference, or for the figure itself where there is none. */
export interface Target {
  readonly is: 'at least' | 'at most' | 'under';
  readonly bound: number;
}

export interface Line {
  readonly row: Row;
  readonly workload: string;
  readonly ours: Figure;
  readonly reference?: readonly [name: string, figure: Figure];
  readonly target?: Target;
}

const atLeast = (bound: number): Target => ({ is: 'at least', bound });
const atMost = (bound: number): Target => ({ is: 'at most', bound });
const under = (bound: number): Target => ({ is: 'under', bound });

export function isMet({ is, bound }: Target, value: number): boolean {
  return { 'at least': value >= bound, 'at most': value <= bound, under: value < bound }[is];
}

export function linesFor(sizes: Sizes): Line[] {
  return [
    ...comparisons(sizes),
    ...allocation(sizes),
    ...latencies(sizes),
    ...scale(sizes),
    ...sharing(sizes),
    {
      row: 'failover',
      workload: `A host with ${sizes.failedOver} guests dies, until all run elsewhere`,
      ours: 'failover.return.ms',
      target: atMost(45_000),
    },
  ];
}

function fleetOf({ instances, sleds }: FleetSize): string {
  return `${figure(instances)} instances on ${figure(sleds)} sleds`;
}

function comparisons({ compared, group }: Sizes): Line[] {
  const placed = (row: Comparison, workload: string, target?: Target): Line => ({
    row,
    workload,
    ours: `${row}.placed.rate`,
    reference: ['kube-scheduler', row === 'plain' ? 'peer.plain.rate' : 'peer.groups.rate'],
    target,
  });
  const running = (row: Comparison, workload: string): Line => ({
    row,
    workload,
    ours: `${row}.running.rate`,
    reference: ['API server baseline', 'floor.rate'],
    target: atLeast(0.65),
  });
  const first = `${fleetOf(compared)}, in hard anti-affinity groups of ${group}`;
  return [
    placed('groups', `${first}, until \`status.sled\` shows`, atLeast(1.5)),
    placed('no-policy', 'With groups, but without the admission policy'),
    placed('plain', 'Without groups'),
    running('groups', 'With groups, until all are `Running`'),
    running('plain', 'Without groups, until all are `Running`'),
  ];
}

function allocation({ prefixLength }: Sizes): Line[] {
  const allocator = (distance: Distance, workload: string): Line => ({
    row: 'allocator',
    workload,
    ours: `allocator.${distance}.rate`,
    reference: ['a transaction each', `allocator.${distance}.baseline.rate`],
    target: atLeast(10),
  });
  const blocks = `an empty /24, a 99% full /${prefixLength}, a fragmented /${prefixLength} and a /64`;
  return [
    allocator('near', 'The allocator alone'),
    allocator('far', 'The allocator, with 2 ms added to each database round trip'),
    {
      row: 'addresses',
      workload: `One address, from the slowest of ${blocks}`,
      ours: 'address.slowest.ms',
      reference: ['the fastest', 'address.fastest.ms'],
      target: atMost(2),
    },
  ];
}

function latencies({ expunged, waiting }: Sizes): Line[] {
  const percentiles = (
    row: Row,
    workload: string,
    ours: Latency,
    [name, theirs]: readonly [string, Latency],
    bound: number,
  ): Line[] =>
    (['p50', 'p99'] as const).map((p) => ({
      row,
      workload: `${workload}, ${p}`,
      ours: `${ours}.${p}.ms`,
      reference: [name, `${theirs}.${p}.ms`],
      target: atMost(bound),
    }));
  const write = ['one API write', 'write'] as const;
  const crowded = `One instance placed while ${figure(waiting)} wait`;
  return [
    ...percentiles('latency', 'One instance, create to `Running`', 'running', write, 10),
    ...percentiles('crash', 'A VMM crashes, until it runs again', 'crash', write, 20),
    ...percentiles('waiting', crowded, 'waiting', ['with none waiting', 'placed'], 2),
    {
      row: 'expunge',
      workload: `A sled with ${expunged} instances is expunged, until all run elsewhere`,
      ours: 'expunge.move.ms',
      reference: [`creating ${expunged}`, 'expunge.create.ms'],
      target: atMost(1.5),
    },
  ];
}

function scale({ small, large }: Sizes): Line[] {
  const idle = (what: string, ours: Figure, target: Target): Line => ({
    row: 'idle',
    workload: `${figure(large.instances)} running and nothing changing: ${what}`,
    ours,
    target,
  });
  return [
    {
      row: 'scale',
      workload: `${fleetOf(large)}, time for each`,
      ours: 'scale.large.ms',
      reference: [fleetOf(small), 'scale.small.ms'],
      target: atMost(1.3),
    },
    {
      row: 'scale',
      workload: `The operator's peak memory at ${figure(large.instances)}`,
      ours: 'scale.memory.MiB',
      target: under(400),
    },
    idle('API writes but the Lease', 'idle.api.writes', atMost(0)),
    idle('database rows written', 'idle.database.writes', atMost(0)),
    idle("the operator's share of a core", 'idle.cpu.percent', under(10)),
  ];
}

function sharing({ noise, drained, rebooted }: Sizes): Line[] {
  const start = (name: Noise, what: string): Line => ({
    row: 'tenants',
    workload: `Create to \`Running\`, p99, while another namespace ${what}`,
    ours: `tenants.${name}.p99.ms`,
    reference: ['a quiet fleet', 'tenants.quiet.p99.ms'],
    target: atMost(3),
  });
  const drain = (what: string, unit: 'reconciles.count' | 'cpu.ms'): Line => ({
    row: 'drain',
    workload: `A drain of ${drained.large} guests: ${what}`,
    ours: `drain.large.${unit}`,
    reference: [`a drain of ${drained.small}`, `drain.small.${unit}`],
    target: atMost(12),
  });
  const waiters = figure(noise.waiters);
  return [
    start('packing', `creates ${noise.tight} instances whose disks just fail to pack`),
    start('subnets', `creates and deletes ${noise.subnets} Subnets`),
    start('waiters', `has ${waiters} waiters and ${noise.restarts} restarts`),
    start(
      'secrets',
      `names a 1 MB Secret ${noise.secretReaders} times, and a missing one ${waiters} times`,
    ),
    {
      row: 'tenants',
      workload: "The event loop's longest stall in those",
      ours: 'tenants.longest.stall.ms',
      target: under(100),
    },
    drain('reconciles', 'reconciles.count'),
    drain("the operator's CPU time", 'cpu.ms'),
    {
      row: 'reboot',
      workload: `A full sled of ${rebooted} reboots while ${rebooted} others wait: guests that do not return`,
      ours: 'reboot.lost.count',
      target: atMost(0),
    },
  ];
}
