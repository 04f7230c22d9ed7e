import { type HostProblem, LEGACY_VXLAN_PORT } from '../../api/host.js';
import { count, listSome, sentence } from '../../api/schema/prose.js';
import { formatMiB } from '../../api/schema/quantity.js';
import { SledReason } from '../../api/sled/reasons.js';
import type { SledStatus } from '../../api/sled/sled.js';
import type { Capacity } from '../../api/vmm.js';
import type { StoreLoad } from '../../placement/model.js';
import {
  conditionFalse,
  conditionsOf,
  type ConditionState,
  conditionTrue,
  conditionUnknown,
  type Untimed,
} from '../conditions.js';
import { drainCondition, type SledInstance } from './drain-status.js';
import { fencing, RETURNING } from './fence.js';
import { fencingReadiness } from './power.js';
import { type SledRecord, UNCHECKED } from './sled.js';

interface Occupants {
  /** The instances with a VMM or a disk on the sled. Only needed for a sled being deleted. */
  readonly instances: readonly { namespace: string; name: string }[];
  /** The instances whose Shared disks only this sled can still destroy. Only for a sled being deleted. */
  readonly destroying?: Occupants['instances'];
  /** The instances that run on the sled. Only needed for a draining sled. */
  readonly draining: readonly SledInstance[];
  /** Its shared store, if that has a limit. */
  readonly store?: StoreLoad;
  /** Why its guard pod could not be created. */
  readonly guardFailure?: string;
}

export function sledStatus(
  sled: SledRecord,
  { instances, destroying, draining, store, guardFailure }: Occupants,
  generation: number,
  fleetVxlanPort: number,
): Untimed<SledStatus> {
  const reachable = reachability(sled);
  return {
    observedGeneration: generation,
    driver: sled.driver,
    ...(sled.reported && hostFacts(sled.reported)),
    cordoned: sled.settings.cordoned,
    nodeDraining: sled.settings.nodeDraining,
    instances: sled.vmms.length,
    capacity: {
      cpus: sled.cpus,
      memory: formatMiB(sled.memoryMiB),
      pools: sled.pools.map(({ name, sizeMiB }) => ({ name, size: formatMiB(sizeMiB) })),
      sharedStore: store && formatMiB(store.sizeMiB),
    },
    allocated: {
      cpus: sled.usedCpus,
      memory: formatMiB(sled.usedMemoryMiB),
      pools: sled.pools.map(({ name, usedMiB }) => ({ name, size: formatMiB(usedMiB) })),
      sharedStore: store && formatMiB(store.usedMiB),
    },
    conditions: conditionsOf(generation, {
      Ready: sled.settings.deleting ? inUse(instances, destroying) : readiness(sled, reachable),
      Reachable: reachable,
      HostConfigured: sled.reported && hostConfiguration(sled.reported, fleetVxlanPort),
      Drained:
        sled.settings.policy === 'Draining'
          ? drainCondition(draining, sled.vmms.length)
          : undefined,
      Fenced: fencing(sled),
      FencingReady: sled.settings.policy === 'Expunged' ? undefined : fencingReadiness(sled),
      Guarded: guardFailure === undefined ? undefined : describeGuardFailure(guardFailure),
    }),
  };
}

function hostFacts(reported: NonNullable<SledRecord['reported']>): Partial<Untimed<SledStatus>> {
  return {
    accelerator: reported.accelerator,
    maxHardwareVersion: reported.maxHardwareVersion,
    features: reported.features,
    bridges: reported.bridges,
    sharedStore: reported.sharedStore,
    vmmOverhead: formatMiB(reported.vmmOverheadMiB),
    accepts: reported.accepts,
    tunnelAddress: reported.tunnelAddress,
    vxlanPort: reported.vxlanPort,
  };
}

function describeGuardFailure(cause: string): ConditionState {
  return conditionFalse(
    SledReason.GuardFailed,
    `kubectl drain would not wait for the guests, because their guard pod cannot be created: ${sentence(cause)} Drain the Sled with kubectl sledyard drain.`,
  );
}

function reachability({ settings, problem }: SledRecord): ConditionState {
  if (settings.policy === 'Expunged')
    return conditionFalse(SledReason.Expunged, 'An expunged sled is never contacted.');
  if (!problem) return conditionTrue(SledReason.Reachable, 'The agent answers.');
  if (problem.kind === UNCHECKED.kind)
    return conditionUnknown(SledReason.Unchecked, problem.message);
  const reason = problem.kind.replace(/(?:^|-)(.)/g, (_, initial: string) => initial.toUpperCase());
  return conditionFalse(reason, sentence(problem.message));
}

/**
 * A sled is Ready when it is in the state that its policy asks for, even if that takes no
 * instances.
 */
function readiness(
  { settings, fenced, problem }: SledRecord,
  reachable: ConditionState,
): ConditionState {
  if (settings.policy === 'Expunged')
    return conditionTrue(
      SledReason.Expunged,
      'The host was declared off for good. The Sled can be deleted.',
    );
  if (reachable.status === 'Unknown') return reachable;
  if (fenced)
    return conditionFalse(
      SledReason.Fenced,
      `${reachable.message} The sled is fenced, and takes no instances.`,
    );
  if (problem?.kind === RETURNING.kind)
    return conditionFalse(
      SledReason.Returning,
      `${reachable.message} The sled takes instances once those VMMs are gone.`,
    );
  if (reachable.status === 'False') {
    return conditionFalse(
      SledReason.Unreachable,
      `${reachable.message} The sled's instances are left as they are, and it takes no new ones. Check the agent and spec.address.`,
    );
  }
  if (settings.nodeDraining)
    return conditionTrue(
      SledReason.Draining,
      'kubectl drain has asked for the guests to leave, so the sled takes no instances. Uncordon the Node to end that.',
    );
  if (settings.cordoned && settings.policy === 'InService')
    return conditionTrue(
      SledReason.Cordoned,
      'The Node is cordoned, so the sled takes no new instances.',
    );
  return conditionTrue(
    SledReason[settings.policy],
    `The sled takes ${settings.policy === 'InService' ? '' : 'no '}new instances.`,
  );
}

function inUse(
  instances: Occupants['instances'],
  destroying: Occupants['instances'] = [],
): ConditionState {
  const named = (some: Occupants['instances']): string =>
    `${count(some.length, 'instance')}: ${listSome(some.map(({ namespace, name }) => `${namespace}/${name}`))}`;
  const why =
    instances.length === 0 && destroying.length > 0
      ? `no other sled is left to destroy the Shared disks of ${named(destroying)}. It goes once they are destroyed.`
      : `holds the VMM, the Local disks or the room for a restart of ${named(instances)}. Drain the sled, and delete the instances with Local disks.`;
  return conditionFalse(
    SledReason.InUse,
    `The sled is being deleted, but ${why} If the host is off for good, set spec.policy to Expunged.`,
  );
}

/** The HostConfigured condition only informs. It has no effect on placement. */
function hostConfiguration(reported: Capacity, fleetVxlanPort: number): ConditionState | undefined {
  const problems = reported.problems ?? oldAgentProblems(reported, fleetVxlanPort);
  if (!problems) return undefined;
  const [first] = problems;
  if (first) return conditionFalse(first.reason, problems.map(({ message }) => message).join(' '));
  if ((reported.vxlanPort ?? fleetVxlanPort) !== fleetVxlanPort) {
    const message = `The agent has yet to change to the fleet's VXLAN port, ${fleetVxlanPort}.`;
    return conditionUnknown(SledReason.VxlanPortPending, message);
  }
  return conditionTrue(
    SledReason.NoProblemFound,
    'The agent has found nothing on the host that harms guests.',
  );
}

/** An agent of release 0.1.0 neither takes the fleet's port nor reports its own. */
function oldAgentProblems(
  { tunnelAddress }: Capacity,
  fleetVxlanPort: number,
): HostProblem[] | undefined {
  if (tunnelAddress === undefined || fleetVxlanPort === LEGACY_VXLAN_PORT) return undefined;
  const message =
    `The fleet's VXLAN port is ${fleetVxlanPort}, and this agent is too old to follow it. Unless its --vxlan-port ` +
    'is the same, private subnets do not reach the other sleds. Upgrade the agent.';
  return [{ reason: SledReason.VxlanPortUnknown, message }];
}
