// Invariant 1, and the "exactly once" of invariant 5, from sums of rows.
import { type Breach, breach, total } from './evidence.js';
import { byId, type DiskRow, type Tables } from './snapshot.js';

export function loadOf({ vmms, holds }: Tables, sledId: string) {
  const here = vmms.filter(({ sled_id }) => sled_id === sledId);
  const charged = [...here, ...holds.filter(({ sled_id }) => sled_id === sledId)];
  return {
    vmms: here,
    cpus: total(charged, ({ cpus }) => cpus),
    memoryMiB: total(charged, ({ memory_mib }) => memory_mib),
  };
}

export function disksOn({ disks }: Tables, pool: { sled_id: string; name: string }) {
  const here = disks.filter((disk) => disk.sled_id === pool.sled_id && disk.pool === pool.name);
  return { disks: here, sizeMiB: total(here, ({ size_mib }) => size_mib) };
}

/** The run has one shared store. The smallest size that a sled gives it applies. */
export function sharedDisks({ disks, sleds }: Tables) {
  const shared = disks.filter((disk) => disk.shared);
  return {
    disks: shared,
    usedMiB: total(shared, ({ size_mib }) => size_mib),
    sizeMiB: Math.min(...sleds.map((sled) => sled.capacity_override?.sharedStoreMiB ?? Infinity)),
  };
}

/** The space of these disks, less those that are being replaced, which a restart may count as free. */
export function lastingMiB({ holds }: Tables, disks: readonly DiskRow[]): number {
  const isReplaced = ({ id, instance_id, state, held }: DiskRow) => {
    const next = holds.find((hold) => hold.instance_id === instance_id)?.config;
    return state === 'discarded' || (next && !held && !byId(next.disks, id));
  };
  return total(disks, (disk) => (isReplaced(disk) ? 0 : disk.size_mib));
}

/** Whether the sled had the settings that it has `now` at every moment since `before`. */
export function isSteady(before: Tables, now: Tables, sledId: string): boolean {
  return byId(now.sleds, sledId)?.version === (byId(before.sleds, sledId)?.version ?? 1);
}

/** A sled may be shrunk below its load, so only a load that something has added to is judged. */
export function* judgeCapacity(before: Tables, now: Tables): Iterable<Breach> {
  for (const sled of now.sleds.filter(({ id }) => isSteady(before, now, id))) {
    const { vmms, cpus, memoryMiB } = loadOf(now, sled.id);
    const earlier = loadOf(before, sled.id);
    const added = vmms.find(({ id }) => !byId(before.vmms, id));
    const hasGrown = cpus > earlier.cpus || memoryMiB > earlier.memoryMiB;
    if ((added || hasGrown) && (cpus > sled.cpus || memoryMiB > sled.memory_mib)) {
      const load = `${cpus} of ${sled.cpus} CPUs and ${memoryMiB} of ${sled.memory_mib} MiB`;
      yield breach(1, `${added ? `VMM ${added.id}` : 'a hold'} took sled ${sled.name} to ${load}`);
    }
    for (const pool of now.pools.filter(({ sled_id }) => sled_id === sled.id)) {
      const { disks, sizeMiB } = disksOn(now, pool);
      // Held space gets a new row whenever its hold is charged anew.
      const grown = disks.find((disk) =>
        disk.held
          ? sizeMiB > disksOn(before, pool).sizeMiB
          : disk.size_mib > (byId(before.disks, disk.id)?.size_mib ?? 0),
      );
      if (grown && sizeMiB > pool.size_mib) {
        const load = `${sizeMiB} of ${pool.size_mib} MiB`;
        yield breach(1, `disk ${grown.id} took pool ${sled.name}/${pool.name} to ${load}`);
      }
    }
  }
  const store = sharedDisks(now);
  const lasting = lastingMiB(now, store.disks);
  if (lasting > Math.max(store.sizeMiB, sharedDisks(before).usedMiB))
    yield breach(1, `the shared store was taken to ${lasting} of ${store.sizeMiB} MiB`);
  for (const { id, cpus, memory_mib, config } of now.vmms) {
    if (cpus < config.cpus || memory_mib < config.memoryMiB)
      yield breach(1, `VMM ${id} is larger than its reservation`);
  }
}

/** A release that happens twice, or by half, leaves a counter that differs from its rows. */
export function* judgeCounters(now: Tables): Iterable<Breach> {
  for (const sled of now.sleds) {
    const { cpus, memoryMiB } = loadOf(now, sled.id);
    if (cpus !== sled.used_cpus || memoryMiB !== sled.used_memory_mib)
      yield breach(5, `the counters of sled ${sled.name} differ from the sum of its reservations`);
  }
  for (const pool of now.pools) {
    if (disksOn(now, pool).sizeMiB !== pool.used_mib)
      yield breach(5, `the counter of pool ${pool.sled_id}/${pool.name} differs from its disks`);
  }
}
