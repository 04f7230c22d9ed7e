// A VMM is abandoned only by an expunge, or by a fence request or a BMC's `Off` with no answer since.
import { type Breach, breach, type RunLog } from './evidence.js';
import { byId, type Snapshot } from './snapshot.js';

export function* judgeFences(before: Snapshot, now: Snapshot, log: RunLog): Iterable<Breach> {
  const wasMarked = (name: string) => log.isDeclaredOff(name, before.from, now.to);
  const wasExpunged = (name: string) =>
    log.expunges.some(
      ({ sled, at, replacedAt = Infinity }) =>
        sled === name && at <= now.to && before.from < replacedAt,
    );

  for (const { id, name, fenced } of now.sleds) {
    if (fenced && !byId(before.sleds, id)?.fenced && !wasMarked(name))
      yield breach('fence', `sled ${name} was fenced with no live mark`);
  }
  const earlier = abandonedIn(before);
  for (const [vmm, sled] of abandonedIn(now)) {
    if (!earlier.has(vmm) && !wasMarked(sled) && !wasExpunged(sled))
      yield breach(5, `VMM ${vmm} on ${sled} was written off with no live mark and no expunge`);
  }
}

/** The name of the sled, by the VMM. Either of its two rows may go first. */
function abandonedIn({ vmms, write_offs, sleds }: Snapshot): Map<string, string> {
  const reserved = vmms.filter(({ written_off }) => written_off);
  return new Map([
    ...reserved.map(({ id, sled_id }) => [id, byId(sleds, sled_id)!.name] as const),
    ...write_offs.map(({ vmm_id, sled_name }) => [vmm_id, sled_name] as const),
  ]);
}

/** Follows each fence from the snapshot that first shows it to the one that shows it lifted. */
export class Fences {
  count = 0;
  /** The VMMs that each standing fence wrote off, by the sled's id. */
  private readonly standing = new Map<string, Set<string>>();
  private readonly lifted = new Map<string, number>();

  add({ sleds, write_offs, to }: Snapshot): void {
    for (const { id, fenced } of sleds) {
      const vmms = this.standing.get(id) ?? new Set();
      if (fenced) {
        if (!this.standing.has(id)) this.count++;
        for (const { vmm_id, sled_id } of write_offs) if (sled_id === id) vmms.add(vmm_id);
        this.standing.set(id, vmms);
      } else {
        for (const vmm of vmms) this.lifted.set(vmm, to);
        this.standing.delete(id);
      }
    }
  }

  liftedBy(vmm: string): number {
    return this.lifted.get(vmm) ?? Infinity;
  }
}
