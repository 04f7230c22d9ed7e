// One sled's commands, and the rules that make them safe to repeat, delay and reorder.
//
// Each command checks the VMM table and writes its entry with no `await` between, and only then
// turns to the host. An id is launched only if the table has never held it, and the table forgets
// no id, so whichever of a start and a stop comes first, the VMM ends up ended.
import { FEATURES } from '../../api/features.js';
import type { VmmConfig, VmmExit, VmmLaunch, VmmReport } from '../../api/vmm.js';
import type { Host } from '../drivers/driver.js';
import type {
  DiskHome,
  Identity,
  Preparation,
  ReceiveRequest,
  RemovalResult,
  SledInventory,
  SledReport,
  Ticket,
} from '../../agent-api/protocol.js';
import type { SledState } from '../state/agent-state.js';
import { DesiredState, type DesiredStateDeps } from '../state/desired-state.js';
import { MigrationCommands } from '../migration/commands.js';
import type { MigrationPort } from '../migration/port.js';
import { VmmTable, type VmmTableDeps } from '../state/vmm-table.js';
import { ended, neverRan, startFailed, STOPPED } from '../state/reports.js';
import { Preparations } from '../vmm/preparations.js';
import { VmmSupervisor } from '../vmm/supervisor.js';

export interface SledDeps extends VmmTableDeps, DesiredStateDeps {
  readonly driverName: string;
  readonly host: Host;
  readonly port: MigrationPort;
}

export class ServedSled {
  readonly migrations: MigrationCommands;
  readonly desired: DesiredState;
  readonly host: Host;
  readonly table: VmmTable;
  readonly supervisor: VmmSupervisor;
  private readonly state: SledState;
  private readonly preparations: Preparations;

  constructor(private readonly deps: SledDeps) {
    this.state = deps.state;
    this.host = deps.host;
    this.desired = new DesiredState(deps);
    this.table = new VmmTable(deps);
    const { hypervisor } = deps.host;
    this.supervisor = new VmmSupervisor({ ...deps, hypervisor, table: this.table });
    this.migrations = new MigrationCommands(this.table, this.supervisor);
    this.preparations = new Preparations(hypervisor);
  }

  get identity(): Identity {
    return { sled: this.state.name, agentId: this.state.agentId };
  }

  async report(): Promise<SledReport> {
    const capacity = await this.host.capacity();
    const hasDesiredState = capacity.features?.includes(FEATURES.desiredState);
    return {
      ...this.identity,
      driver: this.deps.driverName,
      capacity,
      cursor: this.table.feed.cursor,
      vmms: this.table.listed(),
      configGeneration: hasDesiredState ? this.desired.generation : undefined,
    };
  }

  async inventory(): Promise<SledInventory> {
    const disks = await this.host.storage.disks();
    return { ...this.identity, vmms: [...this.state.vmms.values()], disks };
  }

  async prepare(id: string, config: VmmConfig): Promise<Preparation> {
    const message = this.destroyedDiskIn(config);
    return message ? { state: 'failed', message } : this.preparations.poll(id, config);
  }

  async start(id: string, launch: VmmLaunch): Promise<VmmReport> {
    // User data may hold secrets, so only the host sees it.
    const { userData, ...config } = launch;
    const known = this.table.find(id);
    if (known) return known;
    const blocker = this.diskBlocker(config);
    const phase = blocker ? ended(neverRan(blocker)) : ({ state: 'starting' } as const);
    const report = this.table.write(id, phase, config);
    if (report.state !== 'ended') this.supervisor.launch(id, launch);
    return this.table.settled(report);
  }

  async receive(id: string, request: ReceiveRequest): Promise<{ vmm: VmmReport; ticket?: Ticket }> {
    const known = this.table.find(id);
    const report = known ?? this.registerTarget(id, request.config);
    if (!known && report.state !== 'ended') this.supervisor.receive(id, request);
    const ticket = await this.supervisor.get(id)?.ticket();
    return { vmm: await this.table.settled(report), ticket };
  }

  async stop(id: string): Promise<VmmReport> {
    return this.table.settled(this.supervisor.stop(id));
  }

  release(id: string): RemovalResult {
    if (this.table.live(id)) {
      this.supervisor.stop(id);
      return { gone: false };
    }
    if (this.state.vmms.has(id) || !this.state.released.get(id))
      this.table.unlist(id, ended(STOPPED));
    return { gone: true };
  }

  async destroyDisk(id: string, home?: DiskHome): Promise<RemovalResult> {
    if (this.holderOf(id)) return { gone: false };
    if (!this.state.destroyedDisks.has(id)) {
      this.deps.journal.commit({ type: 'disk-destroyed', sled: this.state.name, id });
    }
    // The host is asked every time, because an earlier attempt may have failed after its entry was
    // written.
    await this.host.storage.destroyDisk(id, home);
    return { gone: true };
  }

  close(): void {
    this.supervisor.close();
    this.preparations.close();
  }

  private registerTarget(id: string, config: VmmConfig): VmmReport {
    const blocker = this.diskBlocker(config);
    const phase = blocker
      ? ended(blocker)
      : ({ state: 'starting', incoming: 'receiving' } as const);
    return this.table.write(id, phase, config);
  }

  /** The exit with which a new VMM ends at once, if one of its disks is unavailable. */
  private diskBlocker(config: VmmConfig): VmmExit | undefined {
    const destroyed = this.destroyedDiskIn(config);
    if (destroyed) return startFailed(destroyed);
    for (const { id, name } of config.disks) {
      const holder = this.holderOf(id);
      if (holder) return startFailed(`disk ${name} is open in VMM ${holder}`, { transient: true });
    }
    return undefined;
  }

  private destroyedDiskIn({ disks }: VmmConfig): string | undefined {
    const disk = disks.find(({ id }) => this.state.destroyedDisks.has(id));
    return disk && `disk ${disk.name} was destroyed`;
  }

  /** Both ends of a migration count until they end: a paused guest's disks are unlocked, but open. */
  private holderOf(diskId: string): string | undefined {
    for (const { report, config } of this.state.vmms.values()) {
      if (report.state !== 'ended' && config?.disks.some(({ id }) => id === diskId)) {
        return report.id;
      }
    }
    return undefined;
  }
}
