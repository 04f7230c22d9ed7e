// What an instance counts for in its namespace's quotas. `readUsage` sums the same in SQL.
import type { SledRequest } from '../../placement/model.js';
import { type InstanceRecord, vmmsOf } from './record.js';

/** The largest guest that the instance has a reservation or a hold for, or has lost. */
export function chargedSize(record: InstanceRecord): SledRequest['charged'] {
  const running = vmmsOf(record).map(({ config }) => config);
  const guests = [...running, record.hold?.guest, record.lostGuest].filter(
    (one) => one !== undefined,
  );
  if (guests.length === 0) return undefined;
  return {
    cpus: Math.max(...guests.map(({ cpus }) => cpus)),
    memoryMiB: Math.max(...guests.map(({ memoryMiB }) => memoryMiB)),
  };
}
