// After the faults: the fleet must settle, drain as far as it can, pass the doctor, and leave nothing
// behind when emptied.
import { messageOf } from '../../src/util/errors.js';
import { sleep } from '../../src/util/time.js';
import { reboot } from './actions/hosts.js';
import type { Checker } from './checker/checker.js';
import { type Breach, breach } from './checker/evidence.js';
import { conditionOf, type View } from './checker/view.js';
import { insist, type Stage } from './stage.js';
import { PATIENCE_MS } from './until.js';

export async function finale(stage: Stage, checker: Checker, say: (line: string) => void) {
  const { rig, log } = stage;
  for (const { proxy } of rig.operators) proxy.restore();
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

  for (const { metadata } of settled.objects.instances)
    log.deletions.push({ uid: metadata.uid, at: Date.now(), forced: false });
  // The sleds go last, because their agents are asked what is left.
  const emptied = await deleteAll(stage, checker, ['subnets', 'affinitygroups', 'instances']);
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
  for (const kind of kinds) await insist(stage, () => stage.rig.kube.delete(kind));
  return settle(stage, checker, ({ objects }) =>
    kinds.flatMap((kind) => (objects[kind].length > 0 ? breach(6, `some ${kind} do not go`) : [])),
  );
}

/** Waits for a view with nothing wrong. If none comes, what is wrong with the last is a breach. */
export async function settle(
  { observer, signal }: Stage,
  checker: Checker,
  judgeMore: (view: View) => Breach[] = () => [],
): Promise<View | undefined> {
  const deadline = performance.now() + PATIENCE_MS;
  let wrong: Breach[] = [];
  while (performance.now() < deadline) {
    try {
      const view = await observer.view();
      wrong = [...checker.unsettled(view), ...judgeMore(view)];
      if (wrong.length === 0) return view;
    } catch (error) {
      wrong = [breach('convergence', messageOf(error))];
    }
    await sleep(500, signal);
    signal.throwIfAborted();
  }
  checker.report(wrong);
  return undefined;
}

function census({ objects }: View, condition: string): string {
  const reasons = objects.instances.flatMap(
    (object) => conditionOf(object, condition)?.reason ?? [],
  );
  return [...new Set(reasons)]
    .map((reason) => `${reasons.filter((one) => one === reason).length} ${reason}`)
    .join(', ');
}
