import { setImmediate } from 'node:timers/promises';
import { choose } from '../../placement/choose.js';
import type { Choice, SledRequest, Strategy, Unplaceable } from '../../placement/model.js';
import { failsAll } from '../../store/db/errors.js';
import type { Store } from '../../store/index.js';
import { batched } from '../../util/batch.js';

/** Small, because another namespace waits for a whole batch's searches. */
const MAX_BATCH = 16;

/** Where a request would go now. It reserves nothing, and takes no place in the scheduling queue. */
export type DryRun = (request: SledRequest) => Promise<Choice | Unplaceable>;

interface Deps {
  readonly store: { readonly vmms: Pick<Store['vmms'], 'snapshot'> };
  readonly settings: { readonly strategy: Strategy };
}

export function createDryRun({ store, settings }: Deps): DryRun {
  return batched(
    async (requests) => {
      const snapshot = await store.vmms.snapshot(requests);
      const verdicts = [];
      for (const request of requests) {
        verdicts.push(choose(snapshot, request, settings.strategy));
        await setImmediate();
      }
      return verdicts;
    },
    { failsAll, maxSize: MAX_BATCH, ownerOf: ({ namespace }) => namespace },
  );
}
