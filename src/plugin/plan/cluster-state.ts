// What a plan starts from: the objects as they are, and as the manifest would leave them.
import type { AffinityGroup } from '../../api/affinity-group/affinity-group.js';
import type { Instance } from '../../api/instance/instance.js';
import type { InstanceQuota } from '../../api/instance-quota/instance-quota.js';
import { KINDS } from '../../api/kinds.js';
import { GROUP } from '../../api/schema/meta.js';
import type { Sled } from '../../api/sled/sled.js';
import type { Subnet } from '../../api/subnet/subnet.js';
import { ApiError } from '../../kube/client/errors.js';
import { apiVersionOf, type Kind, type KubeObject, Resource } from '../../kube/client/resource.js';
import { keyBy, unique } from '../../util/collections.js';
import { explainApiError, list, listIfAllowed } from '../failures.js';
import { keyOf } from '../objects.js';
import { listQuotas } from '../quotas.js';
import type { Session } from '../session.js';
import { dryRun } from './dry-run.js';
import type { Entry } from './manifest.js';

/** Both maps are keyed by `keyOf`. The edits are in the manifest's order. */
export interface Objects<T> {
  readonly live: ReadonlyMap<string, T>;
  readonly edits: ReadonlyMap<string, T>;
}

export interface ClusterState {
  readonly sleds: Objects<Sled>;
  readonly groups: Objects<AffinityGroup>;
  readonly quotas: Objects<InstanceQuota>;
  readonly subnets: Objects<Subnet>;
  readonly instances: Objects<Instance>;
  /** The namespaces whose subnets the user may not list. */
  readonly unseenSubnets: ReadonlySet<string>;
}

/** An object that applying the manifest would fail on. */
interface Rejection {
  readonly source: string;
  readonly kind: string;
  readonly name: string;
  readonly message: string;
}

export function afterApply<T>({ live, edits }: Objects<T>): T[] {
  return [...new Map([...live, ...edits]).values()];
}

export function isOurs({ object }: Entry): boolean {
  return object.apiVersion.split('/')[0] === GROUP;
}

export async function readClusterState(
  session: Session,
  entries: readonly Entry[],
  notes: string[],
): Promise<{ cluster: ClusterState; rejections: Rejection[] }> {
  const { client } = session;
  const { instance, subnet, affinityGroup, sled } = KINDS;
  const namespaces = unique(
    entries
      .filter((entry) => isOfKind(entry, instance))
      .map((entry) => namespaceOf(session, entry)),
  );
  const listAll = async <T extends KubeObject>(kind: Kind<T>): Promise<T[]> => {
    const scopes = kind.namespaced ? namespaces.map((namespace) => ({ namespace })) : [{}];
    const listings = await Promise.all(scopes.map((one) => list(new Resource(client, kind, one))));
    return listings.flatMap(({ items }) => items);
  };

  // List before any dry run, since only a list can tell that the CRDs are missing.
  const sleds = await listAll(sled);
  const [instances, groups, subnets] = await Promise.all([
    listAll(instance),
    listAll(affinityGroup),
    listSubnets(session, namespaces, notes),
  ]);

  const quotas = await Promise.all(
    namespaces.map((namespace) => listQuotas(client, { namespace })),
  );
  for (const { denial } of quotas) if (denial) notes.push(`Quotas were not checked. ${denial}`);

  const refused = new Map<Entry, string>();
  const apply = async <T extends KubeObject>(kind: Kind<T>, live: T[]): Promise<Objects<T>> => {
    const edits = await Promise.all(
      entries
        .filter((entry) => isOfKind(entry, kind))
        .map(async (entry) => {
          const result = await tryEntry(session, kind, entry, entries);
          if (typeof result !== 'string') return [result];
          refused.set(entry, result);
          return [];
        }),
    );
    return { live: keyBy(live, keyOf), edits: keyBy(edits.flat(), keyOf) };
  };
  const cluster = {
    sleds: await apply(sled, sleds),
    groups: await apply(affinityGroup, groups),
    quotas: await apply(
      KINDS.instanceQuota,
      quotas.flatMap(({ items = [] }) => items),
    ),
    subnets: await apply(subnet, subnets.seen),
    instances: await apply(instance, instances),
    unseenSubnets: subnets.unseen,
  };

  const rejections = entries.filter(isOurs).flatMap((entry) => {
    const { kind, metadata } = entry.object;
    const message = refused.get(entry) ?? whyUnknown(entry);
    return message ? { source: entry.source, kind, name: metadata?.name ?? '', message } : [];
  });
  return { cluster, rejections };
}

async function listSubnets(
  { client }: Session,
  namespaces: readonly string[],
  notes: string[],
): Promise<{ seen: Subnet[]; unseen: Set<string> }> {
  const seen: Subnet[][] = [];
  const unseen = new Set<string>();
  for (const namespace of namespaces) {
    const { items, denial } = await listIfAllowed(
      new Resource(client, KINDS.subnet, { namespace }),
    );
    if (items) seen.push(items);
    else {
      unseen.add(namespace);
      notes.push(`Addresses and bridges were not checked. ${denial}`);
    }
  }
  return { seen: seen.flat(), unseen };
}

/** The object as it would be stored, or why it would not be. */
async function tryEntry<T extends KubeObject>(
  session: Session,
  kind: Kind<T>,
  entry: Entry,
  entries: readonly Entry[],
): Promise<T | string> {
  const namespace = kind.namespaced ? namespaceOf(session, entry) : undefined;
  if (namespace !== undefined && session.isNamespaceExplicit && namespace !== session.namespace)
    return `It is in namespace ${namespace}, but -n names ${session.namespace}. Leave -n out.`;
  const bringsNamespace = entries.some(
    ({ object }) => object.kind === 'Namespace' && object.metadata?.name === namespace,
  );
  try {
    return await dryRun(session, kind, { object: entry.object, namespace, bringsNamespace });
  } catch (error) {
    if (error instanceof ApiError) return explainApiError(error);
    throw error;
  }
}

function namespaceOf(session: Session, { object }: Entry): string {
  return object.metadata?.namespace || session.namespace;
}

function isOfKind({ object }: Entry, kind: Kind<unknown>): boolean {
  return object.apiVersion === apiVersionOf(kind) && object.kind === kind.kind;
}

function whyUnknown(entry: Entry): string | undefined {
  const kinds = Object.values(KINDS);
  if (kinds.some((kind) => isOfKind(entry, kind))) return undefined;
  const { kind, apiVersion } = entry.object;
  const known = kinds.map((one) => one.kind).join(', ');
  return `There is no kind ${kind} in ${apiVersion}. ${apiVersionOf(KINDS.instance)} has ${known}.`;
}
