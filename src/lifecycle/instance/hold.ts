// A hold keeps room for an instance's next VMM, so that no waiter takes it during a restart.
//
//   a restart is asked for:   prepare a hold --> stop the guest --> release its VMM --> start
//   the VMM fails:                                 release its VMM, and hold its room --> start
//
// A hold tops up what the instance has anyway. While the old VMM and the disks that the spec has
// dropped are on the hold's sled, only the difference is charged. As they go, the charge grows by
// what they leave, in the same transaction.
import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { digestOf } from '../../api/schema/checksum.js';
import type { OwnRoom } from '../../placement/model.js';
import { isDoomed } from './discards.js';
import {
  attachedDisks,
  type DiskRecord,
  type HoldRecord,
  type InstanceRecord,
  isExpunged,
  type SledRef,
  type Space,
} from './record.js';

export type Charge = Pick<HoldRecord, 'cpus' | 'memoryMiB' | 'space'>;

/** What the hold must be charged, for the next VMM to fit. `doomed` disks go before that starts. */
export function chargeOf(
  { guest, host, prepared }: Pick<HoldRecord, 'guest' | 'prepared'> & { host: { name: string } },
  { vmm, disks }: InstanceRecord,
  doomed: readonly DiskRecord[],
): Charge {
  const here = vmm?.host.name === host.name ? vmm : undefined;
  const growth = (prepared?.config.disks ?? []).map(({ id, pool, shared = false, sizeMiB }) => ({
    pool,
    shared,
    sizeMiB: sizeMiB - (disks.find((disk) => disk.id === id)?.sizeMiB ?? 0),
  }));
  const freed = spaceAt(host.name, doomed).map((space) => ({ ...space, sizeMiB: -space.sizeMiB }));
  return {
    cpus: Math.max(0, guest.cpus - (here?.config.cpus ?? 0)),
    memoryMiB: Math.max(0, guest.reservedMiB - (here?.reservedMiB ?? 0)),
    space: totals([...growth, ...freed]).filter(({ sizeMiB }) => sizeMiB > 0),
  };
}

function spaceAt(sled: string, disks: readonly DiskRecord[]): Space[] {
  return disks
    .filter((disk) => disk.shared || disk.sled === sled)
    .map(({ pool, shared, sizeMiB }) => ({ pool, shared, sizeMiB }));
}

function totals(amounts: readonly Space[]): Space[] {
  const sums: Space[] = [];
  for (const amount of amounts) {
    const sum = sums.find(({ pool, shared }) => pool === amount.pool && shared === amount.shared);
    if (sum) sum.sizeMiB += amount.sizeMiB;
    else sums.push({ ...amount });
  }
  return sums;
}

/** The room that the instance's next VMM can take over: that of its VMM, or else of its hold. */
export function ownRoom(spec: InstanceSpec, record: InstanceRecord): OwnRoom | undefined {
  const { vmm, hold, disks } = record;
  if (!vmm) {
    if (!hold) return undefined;
    const { host, cpus, memoryMiB, space } = hold;
    return { sled: host.name, cpus, memoryMiB, space, isInUse: false };
  }
  const { host, config, reservedMiB } = vmm;
  const doomed = disks.filter((disk) => isDoomed(spec, disk));
  return {
    sled: host.name,
    cpus: config.cpus,
    memoryMiB: reservedMiB,
    space: spaceAt(host.name, doomed),
    isInUse: true,
  };
}

/**
 * A start would hang on a sled that has a problem, and would undo a drain. A cordon only keeps new
 * instances away, so one that holds room on the sled may still restart there.
 */
export function takesHeldStarts({ policy, problem }: SledRef): boolean {
  return problem === undefined && policy !== 'Draining' && policy !== 'Expunged';
}

/**
 * Stands for all in a spec that a hold secures. An edit that leaves it alone, such as a second request
 * to restart, keeps the hold: the guest may be stopping already.
 */
export function needsDigest(spec: InstanceSpec): string {
  const { restartGeneration, restartedAt, priority, autoRestart, onDrain, migration, ...needs } =
    spec;
  return digestOf(needs);
}

/** The instance's hold, if it was prepared for the present spec on a sled where that can start. */
export function preparedHold({
  hold,
  generation,
}: InstanceRecord): Required<HoldRecord> | undefined {
  return hold?.prepared?.generation === generation && takesHeldStarts(hold.host)
    ? { ...hold, prepared: hold.prepared }
    : undefined;
}

/**
 * Whether a start that is blocked for this reason keeps its hold. It does if the cause passes without
 * anybody else's room, so that no two holds can ever wait for each other.
 */
export function keepsHoldWhileBlocked(record: InstanceRecord, reason: string): boolean {
  if (isExpunged(record.hold?.host)) return false;
  const awaitsOwnSpace = preparedHold(record) && record.disks.some(({ discarded }) => discarded);
  // Its Local disks tie it to the sled, so it must find its room there when the drain is over.
  const awaitsEndOfDrain =
    record.hold?.host.policy === 'Draining' &&
    attachedDisks(record).some(({ sled }) => sled === record.hold?.host.name);
  return (
    Boolean(awaitsOwnSpace) ||
    awaitsEndOfDrain ||
    reason === InstanceReason.DatabaseBehind ||
    reason === InstanceReason.LocalDisksUnavailable
  );
}
