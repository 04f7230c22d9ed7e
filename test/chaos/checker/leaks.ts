// Invariant 6, for a fleet that has settled.
import type { Disks } from './disks.js';
import { type Breach, breach, keyOf, type RunLog } from './evidence.js';
import { byId } from './snapshot.js';
import type { Life } from './timeline.js';
import type { View } from './view.js';

export function* judgeLeaks(
  { objects, database, inventories }: View,
  lives: readonly Life[],
  seen: Disks,
  log: RunLog,
): Iterable<Breach> {
  const exists = (kind: keyof View['objects'], key: string | null) =>
    objects[kind].some(({ metadata }) =>
      [metadata.uid, metadata.name, keyOf(metadata)].includes(key),
    );
  const rows = [
    ...database.instances.map(({ id }) => ['instances', id] as const),
    ...database.subnets.map(({ id }) => ['subnets', id] as const),
    ...database.sleds.map(({ name }) => ['sleds', name] as const),
    ...database.affinity_groups.map((row) => ['affinitygroups', keyOf(row)] as const),
    ...database.quotas.map((row) => ['instancequotas', keyOf(row)] as const),
    ...[...database.vmms, ...database.holds, ...database.interfaces, ...database.group_members].map(
      ({ instance_id }) => ['instances', instance_id] as const,
    ),
  ];
  for (const [kind, key] of rows) {
    if (!exists(kind, key))
      yield breach(6, `the database holds rows of ${kind}/${key}, which is gone`);
  }

  const forced = log.deletions.filter((one) => one.forced).map(({ uid }) => uid);
  for (const { id, state, instance_id } of database.disks) {
    const owner = seen.ownerOf(id);
    const isKeptOnPurpose = state === 'kept' && (owner === undefined || forced.includes(owner));
    if (!isKeptOnPurpose && !(state === 'attached' && exists('instances', instance_id)))
      yield breach(6, `disk ${id} is ${state}, with no owner and no forced deletion`);
  }

  // A Sled that replaces an expunged one under its name has the same simulated host.
  const lost = lives
    .filter(({ writtenOffAt }) => writtenOffAt < Infinity)
    .flatMap(({ started }) => started?.config.disks.map(({ id }) => id) ?? []);
  for (const { sled, vmms, disks } of inventories) {
    for (const { report } of vmms) {
      if (!byId(database.vmms, report.id))
        yield breach(6, `sled ${sled} has VMM ${report.id} (${report.state}) with no reservation`);
    }
    for (const { id } of disks) {
      if (!byId(database.disks, id) && !lost.includes(id))
        yield breach(6, `sled ${sled} has disk ${id}, which the database does not know`);
    }
  }
}
