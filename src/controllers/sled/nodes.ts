// The cluster's Nodes, as far as they matter to Sleds. They are watched only once something needs
// them, and a fleet whose operator may not read Nodes works without them.
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { ObjectMeta } from '../../api/schema/meta.js';
import {
  MAX_REDFISH_URL_LENGTH,
  OUT_OF_SERVICE_TAINT,
  REDFISH_SECRET_ANNOTATION,
  REDFISH_URL,
  REDFISH_URL_ANNOTATION,
  type Sled,
} from '../../api/sled/sled.js';
import type { KubeClient } from '../../kube/client/client.js';
import { hasStatus } from '../../kube/client/errors.js';
import { type Kind, Resource } from '../../kube/client/resource.js';
import { WatchCache } from '../../kube/runtime/cache.js';
import { NO_NODE, type NodeFacts, taintFenceRequest } from '../../lifecycle/sled/fence.js';
import type { Logger } from '../../util/log.js';
import { aborted } from '../../util/time.js';
import type { SyncBarrier } from '../runtime/barrier.js';
import type { KindController } from '../runtime/controller.js';

const Addresses = z.array(z.object({ type: z.string(), address: z.string() }));
const Taint = z.object({
  key: z.string(),
  value: z.string().optional(),
  effect: z.string().optional(),
  timeAdded: z.string().nullish(),
});

/** Nothing has checked an annotation. One that is not valid may hold a password, and is not kept. */
function bmcOf(annotations: Record<string, string> = {}): NodeFacts['bmc'] {
  const { [REDFISH_URL_ANNOTATION]: url = '', [REDFISH_SECRET_ANNOTATION]: secret = '' } =
    annotations;
  if (url === '' && secret === '') return undefined;
  return {
    url: url.length <= MAX_REDFISH_URL_LENGTH && REDFISH_URL.test(url) ? url : '',
    secret: /^[a-z0-9][-.a-z0-9]{0,252}$/.test(secret) ? secret : '',
  };
}

/** Every other field is dropped: a Node's list of images alone runs to many kilobytes. */
const Node = z
  .object({
    metadata: ObjectMeta.extend({ generation: z.number().default(0) }),
    spec: z
      .object({ unschedulable: z.boolean().default(false), taints: z.array(Taint).default([]) })
      .prefault({}),
    status: z.object({ addresses: Addresses.optional() }).optional(),
  })
  .transform(({ metadata: { annotations, ...metadata }, spec, status }) => ({
    metadata,
    bmc: bmcOf(annotations),
    // The first InternalIP is also the host IP of the Node's pods, on which the agent listens.
    ip: status?.addresses?.find(({ type }) => type === 'InternalIP')?.address,
    facts: {
      cordoned: spec.unschedulable,
      fenceRequests: spec.taints
        .filter(({ key }) => key === OUT_OF_SERVICE_TAINT)
        .map(({ value, effect, timeAdded }) =>
          taintFenceRequest([value, effect, timeAdded ?? undefined]),
        ),
    },
  }));
export type Node = z.infer<typeof Node>;

const NODES: Kind<Node> = {
  group: '',
  version: 'v1',
  kind: 'Node',
  plural: 'nodes',
  namespaced: false,
  schema: Node,
};

export class Nodes {
  readonly resource: Resource<Node>;
  readonly cache: WatchCache<Node>;
  readonly synced: Promise<void>;
  private readonly started = new AbortController();
  private isSynced = false;

  constructor(
    client: KubeClient,
    log: Logger,
    /** A kubelet can annotate its own Node, so this is the administrator's choice. */
    private readonly trustsAnnotations: boolean,
  ) {
    this.resource = new Resource(client, NODES);
    this.cache = new WatchCache(this.resource, log);
    this.synced = this.cache.synced.then(() => void (this.isSynced = true));
  }

  /** Starts the watch. Returns whether the first list is still to come. */
  startWatching(): boolean {
    this.started.abort();
    return !this.isSynced;
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.race([aborted(this.started.signal), aborted(signal)]);
    await this.cache.run(signal);
  }

  factsOf(node: Node | undefined): NodeFacts {
    if (!node) return NO_NODE;
    return this.trustsAnnotations ? { ...node.facts, bmc: node.bmc } : node.facts;
  }

  cached(name: string | undefined): NodeFacts | 'unknown' {
    if (name === undefined) return NO_NODE;
    return this.isSynced ? this.factsOf(this.cache.byName(undefined, name)) : 'unknown';
  }

  async live(name: string | undefined, signal: AbortSignal): Promise<NodeFacts | 'unknown'> {
    if (name === undefined) return NO_NODE;
    try {
      return this.factsOf((await this.resource.readLive({ name }, signal)).object);
    } catch (error) {
      if (hasStatus(error, 403)) return 'unknown';
      throw error;
    }
  }
}

/** The names of the Sleds that name `node`, or any Node if that is left out. */
export function sledsWithNode(sleds: Iterable<Sled>, node?: Node): string[] {
  return [...sleds]
    .filter(({ spec }) => spec.nodeName && (!node || spec.nodeName === node.metadata.name))
    .map(({ metadata }) => metadata.name);
}

/** The barrier's key for the first list, so that a Node that was cordoned while no operator ran gets nothing. */
const FIRST_NODE_LIST = ' nodes';

/** A Node's cordon and taints count as settings of the Sleds that name it. */
export function watchNodes(nodes: Nodes, sleds: KindController<Sled>, barrier: SyncBarrier): void {
  const { cache } = sleds.informer;
  const queueSleds = (node?: Node): void => {
    for (const name of sledsWithNode(cache.values(), node)) sleds.edited(name);
  };
  cache.onChange((sled) => {
    if (sled?.spec.nodeName !== undefined && nodes.startWatching()) barrier.add(FIRST_NODE_LIST);
  });
  nodes.cache.onChange((current, previous) => {
    if (isDeepStrictEqual(nodes.factsOf(current), nodes.factsOf(previous))) return;
    queueSleds(current ?? previous);
  });
  void nodes.synced.then(() => {
    queueSleds();
    barrier.claim(FIRST_NODE_LIST)();
  });
}
