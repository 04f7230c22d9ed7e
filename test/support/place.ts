import {
  type Placement,
  type PlacementRequest,
  SchedulingQueue,
  type SchedulingQueueOptions,
} from '../../src/controllers/scheduler/scheduler.js';
import type { Strategy } from '../../src/placement/model.js';

/** Places the requests together, through a scheduling queue that has no waiters. */
export function placeAll(
  store: SchedulingQueueOptions['store'],
  strategy: Strategy,
  requests: readonly PlacementRequest[],
  onRefusal?: (check: string) => void,
): Promise<Placement[]> {
  return Promise.all(requests.map(new SchedulingQueue({ store, strategy, onRefusal }).schedule));
}
