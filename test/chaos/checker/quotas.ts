// Invariant 13. Only a reservation raises a namespace's usage. So if usage has risen since the last
// snapshot, under a quota that stood all that time, it must be within that quota.
import { lastingMiB } from './capacity.js';
import { type Breach, breach, mib, type RunLog, total } from './evidence.js';
import { byId, type InstanceRow, type QuotaRow, type Snapshot, type Tables } from './snapshot.js';

export const RESOURCES = ['cpus', 'memory', 'storage'] as const;
export type Amounts = Record<(typeof RESOURCES)[number], number>;

export function limitsOf({ spec: { cpus, memory, storage } }: QuotaRow): Amounts {
  const size = (text?: string) => (text === undefined ? Infinity : mib(text));
  return { cpus: cpus ?? Infinity, memory: size(memory), storage: size(storage) };
}

/** An instance counts once, at the largest guest that it has, is getting or has lost. */
export function shareOf(now: Tables, uid: string): Omit<Amounts, 'storage'> {
  const guests = [
    ...now.vmms.filter(({ instance_id }) => instance_id === uid).map(({ config }) => config),
    ...now.holds
      .filter(({ instance_id }) => instance_id === uid)
      .map((hold) => ({ cpus: hold.guest_cpus, memoryMiB: hold.guest_memory_mib })),
    byId(now.instances, uid)?.lost_guest ?? { cpus: 0, memoryMiB: 0 },
  ];
  return {
    cpus: Math.max(...guests.map(({ cpus }) => cpus)),
    memory: Math.max(...guests.map(({ memoryMiB }) => memoryMiB)),
  };
}

const disksOf = ({ disks }: Tables, namespace: string) =>
  disks.filter(({ owner }) => owner.startsWith(`${namespace}/`));

export function usageOf(now: Tables, namespace: string): Amounts {
  const shares = now.instances
    .filter((instance) => instance.namespace === namespace)
    .map(({ id }) => shareOf(now, id));
  return {
    cpus: total(shares, ({ cpus }) => cpus),
    memory: total(shares, ({ memory }) => memory),
    storage: total(disksOf(now, namespace), ({ size_mib }) => size_mib),
  };
}

export function* judgeQuotas(before: Tables, now: Snapshot, log: RunLog): Iterable<Breach> {
  for (const quota of now.quotas) {
    if (!before.quotas.some(({ revision }) => revision === quota.revision)) continue;
    const { namespace, name, spec } = quota;
    const limits = limitsOf(quota);
    const earlier = usageOf(before, namespace);
    const used = { ...usageOf(now, namespace), storage: lastingMiB(now, disksOf(now, namespace)) };
    for (const resource of RESOURCES) {
      if (used[resource] <= Math.max(limits[resource], earlier[resource])) continue;
      const figures = `${used[resource]} of ${limits[resource]}`;
      yield breach(13, `${namespace} was taken past its quota ${name}: ${resource} ${figures}`);
    }

    const isNewStart = ({ id }: InstanceRow) => !shareOf(before, id).cpus && shareOf(now, id).cpus;
    for (const instance of now.instances.filter((one) => one.namespace === namespace)) {
      if (spec.maxPriority === undefined || !isNewStart(instance)) continue;
      const asks = log.asksOf(
        instance,
        byId(before.instances, instance.id)?.generation ?? 1,
        now.to,
      );
      if (Math.min(...asks.map((ask) => ask.spec.priority ?? 0)) > spec.maxPriority)
        yield breach(13, `${instance.name} started above the priority that quota ${name} allows`);
    }
  }
}
