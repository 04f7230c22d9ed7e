// The inputs and helpers that all parts of a repair's plan share.
import type { InstanceStatus } from '../../api/instance/instance.js';
import { sentence } from '../../api/schema/prose.js';
import type { Capacity } from '../../api/vmm.js';
import { type SledRecord, UNCHECKED } from '../../lifecycle/sled/sled.js';
import type { Audit } from '../../store/recovery/audit.js';
import { UserError } from '../../util/errors.js';
import type { ClusterView } from '../checks/evidence.js';
import type { Inventories } from '../sources.js';

export interface Fleet {
  readonly cluster: ClusterView;
  readonly audit: Audit;
  readonly agents: Inventories;
  readonly sleds: ReadonlyMap<string, SledRecord>;
}

/** The sled was asked and did not answer. Records are rebuilt without it only if it is fenced. */
export function isSilent({ agents }: Fleet, sled: string): boolean {
  return agents.get(sled)?.error !== undefined;
}

/**
 * Only a health check records a sled's tunnel address and its overhead for each VMM. If its guests
 * were recorded before that, other sleds would get peer lists without it, and lose contact with them.
 */
export function checkedSled({ sleds }: Fleet, name: string): SledRecord & { reported: Capacity } {
  const sled = sleds.get(name) ?? notYetRecorded(`sled ${name}`);
  const { reported, problem = UNCHECKED } = sled;
  if (reported) return { ...sled, reported };
  throw new UserError(
    `Nothing was repaired: no health check of sled ${name} has succeeded since it was recorded. ` +
      `${sentence(problem.message)} Run the repair again once the Sled is Reachable.`,
  );
}

export function hadGuest({ state }: InstanceStatus): boolean {
  return state === 'Running' || state === 'Migrating';
}

export function notYetRecorded(what: string): never {
  throw new UserError(
    `Nothing was repaired: the database has no ${what} yet. Let the operator run on it first.`,
  );
}
