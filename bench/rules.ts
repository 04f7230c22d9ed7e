// Speed counts only if every rule held. These checks share no code with what they check.
import type { HistoryEntry } from '../src/agent-api/sim-protocol.js';
import { groupBy, keyBy, sum } from '../src/util/collections.js';
import { UserError } from '../src/util/errors.js';

const MAX_SHOWN = 10;

export interface Resources {
  readonly cpus: number;
  readonly memoryGiB: number;
}

/** What an instance or a pod requested. */
export interface Workload extends Resources {
  readonly name: string;
  /** A hard anti-affinity group. */
  readonly group?: string | undefined;
}

export interface Host extends Resources {
  readonly name: string;
  readonly pools?: readonly { readonly name: string; readonly size: string }[];
}

/** What an instance or a pod was assigned. */
export interface Assignment {
  readonly name: string;
  readonly host?: string | undefined;
  readonly ipv4?: string | undefined;
  readonly mac?: string | undefined;
}

/** Each workload is on a host, no host is over its capacity, and no group has two on one host. */
export function placementViolations(
  workloads: readonly Workload[],
  hosts: readonly Host[],
  assignments: readonly Assignment[],
): string[] {
  const assigned = keyBy(assignments, ({ name }) => name);
  const known = keyBy(hosts, ({ name }) => name);
  const byHost = groupBy(workloads, ({ name }) => assigned.get(name)?.host);
  return [...byHost].flatMap(([name, here]) => {
    if (name === undefined) return here.map((one) => `${one.name} is not placed`);
    const host = known.get(name);
    if (!host) return here.map((one) => `${one.name} is on ${name}, which is not in service`);
    return [
      ...(['cpus', 'memoryGiB'] as const)
        .filter((resource) => sum(here, (one) => one[resource]) > host[resource])
        .map((resource) => `${name} is over its ${resource}`),
      ...shared(here, ({ group }) => group).map((who) => `${who} and host ${name}`),
    ];
  });
}

/** Each instance has a MAC and a usable address of 10.0.0.0/16, and shares neither. */
export function addressViolations(assignments: readonly Assignment[]): string[] {
  const isUsable = (ipv4 = ''): boolean =>
    ipv4.startsWith('10.0.') && !/^10\.0\.(0\.[0-4]|255\.255)$/.test(ipv4);
  return [
    ...assignments
      .filter(({ ipv4, mac }) => !isUsable(ipv4) || mac === undefined)
      .map(({ name }) => `${name} lacks a usable address or a MAC`),
    ...shared(assignments, ({ ipv4 }) => ipv4),
    ...shared(assignments, ({ mac }) => mac),
  ];
}

/**
 * By the agent's history, no instance ever ran twice at once, and each runs where its status says.
 */
export function executionViolations(
  assignments: readonly Assignment[],
  history: readonly HistoryEntry[],
  expunged: ReadonlySet<string>,
): string[] {
  // Expunging asserts that the host is off, but the simulated one keeps running, so ignore it.
  const entries = groupBy(
    history.filter(({ sled }) => !expunged.has(sled)),
    ({ config }) => config.instance.name,
  );
  return assignments.flatMap(({ name, host }) => {
    const executing = new Map<string, string>();
    for (const { event, vmm, sled } of entries.get(name) ?? []) {
      if (event === 'started') executing.set(vmm, sled);
      else executing.delete(vmm);
      if (executing.size > 1) return `${name} ran twice at once`;
    }
    const [sled] = executing.values();
    return sled === host ? [] : `${name} runs on ${sled ?? 'none'}, but reports ${host ?? 'none'}`;
  });
}

export function assertNoViolations(violations: readonly string[]): void {
  if (violations.length === 0) return;
  const shown = violations.slice(0, MAX_SHOWN).join('\n  ');
  throw new UserError(`Rules were broken, ${violations.length} in all:\n  ${shown}`);
}

function shared<T extends { readonly name: string }>(
  items: readonly T[],
  valueOf: (item: T) => string | undefined,
): string[] {
  return [...groupBy(items, valueOf)].flatMap(([value, holders]) =>
    value !== undefined && holders.length > 1
      ? `${holders.map(({ name }) => name).join(', ')} share ${value}`
      : [],
  );
}
