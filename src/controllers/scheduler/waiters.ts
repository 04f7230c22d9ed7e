// The requests that could not be met, and the order in which room is given out.
import type { Quota } from '../../placement/model.js';
import { allowedPriority } from '../../placement/quota.js';
import { compareText } from '../../util/collections.js';
import type { PlacementRequest, Refusal } from './placement.js';

/** One call of `schedule`. If it is refused, it stays as a waiter after the call has returned. */
export interface Entry {
  /** With the namespace's quotas as they were at the last pass. */
  request: PlacementRequest;
  readonly createdAt: string;
  /** Why it waits. A call inherits this from the instance's earlier call, and so keeps its place. */
  refusal?: Refusal;
  /** It may fit a sled that has gained nothing since the last pass. */
  needsFullSearch: boolean;
  /** The instance is queued or being reconciled, so there is no need to wake it. */
  isAwake: boolean;
  /** The reconcile that is under way has had this refusal. */
  isRenewed: boolean;
  /** How often another operator has taken the room that was chosen for it. */
  racesLost: number;
  /** The sled that refused only for pool space. Its other pools are tried before other sleds. */
  shortOfPoolSpace?: string;
  /** The request as text, by which alike requests are recognised. */
  shape?: string;
}

/** Those that lost a VMM to a failure, then the higher priority, then the older object. */
export function inOrderOfService(a: Entry, b: Entry): number {
  const [first, second] = [a.request, b.request];
  return (
    Number(second.restartTime !== undefined) - Number(first.restartTime !== undefined) ||
    priorityOf(second) - priorityOf(first) ||
    compareText(a.createdAt, b.createdAt) ||
    (first.record.arrival ?? 0) - (second.record.arrival ?? 0)
  );
}

function priorityOf({ spec: { priority = 0 }, request }: PlacementRequest): number {
  return priority > 0 ? allowedPriority(request.quotas ?? [], priority) : 0;
}

/** Gives each entry its namespace's present quotas, so that a raise counts for the first in line first. */
export function applyQuotas(
  entries: readonly Entry[],
  quotasOf: (namespace: string) => readonly Quota[],
): void {
  for (const entry of entries) {
    const { request } = entry.request;
    const quotas = quotasOf(request.namespace);
    if (quotas.length > 0 ? quotas === request.quotas : !request.quotas?.length) continue;
    entry.request = { ...entry.request, request: { ...request, quotas } };
    entry.shape = undefined;
    entry.needsFullSearch = true;
  }
}

/** An instance waits at most once for each purpose. */
function purposeOf({ request }: Entry): string {
  return request.request.migration ? 'migration' : 'start';
}

export class Waiters {
  private readonly byInstance = new Map<string, Map<string, Entry>>();

  get isEmpty(): boolean {
    return this.byInstance.size === 0;
  }

  all(): Entry[] {
    return [...this.byInstance.values()].flatMap((entries) => [...entries.values()]);
  }

  of(uid: string): Entry[] {
    return [...(this.byInstance.get(uid)?.values() ?? [])];
  }

  /** The waiter that this entry would replace. */
  earlierThan(entry: Entry): Entry | undefined {
    return this.byInstance.get(entry.request.record.id)?.get(purposeOf(entry));
  }

  set(entry: Entry): void {
    const { id } = entry.request.record;
    const entries = this.byInstance.get(id) ?? new Map<string, Entry>();
    this.byInstance.set(id, entries.set(purposeOf(entry), entry));
  }

  delete(entry: Entry): void {
    const { id } = entry.request.record;
    const entries = this.byInstance.get(id);
    entries?.delete(purposeOf(entry));
    if (entries?.size === 0) this.byInstance.delete(id);
  }
}
