// A full sled is expunged, and its instances restart on spare sleds. The reference is the time to
// create as many instances on those same sleds.
import { hostsOf, PATHS, workloadsOf } from '../manifests.js';
import { meter, untilQuiet } from '../rig/meter.js';
import { type Goal, isRunning } from '../rig/observer.js';
import type { Fleet } from './burst.js';
import { addSleds, createOn, hostFor } from './sleds.js';

/**
 * Confines this row's instances to its sleds, so that at first all land on the sled to be expunged.
 */
const LABELS = { row: 'expunge' };

export async function measureExpunge(fleet: Fleet): Promise<void> {
  const { api, observer, run } = fleet;
  const count = run.sizes.expunged;
  const [evacuees, fresh] = [workloadsOf('evacuee', count), workloadsOf('fresh', count)];
  const lostHost = hostFor('lost', evacuees);
  const spares = hostsOf('spare', Math.ceil(count / 10));
  await addSleds(fleet, [lostHost], LABELS);
  await createOn(fleet, evacuees, LABELS);
  await addSleds(fleet, spares, LABELS);

  const time = async (label: string, work: () => Promise<unknown>): Promise<number> => {
    await untilQuiet(fleet);
    const { window } = await meter(fleet, { label, count }, work);
    return window.endMs - window.startMs;
  };
  run.figures['expunge.create.ms'] = await time('Create at once', () =>
    createOn(fleet, fresh, LABELS),
  );

  const before = new Set(evacuees.map((evacuee) => observer.latest(evacuee)?.vmm));
  const hasRestarted: Goal = (observation) =>
    isRunning(observation) && !before.has(observation.vmm);
  fleet.expunged.add(lostHost.name);
  fleet.hosts.splice(fleet.hosts.indexOf(lostHost), 1);
  run.figures['expunge.move.ms'] = await time('Expunge to Running elsewhere', () =>
    Promise.all([
      observer.until(evacuees, hasRestarted),
      api.send('PATCH', `${PATHS.sleds}/${lostHost.name}`, { spec: { policy: 'Expunged' } }),
    ]),
  );
}
