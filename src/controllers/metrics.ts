import { Counter, Gauge, type Registry } from 'prom-client';
import type { Validity } from '../agent-api/protocol.js';
import type { Instance } from '../api/instance/instance.js';
import type { InstanceQuota } from '../api/instance-quota/instance-quota.js';
import { conditionOf } from '../api/schema/conditions.js';
import { SledReason } from '../api/sled/reasons.js';
import type { Sled } from '../api/sled/sled.js';
import type { VmmReport } from '../api/vmm.js';
import { groupBy } from '../util/collections.js';
import { aborted } from '../util/time.js';
import { registerQuotaGauges } from './instance-quota/metrics.js';
import type { Runnable } from './runtime/manager.js';

/** The sled monitor's counts for one sled. */
export interface SledMetrics {
  completed(): void;
  incomplete(kind: string): void;
  checked(vmms: readonly VmmReport[]): void;
  /** VMMs that a check brought no report of. */
  unchecked(state: 'ended' | 'unknown', reason: string, count: number): void;
  changed(vmm: VmmReport): void;
  certificate(validity: Validity): void;
}

interface Caches {
  instances: { values(): Iterable<Instance> };
  sleds: { values(): Iterable<Sled> };
  quotas: { values(): Iterable<InstanceQuota> };
}

type Labels = Record<string, string>;

/** Sledyard's own series. They are created once for a process, and outlast terms of leadership. */
export class Metrics {
  readonly refusals: Counter<'check'>;
  readonly searches: Counter;
  readonly restarts: Counter<'result'>;
  readonly migrations: Counter<'result'>;
  readonly powerActions: Counter<'action' | 'result'>;
  readonly databaseRetries: Counter<'code'>;
  readonly databaseBehind: Gauge;
  /** The gauges count these at each scrape, so that deleted objects leave no series. */
  private readonly counted: Caches = { instances: [], sleds: [], quotas: [] };

  private readonly monitor: Record<'sledChecks' | 'incomplete' | 'checks' | 'changes', Counter>;
  private readonly certificate: Record<keyof Validity, Gauge>;
  /** For each sled, how to remove each of its series. */
  private readonly sledSeries = new Map<string, Map<string, () => void>>();

  constructor(registry: Registry, { perInstance }: { perInstance: boolean }) {
    const registers = [registry];
    const counter = <L extends string>(name: string, help: string, labelNames: L[]): Counter<L> =>
      new Counter({ name: `sledyard_${name}_total`, help, labelNames, registers });

    this.refusals = counter(
      'reservation_refusals',
      'Choices that the database refused, by the check that failed.',
      ['check'],
    );
    this.searches = counter('placement_searches', 'Searches of the fleet for a sled.', []);
    this.restarts = counter('auto_restarts', 'Attempts to restart a failed instance, by result.', [
      'result',
    ]);
    this.migrations = counter('migrations', 'Live migrations that have ended, by result.', [
      'result',
    ]);
    this.powerActions = counter(
      'power_actions',
      'Requests to BMCs to power a host off or on, and the fences that followed.',
      ['action', 'result'],
    );
    this.databaseRetries = counter(
      'database_retries',
      'Transactions and reads that were run again, by error code.',
      ['code'],
    );
    this.databaseBehind = new Gauge({
      name: 'sledyard_database_behind',
      help: '1 while the database is older than the fleet.',
      registers,
    });
    const certificateTime = (name: string, help: string): Gauge =>
      new Gauge({
        name: `sledyard_certificate_${name}_timestamp_seconds`,
        help,
        labelNames: ['holder', 'sled'],
        registers,
      });
    this.certificate = {
      notAfter: certificateTime('expiration', 'When a certificate expires, or its CA if sooner.'),
      notBefore: certificateTime('not_before', 'When that same certificate became valid.'),
    };
    this.monitor = {
      sledChecks: counter('watcher_complete_checks', "Checks that brought a sled's full list.", [
        'sled',
      ]),
      incomplete: counter('watcher_incomplete_checks', 'Checks that did not, by kind of failure.', [
        'sled',
        'kind',
      ]),
      checks: counter('watcher_checks', 'VMMs checked, by the state found and its reason.', [
        'sled',
        'state',
        'reason',
      ]),
      changes: counter('watcher_state_changes', 'Changes of state that checks and polls found.', [
        'sled',
        'state',
      ]),
    };

    const countingGauge = <T>(
      name: string,
      help: string,
      labelNames: string[],
      objects: () => Iterable<T>,
      labelsOf: (object: T) => Labels,
      countOf: (object: T) => number = () => 1,
    ): void => {
      const gauge: Gauge = new Gauge({
        name,
        help,
        labelNames,
        registers,
        collect: () => {
          gauge.reset();
          for (const object of objects()) gauge.inc(labelsOf(object), countOf(object));
        },
      });
    };
    countingGauge(
      'sledyard_instances',
      'Instances, by state and the reason of their Ready condition.',
      ['state', 'reason'],
      () => this.counted.instances.values(),
      stateLabels,
    );
    countingGauge(
      'sledyard_sleds',
      'Sleds, by their most pressing condition, or else their policy.',
      ['state'],
      () => this.counted.sleds.values(),
      (sled) => ({ state: sledState(sled) }),
    );
    countingGauge(
      'sledyard_sled_instances',
      'Instances that have a reservation on a sled.',
      ['sled'],
      () => this.counted.sleds.values(),
      ({ metadata }) => ({ sled: metadata.name }),
      ({ status }) => status.instances ?? 0,
    );
    countingGauge(
      'sledyard_sled_condition',
      '1 for each condition that concerns the drain or the fence of a sled.',
      ['sled', 'type', 'status', 'reason'],
      () => [...this.counted.sleds.values()].flatMap(conditionLabels),
      (labels) => labels,
    );
    registerQuotaGauges(registry, () => this.counted.quotas.values());
    if (perInstance) {
      countingGauge(
        'sledyard_instance_state',
        '1 for the state of each instance.',
        ['namespace', 'name', 'sled', 'state', 'reason'],
        () => this.counted.instances.values(),
        (instance) => ({
          namespace: instance.metadata.namespace,
          name: instance.metadata.name,
          sled: instance.status.sled ?? '',
          ...stateLabels(instance),
        }),
      );
    }
  }

  /** Counts a cache's objects for as long as the result runs, which is one term of leadership. */
  count<Name extends keyof Caches>(name: Name, cache: Caches[Name]): Runnable {
    return {
      run: async (signal) => {
        this.counted[name] = cache;
        await aborted(signal);
        this.counted[name] = [];
      },
    };
  }

  setOwnCertificate(validity: Validity): void {
    this.setCertificate({ holder: 'operator', sled: '' }, validity);
  }

  forSled(sled: string): SledMetrics {
    const series = new Map<string, () => void>();
    this.sledSeries.set(sled, series);
    const add = (which: keyof Metrics['monitor'], rest: Labels, count = 1): void => {
      // A check may end after its sled was forgotten.
      if (count === 0 || this.sledSeries.get(sled) !== series) return;
      const labels = { sled, ...rest };
      this.monitor[which].inc(labels, count);
      series.set([which, ...Object.values(rest)].join(), () => this.monitor[which].remove(labels));
    };
    return {
      completed: () => add('sledChecks', {}),
      incomplete: (kind) => add('incomplete', { kind }),
      checked(vmms) {
        const byState = groupBy(vmms, (vmm) =>
          vmm.state === 'ended' ? vmm.exit.reason : vmm.state,
        );
        for (const alike of byState.values()) {
          const [vmm] = alike;
          if (vmm)
            add(
              'checks',
              { state: vmm.state, reason: vmm.state === 'ended' ? vmm.exit.reason : '' },
              alike.length,
            );
        }
      },
      unchecked: (state, reason, count) => add('checks', { state, reason }, count),
      changed: ({ state }) => add('changes', { state }),
      certificate: (validity) => {
        if (this.sledSeries.get(sled) !== series) return;
        const labels = { holder: 'agent', sled };
        this.setCertificate(labels, validity);
        series.set('certificate', () => {
          for (const gauge of Object.values(this.certificate)) gauge.remove(labels);
        });
      },
    };
  }

  forgetSled(sled: string): void {
    for (const remove of this.sledSeries.get(sled)?.values() ?? []) remove();
    this.sledSeries.delete(sled);
  }

  private setCertificate(labels: Labels, { notBefore, notAfter }: Validity): void {
    this.certificate.notBefore.set(labels, notBefore / 1000);
    this.certificate.notAfter.set(labels, notAfter / 1000);
  }
}

function stateLabels(instance: Instance): Labels {
  return {
    state: instance.status.state ?? 'Pending',
    reason: conditionOf(instance, 'Ready')?.reason ?? '',
  };
}

function conditionLabels({ metadata, status }: Sled): Labels[] {
  return status.conditions
    .filter(({ type }) => ['Drained', 'Guarded', 'Fenced', 'FencingReady'].includes(type))
    .map(({ type, status, reason }) => ({ sled: metadata.name, type, status, reason }));
}

function sledState({ spec, status }: Sled): string {
  const reasons = status.conditions.map(({ reason }) => reason);
  const notable = [
    SledReason.Fenced,
    SledReason.Unreachable,
    SledReason.DrainBlocked,
    SledReason.Cordoned,
  ];
  return notable.find((reason) => reasons.includes(reason)) ?? spec.policy;
}
