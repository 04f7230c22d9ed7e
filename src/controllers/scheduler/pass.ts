// One walk over the calls of a batch and all the waiters, in order of service, on one snapshot.
import { setImmediate } from 'node:timers/promises';
import { InstanceReason } from '../../api/instance/reasons.js';
import { assume } from '../../placement/check.js';
import { choose, chooseOtherPools } from '../../placement/choose.js';
import { requestOn } from '../../placement/filters.js';
import type { Gains } from '../../placement/gains.js';
import type {
  Choice,
  SledLoad,
  SledRequest,
  Snapshot,
  Strategy,
  Unplaceable,
} from '../../placement/model.js';
import type { ReservationRequest } from '../../store/scheduling/reservations.js';
import { Tally } from '../../util/collections.js';
import { QUEUED, type Refusal } from './placement.js';
import type { Entry } from './waiters.js';

/** How long a pass may hold the event loop. */
const SLICE_MS = 10;
/** How long it searches the fleet for one namespace while others wait. The rest is put off to the next pass. */
const TURN_MS = 20;

/** The refusals that come of a search of all sleds. Any other is found at once, and says nothing of the sleds. */
const SEARCHED: readonly InstanceReason[] = [
  InstanceReason.NoSledFits,
  InstanceReason.RequiredSledUnavailable,
  InstanceReason.TooManyAffinityConstraints,
  InstanceReason.ConflictingAffinityConstraints,
];

export interface Fleet {
  readonly snapshot: Snapshot;
  /** Since the last pass. Absent if nobody waits. */
  readonly gains: Gains | undefined;
  /** How many migrations are under way from each sled, by its name. */
  readonly migrations: Map<string, number>;
}

export class Pass {
  /** The calls that have found room. */
  readonly chosen: (ReservationRequest & { readonly entry: Entry })[] = [];
  /** The calls that have not. A call that is in neither was put off. */
  readonly refused = new Map<Entry, Refusal>();
  /** The waiters that should ask again. Room is left for those that fit. */
  readonly toWake: Entry[] = [];
  readonly vacating: SledRequest[] = [];
  /** Whether some waiter's search was put off. */
  isUnfinished = false;
  /** How many times it has called `choose`. */
  searches = 0;

  private readonly spentMs = new Tally();
  /** A refusal stands for every later request of that shape. Room that the pass frees is for the next. */
  private readonly inFleet = new Map<string, Unplaceable>();
  private readonly inGains = new Map<string, Unplaceable>();

  constructor(
    private readonly fleet: Fleet,
    private readonly strategy: Strategy,
    private readonly othersWait: (namespace: string) => boolean,
  ) {}

  async walk(line: readonly Entry[], calls: ReadonlySet<Entry>): Promise<void> {
    let yieldedAt = performance.now();
    for (const entry of line) {
      if (calls.has(entry) && this.hasTime(entry)) this.answer(entry);
      else if (entry.refusal) this.review(entry, entry.refusal);
      if (performance.now() - yieldedAt < SLICE_MS) continue;
      await setImmediate();
      yieldedAt = performance.now();
    }
  }

  private answer(entry: Entry): void {
    const verdict = this.searchFleet(entry);
    if (verdict.kind === 'unplaceable') this.refused.set(entry, verdict);
    else if (this.isSourceBusy(entry)) this.refused.set(entry, QUEUED);
    else {
      const request = this.take(entry, verdict);
      this.chosen.push({ ...entry.request, request, choice: verdict, entry });
    }
  }

  private review(waiter: Entry, refusal: Refusal): void {
    const groupChange = this.fleet.gains?.groupChangeFor(waiter.request.request);
    // Its message may quote the rule.
    if (groupChange === 'rule') this.toWake.push(waiter);
    const isBusy = this.isSourceBusy(waiter);
    if (isBusy || groupChange !== 'none') waiter.needsFullSearch = true;
    if (isBusy) return;

    const verdict = this.judgeAgain(waiter, refusal);
    if (!verdict) return;
    waiter.needsFullSearch = verdict.kind === 'chosen';
    if (verdict.kind === 'chosen') this.take(waiter, verdict);
    else if (refusal.kind === 'unplaceable' && refusal.reason === verdict.reason) return;
    this.toWake.push(waiter);
  }

  /** Nothing, if the refusal stands as far as this pass can tell. */
  private judgeAgain(waiter: Entry, refusal: Refusal): Choice | Unplaceable | undefined {
    if (refusal.kind === 'unplaceable' && !SEARCHED.includes(refusal.reason))
      return this.search(waiter, this.inFleet);
    if (waiter.needsFullSearch) {
      if (this.hasTime(waiter)) return this.searchFleet(waiter);
      this.isUnfinished = true;
    }
    // This is never put off, or a later request could take the room.
    return this.searchGains(waiter);
  }

  private searchFleet(entry: Entry): Choice | Unplaceable {
    const startedAt = performance.now();
    const { shortOfPoolSpace: sledId } = entry;
    const sameSled =
      sledId === undefined
        ? undefined
        : chooseOtherPools(this.fleet.snapshot, this.requestOf(entry), sledId);
    const verdict = sameSled ?? this.search(entry, this.inFleet);
    const { namespace } = entry.request.record;
    this.spentMs.add(namespace, performance.now() - startedAt);
    // A search is bounded, so the wider one can miss the tight fit that the waiter was woken for.
    return verdict.kind === 'chosen' || !entry.refusal
      ? verdict
      : (this.searchGains(entry) ?? verdict);
  }

  /** Nothing, if those sleds do not fit either. */
  private searchGains(entry: Entry): Choice | Unplaceable | undefined {
    const sleds = this.fleet.gains?.sledsFor(entry.request.request) ?? [];
    const verdict = sleds.length > 0 ? this.search(entry, this.inGains, sleds) : undefined;
    return verdict?.kind === 'unplaceable' && SEARCHED.includes(verdict.reason)
      ? undefined
      : verdict;
  }

  private search(
    entry: Entry,
    refusals: Map<string, Unplaceable>,
    among?: readonly SledLoad[],
  ): Choice | Unplaceable {
    const known = refusals.size > 0 ? refusals.get(shapeOf(entry)) : undefined;
    if (known) return known;
    this.searches++;
    const verdict = choose(this.fleet.snapshot, this.requestOf(entry), this.strategy, among);
    if (verdict.kind === 'unplaceable') refusals.set(shapeOf(entry), verdict);
    return verdict;
  }

  /** Keeps the room, and a migration's slot, from the rest of the line. */
  private take(entry: Entry, choice: Choice): SledRequest {
    const { snapshot, migrations } = this.fleet;
    const request = this.requestOf(entry);
    assume(snapshot, request, choice);
    if (request.own?.isInUse === false) this.vacating.push(request);
    const from = request.migration?.from;
    if (from !== undefined) migrations.set(from, (migrations.get(from) ?? 0) + 1);
    return request;
  }

  private requestOf({ request }: Entry): SledRequest {
    return requestOn(this.fleet.snapshot.sleds, request.request);
  }

  private isSourceBusy({ request: { request, maxMigrations = Infinity } }: Entry): boolean {
    const from = request.migration?.from;
    return from !== undefined && (this.fleet.migrations.get(from) ?? 0) >= maxMigrations;
  }

  private hasTime({ request }: Entry): boolean {
    const { namespace } = request.record;
    return this.spentMs.of(namespace) < TURN_MS || !this.othersWait(namespace);
  }
}

function shapeOf(entry: Entry): string {
  return (entry.shape ??= JSON.stringify(entry.request.request));
}
