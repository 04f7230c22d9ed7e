// The disks' part of a repair's plan.
import { randomUUID } from 'node:crypto';
import type { Instance } from '../../api/instance/instance.js';
import { parseMiB } from '../../api/schema/quantity.js';
import { type InstanceRecord, isLost } from '../../lifecycle/instance/record.js';
import { hasNoSled } from '../../store/recovery/audit.js';
import type { FoundDisk, Rebuild } from '../../store/recovery/repair.js';
import { UserError } from '../../util/errors.js';
import { type ObservedDisk, observedDisks } from '../checks/evidence.js';
import { nameOf } from '../checks/finding.js';
import { type Fleet, hadGuest, isSilent, notYetRecorded } from './fleet.js';

function homeOf(
  { sleds }: Fleet,
  { shared }: { shared?: boolean },
  sled: string,
): Pick<FoundDisk, 'sledId' | 'sledName'> {
  if (shared) return { sledId: undefined, sledName: '' };
  return { sledId: (sleds.get(sled) ?? notYetRecorded(`sled ${sled}`)).id, sledName: sled };
}

/** The disks that the VMM has, and those that the status lists beside them. */
export function attachDisks(
  fleet: Fleet,
  { instance, seen, vmm }: Rebuild,
  observed: readonly ObservedDisk[],
): FoundDisk[] {
  const { uid: id, namespace, name } = instance.metadata;
  const owned = { instance: { id, namespace, name }, state: 'attached' } as const;
  const open =
    vmm?.config.disks.map((disk) => ({
      ...disk,
      ...owned,
      ...homeOf(fleet, disk, vmm.sled.name),
    })) ?? [];

  const closed = (instance.status.disks ?? []).filter(
    (disk) => !open.some((other) => other.name === disk.name),
  );
  return [
    ...open,
    ...closed.flatMap(
      ({ name, size, sled = '', sharedStore, pool = sharedStore ?? '' }): FoundDisk | [] => {
        const found = observed.find(
          (one) => one.name === name && one.pool === pool && (one.shared ?? one.sled === sled),
        );
        if (found) return { ...found, ...owned, ...homeOf(fleet, found, sled), mustExist: true };
        const shared = sharedStore !== undefined;
        if (wasNeverCreated(fleet, instance, { sled, sharedStore })) return [];
        // The disk is out of reach or lost, and must not be recreated empty.
        const id = seen?.disks.find(
          (disk) => disk.name === name && disk.sled === sled && !disk.discarded,
        )?.id;
        const awaitsSled = isSilent(fleet, sled);
        if (awaitsSled && id === undefined) outOfSight(instance, name, sled);
        return {
          ...owned,
          id: id ?? randomUUID(),
          name,
          pool,
          sizeMiB: parseMiB(size),
          shared,
          mustExist: true,
          sledName: sled,
          sledId: awaitsSled ? fleet.sleds.get(sled)?.id : undefined,
        };
      },
    ),
  ];
}

/** To record the disk under another id would lose its data. */
function outOfSight({ metadata }: Instance, disk: string, sled: string): never {
  throw new UserError(
    `Nothing was repaired: only the fenced sled ${sled} knows disk ${disk} of ${nameOf('instance', metadata)}. ` +
      'Bring its agent back, or set its policy to Expunged if its host is off for good.',
  );
}

/**
 * For a disk that no agent reports: whether its sled or store answered, and no start ever created
 * it.
 */
function wasNeverCreated(
  { agents, sleds }: Fleet,
  { status }: Instance,
  home: { sled: string; sharedStore?: string },
): boolean {
  const hasAnswered = [...agents.keys()]
    .filter((name) => agents.get(name)?.value)
    .some((name) =>
      home.sharedStore === undefined
        ? name === home.sled
        : sleds.get(name)?.reported?.sharedStore === home.sharedStore,
    );
  return (
    hasAnswered && !hadGuest(status) && (status.lastExit?.reason ?? 'StartFailed') === 'StartFailed'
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
    .filter(({ id, sled }) => agents.get(sled)?.value !== undefined && !existing.has(id))
    .map(({ id }) => id);
}
