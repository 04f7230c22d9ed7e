// Small questions about objects, which several commands ask.
import type { Instance } from '../api/instance/instance.js';
import { InstanceReason } from '../api/instance/reasons.js';
import { conditionOf } from '../api/schema/conditions.js';
import { parseMiB } from '../api/schema/quantity.js';
import type { Sled } from '../api/sled/sled.js';
import type { ObjectName } from '../kube/client/resource.js';
import { RESTART_WAITS } from '../lifecycle/instance/readiness.js';
import type { SledLoad } from '../placement/model.js';

export function keyOf({ metadata }: { readonly metadata: ObjectName }): string {
  return `${metadata.namespace ?? ''}/${metadata.name}`;
}

/** The `keyOf` of a subnet that the instance names. */
export function subnetKeyOf({ metadata }: Instance, name: string): string {
  return keyOf({ metadata: { namespace: metadata.namespace, name } });
}

/** A guest keeps running while it migrates. */
export function isRunning({ status }: Instance): boolean {
  return status.state === 'Running' || status.state === 'Migrating';
}

/** A restart has been asked for, and the old guest runs on until its next start has all that it needs. */
export function awaitsRestart(instance: Instance): boolean {
  const { reason, message = '' } = conditionOf(instance, 'Ready') ?? {};
  return reason === InstanceReason.Restarting || message.includes(RESTART_WAITS);
}

export function isFenced(sled: Sled): boolean {
  return conditionOf(sled, 'Fenced')?.status === 'True';
}

const NOTHING = { cpus: 0, memory: '0', pools: [] };

/** What placement knows of a sled, as its status last reported it. */
export function loadOf(sled: Sled): SledLoad {
  const { metadata, spec, status } = sled;
  const { capacity = NOTHING, allocated = NOTHING } = status;
  return {
    id: metadata.name,
    name: metadata.name,
    labels: metadata.labels,
    policy: spec.policy,
    deleting: metadata.deletionTimestamp !== undefined,
    reachable: conditionOf(sled, 'Reachable')?.status === 'True' && !isFenced(sled),
    cordoned: status.cordoned,
    accelerator: status.accelerator,
    maxHardwareVersion: status.maxHardwareVersion,
    features: status.features,
    accepts: status.accepts,
    cpus: capacity.cpus,
    memoryMiB: parseMiB(capacity.memory),
    vmmOverheadMiB: parseMiB(status.vmmOverhead ?? 0),
    bridges: status.bridges,
    hasTunnel: status.tunnelAddress !== undefined,
    sharedStore: status.sharedStore,
    usedCpus: allocated.cpus,
    usedMemoryMiB: parseMiB(allocated.memory),
    pools: capacity.pools.map(({ name, size }) => ({
      name,
      sizeMiB: parseMiB(size),
      usedMiB: parseMiB(allocated.pools.find((pool) => pool.name === name)?.size ?? 0),
    })),
  };
}

/** The size that the guest runs at. An older operator does not report it. */
export function runningSizeOf({ spec, status }: Instance): { cpus: number; memoryMiB: number } {
  return { cpus: status.cpus ?? spec.cpus, memoryMiB: parseMiB(status.memory ?? spec.memory) };
}

/** Whether the guest runs at a size that neither its spec nor its status shows. */
export function hasUnknownSize(instance: Instance): boolean {
  const edits = conditionOf(instance, 'RestartRequired')?.message ?? '';
  return instance.status.cpus === undefined && /spec\.(cpus|memory)/.test(edits);
}
