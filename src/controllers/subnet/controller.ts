// Puts Subnets in force, and reports their counts of addresses.
import { KINDS } from '../../api/kinds.js';
import { FAMILIES, type Family } from '../../api/schema/address.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { count, listSome } from '../../api/schema/prose.js';
import { SubnetReason } from '../../api/subnet/reasons.js';
import type { Subnet, SubnetStatus } from '../../api/subnet/subnet.js';
import { sizeOf } from '../../ipam/free-ranges.js';
import { holdingsOf } from '../../ipam/interfaces.js';
import { usableRanges, withBlocksInForce } from '../../ipam/layout.js';
import { type BridgeGrants, whyNotGranted } from '../../lifecycle/bridges.js';
import {
  conditionFalse,
  conditionsOf,
  type ConditionState,
  conditionTrue,
} from '../../lifecycle/conditions.js';
import type { Store } from '../../store/index.js';
import type { SubnetRecord } from '../../store/networks/subnets.js';
import { sameJson } from '../../util/json.js';
import { type Changes, recordsOf } from '../changes.js';
import { DATABASE_BEHIND, type RestoreGuard } from '../recovery/restore-guard.js';
import type { SyncBarrier } from '../runtime/barrier.js';
import {
  type Controller,
  defineController,
  type KindController,
  type ReconcileCall,
  type Reconciled,
} from '../runtime/controller.js';
import { eventsOnConditions } from '../runtime/events.js';
import { type Informer, isDeleting } from '../runtime/informer.js';
import type { Manager } from '../runtime/manager.js';
import { DONE, FINALIZED, wait } from '../runtime/result.js';

const REPAIR_RECHECK_MS = 2000;

interface Deps {
  readonly manager: Manager;
  readonly subnets: Informer<Subnet>;
  readonly store: Pick<Store, 'subnets'>;
  readonly changes: Changes;
  readonly addressBarrier: SyncBarrier;
  readonly restoreGuard: RestoreGuard;
  readonly settings: { readonly bridgeGrants: BridgeGrants };
}

export function subnetController(deps: Deps): Controller {
  const controller: KindController<Subnet> = defineController(deps.manager, {
    kind: KINDS.subnet,
    informer: deps.subnets,
    key: 'uid',
    // One at a time and in order of arrival, so that of two that overlap the later one is refused.
    concurrency: 1,
    barrier: deps.addressBarrier,
    events: eventsOnConditions(['Ready']),
    storedKeys: () => deps.store.subnets.list(),
    watch(subnets) {
      deps.changes.subnet.subscribe(({ uid }) => subnets.wake(uid));
      deps.changes.instanceRecord.subscribe((change) => {
        for (const { subnetId } of recordsOf(change).flatMap(holdingsOf))
          subnets.refresh(subnetId, subnets.isGoing(subnetId));
      });
    },
    reconcile: (subnet, { signal }) => admit(deps, subnet, signal),
    async finalize(subnet, call) {
      if (!(await deps.restoreGuard.blocker())) return retire(deps, controller, subnet, call);
      // A restored database may have forgotten the subnet's users. A repair needs the subnet on record.
      return subnet ? admit(deps, subnet, call.signal) : DONE;
    },
  });
  return controller;
}

async function admit(deps: Deps, subnet: Subnet, signal: AbortSignal): Promise<Reconciled<Subnet>> {
  const { store, subnets, changes, settings } = deps;
  const { uid, generation, namespace, name } = subnet.metadata;
  let record = await store.subnets.read(uid);
  const refusal = whyNotGranted(settings.bridgeGrants, namespace, subnet.spec.bridge);
  // The subnet is not put in force, so it cannot get in the way of those who may use the bridge.
  if (refusal !== undefined)
    return report(subnet, record, conditionFalse(SubnetReason.BridgeNotGranted, refusal));
  // An old cache must not bring back a subnet that has been deleted since.
  const expected = isDeleting(subnet) ? 'deleting' : 'alive';
  if (!record && (await subnets.liveState(uid, subnet.metadata, signal)) !== expected) return DONE;

  if (await staysRefused(deps, subnet)) return wait({ afterMs: REPAIR_RECHECK_MS });

  // An earlier release stores a spec without the fields that it does not know.
  if (record?.generation !== generation || record.overlap || !sameJson(record.spec, subnet.spec)) {
    const hasNewBlocks = FAMILIES.some((family) => record?.spec?.[family] !== subnet.spec[family]);
    if ((await store.subnets.admit(subnet)) === 'written')
      await changes.subnet.publish({ uid, namespace, name, hasNewBlocks });
    record = await store.subnets.read(uid);
  }
  return record?.generation !== generation || record.deleting
    ? DONE
    : reportAdmission(subnet, record);
}

function reportAdmission(subnet: Subnet, record: SubnetRecord): Reconciled<Subnet> {
  const { overlap, blockedBy } = record;
  if (overlap === undefined)
    return report(subnet, record, conditionTrue(SubnetReason.Ready, 'It gives out addresses.'));
  if (blockedBy === undefined)
    return report(subnet, record, conditionFalse(SubnetReason.InUse, overlap));
  const { status } = report(subnet, record, conditionFalse(SubnetReason.Overlaps, overlap));
  return { ...wait({ on: [blockedBy] }), status };
}

/**
 * A restored database may have forgotten the subnet that is in this one's way, so a refusal stands
 * until the repair. The subnet is still recorded, since the repair needs that.
 */
async function staysRefused({ store, restoreGuard }: Deps, subnet: Subnet): Promise<boolean> {
  if (conditionOf(subnet, 'Ready')?.status !== 'False' || !(await restoreGuard.blocker()))
    return false;
  if (subnet.status.ipv4 ?? subnet.status.ipv6)
    await store.subnets.admit(withBlocksInForce(subnet));
  else await store.subnets.admit(subnet, { message: DATABASE_BEHIND.message });
  return true;
}

async function retire(
  { store, changes }: Deps,
  controller: KindController<Subnet>,
  subnet: Subnet | undefined,
  { key: uid, informer, signal }: ReconcileCall<Subnet>,
): Promise<Reconciled<Subnet>> {
  const record = await store.subnets.read(uid);
  if (!record) return FINALIZED;
  if (!subnet && (await informer.liveState(uid, record, signal)) !== 'gone') return DONE;

  if (await store.subnets.retire(uid)) {
    // Other subnets may have been refused for overlapping this one.
    controller.wake(uid);
    return FINALIZED;
  }
  const { namespace, name } = record;
  if (!record.deleting) await changes.subnet.publish({ uid, namespace, name });
  return subnet ? report(subnet, record, inUse(await store.subnets.users(uid))) : DONE;
}

function inUse(users: readonly { name: string }[]): ConditionState {
  return conditionFalse(
    SubnetReason.InUse,
    `It is being deleted, but ${count(users.length, 'instance holds', 'instances hold')} its addresses: ` +
      `${listSome(users.map(({ name }) => name))}. Delete them, or move them to another subnet and restart them.`,
  );
}

function report(
  { metadata: { generation } }: Subnet,
  record: SubnetRecord | undefined,
  ready: ConditionState,
): Reconciled<Subnet> {
  const counts = (family: Family): SubnetStatus['ipv4'] =>
    record?.spec?.[family] === undefined
      ? undefined
      : {
          block: record.spec[family],
          total: sizeOf(usableRanges(record.spec, family)).toString(),
          allocated: record[family].allocated.toString(),
          available: record[family].available.toString(),
        };
  const status = {
    observedGeneration: generation,
    ipv4: counts('ipv4'),
    ipv6: counts('ipv6'),
    conditions: conditionsOf(generation, { Ready: ready }),
  };
  return { ...DONE, status };
}
