import type { Capacity, Peers, VmmConfig, VmmExit, VmmLaunch } from '../../../api/vmm.js';
import type { Journal } from '../../journal.js';
import type { StoredDisk } from '../../protocol.js';
import type { HistoryEntry } from '../../sim-protocol.js';
import type { Consoles, Host, VmmProcess } from '../driver.js';
import { simConsoles } from './consoles.js';
import { FaultPanel } from './faults.js';
import type { Machine, World, WorldEntry } from './world.js';

const CAPACITY: Capacity = {
  cpus: 16,
  memoryMiB: 64 * 1024,
  vmmOverheadMiB: 0,
  pools: [],
  bridges: ['*'],
  sharedStore: 'sim',
};

const MESSAGES: Record<VmmExit['reason'], string> = {
  Stopped: 'stopped on request',
  GuestShutdown: 'the guest powered off',
  Crashed: 'simulated crash',
  StartFailed: 'simulated launch failure',
  Migrated: 'the guest moved to another sled',
};

/** One simulated host. It checks no more than a real one, so a mistake above it shows in its history. */
export class SimHost implements Host {
  readonly faults = new FaultPanel();
  readonly consoles: Consoles;
  /** What each executing guest was given. Like the peers, it is kept only in memory. */
  readonly userData = new Map<string, string>();
  peers: Peers = [];
  private readonly machine: Machine;
  private readonly exitListeners = new Map<string, (exit: VmmExit) => void>();

  constructor(
    private readonly sled: string,
    private readonly world: World,
    private readonly journal: Journal<WorldEntry>,
  ) {
    this.machine = world.machine(sled);
    this.consoles = simConsoles(this.machine);
  }

  capacity(): Promise<Capacity> {
    return Promise.resolve(CAPACITY);
  }

  async start(
    id: string,
    { userData, ...config }: VmmLaunch,
    stopped: AbortSignal,
  ): Promise<VmmProcess> {
    await this.faults.until(({ holdStarts }) => !holdStarts, stopped);
    if (stopped.aborted) await this.stopsAllowed();
    stopped.throwIfAborted();

    const { failStarts = 0, crashOnStart } = this.faults.current;
    if (failStarts > 0) {
      this.faults.set({ failStarts: failStarts - 1 });
      throw new Error(MESSAGES.StartFailed);
    }
    this.provideDisks(config);
    this.note({ vmm: id, event: 'started', config });
    if (userData !== undefined) this.userData.set(id, userData);
    const process = this.attach(id);
    if (crashOnStart) this.end(id, 'Crashed');
    return process;
  }

  adopt(id: string): Promise<VmmProcess | undefined> {
    if (this.machine.guests.has(id)) return Promise.resolve(this.attach(id));
    // The last agent may have died between a guest's exit and its own record of that.
    const reason = this.world.lastEntryOf(this.sled, id)?.reason;
    if (reason === undefined || reason === 'Rebooted') return Promise.resolve(undefined);
    return Promise.resolve({ exited: Promise.resolve(exitFor(reason)), stop: () => undefined });
  }

  disks(): Promise<StoredDisk[]> {
    return Promise.resolve([...this.machine.disks.values(), ...this.world.sharedDisks.values()]);
  }

  destroyDisk(id: string): Promise<void> {
    if (this.machine.disks.has(id) || this.world.sharedDisks.has(id)) {
      this.journal.commit({ type: 'disk-destroyed', sled: this.sled, id });
    }
    return Promise.resolve();
  }

  setPeers(peers: Peers): Promise<void> {
    this.peers = peers;
    return Promise.resolve();
  }

  /** Ends a guest, if it still executes. Nobody hears of one that a reboot ends. */
  end(id: string, reason: NonNullable<HistoryEntry['reason']>): void {
    const guest = this.machine.guests.get(id);
    if (!guest) return;
    this.note({ vmm: id, event: 'ended', reason, config: guest.config });
    if (reason !== 'Rebooted') this.exitListeners.get(id)?.(exitFor(reason));
    this.exitListeners.delete(id);
    this.userData.delete(id);
  }

  reboot(): void {
    for (const id of this.machine.guests.keys()) this.end(id, 'Rebooted');
  }

  private attach(id: string): VmmProcess {
    return {
      exited: new Promise((resolve) => this.exitListeners.set(id, resolve)),
      stop: () => void this.stopsAllowed().then(() => this.end(id, 'Stopped')),
    };
  }

  private stopsAllowed(): Promise<void> {
    return this.faults.until(({ holdStops }) => !holdStops);
  }

  private provideDisks({ disks, instance }: VmmConfig): void {
    for (const { mustExist, ...disk } of disks) {
      const stored = this.world.storeFor(this.sled, disk).get(disk.id);
      if (mustExist && !stored) throw new Error(`disk ${disk.name} is missing`);
      const holder = disk.shared && this.world.holderOf(disk.id);
      if (holder) throw new Error(`disk ${disk.name} is locked by VMM ${holder}`);
      if (disk.sizeMiB <= (stored?.sizeMiB ?? 0)) continue;
      this.journal.commit({ type: 'disk', sled: this.sled, disk: { ...disk, instance } });
    }
  }

  private note(event: Omit<HistoryEntry, 'sequence' | 'time' | 'sled'>): void {
    const entry = { sequence: this.world.nextSequence, time: Date.now(), sled: this.sled };
    this.journal.commit({ type: 'history', entry: { ...entry, ...event } });
  }
}

function exitFor(reason: VmmExit['reason']): VmmExit {
  return { reason, message: MESSAGES[reason] };
}
