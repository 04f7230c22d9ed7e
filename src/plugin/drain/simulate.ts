// Runs a drain through the operator's own placement code.
import type { Instance } from '../../api/instance/instance.js';
import { parsePlatform } from '../../api/platform.js';
import type { Subnet } from '../../api/subnet/subnet.js';
import { networkOf } from '../../ipam/layout.js';
import { restartsForDrain, whyNotMigratable } from '../../lifecycle/instance/migration.js';
import type { InstanceRecord, VmmRecord } from '../../lifecycle/instance/record.js';
import { sledRequestToMigrate } from '../../lifecycle/instance/vmm-config.js';
import { assume } from '../../placement/check.js';
import { choose } from '../../placement/choose.js';
import type { SledLoad, Snapshot, Strategy } from '../../placement/model.js';
import { isRunning, runningSizeOf, subnetKeyOf } from '../objects.js';
import { recordOf, vacate } from '../plan/snapshot.js';

type Prediction =
  /** `Moving`: the migration has begun already. */
  | { readonly outcome: 'Moves' | 'Moving'; readonly targetSled: string }
  /** The instance is stopping or has failed, so it needs no migration. */
  | { readonly outcome: 'Stops' }
  /** `Restarts`: it cannot migrate, and has `onDrain: Restart`. */
  | { readonly outcome: 'Stays' | 'Restarts'; readonly reason: string; readonly message: string };

export type Forecast = Prediction & { readonly namespace: string; readonly name: string };

interface DrainState {
  readonly snapshot: Snapshot;
  readonly source: SledLoad;
  /** The source's. */
  readonly tunnelAddress: string | undefined;
  /** By `keyOf`. */
  readonly subnets: ReadonlyMap<string, Subnet>;
  readonly strategy: Strategy;
}

/**
 * Each migration's capacity is assumed before the next target is chosen. Like the operator, this
 * retries the blocked instances for as long as others make progress.
 */
export function simulateDrain(drain: DrainState, instances: readonly Instance[]): Forecast[] {
  const predictions = new Map<Instance, Prediction>();
  let staying = instances;
  for (let tried = Infinity; staying.length < tried;) {
    tried = staying.length;
    staying = staying.filter((instance) => {
      const prediction = decide(drain, instance);
      predictions.set(instance, prediction);
      if (prediction.outcome !== 'Stays') vacate(drain.snapshot, drain.source, instance);
      return prediction.outcome === 'Stays';
    });
  }
  return [...predictions].map(([{ metadata }, prediction]) => ({
    namespace: metadata.namespace,
    name: metadata.name,
    ...prediction,
  }));
}

function decide(drain: DrainState, instance: Instance): Prediction {
  const { snapshot, strategy } = drain;
  const { state, targetSled } = instance.status;
  if (state === 'Stopping' || state === 'Failed') return { outcome: 'Stops' };
  if (targetSled !== undefined) return { outcome: 'Moving', targetSled };

  const record = recordOf(snapshot, instance, instance, []);
  const vmm = vmmOf(drain, instance, record);
  const blocker = whyNotMigratable(vmm);
  const blocked = ({ reason, message }: { reason: string; message: string }): Prediction => ({
    outcome: restartsForDrain(instance.spec, { vmm }, reason) ? 'Restarts' : 'Stays',
    reason,
    message,
  });
  if (blocker) return blocked(blocker);
  const request = sledRequestToMigrate(instance.spec, record, vmm);
  const choice = choose(snapshot, request, strategy);
  return choice.kind === 'chosen'
    ? { outcome: 'Moves', targetSled: assume(snapshot, request, choice).name }
    : blocked(choice);
}

/** The record of the instance's VMM, as far as the Instance object shows it. */
function vmmOf(drain: DrainState, instance: Instance, record: InstanceRecord): VmmRecord {
  const { status } = instance;
  const { id, namespace, name, disks } = record;
  const interfaces = (status.networkInterfaces ?? []).map(({ subnet, mac }) => {
    const joined = drain.subnets.get(subnetKeyOf(instance, subnet));
    return { subnetId: subnet, mac, network: joined && networkOf(joined.spec, 0) };
  });
  const { policy, labels, reachable } = drain.source;
  return {
    id: status.vmm ?? '',
    host: {
      name: drain.source.name,
      address: '',
      policy,
      labels,
      tunnelAddress: drain.tunnelAddress,
      problem: reachable ? undefined : 'unreachable',
    },
    state: isRunning(instance) ? 'running' : 'starting',
    reservedMiB: runningSizeOf(instance).memoryMiB + drain.source.vmmOverheadMiB,
    platform: parsePlatform(status.platform ?? ''),
    config: {
      instance: { id, namespace, name },
      ...runningSizeOf(instance),
      hardwareVersion: status.hardwareVersion,
      interfaces,
      disks,
    },
  };
}
