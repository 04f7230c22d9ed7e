// The three places that hold a fleet's truth. Any of them may be down, and the rest still count.
import pLimit from 'p-limit';
import {
  AgentClient,
  type SledInventory,
  type SledTarget,
  type TlsCredentials,
} from '../agent-api/client/client.js';
import type { KubeClient } from '../kube/client/client.js';
import type { Database } from '../store/db/database.js';
import { explainFailure } from '../store/db/errors.js';

export type Reading<T> =
  | { readonly value: T; readonly error?: never }
  | { readonly value?: never; readonly error: string };

export async function attempt<T>(read: () => Promise<T>): Promise<Reading<T>> {
  try {
    return { value: await read() };
  } catch (error) {
    return { error: explainFailure(error) };
  }
}

/** Each function throws, with the cause, if its source is unavailable. */
export interface Sources {
  readonly cluster: () => KubeClient;
  readonly database: () => Database;
  /** Creates the database's tables, or brings them up to date. */
  readonly migrate: () => Promise<void>;
  readonly tls: () => Promise<TlsCredentials>;
  readonly clusterFleetId: () => Promise<string | undefined>;
}

export async function withAgents<T>(
  sources: Sources,
  fleetId: string | undefined,
  work: (agents: AgentClient) => Promise<T>,
): Promise<T> {
  if (fleetId === undefined) throw new Error('the fleet id is not known');
  const agents = new AgentClient({ tls: await sources.tls(), fleetId });
  return work(agents).finally(() => agents.close());
}

export type Inventories = ReadonlyMap<string, Reading<SledInventory>>;

const SLEDS_AT_ONCE = 64;

/** Makes one call to each target's agent, and gives the replies by the sled's name. */
export async function askAgents<Reply>(
  sources: Sources,
  fleetId: string | undefined,
  targets: readonly SledTarget[],
  ask: (agents: AgentClient, target: SledTarget) => Promise<Reply>,
): Promise<ReadonlyMap<string, Reading<Reply>>> {
  const limit = pLimit(SLEDS_AT_ONCE);
  const { value, error } = await attempt(() =>
    withAgents(sources, fleetId, (agents) =>
      Promise.all(targets.map((target) => limit(() => attempt(() => ask(agents, target))))),
    ),
  );
  const readings = targets.map(({ name }, index): [string, Reading<Reply>] => [
    name,
    value?.[index] ?? { error: error ?? 'not asked' },
  ]);
  // A finding counts only if a second reading gives the same text, so the order must not vary.
  return new Map(readings.sort(([a], [b]) => (a < b ? -1 : 1)));
}

export function readInventories(
  sources: Sources,
  fleetId: string | undefined,
  targets: readonly SledTarget[],
): Promise<Inventories> {
  return askAgents(sources, fleetId, targets, (agents, target) => agents.inventory(target));
}
