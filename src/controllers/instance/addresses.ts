import type { InstanceSpec } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { type AddressRefusal, refuse } from '../../ipam/block-allocator.js';
import { isSatisfied } from '../../ipam/interfaces.js';
import { whyNotGranted } from '../../lifecycle/bridges.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { canReturnAsItWas, decideRestart, restartsSoon } from '../../lifecycle/instance/restart.js';
import { DONE, REREAD, wait } from '../runtime/result.js';
import { checkRestoreGuard, type Scope, type StepResult, WakeUp } from './scope.js';

/**
 * Allocates the interfaces in the spec, and releases the others as far as a running guest allows.
 * For a restart it holds the new addresses beside the old ones. The result has `blockers.addresses`
 * exactly when the spec's addresses cannot be had, so that a restart must not stop the guest.
 */
export async function allocateAddresses(scope: Scope, spec: InstanceSpec): Promise<StepResult> {
  const { record, deps } = scope;
  const { preferences, isProvisional } = deps.addressBook.noteRecord(
    record,
    spec.networkInterfaces,
  );
  const isDone = isSettled(spec, record);
  if (isDone && !isProvisional) return DONE;
  const guard = await checkRestoreGuard(scope);
  if (guard.kind !== 'done') return isDone ? DONE : withoutAddresses(guard);
  if (record.nextInterfaces && !needsNextInterfaces(spec, record)) return giveBack(scope);

  await deps.addressBarrier.waitFor(
    spec.networkInterfaces.flatMap(
      ({ subnet }) => deps.subnets.cache.byName(record.namespace, subnet)?.metadata.uid ?? [],
    ),
  );
  // What others do on the subnets that it is leaving decides whether it yields its addresses there.
  const on = [...spec.networkInterfaces, ...record.interfaces].map(({ subnet }) =>
    WakeUp.subnet(record.namespace, subnet),
  );
  const addresses = checkGrants(scope, spec);
  if (addresses) return isDone ? DONE : wait({ on, blockers: { addresses } });

  const wanted = spec.networkInterfaces.map((one, index) => ({
    ...one,
    subnetId: deps.subnets.cache.byName(record.namespace, one.subnet)?.metadata.uid,
    preferred: preferences[index],
  }));
  const { demand } = deps.addressBook;
  const outcome = await deps.store.instances.allocateAddresses({
    record,
    wanted,
    isProvisional,
    demand,
    isReturning:
      canReturnAsItWas(record) &&
      restartsSoon(decideRestart(spec, record, deps.settings.restart, deps.clock())),
  });
  switch (outcome.kind) {
    case 'allocated':
    case 'stale':
      return REREAD;
    case 'deferred':
      return wait({ on });
    case 'refused':
      return wait({ on, blockers: { addresses: outcome } });
  }
}

function isSettled(spec: InstanceSpec, record: InstanceRecord): boolean {
  return record.nextInterfaces
    ? record.vmm !== undefined && needsNextInterfaces(spec, record)
    : isSatisfied(spec.networkInterfaces, record.interfaces);
}

/** Whether what was held for a restart is still what the next VMM will use. */
function needsNextInterfaces(spec: InstanceSpec, record: InstanceRecord): boolean {
  const { nextInterfaces = [], interfaces, vmm, intent, startRequested } = record;
  if (!isSatisfied(spec.networkInterfaces, nextInterfaces)) return false;
  if (isSatisfied(spec.networkInterfaces, interfaces)) return false;
  return !vmm || intent !== 'run' || startRequested;
}

/** Asks for just the present interfaces, which releases the next ones. */
async function giveBack({ deps, record }: Scope): Promise<StepResult> {
  const { demand } = deps.addressBook;
  await deps.store.instances.allocateAddresses({ record, wanted: record.interfaces, demand });
  return REREAD;
}

function withoutAddresses(guard: StepResult): StepResult {
  if (guard.kind !== 'wait' || !guard.blockers?.start) return guard;
  const addresses = refuse(InstanceReason.DatabaseBehind, guard.blockers.start.message);
  return { ...guard, blockers: { ...guard.blockers, addresses } };
}

function checkGrants({ deps, record }: Scope, spec: InstanceSpec): AddressRefusal | undefined {
  for (const { subnet: name } of spec.networkInterfaces) {
    const subnet = deps.subnets.cache.byName(record.namespace, name);
    const why = whyNotGranted(deps.settings.bridgeGrants, record.namespace, subnet?.spec.bridge);
    if (why !== undefined)
      return refuse(InstanceReason.SubnetNotReady, `Subnet ${name} is not ready. ${why}`);
  }
  return undefined;
}
