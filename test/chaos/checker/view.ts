import type { SledInventory } from '../../../src/agent-api/protocol.js';
import type { Who } from './evidence.js';
import type { Snapshot } from './snapshot.js';

export const VIEWED_KINDS = [
  'instances',
  'subnets',
  'sleds',
  'affinitygroups',
  'instancequotas',
] as const;

/** All three holders of truth at once. They agree only when the fleet has settled. */
export interface View {
  readonly objects: Record<(typeof VIEWED_KINDS)[number], any[]>;
  readonly database: Snapshot;
  /** The guard pods, in a fleet whose Sleds have Nodes. */
  readonly guards?: any[];
  /** Of each sled that is not expunged. */
  readonly inventories: readonly Pick<SledInventory, 'sled' | 'vmms' | 'disks'>[];
}

export function whoIs({ metadata: { uid, namespace, name } }: any): Who {
  return { id: uid, namespace, name };
}

export function conditionOf({ status }: any, type: string): any {
  return status.conditions?.find((condition: any) => condition.type === type);
}
