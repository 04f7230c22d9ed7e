// The steps of a power fence, which lifecycle/sled/power.ts explains. Each reads the sled's record
// first and writes only if that is unchanged, so a new leader carries on where the last one stopped.
import { isDeepStrictEqual } from 'node:util';
import { KINDS } from '../../api/kinds.js';
import { count } from '../../api/schema/prose.js';
import { SledReason } from '../../api/sled/reasons.js';
import {
  type BmcSettings,
  mayRequest,
  mayStillGoOff,
  type Obstacle,
  oneMoreRequest,
  type Outage,
  PAUSED,
  STORM_WINDOW_MS,
} from '../../lifecycle/sled/power.js';
import { isInMaintenance } from '../../lifecycle/sled/sled.js';
import type { System } from '../../redfish/bmc.js';
import { BmcError } from '../../redfish/errors.js';
import type { InOutage } from '../../store/sleds/power.js';
import type { Logger } from '../../util/log.js';
import type { Clock } from '../../util/time.js';
import type { Changes } from '../changes.js';
import type { Metrics } from '../metrics.js';
import type { RestoreGuard } from '../recovery/restore-guard.js';
import type { Manager } from '../runtime/manager.js';
import { MAX_DELAY_MS } from '../sled-monitor/silence.js';
import { type IdentityDeps, readKnownSystem } from './identity.js';
import { LOOK_EVERY_MS, type OutageWatch, type OutageWatchDeps } from './outage-watch.js';

/** How often the BMC is read in the first minute after a request. */
const POLL_MS = 1000;
const EAGER_FOR_MS = 60_000;
/** How often it is read otherwise, and how often a fence that is held back is tried again. */
const RETRY_MS = 10_000;

export interface OutageDeps extends IdentityDeps, OutageWatchDeps {
  readonly manager: Pick<Manager, 'recorder'>;
  readonly changes: Changes;
  readonly restoreGuard: RestoreGuard;
  readonly metrics: Pick<Metrics, 'powerActions'>;
  readonly clock: Clock;
  readonly log: Logger;
}

/** In how many milliseconds the next step is due. Absent if only a change of the sled brings one. */
type Next = number | undefined;

const MAINTENANCE: Obstacle = {
  reason: SledReason.Maintenance,
  message: 'The sled is out of service and has no guests, so its host is left alone.',
};

/** The holds that each look judges afresh. The others stand until the next attempt. */
const PASSING_HOLDS: readonly (string | undefined)[] = [
  SledReason.HostAlive,
  SledReason.TooManySilent,
  SledReason.Maintenance,
  SledReason.FencingPaused,
];

/** One step of one sled's outage. */
export class OutageStep {
  private readonly outage: Outage;

  constructor(
    private readonly deps: OutageDeps,
    private readonly sled: InOutage,
    private readonly bmc: BmcSettings,
    private readonly watch: OutageWatch,
    private readonly signal: AbortSignal,
  ) {
    this.outage = sled.outage;
  }

  async take(): Promise<Next> {
    const { sled, outage } = this;
    if (!this.deps.settings.fencing.enabled) return this.hold(PAUSED, EAGER_FOR_MS);
    if (outage.wasOff) return this.bringBack();
    if (sled.fenced) return this.finishAfterManualFence();

    const isCurrent = await this.watch.look(sled, this.signal);
    if (outage.powerOff) return this.awaitProof(isCurrent);
    return isCurrent ? this.powerOffWhenDue() : LOOK_EVERY_MS;
  }

  private async powerOffWhenDue(): Promise<Next> {
    const { watch, deps } = this;
    const { afterMs, agentTimeoutMs } = deps.settings.fencing;
    const now = performance.now();
    const obstacle = isInMaintenance(this.sled) ? MAINTENANCE : watch.obstacle;
    // An agent that restarts is back before anybody needs to hear of it.
    if (obstacle) return now - watch.startedAt < afterMs ? this.soon() : this.hold(obstacle);
    if (PASSING_HOLDS.includes(this.outage.hold?.reason)) {
      await this.update({ hold: undefined });
      return 0;
    }

    // The last call to the agents begins early, so that it times out as the wait ends.
    const untilLastCall = Math.max(watch.dueAt - agentTimeoutMs, watch.notBefore) - now;
    if (untilLastCall > 0) return Math.min(untilLastCall, this.soon());
    watch.notBefore = now < watch.dueAt ? watch.dueAt : now + Math.min(RETRY_MS, afterMs);

    const behind = await deps.restoreGuard.blocker();
    if (behind) return this.hold({ reason: behind.reason, message: behind.message });
    const system = await this.readSystem();
    if ('reason' in system) return this.hold(system);
    if (!(await watch.lookLastTime(this.sled, this.signal))) return 0;
    return system.power === 'Off' ? this.fence() : this.powerOff(system);
  }

  private async powerOff(system: System): Promise<Next> {
    const { deps, sled, watch } = this;
    const decidedAt = performance.now();
    const claim = await this.written(deps.store.sleds.claimPowerOff(sled, deps.clock()));
    if (claim.kind === 'refused')
      return this.hold({
        reason: SledReason.TooManyPowerOffs,
        message: `At most ${count(claim.limit, 'host')} may be powered off in ten minutes. This one is once its turn comes.`,
      });
    // The write may have taken long enough for the host to return.
    const now = performance.now();
    if (claim.kind === 'stale' || now - decidedAt > MAX_DELAY_MS || watch.dueAt > now) return 0;

    this.announce(
      SledReason.PoweringOff,
      `Asking the BMC to power the host off. ${watch.evidence()} The BMC answers for the system that was identified.`,
    );
    await this.request('off', system.forceOff);
    return 0;
  }

  private async awaitProof(isCurrent: boolean): Promise<Next> {
    const { deps, outage } = this;
    const system = await this.readSystem();
    if ('reason' in system) return this.hold(system, this.pollPause());
    // A sign of life from a host that is off means that the BMC is another host's after all.
    if (system.power === 'Off' && !this.watch.mayBeOn) return this.fence();

    if (isCurrent && mayRequest(outage.powerOff, deps.clock())) return this.powerOffWhenDue();
    if (outage.hold?.reason === SledReason.BmcNotReady) await this.update({ hold: undefined });
    return this.pollPause();
  }

  private async fence(): Promise<Next> {
    const { deps, sled, watch, outage } = this;
    if ((await this.written(deps.store.sleds.confirmPowerOff(sled))) === 'stale') return 0;
    const before = outage.powerOff ? '' : ` It was off already. ${watch.evidence()}`;
    deps.metrics.powerActions.inc({ action: 'fence', result: 'done' });
    this.announce(
      SledReason.PoweredOff,
      `The BMC reports PowerState Off for the system that was identified, so the sled is fenced, and its ${count(sled.vmms.length, 'VMM')} abandoned.${before}`,
    );
    return 0;
  }

  /** A person was quicker. If the host goes off at the operator's request, it is still brought back. */
  private async finishAfterManualFence(): Promise<Next> {
    const { powerOff } = this.outage;
    if (!powerOff || this.deps.clock().getTime() - powerOff.time.getTime() > STORM_WINDOW_MS)
      return undefined;
    const system = await this.readSystem();
    return 'power' in system && system.power === 'Off' ? this.fence() : this.pollPause();
  }

  private async bringBack(): Promise<Next> {
    const { deps, outage } = this;
    if (outage.isSettled || !this.bmc.powerOn) return undefined;
    const system = await this.readSystem();
    if ('reason' in system) return this.hold(system, RETRY_MS);
    const now = deps.clock();
    if (system.power === 'On' && !mayStillGoOff(outage, now)) {
      await this.update({ isSettled: true, hold: undefined });
      return 0;
    }
    if (system.power !== 'Off' || !mayRequest(outage.powerOn, now)) return this.pollPause();

    if (await this.update({ powerOn: oneMoreRequest(outage.powerOn, now), hold: undefined })) {
      this.announce(
        SledReason.PoweringOn,
        'Asking the BMC to power the host on. The sled is fenced, and the BMC reports PowerState Off for the system that was identified.',
      );
      await this.request('on', system.powerOn);
    }
    return 0;
  }

  private async readSystem(): Promise<System | Obstacle> {
    const system = await readKnownSystem(this.deps, this.sled, this.bmc, this.signal);
    return 'reason' in system ? { ...system, reason: SledReason.BmcNotReady } : system;
  }

  /** Whatever the BMC answers, only the next reading of the system says what has happened. */
  private async request(action: 'off' | 'on', send: System['forceOff']): Promise<void> {
    const { powerActions } = this.deps.metrics;
    try {
      await send(this.signal);
      powerActions.inc({ action, result: 'accepted' });
    } catch (error) {
      if (!(error instanceof BmcError)) throw error;
      powerActions.inc({ action, result: 'failed' });
      this.announce(
        SledReason.PowerRequestFailed,
        `The request to power the host ${action} was not accepted, so its power state decides. ${error.message}`,
      );
    }
  }

  private async hold(hold: Obstacle, next = this.soon()): Promise<Next> {
    if (!isDeepStrictEqual(hold, this.outage.hold)) await this.update({ hold });
    return next;
  }

  private async update(changes: Partial<Outage>): Promise<boolean> {
    const { sleds } = this.deps.store;
    const written = sleds.writeOutage(this.sled, { ...this.outage, ...changes });
    return (await this.written(written)) === 'written';
  }

  /** The Sled's controller reads what was written, even if the reply is lost, and tells the others. */
  private written<T>(write: Promise<T>): Promise<T> {
    const { monitor, changes } = this.deps;
    const { name } = this.sled;
    const timed = monitor.silenceOf(name)?.across(write) ?? write;
    return timed.finally(() => changes.sledStatus.publish(name));
  }

  private soon(): number {
    return Math.min(LOOK_EVERY_MS, this.deps.settings.fencing.afterMs / 4);
  }

  private pollPause(): number {
    const { time } = this.outage.powerOn ?? this.outage.powerOff ?? {};
    const isRecent = time && this.deps.clock().getTime() - time.getTime() < EAGER_FOR_MS;
    return isRecent ? POLL_MS : RETRY_MS;
  }

  private announce(reason: string, message: string): void {
    const { manager, sleds, log } = this.deps;
    const { name } = this.sled;
    log.warn({ sled: name, reason, message }, 'power fencing');
    const object = sleds.cache.byName(undefined, name);
    if (object) manager.recorder.record(KINDS.sled, object, { type: 'Warning', reason, message });
  }
}
