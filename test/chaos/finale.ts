// After the faults: the fleet must settle, drain as far as it can, pass the doctor, serve waiters in
// order, and leave nothing behind when emptied.
import { heal, mendImages, reboot } from './actions/hosts.js';
import type { Checker } from './checker/checker.js';
import { breach } from './checker/evidence.js';
import { conditionOf, type View } from './checker/view.js';
import { TENANTS } from './layout.js';
import { serveWaiters } from './line.js';
import { settle } from './settle.js';
import { insist, type Stage } from './stage.js';

export async function finale(stage: Stage, checker: Checker, say: (line: string) => void) {
  const { rig, log } = stage;
  for (const { proxy } of rig.operators) proxy.restore();
  for (const sled of stage.sleds) await heal(stage, sled);
  await mendImages(stage);
  // Nobody else would stop a guest that was launched late there, and it may lock a Shared disk.
  for (const { sled } of log.expunges) if (!stage.sleds.includes(sled)) await reboot(stage, sled);

  const began = performance.now();
  const settled = await settle(stage, checker);
  if (!settled) return;
  const seconds = ((performance.now() - began) / 1000).toFixed(1);
  say(`Settled after ${seconds} s: ${census(settled, 'Ready')}.`);

  if (!(await drainTwo(stage, checker, say))) return;

  const complaint = await rig.askDoctor();
  if (complaint) checker.report([breach('doctor', complaint)]);
  else say('The doctor found nothing wrong.');

  if (
    !(await deleteAll(stage, checker, ['subnets', 'affinitygroups', 'instancequotas', 'instances']))
  )
    return;
  if (!(await serveWaiters(stage, checker))) return;
  say('Gave room to waiters, a sled at a time.');

  // The sleds go last, because their agents are asked what is left.
  const emptied = await deleteAll(stage, checker, ['instances']);
  if (!emptied || !(await deleteAll(stage, checker, ['sleds']))) return;
  say(`Deleted everything, leaving only disks kept on purpose: ${emptied.database.disks.length}.`);
}

async function drainTwo(stage: Stage, checker: Checker, say: (line: string) => void) {
  const spec = { policy: 'Draining' };
  for (const sled of [stage.sleds[0]!, stage.sleds[3]!])
    await insist(stage, () => stage.rig.kube.patch('sleds', sled, { spec }));
  const drained = await settle(stage, checker);
  if (drained) say(`Drained two sleds, on which stay: ${census(drained, 'Moving') || 'none'}.`);
  return drained;
}

async function deleteAll(stage: Stage, checker: Checker, kinds: (keyof View['objects'])[]) {
  const { log, rig } = stage;
  for (const { uid } of Object.values(log.asks).flat())
    if (uid && !log.isDeleted(uid, Infinity))
      log.deletions.push({ uid, at: Date.now(), forced: false });
  for (const kind of kinds) {
    for (const scope of kind === 'sleds' ? [''] : TENANTS.map((tenant) => `${tenant}/`))
      await insist(stage, () => rig.kube.delete(kind, scope));
  }
  return settle(stage, checker, ({ objects }) =>
    kinds.flatMap((kind) => (objects[kind].length > 0 ? breach(6, `some ${kind} do not go`) : [])),
  );
}

function census({ objects }: View, condition: string): string {
  const reasons = objects.instances.flatMap(
    (object) => conditionOf(object, condition)?.reason ?? [],
  );
  return [...new Set(reasons)]
    .map((reason) => `${reasons.filter((one) => one === reason).length} ${reason}`)
    .join(', ');
}
