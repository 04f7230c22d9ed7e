// A host hangs, and its guests return elsewhere through a power fence, at the default settings.
//
// It dies at the worst moment: just after a check of its agent, and a renewal of its Node's Lease.
// Calls to it then time out, as behind a cut cable. The simulated BMC acts at once.
import { BMC_SECRET, simFencing } from '../../src/dev/fencing.js';
import { OPERATOR_NAMESPACE } from '../../src/dev/servers.js';
import { startSimBmc } from '../../src/dev/sim-bmc.js';
import { sleep } from '../../src/util/time.js';
import { hostsOf, instanceSpec, node, ours, PATHS, workloadsOf } from '../manifests.js';
import { meter } from '../rig/meter.js';
import { isRunning } from '../rig/observer.js';
import type { Run } from '../run.js';
import { withSharedFleet } from '../sharing/fleet.js';
import type { Fleet } from './burst.js';
import { addSleds, hostFor, untilCondition } from './sleds.js';

const POLL_MS = 50;
const NODE_LEASES = '/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases';

export function measureFailover(run: Run): Promise<void> {
  return withSharedFleet(run, 'failover', async (fleet) => {
    const { api, observer, sim } = fleet;
    const count = run.sizes.failedOver;
    const guests = workloadsOf('guest', count);
    const host = hostFor('doomed', guests);
    await addSleds(fleet, [host]);
    await api.send('POST', PATHS.nodes, node(host));
    await addBmc(fleet, host.name);

    const disks = [{ name: 'root', size: '1Gi', class: 'Shared' }];
    const manifests = guests.map((one) =>
      ours('Instance', { name: one.name }, { spec: { ...instanceSpec(one), disks } }),
    );
    fleet.workloads.push(...guests);
    await Promise.all([
      observer.until(guests, isRunning),
      api.createAll(PATHS.instances, manifests),
    ]);
    await addSleds(fleet, hostsOf('spare', 4));

    const before = new Set(guests.map((guest) => observer.latest(guest)?.vmm));
    await untilNextCheck(fleet, host.name);
    const renewTime = new Date().toISOString().replace('Z', '000Z');
    await api.send('POST', NODE_LEASES, {
      metadata: { name: host.name },
      spec: { leaseDurationSeconds: 40, renewTime },
    });
    const { window } = await meter(fleet, { label: 'Death to Running elsewhere', count }, () =>
      Promise.all([
        observer.until(guests, (seen) => isRunning(seen) && !before.has(seen.vmm)),
        sim.partition(host.name, 'hang'),
      ]),
    );
    run.figures['failover.return.ms'] = window.endMs - window.startMs;
  });
}

async function addBmc(fleet: Fleet, name: string): Promise<void> {
  const { api, sim, supervisor } = fleet;
  const bmc = await startSimBmc(sim);
  supervisor.defer(bmc.close);
  await api.send('POST', `/api/v1/namespaces/${OPERATOR_NAMESPACE}/secrets`, {
    metadata: { name: BMC_SECRET },
    stringData: bmc.secret,
  });
  // A simulated host is back the moment that it is powered on, and would take guests again.
  const fencing = { ...simFencing(bmc.origin, name), powerOn: false };
  await api.send('PATCH', `${PATHS.sleds}/${name}`, { spec: { nodeName: name, fencing } });
  await untilCondition(fleet, `${PATHS.sleds}/${name}`, 'FencingReady');
}

async function untilNextCheck({ operator, signal }: Fleet, name: string): Promise<void> {
  const series = `sledyard_watcher_complete_checks_total{sled="${name}"}`;
  const checks = async (): Promise<number> => (await operator.readMetrics()).total(series);
  for (const before = await checks(); (await checks()) === before;) {
    signal.throwIfAborted();
    await sleep(POLL_MS);
  }
}
