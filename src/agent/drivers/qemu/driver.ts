import { mkdir } from 'node:fs/promises';
import { cpus, totalmem } from 'node:os';
import { resolve } from 'node:path';
import { ALL_FEATURES } from '../../../api/features.js';
import { LATEST_HARDWARE_VERSION } from '../../../api/hardware.js';
import { MAX_HOST_PROBLEMS } from '../../../api/host.js';
import type { Capacity } from '../../../api/vmm.js';
import type { Driver, DriverContext } from '../driver.js';
import { maintainCpuWeight, prepareCgroup } from './cgroup.js';
import { SerialConsoles } from './console/consoles.js';
import { QemuHypervisor } from './hypervisor.js';
import { openNetwork } from '../../network/index.js';
import { choosePlatform } from './platform.js';
import { checkHost, findAccount } from './preflight.js';
import type { Accelerator, QemuSettings } from './settings.js';
import { ShutdownHandler } from './shutdown/handler.js';
import { readSystemUuid } from './system-uuid.js';
import { openStorage } from '../../storage/index.js';

/** QEMU's own memory. Emulation adds a cache of translated code. */
const OVERHEAD_MIB: Record<Accelerator, number> = { kvm: 96, tcg: 160 };

/** The driver that runs each guest in a QEMU process, which outlives the agent. */
export async function openQemuDriver(
  settings: QemuSettings,
  context: DriverContext,
  connect: typeof openNetwork = openNetwork,
): Promise<Driver> {
  const { log } = context;
  const { cgroup, shutdownGraceMs = 0 } = settings;
  await checkHost(settings.program);
  const account = await findAccount(settings.user);
  if (cgroup !== undefined) await prepareCgroup(cgroup);
  const { platform, accepts } = await choosePlatform(settings, account, log);

  const stateDir = resolve(context.stateDir);
  const [vmmsDir, consolesDir] = [resolve(stateDir, 'vmms'), resolve(stateDir, 'consoles')];
  for (const dir of [vmmsDir, consolesDir]) await mkdir(dir, { recursive: true, mode: 0o700 });

  const options = { ...settings, stateDir, account, log };
  const storage = await openStorage(options);
  // Storage's workers would keep an agent that failed to start from exiting.
  const giveUp = async (error: unknown): Promise<never> => {
    await storage.close();
    throw error;
  };
  const shutdown = new ShutdownHandler(log);
  const network = await connect(options).catch(giveUp);
  const consoles = new SerialConsoles(consolesDir, log);
  const deps = { ...options, platform, accepts, vmmsDir, storage, network, consoles };
  const hypervisor = new QemuHypervisor(deps);
  await hypervisor.recover().catch(giveUp);
  await shutdown.start(stateDir, shutdownGraceMs).catch(giveUp);
  const closing = new AbortController();
  if (cgroup !== undefined) void maintainCpuWeight(cgroup, hypervisor.events, log, closing.signal);

  const compute = computeCapacity(settings, platform.accelerator);
  const systemUuid = await readSystemUuid(settings.systemUuid);
  async function capacity(): Promise<Capacity> {
    const [ofStorage, ofNetwork] = await Promise.all([storage.capacity(), network.capacity()]);
    const problems = [...storage.problems(), ...(ofNetwork.problems ?? []), ...shutdown.problems()];
    return {
      ...{ ...compute, systemUuid, accepts, ...ofStorage, ...ofNetwork },
      maxHardwareVersion: LATEST_HARDWARE_VERSION,
      features: [...ALL_FEATURES],
      problems: problems.slice(0, MAX_HOST_PROBLEMS),
    };
  }

  return {
    name: 'qemu',
    fsync: true,
    manySleds: false,
    features: () => ALL_FEATURES,
    host: () => ({ hypervisor, storage, network, consoles, capacity }),
    async close() {
      closing.abort();
      shutdown.close();
      await hypervisor.close();
      await storage.close();
    },
  };
}

/** The whole host's CPUs and memory, since the limits of the agent's own cgroup need not bind its guests. */
function computeCapacity(
  settings: QemuSettings,
  accelerator: Accelerator,
): Omit<Capacity, 'pools'> {
  return {
    cpus: Math.max(0, cpus().length - settings.reservedCpus),
    memoryMiB: Math.max(0, Math.floor(totalmem() / 2 ** 20) - settings.reservedMemoryMiB),
    vmmOverheadMiB: settings.vmmOverheadMiB ?? OVERHEAD_MIB[accelerator],
    accelerator,
  };
}
