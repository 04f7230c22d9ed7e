// A sled that is full of guests with Local disks reboots, while another namespace waits for its room.
import { sleep } from '../../src/util/time.js';
import { addSleds, hostFor } from '../fleet/sleds.js';
import { instanceSpec, NOISY_PATHS, ours, PATHS, workloadsOf } from '../manifests.js';
import { meter, untilQuiet } from '../rig/meter.js';
import { isRunning } from '../rig/observer.js';
import type { Workload } from '../rules.js';
import type { Run } from '../run.js';
import { withSharedFleet } from './fleet.js';

const POLL_MS = 50;

export function measureReboot(run: Run): Promise<void> {
  return withSharedFleet(run, 'reboot', async (fleet) => {
    const { api, observer, noisy, sim, signal } = fleet;
    const count = run.sizes.rebooted;
    const [guests, waiters] = [workloadsOf('guest', count), workloadsOf('waiter', count)];
    const host = { ...hostFor('full', guests), pools: [{ name: 'nvme0', size: `${count}Gi` }] };
    await addSleds(fleet, [host]);
    const manifests = (workloads: readonly Workload[], rest: object): object[] =>
      workloads.map((one) =>
        ours('Instance', { name: one.name }, { spec: { ...instanceSpec(one), ...rest } }),
      );
    await Promise.all([
      observer.until(guests, isRunning),
      api.createAll(PATHS.instances, manifests(guests, { disks: [{ name: 'root', size: '1Gi' }] })),
    ]);
    await Promise.all([
      noisy.until(waiters, ({ state }) => state === 'Pending'),
      api.createAll(
        NOISY_PATHS.instances,
        manifests(waiters, { priority: 1000, networkInterfaces: [] }),
      ),
    ]);
    await untilQuiet(fleet);

    const before = new Set(guests.map((guest) => observer.latest(guest)?.vmm));
    const returned = (): Workload[] =>
      guests.filter((guest) => {
        const seen = observer.latest(guest);
        return seen && isRunning(seen) && !before.has(seen.vmm);
      });
    const displaced = (): number => waiters.filter((one) => noisy.latest(one)?.isPlaced).length;
    const { window } = await meter(fleet, { label: 'Reboot to Running', count }, async () => {
      await sim.reboot(host.name);
      while (returned().length + displaced() < count) {
        await sleep(POLL_MS);
        signal.throwIfAborted();
      }
    });
    await untilQuiet(fleet);
    fleet.workloads.push(...returned());
    run.figures['reboot.lost.count'] = count - returned().length;
    run.figures['reboot.return.ms'] = window.endMs - window.startMs;
  });
}
