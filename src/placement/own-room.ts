// A restarting instance is placed as if the room that it has were free.
import type { OwnRoom, SledLoad, Snapshot } from './model.js';

export function sledOf(snapshot: Snapshot, own: OwnRoom | undefined): SledLoad | undefined {
  return own && snapshot.sleds.find(({ name }) => name === own.sled);
}

/** Takes the room out of its sled's load, or with `sign` 1 puts it back. */
export function chargeOwnRoom(snapshot: Snapshot, own: OwnRoom | undefined, sign: 1 | -1): void {
  const sled = sledOf(snapshot, own);
  if (!own || !sled) return;
  snapshot.setLoad(sled, {
    usedCpus: sled.usedCpus + sign * own.cpus,
    usedMemoryMiB: sled.usedMemoryMiB + sign * own.memoryMiB,
  });
  for (const pool of sled.pools) pool.usedMiB += sign * ownSpaceIn(own, pool.name);
}

export function ownSpaceIn(own: OwnRoom | undefined, pool: string): number {
  return (own?.space ?? [])
    .filter((space) => !space.shared && space.pool === pool)
    .reduce((sum, { sizeMiB }) => sum + sizeMiB, 0);
}

export function withOwnRoomFree<T>(
  snapshot: Snapshot,
  own: OwnRoom | undefined,
  judge: () => T,
): T {
  chargeOwnRoom(snapshot, own, -1);
  try {
    return judge();
  } finally {
    chargeOwnRoom(snapshot, own, 1);
  }
}
