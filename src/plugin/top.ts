// `kubectl sledyard top`: what is reserved of each sled, subnet and quota.
import type { InstanceQuota } from '../api/instance-quota/instance-quota.js';
import { KINDS } from '../api/kinds.js';
import { FAMILIES } from '../api/schema/address.js';
import { conditionOf } from '../api/schema/conditions.js';
import type { Sled } from '../api/sled/sled.js';
import type { Subnet } from '../api/subnet/subnet.js';
import { Resource } from '../kube/client/resource.js';
import { NO_USAGE, quotaOf } from '../placement/quota.js';
import { UserError } from '../util/errors.js';
import { formatTable } from '../util/table.js';
import { listIfAllowed } from './failures.js';
import { isFenced, loadOf } from './objects.js';
import { listQuotas, usageOf } from './quotas.js';
import type { Report, Session } from './session.js';

export interface TopFlags {
  readonly allNamespaces?: boolean;
  readonly selector?: string;
}

const BAR_WIDTH = 10n;

export async function top(session: Session, flags: TopFlags): Promise<Report> {
  const namespace = flags.allNamespaces ? undefined : session.namespace;
  const scope = { namespace, labelSelector: flags.selector };
  const [sleds, subnets, quotas] = await Promise.all([
    listIfAllowed(new Resource(session.client, KINDS.sled, scope)),
    listIfAllowed(new Resource(session.client, KINDS.subnet, scope)),
    listQuotas(session.client, scope),
  ]);
  const denials = [sleds, subnets].flatMap(({ denial }) => denial ?? []);
  if (denials.length === 2) throw new UserError(denials.join('\n'));

  const tables = [
    sleds.items && sledTable(sleds.items),
    subnets.items && subnetTable(subnets.items, namespace),
    quotas.items && quotaTable(quotas.items, namespace),
  ];
  return {
    ok: true,
    json: {
      sleds: sleds.items?.map(sledJson) ?? null,
      subnets: subnets.items?.map(subnetJson) ?? null,
      quotas: quotas.items?.map(quotaJson) ?? null,
    },
    text: tables.filter(Boolean).join('\n\n'),
    notes: denials,
  };
}

function sledJson(sled: Sled): object {
  const load = loadOf(sled);
  return {
    name: load.name,
    policy: load.policy,
    reachable: load.reachable,
    cordoned: load.cordoned ?? false,
    fenced: isFenced(sled),
    instances: sled.status.instances ?? 0,
    cpus: { allocated: load.usedCpus, total: load.cpus },
    memoryMiB: { allocated: load.usedMemoryMiB, total: load.memoryMiB },
    pools: load.pools.map(({ name, usedMiB, sizeMiB }) => ({
      name,
      sizeMiB: { allocated: usedMiB, total: sizeMiB },
    })),
  };
}

function subnetJson(subnet: Subnet): object {
  const { metadata, spec, status } = subnet;
  const blocks = FAMILIES.filter((family) => spec[family] !== undefined).map(
    (family): [string, object] => [family, { block: spec[family], ...status[family] }],
  );
  const ready = conditionOf(subnet, 'Ready');
  return {
    namespace: metadata.namespace,
    name: metadata.name,
    ready: ready?.status === 'True',
    reason: ready?.reason,
    ...Object.fromEntries(blocks),
  };
}

function quotaJson(quota: InstanceQuota): object {
  const { namespace, name } = quota.metadata;
  const [limits, used] = [quotaOf(name, quota.spec), usageOf(quota)];
  const amounts = (['cpus', 'memoryMiB', 'storageMiB'] as const).map((key): [string, object] => [
    key,
    { allocated: used?.[key] ?? null, total: Number.isFinite(limits[key]) ? limits[key] : null },
  ]);
  return { namespace, name, ...Object.fromEntries(amounts) };
}

function sledTable(sleds: readonly Sled[]): string {
  if (sleds.length === 0) return 'No sleds found.';
  const header = ['SLED', 'POLICY', 'REACHABLE', 'INSTANCES', 'CPUS', 'MEMORY', 'POOLS'];
  const rows = sleds.flatMap((sled) => {
    const load = loadOf(sled);
    const [first = '<none>', ...others] = load.pools.map(
      ({ name, usedMiB, sizeMiB }) => `${sizeGauge(usedMiB, sizeMiB)} ${name}`,
    );
    return [
      [
        load.name,
        [load.policy, load.cordoned && 'Cordoned', isFenced(sled) && 'Fenced']
          .filter(Boolean)
          .join(),
        conditionOf(sled, 'Reachable')?.status ?? 'Unknown',
        String(sled.status.instances ?? 0),
        `${bar(load.usedCpus, load.cpus)} ${load.usedCpus}/${load.cpus}`,
        sizeGauge(load.usedMemoryMiB, load.memoryMiB),
        first,
      ],
      ...others.map((pool) => [...header.slice(1).fill(''), pool]),
    ];
  });
  return formatTable(header, rows);
}

function subnetTable(subnets: readonly Subnet[], namespace: string | undefined): string {
  if (subnets.length === 0)
    return `No subnets found${namespace === undefined ? '' : ` in namespace ${namespace}`}.`;
  const rows = subnets.flatMap((subnet) =>
    FAMILIES.flatMap((family) => {
      const { metadata, spec, status } = subnet;
      const [block, use] = [spec[family], status[family]];
      if (block === undefined) return [];
      const gauge = use ? `${bar(use.allocated, use.total)} ${use.allocated}/${use.total}` : '-';
      const state = conditionOf(subnet, 'Ready')?.reason ?? 'Unknown';
      return [[metadata.namespace, metadata.name, state, block, gauge, use?.available ?? '-']];
    }),
  );
  const from = namespace === undefined ? 0 : 1;
  return formatTable(
    ['NAMESPACE', 'SUBNET', 'STATUS', 'BLOCK', 'ADDRESSES', 'FREE'].slice(from),
    rows.map((row) => row.slice(from)),
  );
}

function quotaTable(quotas: readonly InstanceQuota[], namespace: string | undefined): string {
  if (quotas.length === 0) return '';
  const gauge = (used: number, limit: number, show: (amount: number) => string): string =>
    Number.isFinite(limit) ? `${bar(used, limit)} ${show(used)}/${show(limit)}` : show(used);
  const rows = quotas.map((quota) => {
    const { metadata, spec } = quota;
    const [limits, used = NO_USAGE] = [quotaOf(metadata.name, spec), usageOf(quota)];
    return [
      metadata.namespace,
      metadata.name,
      gauge(used.cpus, limits.cpus, String),
      gauge(used.memoryMiB, limits.memoryMiB, roundSize),
      gauge(used.storageMiB, limits.storageMiB, roundSize),
    ];
  });
  const from = namespace === undefined ? 0 : 1;
  return formatTable(
    ['NAMESPACE', 'QUOTA', 'CPUS', 'MEMORY', 'STORAGE'].slice(from),
    rows.map((row) => row.slice(from)),
  );
}

function sizeGauge(usedMiB: number, totalMiB: number): string {
  return `${bar(usedMiB, totalMiB)} ${roundSize(usedMiB)}/${roundSize(totalMiB)}`;
}

function roundSize(mebibytes: number): string {
  if (mebibytes === 0) return '0';
  const power = Math.min(3, Math.floor(Math.log2(mebibytes) / 10));
  return `${Number((mebibytes / 1024 ** power).toFixed(1))}${'MGTP'.charAt(power)}i`;
}

/** The bar is empty only if nothing is used, and full only if nothing is left. */
function bar(usedAmount: number | string, totalAmount: number | string): string {
  const [used, total] = [BigInt(usedAmount), BigInt(totalAmount)];
  let filled = BAR_WIDTH;
  if (used === 0n) filled = 0n;
  else if (used < total) filled = (used * BAR_WIDTH) / total || 1n;
  return `[${'#'.repeat(Number(filled)).padEnd(Number(BAR_WIDTH), '.')}]`;
}
