// `kubectl sledyard drain --dry-run`.
import { KINDS } from '../../api/kinds.js';
import { listSome } from '../../api/schema/prose.js';
import type { Sled } from '../../api/sled/sled.js';
import { type Kind, type KubeObject, Resource } from '../../kube/client/resource.js';
import type { Strategy } from '../../placement/model.js';
import { keyBy } from '../../util/collections.js';
import { UserError } from '../../util/errors.js';
import { formatTable } from '../../util/table.js';
import { list } from '../failures.js';
import { hasUnknownSize, keyOf } from '../objects.js';
import { snapshotOf } from '../plan/snapshot.js';
import type { Objects, ClusterState } from '../plan/cluster-state.js';
import type { Report, Session } from '../session.js';
import { type Forecast, simulateDrain } from './simulate.js';

export async function planDrain(session: Session, sled: Sled, strategy: Strategy): Promise<Report> {
  const { name } = sled.metadata;
  const cluster = await readFleet(session, sled);
  const snapshot = snapshotOf(cluster, []);
  const source = snapshot.sleds.find((one) => one.name === name);
  if (!source) throw new UserError(`Sled ${name} was deleted meanwhile.`);

  const instances = [...cluster.instances.live.values()].filter(
    ({ status }) => status.sled === name,
  );
  const forecasts = simulateDrain(
    {
      snapshot,
      source,
      tunnelAddress: sled.status.tunnelAddress,
      subnets: cluster.subnets.live,
      strategy,
    },
    instances,
  );
  const caveats = instances
    .filter(hasUnknownSize)
    .map(
      (one) =>
        `${keyOf(one)} migrates at its running size, but the plan uses the size in its spec.`,
    );
  return {
    ok: forecasts.every(({ outcome }) => outcome !== 'Stays'),
    json: { sled: name, instances: forecasts },
    text: forecasts.length === 0 ? `No instance runs on ${name}.` : formatPlan(forecasts),
    notes: [...caveats, ...notesOnOthers(cluster, name)],
  };
}

/** Every object that placement reads, with the sled as the drain would leave it. */
async function readFleet({ client }: Session, sled: Sled): Promise<ClusterState> {
  const read = async <T extends KubeObject>(kind: Kind<T>): Promise<Objects<T>> => {
    const { items } = await list(new Resource(client, kind));
    return { live: keyBy(items, keyOf), edits: new Map() };
  };
  const [sleds, instances, groups, subnets] = await Promise.all([
    read(KINDS.sled),
    read(KINDS.instance),
    read(KINDS.affinityGroup),
    read(KINDS.subnet),
  ]);
  const draining: Sled = { ...sled, spec: { ...sled.spec, policy: 'Draining' } };
  const edits = keyBy([draining], keyOf);
  // No quota refuses a migration.
  const quotas = { live: new Map(), edits: new Map() };
  return {
    sleds: { ...sleds, edits },
    instances,
    groups,
    subnets,
    quotas,
    unseenSubnets: new Set(),
  };
}

function notesOnOthers({ sleds, instances }: ClusterState, name: string): string[] {
  const alsoDraining = [...sleds.live.values()]
    .filter(
      ({ metadata, spec, status }) =>
        metadata.name !== name && spec.policy === 'Draining' && status.instances,
    )
    .map(({ metadata }) => metadata.name);
  const arriving = [...instances.live.values()]
    .filter(({ status }) => status.targetSled === name)
    .map(keyOf);
  return [
    alsoDraining.length > 0 &&
      `The instances of other draining sleds (${listSome(alsoDraining)}) may take the capacity first.`,
    arriving.length > 0 &&
      `These instances are migrating to ${name}, and would have to migrate again: ${listSome(arriving)}.`,
  ].filter((note) => note !== false);
}

function formatPlan(forecasts: readonly Forecast[]): string {
  const titleOf = (metadata: Forecast): string => keyOf({ metadata });
  const rows = forecasts.map((forecast) => [titleOf(forecast), summaryOf(forecast)]);
  const explanations = forecasts.flatMap((forecast) =>
    forecast.outcome === 'Stays' ? `${titleOf(forecast)}: ${forecast.message}` : [],
  );
  return [formatTable(['INSTANCE', 'PLAN'], rows), ...explanations].join('\n\n');
}

function summaryOf(forecast: Forecast): string {
  switch (forecast.outcome) {
    case 'Moves':
      return `migrates to ${forecast.targetSled}`;
    case 'Moving':
      return `is migrating to ${forecast.targetSled}`;
    case 'Stops':
      return 'is stopping';
    case 'Restarts':
      return `is shut down, and restarts when it can (${forecast.reason})`;
    case 'Stays':
      return `stays (${forecast.reason})`;
  }
}
