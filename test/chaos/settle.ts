import { messageOf } from '../../src/util/errors.js';
import { sleep } from '../../src/util/time.js';
import type { Checker } from './checker/checker.js';
import { type Breach, breach } from './checker/evidence.js';
import type { View } from './checker/view.js';
import type { Stage } from './stage.js';
import { PATIENCE_MS } from './until.js';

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
