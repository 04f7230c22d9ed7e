// What the checker judges from, and what it says. Times are milliseconds on the one machine's clock.

export type Invariant = 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8 | 9 | 10 | 13 | 14;

export interface Breach {
  /** An invariant, or another thing that a run requires. */
  readonly rule: Invariant | 'drain' | 'fence' | 'convergence' | 'doctor' | 'process';
  readonly message: string;
}

export const breach = (rule: Breach['rule'], message: string): Breach => ({ rule, message });

/** An instance. Both tenants use the same names for everything. */
export interface Who {
  readonly id: string;
  readonly namespace: string;
  readonly name: string;
}

export const keyOf = ({ namespace, name }: Omit<Who, 'id'>) => `${namespace}/${name}`;

/** No group, Secret or subnet ever has this name. */
export const MISSING = 'missing';

/** How fetching each of these fails, on every sled, except in the log's `imageLapses`. */
export const BAD_KERNELS = {
  'https://images.example/gone': 'permanent',
  'https://images.example/busy': 'transient',
  'https://images.example/slow': 'slow',
} as const;

interface Image {
  url: string;
  sha256: string;
}

export interface Spec {
  cpus: number;
  memory: string;
  runState: 'Running' | 'Stopped';
  restartGeneration: number;
  restartedAt?: string;
  priority?: number;
  autoRestart: { policy: 'BestEffort' | 'Never' };
  onDrain?: 'Migrate' | 'Restart';
  migration?: { vmm: string; to?: string };
  affinityGroups: string[];
  sledSelector?: { matchLabels: Record<string, string> };
  networkInterfaces: { subnet: string; ipv4?: string; ipv6?: string }[];
  disks: { name: string; size: string; class?: 'Local' | 'Shared'; image?: Image }[];
  discardDisks: string[];
  spreadDisks: boolean;
  kernel?: { image: Image };
  cloudInit?: { secretRef: { name: string; key: string } };
}

/** A spec that an instance has at `generation`, or may have if the reply was lost. */
export interface Ask {
  /** Unknown for a creation whose reply was lost. */
  uid?: string;
  generation: number;
  readonly at: number;
  readonly spec: Spec;
  /** Whether it asks for a new VMM: a creation, a restart, or a start after a stop. */
  readonly starts: boolean;
}

/** A span in which the run may have ended VMMs of one instance or of one sled. */
export interface Blow {
  readonly reason: 'Crashed' | 'GuestShutdown' | 'Rebooted';
  /** Its key. */
  readonly instance?: string;
  readonly sled?: string;
  readonly from: number;
  until: number;
}

export interface Expunge {
  readonly sled: string;
  readonly at: number;
  /** When a new Sled of that name was asked for. A snapshot lies between the old one and this. */
  replacedAt?: number;
}

/** A statement that a host is off, and the span in which it may fence the sled. */
export interface Mark {
  readonly sled: string;
  readonly from: number;
  /** When a snapshot was begun that showed it rejected or gone, and no fence. */
  until: number;
}

/**
 * What the run asked for. An entry is made before its request is sent, and is taken out only on a
 * plain refusal, so the log covers all that may have happened.
 */
export class RunLog {
  /** By the instance's key. */
  readonly asks: Record<string, Ask[]> = {};
  readonly deletions: { uid: string; at: number; forced: boolean }[] = [];
  /** Each time that a status was seen to say Stopped of a spec that asks for it. */
  readonly reportedStops: { uid: string; generation: number; at: number }[] = [];
  readonly blows: Blow[] = [];
  readonly expunges: Expunge[] = [];
  readonly marks: Mark[] = [];
  /** Spans in which a sled's agent may have seemed silent. */
  readonly silences: Mark[] = [];
  /** Each request to a BMC to power a host off. */
  readonly powerOffs: { sled: string; at: number }[] = [];
  /** Each time that a BMC reported a host off. Like a mark it may fence the sled, until that answers. */
  readonly offReadings: Mark[] = [];
  /** Guard pods that were evicted on a cordoned Node at `from`, and were seen to be gone `at`. */
  readonly nodeDrains: { sled: string; uid: string; from: number; at: number }[] = [];
  /** Spans in which some sled may have fetched any image, as after a restart of the agent. */
  readonly imageLapses: { readonly from: number; until: number }[] = [];

  isDeleted(uid: string, time: number): boolean {
    return this.deletions.some((one) => one.uid === uid && one.at <= time);
  }

  /** A drain may have asked for a restart by then, which outlasts the drain and the spec that allowed it. */
  mayRestartForDrain(who: Who, time: number): boolean {
    return this.asksOf(who, 1, time).some(({ spec }) => spec.onDrain === 'Restart');
  }

  /** Whether a person or a BMC has said that the host is off, to any effect between the two times. */
  isDeclaredOff(name: string, after: number, before: number): boolean {
    return [...this.marks, ...this.offReadings].some(
      ({ sled, from, until }) => sled === name && from <= before && after < until,
    );
  }

  /** There are several if the reply to an edit was lost. */
  specsAt(who: Who, generation: number): Spec[] {
    return this.asksOf(who, generation, Infinity).flatMap((ask) =>
      ask.generation === generation ? ask.spec : [],
    );
  }

  /** The specs that an instance may have had from generation `first` on, up to the time `until`. */
  asksOf(who: Who, first: number, until: number): Ask[] {
    const asks = this.asks[keyOf(who)] ?? [];
    const own = asks.filter(({ uid }) => uid === who.id);
    const unanswered = own.some(({ generation }) => generation === 1)
      ? []
      : asks.filter(({ uid }) => uid === undefined);
    return [...unanswered, ...own].filter((ask) => ask.generation >= first && ask.at <= until);
  }
}

/** Reads the few spellings of a size that the run and the statuses use. */
export function mib(size: string): number {
  return Number.parseFloat(size) * ({ Gi: 1024, Ti: 1024 ** 2 }[size.slice(-2)] ?? 1);
}

export function total<T>(items: readonly T[], amount: (item: T) => number): number {
  return items.reduce((sum, item) => sum + amount(item), 0);
}
