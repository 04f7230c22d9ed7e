// The scheduling queue. Calls that come together are decided from one snapshot and written in one
// transaction. A call that is refused stays as a waiter, and takes its place in every later pass.
//
// Nothing is ever reserved for a waiter, since its checks before a start may no longer hold. If it
// fits, the pass leaves its room alone and wakes it, and its reconcile checks and calls again. Each
// pass finds that anew, so the room is free for the next in line as soon as a waiter stops calling.
import { InstanceReason } from '../../api/instance/reasons.js';
import { type Earlier, Gains } from '../../placement/gains.js';
import { groupKey, type Quota, type Strategy } from '../../placement/model.js';
import { failsAll } from '../../store/db/errors.js';
import type { Store } from '../../store/index.js';
import type { ReservationOutcome } from '../../store/scheduling/reservations.js';
import { batched } from '../../util/batch.js';
import { Tally, unique } from '../../util/collections.js';
import { Topic } from '../changes.js';
import type { SyncBarrier } from '../runtime/barrier.js';
import { type Fleet, Pass } from './pass.js';
import { Pauses } from './pauses.js';
import { type Placement, type PlacementRequest, QUEUED, type Refusal } from './placement.js';
import { applyQuotas, type Entry, inOrderOfService, Waiters } from './waiters.js';

export type { Placement, PlacementRequest };
export type Scheduler = (request: PlacementRequest) => Promise<Placement>;

const MAX_RACES_LOST = 8;
/** In a batch, this asks only for a pass over the waiters. */
const REVIEW = 'review';

export interface SchedulingQueueOptions {
  readonly store: Pick<Store['vmms'], 'snapshot' | 'reserve' | 'migrationsFrom'>;
  readonly strategy: Strategy;
  /** The instance's `creationTimestamp`. */
  readonly createdAt?: (uid: string) => string | undefined;
  /** The quotas in the operator's cache, which apply beside the stored ones. A change gives a new array. */
  readonly quotasOf?: (namespace: string) => readonly Quota[];
  /** Edits of Sleds hold up every request, and edits of groups only those that name them. */
  readonly barriers?: { readonly sleds: SyncBarrier; readonly groups: SyncBarrier };
  /** Asks for a call of `review`, which is retried if it fails. */
  readonly requestReview?: () => void;
  readonly onRefusal?: (check: string) => void;
  readonly onSearches?: (count: number) => void;
}

export class SchedulingQueue {
  /** The UID of a waiter that should be reconciled: it fits, or waits for another reason than it was told. */
  readonly woken = new Topic<string>();
  private readonly waiters = new Waiters();
  /** With all that the last pass assumed. No waiter fits it, but for those that need a full search. */
  private previous: Earlier | undefined;
  /** By namespace. */
  private readonly callsUnderWay = new Tally();
  private readonly pauses = new Pauses();
  private isReviewWaiting = false;
  /** Gives no placement to a call that has to join another batch. */
  private readonly join: (item: Entry | typeof REVIEW) => Promise<Placement | undefined>;

  constructor(private readonly options: SchedulingQueueOptions) {
    this.join = batched(
      async (items) => {
        if (items.includes(REVIEW)) this.isReviewWaiting = false;
        const answers = await this.decide(new Set(items.filter((item) => item !== REVIEW)));
        return items.map((item) => (item === REVIEW ? undefined : answers.get(item)));
      },
      { failsAll, ownerOf: (item) => (item === REVIEW ? '' : item.request.record.namespace) },
    );
  }

  readonly schedule: Scheduler = async (request) => {
    const { barriers } = this.options;
    const { namespace, groups } = request.request;
    const wasWoken = this.waiters.of(request.record.id).some(({ isAwake }) => isAwake);
    if (!wasWoken) await this.pauses.of(namespace);
    const entry = this.enter(request);
    this.callsUnderWay.add(namespace, 1);
    try {
      await barriers?.groups.waitFor(groups.map((name) => groupKey(namespace, name)));
      await barriers?.sleds.wait();
      for (;;) {
        const placement = await this.join(entry);
        if (placement) return placement;
      }
    } finally {
      this.callsUnderWay.add(namespace, -1);
    }
  };

  /**
   * Gives a request its place ahead of its call, which this reconcile is about to make. So when a
   * host fails, its guests get room in order of service, and not as they pass the limit on restarts.
   */
  announce(request: PlacementRequest): void {
    const entry = this.enter(request);
    entry.refusal ??= QUEUED;
    this.waiters.set(entry);
  }

  /** Call it when anything that placement reads has changed, so that the waiters are judged again. */
  fleetChanged(): void {
    // A call that is under way may be about to be refused, on a snapshot from before the change.
    if (!this.waiters.isEmpty || this.callsUnderWay.size > 0) this.options.requestReview?.();
  }

  /** Also wakes the namespace's waiters whose messages quote a quota. */
  async quotaChanged(namespace: string): Promise<void> {
    this.fleetChanged();
    for (const waiter of this.waiters.all()) {
      const { request, refusal } = waiter;
      const quotes =
        refusal?.kind === 'unplaceable' && refusal.reason === InstanceReason.QuotaExceeded;
      if (quotes && request.record.namespace === namespace) await this.wake(waiter);
    }
  }

  async review(): Promise<void> {
    this.isReviewWaiting = true;
    await this.join(REVIEW);
  }

  /**
   * An instance whose reconcile did not call again waits no more. After a failure it keeps its
   * place, unless room is being left for it.
   */
  reconciled(uid: string, hasFailed: boolean): void {
    for (const waiter of this.waiters.of(uid)) {
      const stays = waiter.isRenewed || (hasFailed && !waiter.isAwake);
      waiter.isRenewed = false;
      if (stays) continue;
      this.waiters.delete(waiter);
      if (waiter.isAwake) this.fleetChanged();
    }
  }

  private othersWait(namespace: string): boolean {
    const { callsUnderWay } = this;
    return this.isReviewWaiting || callsUnderWay.size > Number(callsUnderWay.of(namespace) > 0);
  }

  private enter(request: PlacementRequest): Entry {
    const entry: Entry = {
      request,
      createdAt: this.options.createdAt?.(request.record.id) ?? '',
      needsFullSearch: true,
      isAwake: true,
      isRenewed: false,
      racesLost: 0,
    };
    entry.refusal = this.waiters.earlierThan(entry)?.refusal;
    if (entry.refusal) this.waiters.set(entry);
    return entry;
  }

  private async decide(calls: ReadonlySet<Entry>): Promise<Map<Entry, Placement | undefined>> {
    const { store, strategy, quotasOf, onSearches } = this.options;
    const answers = new Map<Entry, Placement | undefined>();
    const line = unique([...calls, ...this.waiters.all()]);
    if (line.length === 0) return answers;
    if (quotasOf) applyQuotas(line, quotasOf);
    line.sort(inOrderOfService);

    const fleet = await this.readFleet(line);
    const pass = new Pass(fleet, strategy, (namespace) => this.othersWait(namespace));
    await pass.walk(line, calls);
    this.previous = { snapshot: fleet.snapshot, vacating: pass.vacating };
    onSearches?.(pass.searches);
    for (const waiter of pass.toWake) await this.wake(waiter);

    let isExact = false;
    try {
      const outcomes = pass.chosen.length > 0 ? await store.reserve(pass.chosen) : [];
      for (const [index, { entry, choice }] of pass.chosen.entries())
        answers.set(entry, this.afterWrite(entry, choice.sledId, outcomes[index]));
      isExact = outcomes.every(({ kind }) => !['refused', 'stale', 'queued'].includes(kind));
    } finally {
      if (!isExact || pass.isUnfinished) this.fleetChanged();
    }
    // A request that found no sled may have been crowded out by a choice that was not written.
    for (const [entry, refusal] of pass.refused)
      answers.set(entry, isExact ? this.refuse(entry, refusal) : loseRace(entry));
    this.pauses.begin(
      [...pass.refused].flatMap(([{ request }, { kind }]) =>
        kind === 'unplaceable' ? request.record.namespace : [],
      ),
    );
    return answers;
  }

  private async readFleet(line: readonly Entry[]): Promise<Fleet> {
    const { store } = this.options;
    const requests = line.map(({ request }) => request.request);
    const sources = unique(requests.flatMap(({ migration }) => migration?.from ?? []));
    const [snapshot, migrations] = await Promise.all([
      store.snapshot(requests),
      store.migrationsFrom(sources),
    ]);
    const before = line.some(({ refusal }) => refusal) ? this.previous : undefined;
    return { snapshot, migrations, gains: before && new Gains(before, snapshot) };
  }

  private afterWrite(
    entry: Entry,
    sledId: string,
    outcome: ReservationOutcome = { kind: 'stale' },
  ): Placement | undefined {
    if (outcome.kind === 'refused') {
      this.options.onRefusal?.(outcome.by);
      entry.shortOfPoolSpace = outcome.by === 'pool' ? sledId : undefined;
      return loseRace(entry);
    }
    if (outcome.kind === 'queued') return this.refuse(entry, QUEUED);
    if (outcome.kind !== 'stale') this.waiters.delete(entry);
    return outcome;
  }

  private refuse(entry: Entry, refusal: Refusal): Refusal {
    entry.refusal = refusal;
    entry.needsFullSearch = refusal.kind === 'queued';
    entry.shortOfPoolSpace = undefined;
    entry.isAwake = false;
    entry.isRenewed = true;
    this.waiters.set(entry);
    return refusal;
  }

  private async wake(waiter: Entry): Promise<void> {
    if (waiter.isAwake) return;
    waiter.isAwake = true;
    await this.woken.publish(waiter.request.record.id);
  }
}

function loseRace(entry: Entry): Placement | undefined {
  return ++entry.racesLost < MAX_RACES_LOST ? undefined : { kind: 'stale' };
}
