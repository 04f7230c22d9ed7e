// Puts a line of alike instances in an emptied fleet, and then opens one sled after another to them.
import { create } from './actions/instances.js';
import { randomSpec } from './actions/specs.js';
import type { Checker } from './checker/checker.js';
import type { Spec } from './checker/evidence.js';
import { judgeOrder } from './checker/order.js';
import { TENANTS } from './layout.js';
import { Random } from './random.js';
import { settle } from './settle.js';
import { insist, type Stage } from './stage.js';

const OPEN = { line: 'open' };
/** In the order of creation. A sled has room for two. */
const PRIORITIES = [0, 0, 0, 10, 0, 500, 0, 10];

export async function serveWaiters(stage: Stage, checker: Checker): Promise<boolean> {
  const { rig, sleds, log } = stage;
  // A status shows only that one scheduler has seen a waiter. Another could still lag behind.
  await rig.operators[1]!.server.end('SIGTERM');

  const random = new Random('line');
  const shape: Spec = {
    ...randomSpec(random),
    ...{ runState: 'Running', cpus: 2, memory: '1Gi', sledSelector: { matchLabels: OPEN } },
    ...{ disks: [], networkInterfaces: [], affinityGroups: [], cloudInit: undefined },
  };
  for (const [index, priority] of PRIORITIES.entries()) {
    // The names run backwards, so that their order is no substitute for age.
    const key = `${TENANTS[index % 2]}/waiter-${PRIORITIES.length - index}`;
    await create({ ...stage, random, did: () => undefined }, key, { ...shape, priority });
  }

  let before = await settle(stage, checker);
  for (const sled of [sleds[1]!, sleds[2]!, sleds[4]!]) {
    if (!before) break;
    await insist(stage, () => rig.kube.patch('sleds', sled, { metadata: { labels: OPEN } }));
    const now = await settle(stage, checker);
    if (now) checker.report(judgeOrder(before.objects, now.objects, log));
    before = now;
  }
  return before !== undefined;
}
