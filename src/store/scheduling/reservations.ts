import { randomUUID } from 'node:crypto';
import { hardwareVersionOf } from '../../api/hardware.js';
import type { InstanceSpec } from '../../api/instance/instance.js';
import type { VmmConfig } from '../../api/vmm.js';
import { isDoomed } from '../../lifecycle/instance/discards.js';
import { startDigest } from '../../lifecycle/instance/edits.js';
import { selectorDigest, vmmConfig } from '../../lifecycle/instance/fields.js';
import { chargeOf, needsDigest } from '../../lifecycle/instance/hold.js';
import type { InstanceRecord, VmmRecord } from '../../lifecycle/instance/record.js';
import { afterRestart } from '../../lifecycle/instance/restart.js';
import { targetConfig } from '../../lifecycle/instance/vmm-config.js';
import { assume, check, type FailedCheck } from '../../placement/check.js';
import {
  type Choice,
  reservedMemoryMiB,
  type SledLoad,
  type SledRequest,
  type Snapshot,
} from '../../placement/model.js';
import { unique } from '../../util/collections.js';
import { timeOrderedUuid } from '../../util/uuid.js';
import { type Session, sql, storableJson } from '../db/sql.js';
import { writeDisks } from '../disks/disks.js';
import { bumpVersions, stillCurrent } from '../instances/records.js';
import { countMigrations } from '../vmms/live-migrations.js';
import { deleteHolds, type NewHold, writeHolds } from './holds.js';
import { readSnapshot } from './snapshot.js';
import { changeSledUse } from './usage.js';

export interface ReservationRequest {
  readonly record: InstanceRecord;
  readonly spec: InstanceSpec;
  readonly request: SledRequest;
  readonly choice: Choice;
  /**
   * Set for an automatic restart, which counts if, and only if, the VMM is reserved. A restart that
   * the user has asked for is still to come.
   */
  readonly restartTime?: Date;
  /** Set for a migration: how many may be under way from the source sled, this one included. */
  readonly maxMigrations?: number;
}

/** `queued`: a migration that must wait for another to end. */
export type ReservationOutcome =
  | { readonly kind: 'reserved' | 'stale' | 'queued' }
  | { readonly kind: 'refused'; readonly by: FailedCheck };

/** A reservation that passed its checks. */
export interface Reservation {
  readonly vmmId: string;
  readonly config: VmmConfig;
  readonly sled: Pick<SledLoad, 'id' | 'name'>;
  /** The guest's memory and the sled's overhead for it. */
  readonly memoryMiB: number;
  /** Set for the target of a migration: the name of the source's sled. */
  readonly movedFrom?: string;
  readonly placedFor?: VmmRecord['placedFor'];
}

/**
 * Checks each choice against the current fleet and the earlier choices of the batch, and writes
 * those that pass: as a hold if the instance still has a VMM and is not migrating. The number of statements does not grow with the batch.
 */
export async function reserve(
  tx: Session,
  reservations: readonly ReservationRequest[],
): Promise<ReservationOutcome[]> {
  const requests = reservations.map(({ request }) => request);
  const [current, snapshot, migrations] = await Promise.all([
    stillCurrent(tx, reservations),
    readSnapshot(tx, requests, unique(reservations.map(({ choice }) => choice.sledId))),
    countMigrations(
      tx,
      requests.flatMap(({ migration }) => migration?.from ?? []),
    ),
  ]);

  const outcomes = new Map<ReservationRequest, ReservationOutcome>();
  const accepted: Accepted[] = [];
  for (const reservation of current) {
    const outcome = decide(snapshot, migrations, reservation);
    outcomes.set(reservation, outcome);
    if (outcome.kind !== 'reserved') continue;
    const { record, spec, request, choice } = reservation;
    const sled = assume(snapshot, request, choice);
    const movedFrom = request.migration?.from;
    if (movedFrom !== undefined) migrations.set(movedFrom, (migrations.get(movedFrom) ?? 0) + 1);
    accepted.push({
      ...reservation,
      sled,
      movedFrom,
      vmmId: timeOrderedUuid(),
      config: configOf(reservation, sled),
      memoryMiB: reservedMemoryMiB(sled, request),
      placedFor: { generation: record.generation, selector: selectorDigest(spec) },
    });
  }

  if (accepted.length > 0) await write(tx, accepted);
  return reservations.map((reservation) => outcomes.get(reservation) ?? { kind: 'stale' });
}

type Accepted = Reservation & ReservationRequest;

async function write(tx: Session, accepted: readonly Accepted[]): Promise<void> {
  const isHold = ({ record, request }: Accepted): boolean => !!record.vmm && !request.migration;
  const vmms = accepted.filter((one) => !isHold(one));
  const starts = accepted.filter(({ record }) => !record.vmm);
  await deleteHolds(
    tx,
    starts.flatMap(({ record }) => (record.hold ? record.id : [])),
  );
  await Promise.all([
    changeSledUse(
      tx,
      vmms.map(({ sled, config, memoryMiB }) => ({
        sledId: sled.id,
        cpus: config.cpus,
        memoryMiB,
      })),
      'new',
    ),
    writeVmms(tx, vmms),
    writeDisks(tx, starts),
    writeHolds(tx, accepted.filter(isHold).map(holdOf)),
    recordStarts(tx, starts),
    bumpVersions(
      tx,
      accepted.flatMap(({ record }) => (record.vmm ? record.id : [])),
    ),
  ]);
}

function holdOf({ record, spec, vmmId, sled, config, memoryMiB }: Accepted): NewHold {
  const hold = {
    id: vmmId,
    sledId: sled.id,
    host: sled,
    guest: { cpus: config.cpus, memoryMiB: config.memoryMiB, reservedMiB: memoryMiB },
    prepared: { generation: record.generation, needs: needsDigest(spec), config },
  };
  const doomed = record.disks.filter((disk) => isDoomed(spec, disk));
  return { ...hold, record, ...chargeOf(hold, record, doomed) };
}

function decide(
  snapshot: Snapshot,
  migrations: ReadonlyMap<string, number>,
  { request, choice, maxMigrations = Infinity }: ReservationRequest,
): ReservationOutcome {
  if (request.migration) {
    const { from, isRequested } = request.migration;
    // The instance's version does not cover its sled's policy, so check that the drain goes on.
    if (!isRequested && snapshot.sleds.find(({ name }) => name === from)?.policy !== 'Draining')
      return { kind: 'stale' };
    if ((migrations.get(from) ?? 0) >= maxMigrations) return { kind: 'queued' };
  }
  const refusal = check(snapshot, request, choice);
  return refusal ? { kind: 'refused', by: refusal } : { kind: 'reserved' };
}

function configOf(
  { record, spec, request, choice }: ReservationRequest,
  sled: SledLoad,
): VmmConfig {
  if (request.migration && record.vmm) return targetConfig(record.vmm);
  const placement = { pools: choice.pools, sharedStore: sled.sharedStore, newDiskId: randomUUID };
  return {
    // A hold is for the next VMM, whose addresses are held beside those of the running one.
    ...vmmConfig(
      spec,
      { ...record, interfaces: record.nextInterfaces ?? record.interfaces },
      placement,
    ),
    hardwareVersion: hardwareVersionOf(request),
  };
}

/**
 * CockroachDB closes the connection on a statement of over 16 MiB. That would look like an outage,
 * so one tenant's long image URLs would hold up everybody's batch.
 */
const MAX_CONFIG_BYTES = 4 * 1024 * 1024;

/** The configs go as one document. In an array of texts, each of their quotes would be escaped. */
export async function writeVmms(tx: Session, accepted: readonly Reservation[]): Promise<void> {
  const configs = storableJson(accepted.map(({ config }) => config));
  if (accepted.length > 1 && Buffer.byteLength(configs) > MAX_CONFIG_BYTES) {
    const half = accepted.length >> 1;
    await Promise.all([
      writeVmms(tx, accepted.slice(0, half)),
      writeVmms(tx, accepted.slice(half)),
    ]);
    return;
  }
  await tx.run(sql`
    INSERT INTO vmms (id, instance_id, sled_id, cpus, memory_mib, config, state, generation, moved_from, role,
      placed_for)
    SELECT w.id, w.instance_id, w.sled_id, w.cpus, w.memory_mib,
      ${configs}::JSONB -> w.place, 'reserved', -1,
      w.moved_from, CASE WHEN w.moved_from IS NULL THEN 'active' ELSE 'incoming' END,
      w.placed_for::JSONB
    FROM unnest(
      ${accepted.map(({ vmmId }) => vmmId)}::UUID[],
      ${accepted.map(({ config }) => config.instance.id)}::UUID[],
      ${accepted.map(({ sled }) => sled.id)}::UUID[],
      ${accepted.map(({ config }) => config.cpus)}::INT4[],
      ${accepted.map(({ memoryMiB }) => memoryMiB)}::INT8[],
      ${accepted.map((_, place) => place)}::INT4[],
      ${accepted.map(({ movedFrom }) => movedFrom ?? null)}::TEXT[],
      ${accepted.map(({ placedFor }) => (placedFor ? JSON.stringify(placedFor) : null))}::TEXT[]
    ) AS w (id, instance_id, sled_id, cpus, memory_mib, place, moved_from, placed_for)`);
}

async function recordStarts(
  tx: Session,
  reservations: readonly ReservationRequest[],
): Promise<void> {
  const restarts = reservations.map(
    ({ record, restartTime }) => restartTime && afterRestart(record, restartTime),
  );
  await tx.run(sql`
    UPDATE instances AS i SET
      version = i.version + 1,
      start_requested = i.start_requested AND w.is_restart,
      failed_moves = NULL,
      lost_guest = NULL,
      hardware_version = w.next_hardware_version,
      started_spec = jsonb_build_object('generation', i.generation, 'digest', w.digest),
      restarts = CASE WHEN w.is_restart THEN i.restarts + 1 ELSE i.restarts END,
      last_restart = coalesce(w.restart_time::TIMESTAMPTZ, i.last_restart),
      host_restarts = coalesce(w.host_restarts::JSONB, i.host_restarts)
    FROM unnest(
      ${reservations.map(({ record }) => record.id)}::UUID[],
      ${restarts.map((restart) => restart !== undefined)}::BOOL[],
      ${restarts.map((restart) => restart?.lastRestart?.toISOString() ?? null)}::TEXT[],
      ${restarts.map((restart) => (restart?.hostRestarts ? JSON.stringify(restart.hostRestarts) : null))}::TEXT[],
      ${reservations.map(({ request }) => hardwareVersionOf(request))}::INT4[],
      ${reservations.map(({ spec }) => startDigest(spec))}::TEXT[]
    ) AS w (id, is_restart, restart_time, host_restarts, next_hardware_version, digest)
    WHERE i.id = w.id`);
}
