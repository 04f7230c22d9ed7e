import { lostWithHost, type VmmLaunch, type VmmReport } from '../../api/vmm.js';
import type { Logger } from '../../util/log.js';
import type { ReceiveRequest } from '../../agent-api/protocol.js';
import type { VmmDeps } from '../migration/target.js';
import { ended, isHandedOver, type LiveReport, neverRan, STOPPED } from '../state/reports.js';
import { INTERRUPTED, SupervisedVmm } from './vmm.js';

const LOST = lostWithHost('lost when its host or agent restarted');

export interface SupervisorDeps extends VmmDeps {
  readonly log: Logger;
  readonly closing: AbortSignal;
}

/** Keeps a task for each live VMM of one sled. */
export class VmmSupervisor {
  private readonly vmms = new Map<string, SupervisedVmm>();

  constructor(private readonly deps: SupervisorDeps) {}

  get(id: string): SupervisedVmm | undefined {
    return this.vmms.get(id);
  }

  launch(id: string, launch: VmmLaunch): void {
    void this.run(id, (vmm) => vmm.launch(launch));
  }

  receive(id: string, request: ReceiveRequest): void {
    void this.run(id, (vmm) => vmm.receive(request));
  }

  /** An unknown id is recorded as ended: a tombstone, so that a delayed launch cannot start it. */
  stop(id: string): VmmReport {
    const { table } = this.deps;
    const known = table.find(id) ?? table.write(id, ended(neverRan(STOPPED)));
    if (known.state === 'ended') return known;
    const { state, incoming } = known;
    const report = state === 'stopping' ? known : table.write(id, { state: 'stopping', incoming });
    this.vmms.get(id)?.stop();
    return report;
  }

  /** Adopts the live VMMs that the host still has, and records the others as lost. */
  async recover(): Promise<void> {
    const { hypervisor, table } = this.deps;
    for (const report of table.listed()) {
      if (report.state === 'ended') continue;
      const process = await hypervisor.adopt(report.id);
      if (process) void this.run(report.id, (vmm) => vmm.adopt(process, report));
      else this.giveUp(report);
    }
    table.feed.reset();
    await this.tidy();
  }

  /** Leaves the VMMs running, but aborts their migrations, whose links end with this agent. */
  close(): void {
    for (const vmm of this.vmms.values()) vmm.abortMigrations('the agent is shutting down');
  }

  private async run(id: string, life: (vmm: SupervisedVmm) => Promise<void>): Promise<void> {
    const vmm = new SupervisedVmm(id, this.deps);
    this.vmms.set(id, vmm);
    await life(vmm);
    this.vmms.delete(id);
    await this.tidy();
  }

  private giveUp(report: LiveReport): void {
    const { table, log } = this.deps;
    const { id, incoming } = report;
    // A handover must stay on the list until the operator has read it, because the target may still
    // be waiting for it.
    if (isHandedOver(report)) table.write(id, ended(LOST));
    else if (incoming === 'receiving') table.write(id, ended(INTERRUPTED));
    else table.unlist(id, ended(LOST));
    this.vmms.get(id)?.stop();
    this.vmms.delete(id);
    log.warn({ vmm: id }, 'VMM lost');
  }

  /** Whatever a failure leaves behind is removed at the next call. */
  private async tidy(): Promise<void> {
    const { hypervisor, table, log, closing } = this.deps;
    if (closing.aborted) return;
    await hypervisor
      .tidy?.((id) => table.live(id) !== undefined)
      .catch((error: unknown) => log.warn({ err: error }, 'cannot tidy the host'));
  }
}
