// The guard pods in the operator's namespace: how they are read, made and released.
import { z } from 'zod';
import { KINDS } from '../../api/kinds.js';
import { digestOf } from '../../api/schema/checksum.js';
import { GROUP, NamespacedMeta } from '../../api/schema/meta.js';
import type { Sled } from '../../api/sled/sled.js';
import type { KubeClient } from '../../kube/client/client.js';
import { isNotFound } from '../../kube/client/errors.js';
import { apiVersionOf, type Kind, Resource } from '../../kube/client/resource.js';
import type { Guard } from '../../lifecycle/sled/guard.js';
import type { GuardSettings } from './settings.js';

export const GUARD_FINALIZER = `${GROUP}/guests`;
const GUARD_LABEL = `${GROUP}/guard`;

const Owner = z.object({ kind: z.string(), name: z.string(), uid: z.string() });

const Pod = z.object({
  metadata: NamespacedMeta.omit({ annotations: true }).extend({
    generation: z.number().default(0),
    ownerReferences: z.array(Owner).default([]),
  }),
  spec: z.object({ nodeName: z.string().optional() }),
  status: z
    .object({
      phase: z.string().optional(),
      reason: z.string().optional(),
      conditions: z
        .array(z.object({ type: z.string(), reason: z.string().optional() }))
        .default([]),
    })
    .prefault({}),
});

function stateOf({ metadata, status }: z.infer<typeof Pod>): Guard['state'] {
  if (!metadata.finalizers.includes(GUARD_FINALIZER)) return 'void';
  if (metadata.deletionTimestamp === undefined)
    return status.phase === 'Failed' || status.phase === 'Succeeded' ? 'ended' : 'standing';
  // The phase says nothing here, since a kubelet ends every pod that is being deleted.
  const cause = status.conditions.find(({ type }) => type === 'DisruptionTarget')?.reason;
  const isByClient = cause ? cause === 'EvictionByEvictionAPI' : status.reason !== 'Evicted';
  return isByClient ? 'evicted' : 'void';
}

const GuardPod = Pod.transform((pod) => {
  const owner = pod.metadata.ownerReferences.find(({ kind }) => kind === KINDS.sled.kind);
  return {
    metadata: pod.metadata,
    /** Empty for a guard that has been orphaned. */
    sled: owner?.name ?? '',
    sledUid: owner?.uid,
    nodeName: pod.spec.nodeName,
    state: stateOf(pod),
  };
});
export type GuardPod = z.infer<typeof GuardPod>;

const PODS: Kind<GuardPod> = {
  group: '',
  version: 'v1',
  kind: 'Pod',
  plural: 'pods',
  namespaced: true,
  schema: GuardPod,
};

export class GuardPods extends Resource<GuardPod> {
  constructor(
    client: KubeClient,
    private readonly namespace: string,
  ) {
    super(client, PODS, { namespace, labelSelector: `${GUARD_LABEL}=true` });
  }

  /** The name follows from the guards that it replaces, so a repeated call fails with a conflict. */
  createFor(
    sled: Sled,
    replaced: readonly GuardPod[],
    { image, imagePullPolicy, ...podSettings }: GuardSettings,
    signal: AbortSignal,
  ): Promise<void> {
    const { name, uid } = sled.metadata;
    const digest = digestOf([uid, ...replaced.map(({ metadata }) => metadata.uid).sort()]);
    const metadata = {
      namespace: this.namespace,
      name: `sledyard-guard-${name.replaceAll('.', '-').slice(0, 38)}-${digest.slice(0, 8)}`,
      labels: { [GUARD_LABEL]: 'true' },
      annotations: {
        'kubernetes.io/description': `Makes kubectl drain wait for the guests on this Node. To see what it waits for, run: kubectl describe sled ${name}`,
        'cluster-autoscaler.kubernetes.io/safe-to-evict': 'false',
        'karpenter.sh/do-not-disrupt': 'true',
      },
      finalizers: [GUARD_FINALIZER],
      ownerReferences: [
        {
          apiVersion: apiVersionOf(KINDS.sled),
          kind: KINDS.sled.kind,
          name,
          uid,
          controller: true,
        },
      ],
    };
    const container = {
      name: 'guard',
      image,
      imagePullPolicy,
      command: ['sleep', 'infinity'],
      securityContext: {
        allowPrivilegeEscalation: false,
        readOnlyRootFilesystem: true,
        capabilities: { drop: ['ALL'] },
      },
    };
    const spec = {
      ...podSettings,
      nodeName: sled.spec.nodeName,
      tolerations: [{ operator: 'Exists' }],
      terminationGracePeriodSeconds: 0,
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      securityContext: {
        runAsNonRoot: true,
        runAsUser: 65532,
        seccompProfile: { type: 'RuntimeDefault' },
      },
      containers: [container],
    };
    return this.create({ metadata, spec }, signal);
  }

  /**
   * Fails with a conflict if the guard has changed since it was read, as by an eviction. The finalizer
   * goes first, so that this deletion never looks like a drain.
   */
  async release(guard: GuardPod, signal?: AbortSignal): Promise<void> {
    const finalizers = guard.metadata.finalizers.filter((name) => name !== GUARD_FINALIZER);
    try {
      await this.patch(guard, { metadata: { finalizers } }, signal);
    } catch (error) {
      if (!isNotFound(error)) throw error;
    }
    await this.deleteNow(guard, signal);
  }
}
