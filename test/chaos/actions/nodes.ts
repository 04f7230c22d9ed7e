// What `kubectl drain` and `kubectl uncordon` do to a sled's Node.
import { sleep } from '../../../src/util/time.js';
import { alone, insist, type Turn } from '../stage.js';
import { until } from '../until.js';
import { findHost, type Host } from './hosts.js';

/** For each sled whose Node is being drained, what ends that. */
const cancellations = new Map<string, () => Promise<void>>();

export function cordon(turn: Turn, { node }: Host, unschedulable: boolean) {
  return insist(turn, () => turn.rig.kube.patch('nodes', node, { spec: { unschedulable } }));
}

export async function cancelNodeDrain(sled: string): Promise<void> {
  await cancellations.get(sled)?.();
}

export async function whileNodeDrains(turn: Turn, sled: string, during: () => Promise<void>) {
  const host = await findHost(turn, sled);
  if (!host) return;
  await alone(turn, host.node, async () => {
    await cordon(turn, host, true);
    const over = new AbortController();
    const waiting = evictAndWait(turn, host, over.signal);
    const cancel = async () => {
      over.abort();
      await waiting;
      await cordon(turn, host, false);
    };
    cancellations.set(sled, cancel);
    await during();
    cancellations.delete(sled);
    await cancel();
  });
}

async function evictAndWait(turn: Turn, { sled, uid, node }: Host, over: AbortSignal) {
  const { rig, log, observer, signal } = turn;
  const { body } = await rig.kube.get('pods');
  // One that an earlier drain evicted may be on its way out already.
  const guard = body?.items?.find(
    ({ metadata, spec }: any) => spec.nodeName === node && !metadata.deletionTimestamp,
  );
  if (!guard) return;
  const [key, from] = [`default/${guard.metadata.name}`, Date.now()];
  const eviction = await rig.kube.delete('pods', key, guard.metadata.uid);
  if (eviction.outcome !== 'done' || !eviction.body.metadata.finalizers?.length) return;
  turn.did(sled, 'drain a node');

  while (!over.aborted) {
    if ((await rig.kube.get('pods', key)).status === 404) {
      log.nodeDrains.push({ sled, uid, from, at: Date.now() });
      await until('a snapshot is taken', signal, () => observer.snapshot());
      return;
    }
    await sleep(100, over);
  }
}
