// Whether a namespace's quotas allow a reservation. Each resource is judged only by what the request
// adds to what its instance holds, so a migration, or a restart at the same size, always passes.
import type { InstanceQuotaSpec } from '../api/instance-quota/instance-quota.js';
import { InstanceReason } from '../api/instance/reasons.js';
import { formatMiB, parseMiB } from '../api/schema/quantity.js';
import {
  type Quota,
  sharedGrowthMiB,
  type SledRequest,
  type Snapshot,
  totalGrowthMiB,
  type Unplaceable,
  type Usage,
} from './model.js';

export const NO_USAGE: Usage = { cpus: 0, memoryMiB: 0, storageMiB: 0 };

const RESOURCES = [
  { key: 'cpus', title: 'CPUs', show: String },
  { key: 'memoryMiB', title: 'memory', show: formatMiB },
  { key: 'storageMiB', title: 'storage', show: formatMiB },
] as const;

export function quotaOf(name: string, spec: InstanceQuotaSpec): Quota {
  const { cpus = Infinity, memory, storage, maxPriority = Infinity } = spec;
  const mebibytes = (size?: string | number): number =>
    size === undefined ? Infinity : parseMiB(size);
  return { name, maxPriority, cpus, memoryMiB: mebibytes(memory), storageMiB: mebibytes(storage) };
}

/** Why the request's namespace may not have it, if that is so. */
export function explainQuota(snapshot: Snapshot, request: SledRequest): Unplaceable | undefined {
  const account = snapshot.accounts.get(request.namespace);
  if (!account || request.migration) return undefined;
  const quotas = [...account.quotas, ...(request.quotas ?? [])];
  const message = whyPriorityIsRefused(quotas, request) ?? whyFull(quotas, account.used, request);
  return message === undefined
    ? undefined
    : { kind: 'unplaceable', reason: InstanceReason.QuotaExceeded, message };
}

/** Adds the request to its namespace's usage, so that the rest of the batch sees it. */
export function chargeQuota(snapshot: Snapshot, request: SledRequest): void {
  const account = snapshot.accounts.get(request.namespace);
  if (!account || request.migration) return;
  const added = addedBy(request);
  const used = { ...account.used };
  for (const { key } of RESOURCES) used[key] += added[key];
  account.used = used;
}

/** The priority that counts in the queue. A restart is not refused for a higher one, but gains nothing by it. */
export function allowedPriority(quotas: readonly Quota[], priority = 0): number {
  return Math.min(priority, ...quotas.map(({ maxPriority }) => maxPriority));
}

/** The limits that usage is above, as in `CPUs (6 used of 4)`. */
export function describeExcess(quota: Quota, used: Usage): string[] {
  return RESOURCES.filter(({ key }) => used[key] > quota[key]).map(
    ({ key, title, show }) => `${title} (${show(used[key])} used of ${show(quota[key])})`,
  );
}

function addedBy(request: SledRequest): Usage {
  const { cpus, memoryMiB, disks, own, charged = NO_USAGE } = request;
  // Its hold's space, or the disks that its restart destroys.
  const ownMiB = (own?.space ?? []).reduce((sum, { sizeMiB }) => sum + sizeMiB, 0);
  return {
    cpus: Math.max(0, cpus - charged.cpus),
    memoryMiB: Math.max(0, memoryMiB - charged.memoryMiB),
    storageMiB: Math.max(0, totalGrowthMiB(disks) + sharedGrowthMiB(request) - ownMiB),
  };
}

function whyPriorityIsRefused(
  quotas: readonly Quota[],
  { priority = 0, charged }: SledRequest,
): string | undefined {
  const quota = tightest(quotas, 'maxPriority');
  if (charged || !quota || priority <= quota.maxPriority) return undefined;
  return (
    `InstanceQuota ${quota.name} allows a priority of at most ${quota.maxPriority}, and spec.priority is ${priority}. ` +
    'Lower it, or ask an administrator to raise maxPriority.'
  );
}

function whyFull(quotas: readonly Quota[], used: Usage, request: SledRequest): string | undefined {
  const added = addedBy(request);
  const shortages = RESOURCES.flatMap(({ key, title, show }) => {
    const quota = tightest(quotas, key);
    if (!quota || added[key] === 0 || used[key] + added[key] <= quota[key]) return [];
    const figures = `${show(used[key])} used of ${show(quota[key])}, ${show(added[key])} more needed`;
    return { key, text: `InstanceQuota ${quota.name} limits ${title}: ${figures}.` };
  });
  if (shortages.length === 0) return undefined;
  // Stopping an instance frees no storage.
  const free = shortages.some(({ key }) => key === 'storageMiB')
    ? 'delete instances or disks'
    : 'stop other instances';
  const remedy = `Ask for less, ${free} in this namespace, or ask an administrator to raise the quota.`;
  return [...shortages.map(({ text }) => text), remedy].join(' ');
}

function tightest(quotas: readonly Quota[], key: Exclude<keyof Quota, 'name'>): Quota | undefined {
  const limit = Math.min(...quotas.map((quota) => quota[key]));
  return quotas.find((quota) => quota[key] === limit);
}
