import { join } from 'node:path';
import { Journal } from '../../state/journal.js';
import type { Driver, DriverContext } from '../driver.js';
import { SimHost } from './host.js';
import { addNetworkFaults } from './network.js';
import { addSimRoutes } from './routes.js';
import { SimState, SimEntry } from './state.js';

/** The driver that runs no guest: any number of sleds in one process, with faults on request. */
export function openSimDriver({ stateDir, log }: DriverContext): Promise<Driver> {
  const state = new SimState();
  const journal = new Journal(state, {
    path: join(stateDir, 'sim.journal'),
    schema: SimEntry,
    fsync: false,
    log,
  });

  const hosts = new Map<string, SimHost>();
  const hostOf = (sled: string): SimHost => {
    const host = hosts.get(sled) ?? new SimHost(sled, state, journal);
    hosts.set(sled, host);
    return host;
  };

  return Promise.resolve({
    name: 'sim',
    fsync: false,
    manySleds: true,
    features: (sled) => hostOf(sled).features,
    host(sled) {
      const host = hostOf(sled);
      const capacity = host.capacity.bind(host);
      return { hypervisor: host, storage: host, network: host, consoles: host.consoles, capacity };
    },
    extend(app, sleds) {
      addNetworkFaults(app, (sled) => hostOf(sled).faults);
      addSimRoutes(app, state, hostOf, sleds);
    },
    close() {
      journal.close();
      return Promise.resolve();
    },
  });
}
