// What one run of the benchmark is given, and what it collects.
import type { Binaries } from '../src/dev/binaries/find.js';
import type { Window } from './rig/meter.js';

export const ROWS = [
  'groups',
  'no-policy',
  'plain',
  'allocator',
  'addresses',
  'latency',
  'crash',
  'expunge',
  'waiting',
  'scale',
  'idle',
  'tenants',
  'drain',
  'reboot',
  'failover',
] as const;
export type Row = (typeof ROWS)[number];

/** The rows that consist of a burst. */
export const BURST_ROWS: readonly Row[] = ['groups', 'no-policy', 'plain', 'scale'];

/** What the noisy namespace does in the row `tenants`. */
export const NOISES = ['packing', 'subnets', 'waiters', 'secrets'] as const;
export type Noise = (typeof NOISES)[number];

export type Comparison = 'groups' | 'no-policy' | 'plain';
export type BurstName = Comparison | 'small' | 'large';
export type Latency = 'write' | 'placed' | 'running' | 'crash' | 'waiting';
export type Block = 'empty' | 'full' | 'fragmented' | 'ipv6';
export type Distance = 'near' | 'far';

/**
 * The last word of each name is its unit. A rate is per second. `floor.rate` is the API server
 * baseline, under the key that saved results have.
 */
export type Figure =
  | `${Comparison}.${'placed' | 'running'}.rate`
  | `${Comparison}.startup.ms`
  | `${BurstName}.launch-to-${'running' | 'settled'}.ms`
  | `${BurstName}.events.count`
  | `peer.${'groups' | 'plain'}.${'rate' | 'startup.ms'}`
  | 'floor.rate'
  | `${Latency}.${'p50' | 'p99'}.ms`
  | `allocator.${Distance}.${'rate' | 'baseline.rate' | 'baseline.connections' | 'trip.ms'}`
  | `address.${Block | 'slowest' | 'fastest'}.ms`
  | `expunge.${'move' | 'create'}.ms`
  | `scale.${'small' | 'large'}.ms`
  | 'scale.memory.MiB'
  | `tenants.${Noise | 'quiet'}.${'p50' | 'p99' | 'stall'}.ms`
  | 'tenants.longest.stall.ms'
  | `drain.${'small' | 'large'}.${'reconciles.count' | 'cpu.ms'}`
  | `reboot.${'lost.count' | 'return.ms'}`
  | 'failover.return.ms'
  | `idle.${'api.writes' | 'database.writes' | 'cpu.percent'}`;

export type Figures = Partial<Record<Figure, number>>;

export interface Results {
  readonly figures: Figures;
  readonly windows: Window[];
}

export interface Run extends Results {
  /** The run's number, from 1. */
  readonly number: number;
  readonly rows: ReadonlySet<Row>;
  readonly sizes: Sizes;
  readonly binaries: Binaries;
  /** Absent with --no-peer. */
  readonly scheduler: string | undefined;
  /** The dist/cli/main.js that runs as the operator and as the simulator. */
  readonly cliFile: string;
  readonly burstOnly: boolean;
  readonly profileDir: string | undefined;
  readonly signal: AbortSignal;
  readonly print: (text: string) => void;
}

export interface FleetSize {
  readonly instances: number;
  readonly sleds: number;
}

export interface Sizes {
  readonly compared: FleetSize;
  readonly small: FleetSize;
  readonly large: FleetSize;
  readonly group: number;
  readonly expunged: number;
  readonly waiting: number;
  readonly noise: Readonly<
    Record<'tight' | 'subnets' | 'waiters' | 'restarts' | 'secretReaders', number>
  >;
  readonly drained: Readonly<Record<'small' | 'large', number>>;
  readonly rebooted: number;
  readonly failedOver: number;
  /** How often each latency is taken. */
  readonly samples: number;
  /** The prefix length of the full address block and of the fragmented one. */
  readonly prefixLength: number;
}

export function sizesAt(scale: number): Sizes {
  const scaled = (full: number, least: number): number => Math.max(least, Math.round(full * scale));
  const fleet = (fullSleds: number): FleetSize => {
    const sleds = scaled(fullSleds, 2);
    return { sleds, instances: 10 * sleds };
  };
  return {
    compared: fleet(500),
    small: fleet(100),
    large: fleet(1000),
    group: scaled(100, 2),
    expunged: scaled(200, 2),
    waiting: scaled(5000, 2),
    noise: {
      tight: scaled(200, 2),
      subnets: scaled(500, 2),
      waiters: scaled(1000, 2),
      restarts: scaled(21, 2),
      secretReaders: scaled(300, 2),
    },
    drained: { small: scaled(20, 1), large: 10 * scaled(20, 1) },
    rebooted: scaled(100, 2),
    failedOver: scaled(100, 2),
    samples: scaled(200, 5),
    prefixLength: 32 - Math.round(Math.log2(scaled(2 ** 16, 2 ** 9))),
  };
}
