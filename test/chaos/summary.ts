import { type Breach, total } from './checker/evidence.js';

export class Tally {
  readonly counts = new Map<string, number>();

  get sum(): number {
    return total([...this.counts.values()], (count) => count);
  }

  add(kind: string, count = 1): void {
    if (count > 0) this.counts.set(kind, (this.counts.get(kind) ?? 0) + count);
  }
}

export interface Summary {
  readonly operations: Tally;
  /** Only those that took effect. */
  readonly faults: Tally;
  readonly traps: Tally;
  /** The faults that began while a snapshot showed a migration under way. */
  readonly faultsInMigrations: Tally;
  readonly moves: Record<'done' | 'failed' | 'cancelled', number>;
  fences: number;
  powerOffs: number;
  minutes: number;
  starts: number;
  preparedRestarts: number;
  reservations: number;
  snapshots: number;
  breaches: Breach[];
  /** Where the logs and the evidence are, after a breach. */
  keptIn?: string;
}

const MAX_BREACHES_SHOWN = 20;

export const nameOf = (rule: Breach['rule']) =>
  typeof rule === 'number' ? `invariant ${rule}` : rule;

export function formatSummary(summary: Summary): string {
  const { operations, faults, faultsInMigrations, traps, moves, minutes, breaches, keptIn } =
    summary;
  const rows = ({ counts }: Tally) =>
    [...counts].sort().map(([kind, count]) => `${String(count).padStart(8)}  ${kind}`);
  return [
    `Operations: ${operations.sum}`,
    ...rows(operations),
    `Faults: ${faults.sum}, or ${Math.round(faults.sum / (minutes || 1))} a minute`,
    ...rows(faults),
    `Of those, while a migration was under way: ${faultsInMigrations.sum}`,
    ...rows(faultsInMigrations),
    `Traps set, not counted as faults: ${traps.sum}`,
    ...rows(traps),
    `VMM starts: ${summary.starts}`,
    `Restarts prepared: ${summary.preparedRestarts}`,
    `Migrations: ${moves.done} done, ${moves.failed} failed, ${moves.cancelled} cancelled`,
    `Fences: ${summary.fences}, with ${summary.powerOffs} requests to power a host off`,
    `Snapshots judged: ${summary.snapshots}, showing ${summary.reservations} reservations`,
    `Breaches: ${breaches.length}`,
    ...breaches.slice(0, MAX_BREACHES_SHOWN).map((one) => `  ${nameOf(one.rule)}: ${one.message}`),
    ...(keptIn ? [`The logs and the evidence are in ${keptIn}`] : []),
  ].join('\n');
}
