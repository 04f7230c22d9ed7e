// The order of waiters, in invariant 14. It binds only once the scheduler has seen them all, so it is
// judged between two views of a settled fleet, between which room was freed and no spec was edited.
import { isDeepStrictEqual } from 'node:util';
import { type Breach, breach, keyOf, type RunLog } from './evidence.js';
import { conditionOf, type View, whoIs } from './view.js';

type Objects = Pick<View['objects'], 'instances'>;

export function* judgeOrder(before: Objects, now: Objects, log: RunLog): Iterable<Breach> {
  const waiters = before.instances.filter((one) => conditionOf(one, 'Placed')?.status === 'False');
  const isPlaced = ({ metadata }: any) =>
    now.instances.some((one) => one.metadata.uid === metadata.uid && one.status.vmm);
  const shapeOf = ({ spec }: any) => ({ ...spec, priority: 0 });
  const createdAt = (object: any) => log.asksOf(whoIs(object), 1, Infinity)[0]!.at;
  const isAhead = (a: any, b: any) =>
    ((a.spec.priority ?? 0) - (b.spec.priority ?? 0) || createdAt(b) - createdAt(a)) > 0;

  for (const left of waiters.filter((one) => !isPlaced(one))) {
    const passer = waiters.find(
      (one) =>
        isPlaced(one) && isDeepStrictEqual(shapeOf(one), shapeOf(left)) && isAhead(left, one),
    );
    if (passer)
      yield breach(14, `${keyOf(left.metadata)} was passed over by ${keyOf(passer.metadata)}`);
  }
}
