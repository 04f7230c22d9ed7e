// `kubectl drain` ends only when the guests have left, and each Node with guests can be drained so.
import { type Breach, breach, type RunLog } from './evidence.js';
import { byId, type Snapshot } from './snapshot.js';
import type { View } from './view.js';

/** Judges the drains that ended between the two snapshots. Their Nodes are still cordoned. */
export function* judgeNodeDrains(before: Snapshot, now: Snapshot, log: RunLog): Iterable<Breach> {
  for (const { sled, uid, from, at } of log.nodeDrains) {
    if (at <= before.from || at > now.from || log.isDeclaredOff(sled, from, now.to)) continue;
    const left = now.vmms.filter(({ sled_id, written_off }) => sled_id === uid && !written_off);
    if (left.length > 0 && byId(now.sleds, uid)?.policy !== 'Expunged')
      yield breach(
        'drain',
        `the drain of the Node of ${sled} ended with ${left.length} VMMs on it`,
      );
  }
}

export function* judgeGuardPods({ objects, database, guards }: View): Iterable<Breach> {
  if (!guards) return;
  const wanted = objects.sleds
    .filter(({ metadata }) => database.vmms.some(({ sled_id }) => sled_id === metadata.uid))
    .map(({ spec }) => spec.nodeName);
  const found = guards.map(({ metadata, spec }) =>
    metadata.deletionTimestamp ? `${spec.nodeName} (evicted)` : spec.nodeName,
  );
  const [have, need] = [found, wanted].map((nodes) => nodes.sort().join());
  if (have !== need) yield breach('drain', `guard pods are on ${have}, but guests on ${need}`);
}
