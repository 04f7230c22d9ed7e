import type { Readable, Writable } from 'node:stream';
import { json } from 'node:stream/consumers';
import { z } from 'zod';
import { ALL_FEATURES } from '../../../api/features.js';
import { LATEST_HARDWARE_VERSION } from '../../../api/hardware.js';
import { formatPlatform } from '../../../api/platform.js';
import type { Capacity, Peers, VmmConfig, VmmLaunch, VmmPlatform } from '../../../api/vmm.js';
import { withDeadline } from '../../../util/time.js';
import { GuestStream } from '../../migration/guest-stream.js';
import type { Journal } from '../../state/journal.js';
import { TransientError } from '../../transient.js';
import type { ReceiveRequest, StoredDisk } from '../../../agent-api/protocol.js';
import type { Consoles, Hypervisor, VmmProcess } from '../driver.js';
import { FaultPanel } from './faults.js';
import { exitFor, Guests, simConsoles } from './guests.js';
import type { SimState, SimEntry } from './state.js';

const CAPACITY: Capacity = {
  cpus: 16,
  memoryMiB: 64 * 1024,
  vmmOverheadMiB: 0,
  pools: [],
  bridges: ['*'],
  sharedStore: 'sim',
};

const SIM = 'sim';
/** Under `holdSends` a source goes on writing, as for a busy guest, so the link never stalls. */
const TRICKLE_EVERY_MS = 1000;

/** All that a simulated guest takes along in a migration. */
const Memory = z.object({ vmm: z.guid(), userData: z.string().optional() });

export function simPlatform(cpuModel?: string | null): VmmPlatform {
  return { accelerator: SIM, machine: SIM, cpuModel: cpuModel ?? SIM };
}

/** It checks no more than a real host does, so an operator's mistake shows in the history. */
export class SimHost implements Hypervisor {
  readonly faults = new FaultPanel();
  readonly consoles: Consoles;
  readonly guests: Guests;
  /** Kept only in memory. */
  applied: { peers: Peers; vxlanPort?: number } = { peers: [] };

  constructor(
    private readonly sled: string,
    private readonly state: SimState,
    private readonly journal: Journal<SimEntry>,
  ) {
    this.consoles = simConsoles(state.machine(sled));
    this.guests = new Guests(sled, state, journal);
  }

  get features(): string[] {
    return this.faults.current.features ?? [...ALL_FEATURES];
  }

  capacity(): Promise<Capacity> {
    const { machine, cpuModel } = simPlatform(this.faults.current.cpuModel);
    return Promise.resolve({
      ...CAPACITY,
      features: this.features,
      tunnelAddress: this.faults.current.tunnelAddress ?? undefined,
      systemUuid: this.faults.current.systemUuid ?? undefined,
      sharedStoreMiB: this.faults.current.sharedStoreMiB ?? undefined,
      maxHardwareVersion: LATEST_HARDWARE_VERSION,
      accepts: { machines: [machine], cpuModels: [cpuModel] },
    });
  }

  async prepare(
    config: VmmConfig,
    dropped: AbortSignal,
    onProgress: (progress: string) => void,
  ): Promise<void> {
    this.checkDisksExist(config);
    await this.fetchImages(config, dropped, onProgress);
    dropped.throwIfAborted();
  }

  async start(
    id: string,
    { userData, ...config }: VmmLaunch,
    stopped: AbortSignal,
    onProgress: (progress: string) => void,
  ): Promise<VmmProcess> {
    await this.faults.until(({ holdStarts }) => !holdStarts, stopped);
    await this.fetchImages(config, stopped, onProgress);
    if (stopped.aborted) await this.stopsAllowed();
    stopped.throwIfAborted();

    if (this.faults.spend('failStarts')) throw new Error(exitFor('StartFailed').message);
    const { crashOnStart, cpuModel } = this.faults.current;
    this.provideDisks(config);
    this.guests.boot({ vmm: id, config, cpuModel: cpuModel ?? undefined });
    if (userData !== undefined) this.guests.userData.set(id, userData);
    const process = this.attach(id);
    if (crashOnStart) this.guests.end(id, 'Crashed');
    return process;
  }

  async receive(
    id: string,
    { config, platform }: ReceiveRequest,
    stream: Readable,
    stopped: AbortSignal,
  ): Promise<VmmProcess> {
    const missing = config.disks.find((disk) => !this.stored(disk));
    if (missing) throw new Error(`disk ${missing.name} is missing`);
    const { cpuModel } = this.faults.current;
    if (formatPlatform(platform) !== formatPlatform(simPlatform(cpuModel))) {
      throw new Error(`this host cannot run ${formatPlatform(platform)}`);
    }
    const { vmm: from, userData } = Memory.parse(await json(stream));
    await this.faults.until(({ holdReceives }) => !holdReceives, stopped);
    stopped.throwIfAborted();
    if (this.faults.spend('failReceives')) throw new Error('simulated receive failure');

    this.guests.storePaused({ vmm: id, config, cpuModel: cpuModel ?? undefined, from });
    if (userData !== undefined) this.guests.userData.set(id, userData);
    if (this.faults.current.loseHandover && stream instanceof GuestStream) stream.loseGo();
    return this.attach(id);
  }

  adopt(id: string): Promise<VmmProcess | undefined> {
    if (this.guests.find(id)) return Promise.resolve(this.attach(id));
    // The last agent may have died between a guest's exit and its own record of that.
    const reason = this.state.lastEntryOf(this.sled, id)?.reason;
    if (!reason || reason === 'Rebooted' || reason === 'Paused') return Promise.resolve(undefined);
    return Promise.resolve({ exited: Promise.resolve(exitFor(reason)), stop: () => undefined });
  }

  disks(): Promise<StoredDisk[]> {
    if (this.faults.current.failDiskLists)
      return Promise.reject(new Error('simulated storage failure'));
    const { disks } = this.state.machine(this.sled);
    return Promise.resolve([...disks.values(), ...this.state.sharedDisks.values()]);
  }

  destroyDisk(id: string): Promise<void> {
    if (this.state.machine(this.sled).disks.has(id) || this.state.sharedDisks.has(id)) {
      this.journal.commit({ type: 'disk-destroyed', sled: this.sled, id });
    }
    return Promise.resolve();
  }

  async setPeers(peers: Peers, vxlanPort?: number): Promise<void> {
    await this.faults.until(({ holdConfig }) => !holdConfig);
    if (this.faults.current.failConfig) throw new Error('simulated config failure');
    this.applied = { peers, vxlanPort };
  }

  private attach(id: string): VmmProcess {
    const stop = (): void => void this.stopsAllowed().then(() => this.guests.end(id, 'Stopped'));
    return {
      exited: this.guests.exitOf(id),
      stop,
      migrator: {
        platform: simPlatform(this.guests.find(id)?.cpuModel),
        send: (stream, cancelled) => this.send(id, stream, cancelled),
        resume: () => this.guests.resume(id),
        discard: stop,
      },
    };
  }

  private async send(id: string, stream: Writable, cancelled: AbortSignal): Promise<void> {
    stream.write(JSON.stringify({ vmm: id, userData: this.guests.userData.get(id) }));
    while (this.faults.current.holdSends) {
      await withDeadline(TRICKLE_EVERY_MS, cancelled, (due) =>
        this.faults.until(({ holdSends }) => !holdSends, due),
      );
      stream.write(' ');
    }
    cancelled.throwIfAborted();
    if (this.faults.spend('failSends')) throw new Error('simulated send failure');
    this.guests.pause(id);
    stream.end();
  }

  private stopsAllowed(): Promise<void> {
    return this.faults.until(({ holdStops }) => !holdStops);
  }

  private stored(disk: Pick<StoredDisk, 'id' | 'shared'>): StoredDisk | undefined {
    return this.state.storeFor(this.sled, disk).get(disk.id);
  }

  /** It returns early if `signal` aborts. */
  private async fetchImages(
    { kernel, disks }: VmmConfig,
    signal: AbortSignal,
    onProgress: (progress: string) => void,
  ): Promise<void> {
    const ofDisks = disks
      .filter((disk) => !disk.mustExist && !this.stored(disk))
      .map(({ image }) => image);
    for (const image of [...ofDisks, kernel?.image, kernel?.initrd]) {
      if (!image) continue;
      const fault = (): string | undefined => this.faults.current.images?.[image.url];
      if (fault() === 'slow') {
        onProgress(`Fetching ${image.url}`);
        await this.faults.until(() => fault() !== 'slow', signal);
      }
      if (signal.aborted) return;
      const message = `cannot fetch ${image.url}: simulated ${fault()} failure`;
      if (fault() === 'transient') throw new TransientError(message);
      if (fault() === 'permanent') throw new Error(message);
    }
  }

  private checkDisksExist({ disks }: VmmConfig): void {
    const missing = disks.find((disk) => disk.mustExist && !this.stored(disk));
    if (missing) throw new Error(`disk ${missing.name} is missing`);
  }

  private provideDisks(config: VmmConfig): void {
    const { disks, instance } = config;
    this.checkDisksExist(config);
    for (const { mustExist, ...disk } of disks) {
      const stored = this.stored(disk);
      const conflict = this.guests.lockConflict({ disks: [disk] });
      if (conflict) throw new TransientError(conflict);
      if (disk.sizeMiB <= (stored?.sizeMiB ?? 0)) continue;
      this.journal.commit({ type: 'disk', sled: this.sled, disk: { ...disk, instance } });
    }
  }
}
