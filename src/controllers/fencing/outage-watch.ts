// One operator's watch over one outage: when the host may be taken for dead, or why it may not.
//
// Silence counts only while the operator could have heard otherwise. So the count starts again
// whenever it has lost its database or the API server, has been paused, or hears too few sleds.
import { SledReason } from '../../api/sled/reasons.js';
import type { Sled } from '../../api/sled/sled.js';
import type { KubeClient } from '../../kube/client/client.js';
import { hasStatus } from '../../kube/client/errors.js';
import { areTooManySilent, type Obstacle } from '../../lifecycle/sled/power.js';
import { type SledRecord, wantedSettings } from '../../lifecycle/sled/sled.js';
import type { Informer } from '../runtime/informer.js';
import type { SledMonitor } from '../sled-monitor/monitor.js';
import { type Heard, MAX_DELAY_MS } from '../sled-monitor/silence.js';
import { NodeLease } from './node-lease.js';

/** The longest pause between two looks. */
export const LOOK_EVERY_MS = 2000;
/** A kubelet renews with 30 s left. With less than this, the Lease is only running out. */
const FRESH_LEASE_MS = 15_000;

export interface FencingSettings {
  readonly enabled: boolean;
  readonly afterMs: number;
  readonly agentTimeoutMs: number;
}

export interface OutageWatchDeps {
  readonly client: KubeClient;
  readonly sleds: Informer<Sled>;
  readonly monitor: Pick<SledMonitor, 'silenceOf' | 'census' | 'pingAll'>;
  readonly settings: { readonly fencing: FencingSettings };
}

const alive = (message: string): Obstacle => ({ reason: SledReason.HostAlive, message });

const SIGNS: Partial<Record<Heard, Obstacle>> = {
  reply: alive("Something answers at the agent's address, so the host is on."),
  refusal: alive('The host refuses connections, so it is on. Start its agent.'),
  unclear: alive(
    "Calls fail before they reach the host, so it may be on. Check the agent's address.",
  ),
};

const NO_LEASE_ACCESS = alive(
  'The operator may not read Leases in the namespace kube-node-lease, so the host may be on.',
);

export class OutageWatch {
  readonly startedAt = performance.now();
  /** Until then the BMC and the other sleds are not asked again. */
  notBefore = 0;
  private readonly lease = new NodeLease();
  private lookDueBy = performance.now() + MAX_DELAY_MS;
  private doubt: Obstacle | undefined;

  constructor(
    private readonly deps: OutageWatchDeps,
    private readonly name: string,
    readonly outageId: string,
  ) {}

  /** When the host has been silent for long enough, and its Node's Lease has expired. */
  get dueAt(): number {
    const { monitor, settings } = this.deps;
    const { since = Infinity } = monitor.silenceOf(this.name) ?? {};
    return Math.max(since + settings.fencing.afterMs, this.lease.expiresAt);
  }

  /** What shows that the host lives, or that the fault may not be the host's. */
  get obstacle(): Obstacle | undefined {
    const { heard = 'nothing' } = this.deps.monitor.silenceOf(this.name) ?? {};
    return (
      SIGNS[heard] ??
      this.doubt ??
      (this.isLeaseFresh ? alive("Its Node's Lease is fresh, so the host is on.") : undefined)
    );
  }

  /** Whether the host itself has given a sign of life, or has yet to be called. */
  get mayBeOn(): boolean {
    const { heard = 'reply' } = this.deps.monitor.silenceOf(this.name) ?? {};
    return heard === 'reply' || heard === 'refusal' || this.isLeaseFresh;
  }

  private get isLeaseFresh(): boolean {
    return this.lease.expiresAt - performance.now() > FRESH_LEASE_MS;
  }

  /** Call it when the next look is `inMs` away. */
  expectLook(inMs: number): void {
    this.lookDueBy = performance.now() + inMs + MAX_DELAY_MS;
  }

  /** Call it when the database or the API server has failed. */
  interrupt(): void {
    this.lookDueBy = -Infinity;
  }

  /** Looks at the fleet, the Sled and its Node's Lease. False if the Sled has had an edit that is not stored. */
  async look(record: SledRecord, signal: AbortSignal): Promise<boolean> {
    const { monitor, sleds } = this.deps;
    let isCurrent = true;
    this.doubt = this.doubtOfFleet();
    if (!this.doubt) {
      const { object } = await sleds.resource.readLive({ name: this.name }, signal);
      isCurrent = object !== undefined && isAsStored(object, record);
      this.doubt = await this.lookAtLease(object?.spec.nodeName, signal);
    }
    if (this.doubt || performance.now() > this.lookDueBy) monitor.silenceOf(this.name)?.restart();
    return isCurrent;
  }

  /** Calls every agent, and looks once more. True if the host may be powered off now. */
  async lookLastTime(record: SledRecord, signal: AbortSignal): Promise<boolean> {
    this.expectLook(this.deps.settings.fencing.agentTimeoutMs);
    await this.deps.monitor.pingAll(signal);
    return (await this.look(record, signal)) && this.dueAt <= performance.now();
  }

  /** The grounds for a power-off. It names no address and no instance, since tenants may read an Event. */
  evidence(): string {
    const { monitor } = this.deps;
    const { since } = monitor.silenceOf(this.name) ?? {};
    const { silent, sleds } = monitor.census();
    const { renewTime } = this.lease;
    return [
      since && `The agent has been silent for ${Math.round((performance.now() - since) / 1000)} s.`,
      renewTime ? `Its Node's Lease was last renewed at ${renewTime}.` : 'It has no Node Lease.',
      `${silent} of ${sleds} sleds ${silent === 1 ? 'is' : 'are'} silent.`,
    ]
      .filter(Boolean)
      .join(' ');
  }

  private doubtOfFleet(): Obstacle | undefined {
    const census = this.deps.monitor.census();
    if (!areTooManySilent(census)) return undefined;
    return {
      reason: SledReason.TooManySilent,
      message: `${census.silent} of ${census.sleds} sleds are silent, so the fault may be in the network.`,
    };
  }

  private async lookAtLease(
    nodeName: string | undefined,
    signal: AbortSignal,
  ): Promise<Obstacle | undefined> {
    try {
      if (nodeName !== undefined) await this.lease.look(this.deps.client, nodeName, signal);
      return undefined;
    } catch (error) {
      if (hasStatus(error, 403)) return NO_LEASE_ACCESS;
      throw error;
    }
  }
}

function isAsStored(sled: Sled, record: SledRecord): boolean {
  const aspects = (settings: SledRecord['settings'] | undefined): string =>
    JSON.stringify([settings?.address, settings?.policy, settings?.bmc?.url]);
  return aspects(wantedSettings(sled, record, 'unknown')) === aspects(record.settings);
}
