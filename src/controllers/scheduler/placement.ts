// What an instance asks of the scheduler, and what it is told.
import type { InstanceSpec } from '../../api/instance/instance.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import type { SledRequest, Unplaceable } from '../../placement/model.js';
import type { ReservationOutcome } from '../../store/scheduling/reservations.js';

export interface PlacementRequest {
  readonly record: InstanceRecord;
  readonly spec: InstanceSpec;
  readonly request: SledRequest;
  /** Set for an automatic restart, which goes ahead of every other request. */
  readonly restartTime?: Date;
  readonly maxMigrations?: number;
}

/**
 * `stale`: the record changed, or other operators kept winning the race. Either way, read it again.
 * `queued`: the guest has a target, but its source has enough migrations under way.
 */
export type Placement = Exclude<ReservationOutcome, { kind: 'refused' }> | Unplaceable;

/** After one of these the instance is a waiter, and is queued again once its request could be met. */
export type Refusal = Unplaceable | { readonly kind: 'queued' };

export const QUEUED: Refusal = { kind: 'queued' };
