// Requests that wait together are decided from one snapshot and written in one transaction.
import type { InstanceSpec } from '../../api/instance/instance.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { assume } from '../../placement/check.js';
import { choose, chooseOtherPools } from '../../placement/choose.js';
import { requestOn } from '../../placement/filters.js';
import type { SledRequest, Snapshot, Strategy, Unplaceable } from '../../placement/model.js';
import { failsAll } from '../../store/db/errors.js';
import type { Store } from '../../store/index.js';
import type {
  ReservationOutcome,
  ReservationRequest,
} from '../../store/scheduling/reservations.js';
import { batched } from '../../util/batch.js';
import type { QuotaCache } from '../instance-quota/cache.js';
import type { Metrics } from '../metrics.js';
import type { SyncBarrier } from '../runtime/barrier.js';

const MAX_ROUNDS = 8;

export interface PlacementRequest {
  readonly record: InstanceRecord;
  readonly spec: InstanceSpec;
  readonly request: SledRequest;
  readonly restartTime?: Date;
  readonly maxMigrations?: number;
}

/**
 * `stale`: the record changed, or other operators kept winning the race. Either way, read it again.
 * `queued`: the guest has a target, but its source has enough migrations under way.
 */
export type Placement = Exclude<ReservationOutcome, { kind: 'refused' }> | Unplaceable;

export type Scheduler = (request: PlacementRequest) => Promise<Placement>;

type Reservations = Pick<Store['vmms'], 'snapshot' | 'reserve'>;

interface Deps {
  readonly store: { readonly vmms: Reservations };
  readonly placementBarrier: SyncBarrier;
  readonly quotas: Pick<QuotaCache, 'of'>;
  readonly metrics: Pick<Metrics, 'refusals'>;
  readonly settings: { readonly strategy: Strategy };
}

export function createScheduler(deps: Deps): Scheduler {
  const { store, settings, placementBarrier, quotas, metrics } = deps;
  return batched(
    async (requests) => {
      await placementBarrier.wait();
      const limited = requests.map((one) => ({
        ...one,
        request: { ...one.request, quotas: quotas.of(one.record.namespace) },
      }));
      return placeAll(store.vmms, settings.strategy, limited, (by) =>
        metrics.refusals.inc({ check: by }),
      );
    },
    { failsAll },
  );
}

interface Attempt {
  readonly request: PlacementRequest;
  result?: Placement;
  /** The sled that refused only for pool space. Its other pools are tried before other sleds. */
  shortOfPoolSpace?: string;
}

/** Each round reads the fleet afresh, and decides again for the requests that the last round refused. */
export async function placeAll(
  store: Reservations,
  strategy: Strategy,
  requests: readonly PlacementRequest[],
  onRefusal?: (check: string) => void,
): Promise<Placement[]> {
  const attempts = requests.map((request): Attempt => ({ request }));
  try {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const undecided = attempts.filter(({ result }) => result === undefined);
      if (undecided.length === 0) break;
      await placeOnce(store, strategy, undecided, onRefusal);
    }
  } catch (error) {
    // Throwing would run the batch again in halves, and place again those already reserved.
    if (!attempts.some(({ result }) => result?.kind === 'reserved')) throw error;
    return attempts.map(({ result }) => (result?.kind === 'reserved' ? result : { kind: 'stale' }));
  }
  return attempts.map(({ result }) => result ?? { kind: 'stale' });
}

async function placeOnce(
  store: Reservations,
  strategy: Strategy,
  undecided: readonly Attempt[],
  onRefusal?: (check: string) => void,
): Promise<void> {
  const snapshot = await store.snapshot(undecided.map(({ request }) => request.request));
  const chosen = undecided.flatMap((attempt) => decide(snapshot, strategy, attempt));
  const outcomes = chosen.length > 0 ? await store.reserve(chosen) : [];

  for (const [index, { attempt, choice }] of chosen.entries()) {
    const outcome = outcomes[index];
    if (outcome?.kind !== 'refused') {
      attempt.result = outcome;
      continue;
    }
    onRefusal?.(outcome.by);
    attempt.shortOfPoolSpace = outcome.by === 'pool' ? choice.sledId : undefined;
  }
  // A request that found no sled may have been crowded out by a choice that was not written.
  const isExact = outcomes.every(({ kind }) => kind === 'reserved');
  for (const attempt of undecided)
    if (!isExact && attempt.result?.kind === 'unplaceable') attempt.result = undefined;
}

function decide(
  snapshot: Snapshot,
  strategy: Strategy,
  attempt: Attempt,
): (ReservationRequest & { attempt: Attempt })[] {
  const { shortOfPoolSpace } = attempt;
  const request = {
    ...attempt.request,
    request: requestOn(snapshot.sleds, attempt.request.request),
  };
  const sameSled =
    shortOfPoolSpace === undefined
      ? undefined
      : chooseOtherPools(snapshot, request.request, shortOfPoolSpace);
  const choice = sameSled ?? choose(snapshot, request.request, strategy);
  if (choice.kind === 'unplaceable') {
    attempt.result = choice;
    return [];
  }
  assume(snapshot, request.request, choice);
  return [{ choice, attempt, ...request }];
}
