// The VMMs that a sled no longer lists, and must never launch.
//
// The operator's ids sort by time. Only the newest are kept, and once there are that many, every id
// that sorts before them all counts as ended. So the memory is bounded, yet no id is ever forgotten.
// The random ids of older operators have no order, so all of those are kept.
import type { VmmReport } from '../../api/vmm.js';
import { isTimeOrdered } from '../../util/uuid.js';
import { startFailed } from './reports.js';

/** Never raise it: a journal with this many would then no longer show that it has dropped any. */
export const MAX_TOMBSTONES = 10_000;

/** Later than any report that the VMM may have had. */
const LAST_GENERATION = 2 ** 31 - 1;

/** It does not say `neverRan`: the guest may have run long ago. */
const TOO_OLD = startFailed(
  `its id is older than the last ${MAX_TOMBSTONES} that ended on the sled: ` +
    "if the VMM is new, check the operator's clock",
);

export class Tombstones {
  private readonly reports = new Map<string, VmmReport>();
  /** The ids that sort by time, oldest first. */
  private readonly ordered: string[] = [];

  get(id: string): VmmReport | undefined {
    const [oldest = ''] = this.ordered;
    const isTooOld = this.ordered.length === MAX_TOMBSTONES && id < oldest && isTimeOrdered(id);
    return isTooOld
      ? { id, generation: LAST_GENERATION, state: 'ended', exit: TOO_OLD }
      : this.reports.get(id);
  }

  add(report: VmmReport): void {
    const { id } = report;
    const isNew = !this.reports.has(id);
    this.reports.set(id, report);
    if (!isNew || !isTimeOrdered(id)) return;
    this.ordered.splice(this.ordered.findLastIndex((other) => other < id) + 1, 0, id);
    if (this.ordered.length > MAX_TOMBSTONES) this.reports.delete(this.ordered.shift() ?? '');
  }

  values(): Iterable<VmmReport> {
    return this.reports.values();
  }
}
