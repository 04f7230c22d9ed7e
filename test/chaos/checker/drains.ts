// In a fleet that has settled no migration is under way, and a draining sled is empty or says why not.
import { loadOf } from './capacity.js';
import { sledsToMoveTo } from './fit.js';
import { hasLocalDisks } from './migrations.js';
import { byId, type Tables } from './snapshot.js';
import { conditionOf } from './view.js';

export const NOWHERE = [
  'AffinityGroupNotFound',
  'NoSledFits',
  'RequiredSledUnavailable',
  'TooManyAffinityConstraints',
  'ConflictingAffinityConstraints',
];

export function* judgeStay(instance: any, database: Tables): Iterable<string> {
  const own = database.vmms.filter(({ instance_id }) => instance_id === instance.metadata.uid);
  for (const { id, role } of own) if (role !== 'active') yield `still has the ${role} VMM ${id}`;
  if (instance.status.targetSled) yield 'still has a targetSled';

  const [vmm] = own;
  const moving = conditionOf(instance, 'Moving');
  const said = moving ? `Moving=${moving.status} (${moving.reason})` : 'no Moving condition';
  const { migration, onDrain } = instance.spec;
  const isDraining = vmm && byId(database.sleds, vmm.sled_id)?.policy === 'Draining';
  if (!vmm || (!isDraining && migration?.vmm !== vmm.id)) {
    if (moving) yield `has ${said}, but is on no draining sled, and has no request`;
    return;
  }
  // One that waits for its Secret has no guest to move.
  if (vmm.state === 'reserved') return;
  if (isDraining && onDrain === 'Restart') yield 'holds up a drain, though it may be restarted';
  const to = isDraining ? undefined : migration.to;
  const [refuge] = (hasLocalDisks(vmm) ? [] : sledsToMoveTo(database, vmm, instance.spec)).filter(
    ({ id, name }) => id !== vmm.sled_id && (to ?? name) === name,
  );
  const truths = hasLocalDisks(vmm) ? ['LocalDisks'] : NOWHERE;
  if (refuge) yield `has ${said}, but could move to ${refuge.name}`;
  else if (moving?.status !== 'False' || !truths.includes(moving.reason))
    yield `has ${said}, which is not why it stays`;
}

export function* judgeDrained(sled: any, database: Tables): Iterable<string> {
  const isEmpty = loadOf(database, sled.metadata.uid).vmms.length === 0;
  const whileDraining = isEmpty ? 'True (Drained)' : 'False (DrainBlocked)';
  const truth = sled.spec.policy === 'Draining' ? whileDraining : 'absent';
  const drained = conditionOf(sled, 'Drained');
  const said = drained ? `${drained.status} (${drained.reason})` : 'absent';
  if (said !== truth) yield `has Drained ${said}, not ${truth}`;
}
