// The disks' part of a repair's plan.
import { randomUUID } from 'node:crypto';
import type { Instance, InstanceStatus } from '../../api/instance/instance.js';
import { parseMiB } from '../../api/schema/quantity.js';
import { type DiskRecord, type InstanceRecord, isLost } from '../../lifecycle/instance/record.js';
import { hasNoSled } from '../../store/recovery/audit.js';
import type { FoundDisk, Rebuild } from '../../store/recovery/repair.js';
import { UserError } from '../../util/errors.js';
import { isInSight, type ObservedDisk, observedDisks } from '../checks/evidence.js';
import { describeHome, nameOf } from '../checks/finding.js';
import { type Fleet, hadGuest, isSilent, notYetRecorded } from './fleet.js';

function homeOf(
  { sleds }: Fleet,
  { shared }: { shared?: boolean },
  sled: string,
): Pick<FoundDisk, 'sledId' | 'sledName'> {
  if (shared) return { sledId: undefined, sledName: '' };
  return { sledId: (sleds.get(sled) ?? notYetRecorded(`sled ${sled}`)).id, sledName: sled };
}

type ListedDisk = NonNullable<InstanceStatus['disks']>[number];
type Listing = Pick<DiskRecord, 'name' | 'sled' | 'pool' | 'sizeMiB' | 'shared'>;
type Unowned = Omit<FoundDisk, 'instance' | 'state'>;

/** The disks that the VMM has, and those that the status lists beside them. */
export function attachDisks(
  fleet: Fleet,
  rebuild: Rebuild,
  observed: readonly ObservedDisk[],
): FoundDisk[] {
  const { instance, seen, vmm } = rebuild;
  const { uid: id, namespace, name } = instance.metadata;
  const open =
    vmm?.config.disks.map((disk) => ({ ...disk, ...homeOf(fleet, disk, vmm.sled.name) })) ?? [];
  const closed = (instance.status.disks ?? [])
    .filter((disk) => !open.some((other) => other.name === disk.name))
    .flatMap((listed) => closedDisk(fleet, rebuild, listed, observed) ?? []);

  return [...open, ...closed].map((disk) => {
    const known = seen?.disks.find((one) => one.id === disk.id);
    return {
      ...disk,
      instance: { id, namespace, name },
      state: 'attached',
      // A disk that exists may hold data, whatever the config said before its guest ran.
      mustExist:
        [disk.mustExist, known?.used].includes(true) || observed.some((one) => one.id === disk.id),
      // Nothing but the record tells whether an entry in spec.discardDisks is older than the disk.
      discardable: known?.discardable ?? !instance.spec.discardDisks.includes(disk.name),
      spared: known?.spared,
      imageSum: known?.imageSum,
    };
  });
}

/** Gives nothing for a disk that no start has created. */
function closedDisk(
  fleet: Fleet,
  rebuild: Rebuild,
  { name, size, sled = '', sharedStore, pool = sharedStore ?? '' }: ListedDisk,
  observed: readonly ObservedDisk[],
): Unowned | undefined {
  const sizeMiB = parseMiB(size);
  // An earlier disk of the same name may still exist.
  const candidates = observed
    .filter((one) => one.name === name && one.pool === pool && (one.shared ?? one.sled === sled))
    .filter(({ id }) => !fleet.audit.retainedDisks.some((retained) => retained.id === id));
  const found = candidates.find((one) => one.sizeMiB === sizeMiB) ?? candidates[0];
  if (found) return { ...found, ...homeOf(fleet, found, sled) };
  const shared = sharedStore !== undefined;
  return unseenDisk(fleet, rebuild, { name, sled, pool, sizeMiB, shared });
}

/** A disk that no agent reports is missing or out of reach, and must not be recreated empty. */
function unseenDisk(fleet: Fleet, { instance, seen }: Rebuild, disk: Listing): Unowned | undefined {
  const { audit, agents, sleds } = fleet;
  const { name, sled } = disk;
  const known = seen?.disks.find((one) => one.name === name && one.sled === sled && !one.discarded);
  const isVisible = isInSight(audit, agents, disk);
  if (isVisible && !mayHoldData(instance.status, known)) return undefined;

  // Every sled is asked, unless it was expunged.
  const wasExpunged = !disk.shared && (!agents.has(sled) || (known !== undefined && isLost(known)));
  if (!wasExpunged && !isVisible && !known) outOfSight(fleet, instance, disk);
  return {
    ...disk,
    id: known?.id ?? randomUUID(),
    mustExist: true,
    sledName: sled,
    sledId: wasExpunged ? undefined : sleds.get(sled)?.id,
  };
}

/** Even a failed start counts, since it may have failed because the disk is missing. */
function mayHoldData(status: InstanceStatus, known: DiskRecord | undefined): boolean {
  return known?.used === true || hadGuest(status) || status.lastExit !== undefined;
}

/** To record the disk under another id would lose its data. */
function outOfSight(fleet: Fleet, { metadata }: Instance, disk: Listing): never {
  const what = `disk ${disk.name} of ${nameOf('instance', metadata)}`;
  throw new UserError(
    isSilent(fleet, disk.sled)
      ? `Nothing was repaired: only the fenced sled ${disk.sled} knows ${what}. ` +
          'Bring its agent back, or set its policy to Expunged if its host is off for good.'
      : `Nothing was repaired: ${what} is in ${describeHome(disk)}, which no agent offers now. ` +
          'Bring that back, or delete the instance if it is gone for good.',
  );
}

/** Disks that nothing accounts for are retained, so that they are listed and their space is counted. */
export function strayDisks(
  fleet: Fleet,
  rebuilds: readonly Rebuild[],
  attached: readonly FoundDisk[],
): FoundDisk[] {
  const { audit, agents, sleds } = fleet;
  const rebuilt = new Set(rebuilds.map(({ instance }) => instance.metadata.uid));
  const untouched = audit.instances
    .filter(({ id }) => !rebuilt.has(id))
    .flatMap(({ disks }) => disks);
  const counted = audit.retainedDisks.filter((disk) => !hasNoSled(disk));
  const known = new Set([...untouched, ...counted, ...attached].map(({ id }) => id));

  return observedDisks(agents)
    .filter((disk) => !known.has(disk.id) && sleds.has(disk.sled))
    .map((disk) => ({ ...disk, state: 'kept', ...homeOf(fleet, disk, disk.sled) }));
}

export function vanishedDisks(
  { audit, agents }: Fleet,
  obsolete: readonly InstanceRecord[],
): string[] {
  const existing = new Set(observedDisks(agents).map(({ id }) => id));
  // A new Sled under an old name may be another host, so its word counts only for its own disks.
  const retained = audit.retainedDisks.filter((disk) => !hasNoSled(disk));
  return [...retained, ...obsolete.flatMap(({ disks }) => disks.filter((disk) => !isLost(disk)))]
    .filter((disk) => !disk.shared && isInSight(audit, agents, disk) && !existing.has(disk.id))
    .map(({ id }) => id);
}
