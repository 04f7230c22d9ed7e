// One namespace starts instances one at a time, while another does what costs the operator most.
import { sleep } from '../../src/util/time.js';
import { addSleds, untilCondition } from '../fleet/sleds.js';
import { hostsOf, instance, NOISY_PATHS, ours, PATHS } from '../manifests.js';
import { namesOf, now, percentile } from '../numbers.js';
import { meter, untilQuiet } from '../rig/meter.js';
import { type Goal, isRunning } from '../rig/observer.js';
import { type Noise, NOISES, type Run } from '../run.js';
import { deleteAll, type SharedFleet, withSharedFleet } from './fleet.js';

const PAUSE_MS = 25;
const POOLS = ['nvme0', 'nvme1'].map((name) => ({ name, size: '1Ti' }));
/** They add up to less than the two pools, but no way of splitting them fits. */
const TIGHT_DISKS = [181, 182, 183, 184, 185, 186, 187, 188, 189, 190, 181, 1].map((size, n) => ({
  name: `disk-${n}`,
  size: `${size}Gi`,
}));
const HOST_SIZE = { cpus: 250, memoryGiB: 1000 };
const OVERSIZED = { cpus: HOST_SIZE.cpus + 1 };
/** Long enough for several rounds of the polls of missing Secrets. */
const SECRET_POLLS_MS = 5000;

const isPending: Goal = ({ state }) => state === 'Pending';

const NOISE: Record<Noise, (fleet: SharedFleet) => Promise<void>> = {
  async packing(fleet) {
    await apply(fleet, namesOf('tight', fleet.run.sizes.noise.tight), { disks: TIGHT_DISKS });
  },

  async subnets(fleet) {
    const names = namesOf('net', fleet.run.sizes.noise.subnets);
    for (const [n, name] of names.entries()) {
      const spec = { ipv4: `10.${n >> 8}.${n & 255}.0/24` };
      await fleet.api.send('POST', NOISY_PATHS.subnets, ours('Subnet', { name }, { spec }));
    }
    await untilCondition(fleet, `${NOISY_PATHS.subnets}/${names.at(-1) ?? ''}`, 'Ready');
    await deleteAll(fleet, NOISY_PATHS.subnets);
  },

  async waiters(fleet) {
    const { api, noisy, run } = fleet;
    const restarted = namesOf('restarted', run.sizes.noise.restarts);
    await apply(fleet, namesOf('waiter', run.sizes.noise.waiters), OVERSIZED);
    await apply(fleet, restarted, {}, isRunning);
    for (const name of restarted) {
      const old = noisy.latest({ name })?.vmm;
      await Promise.all([
        noisy.until([{ name }], (seen) => isRunning(seen) && seen.vmm !== old),
        api.send('PATCH', `${NOISY_PATHS.instances}/${name}`, { spec: { restartGeneration: 1 } }),
      ]);
    }
  },

  async secrets(fleet) {
    const { api, run, hosts, signal } = fleet;
    const stringData = { 'user-data': '#cloud-config\n', padding: 'x'.repeat(1_000_000) };
    await api.send('POST', NOISY_PATHS.secrets, { metadata: { name: 'large' }, stringData });
    const naming = (name: string): object => ({
      ...OVERSIZED,
      cloudInit: { secretRef: { name, key: 'user-data' } },
    });
    await apply(fleet, namesOf('large', run.sizes.noise.secretReaders), naming('large'));
    await apply(fleet, namesOf('missing', run.sizes.noise.waiters), naming('missing'));
    // A change of any Sled wakes every instance that waits for room.
    const labels = { relabelled: 'true' };
    await api.send('PATCH', `${PATHS.sleds}/${hosts[0]?.name ?? ''}`, { metadata: { labels } });
    await sleep(SECRET_POLLS_MS, signal);
  },
};

export function measureTenants(run: Run): Promise<void> {
  return withSharedFleet(run, 'tenants', async (fleet) => {
    const hosts = hostsOf('host', run.sizes.compared.sleds);
    await addSleds(
      fleet,
      hosts.map(({ name }) => ({ name, ...HOST_SIZE, pools: POOLS })),
    );
    await startMeanwhile(fleet, 'quiet', (starts) => starts >= run.sizes.samples);

    for (const noise of NOISES) {
      await deleteAll(fleet, NOISY_PATHS.instances);
      let work: Promise<void> | undefined;
      let hasEnded = false;
      await startMeanwhile(fleet, noise, () => {
        work ??= NOISE[noise](fleet).finally(() => (hasEnded = true));
        work.catch(() => undefined);
        return hasEnded;
      });
      await work;
    }
    const stalls = NOISES.map((noise) => run.figures[`tenants.${noise}.stall.ms`] ?? NaN);
    run.figures['tenants.longest.stall.ms'] = Math.max(...stalls);
  });
}

/** Starts one instance after another until `isDone`, which is first asked when the window opens. */
async function startMeanwhile(
  fleet: SharedFleet,
  during: Noise | 'quiet',
  isDone: (starts: number) => boolean,
): Promise<void> {
  const { api, observer, operator, run } = fleet;
  const times: number[] = [];
  await untilQuiet(fleet);
  await operator.readMetrics();
  const window = { label: `Create to Running (${during})`, count: () => times.length };
  await meter(fleet, window, async () => {
    while (!isDone(times.length)) {
      const workload = { name: `${during}-${times.length}`, cpus: 1, memoryGiB: 1 };
      fleet.workloads.push(workload);
      const start = now();
      const [end] = await Promise.all([
        observer.until([workload], isRunning),
        api.send('POST', PATHS.instances, instance(workload)),
      ]);
      times.push(end - start);
      await sleep(PAUSE_MS);
    }
  });
  run.figures[`tenants.${during}.stall.ms`] = (await operator.readMetrics()).longestStallMs;
  run.figures[`tenants.${during}.p50.ms`] = percentile(times, 50);
  run.figures[`tenants.${during}.p99.ms`] = percentile(times, 99);
}

/** Creates the noisy namespace's instances one by one, as `kubectl apply` does. */
async function apply(
  { api, noisy }: SharedFleet,
  names: readonly string[],
  rest: object,
  goal = isPending,
): Promise<void> {
  const create = async (): Promise<void> => {
    const spec = { cpus: 1, memory: '1Gi', ...rest };
    for (const name of names)
      await api.send('POST', NOISY_PATHS.instances, ours('Instance', { name }, { spec }));
  };
  await Promise.all([
    noisy.until(
      names.map((name) => ({ name })),
      goal,
    ),
    create(),
  ]);
}
