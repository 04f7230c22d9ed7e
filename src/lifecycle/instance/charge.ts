// What an instance counts for in its namespace's quotas. `readUsage` sums the same in SQL.
import type { SledRequest } from '../../placement/model.js';
import { type InstanceRecord, vmmsOf } from './record.js';

/** The largest guest that the instance has a reservation for. */
export function chargedSize(record: InstanceRecord): SledRequest['charged'] {
  const guests = vmmsOf(record).map(({ config }) => config);
  if (guests.length === 0) return undefined;
  return {
    cpus: Math.max(...guests.map(({ cpus }) => cpus)),
    memoryMiB: Math.max(...guests.map(({ memoryMiB }) => memoryMiB)),
  };
}
