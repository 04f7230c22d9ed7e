// The database, the cluster and the agents share a fleet id. With an empty or a foreign database,
// every instance would look new and every record orphaned, so the operator refuses to use one.
import { z } from 'zod';
import { LEGACY_VXLAN_PORT, VxlanPort } from '../../api/host.js';
import type { KubeClient } from '../../kube/client/client.js';
import { isConflict, isNotFound } from '../../kube/client/errors.js';
import type { Database } from '../../store/db/database.js';
import { DatabaseEmpty, FleetMismatch } from '../../store/db/errors.js';
import { readFleet } from '../../store/db/fleet.js';
import type { Session } from '../../store/db/sql.js';
import { UserError } from '../../util/errors.js';

const CONFIG_MAP = 'sledyard-fleet';

/** No common pod network uses this port. Calico claims 4789, and Flannel and Cilium 8472. */
const NEW_FLEET_VXLAN_PORT = 7445;

/** What is fixed when a fleet is created. */
const FleetConfig = z.object({
  id: z.string(),
  vxlanPort: z.coerce.number().pipe(VxlanPort).default(LEGACY_VXLAN_PORT),
});
export type FleetConfig = z.infer<typeof FleetConfig>;

export interface Cluster {
  readonly client: KubeClient;
  /** The operator's own namespace. */
  readonly namespace: string;
}

export async function readFleetConfig(
  { client, namespace }: Cluster,
  signal?: AbortSignal,
): Promise<FleetConfig | undefined> {
  try {
    const reply = await client.request({
      method: 'GET',
      path: `/api/v1/namespaces/${namespace}/configmaps/${CONFIG_MAP}`,
      signal,
    });
    const parsed = z.object({ data: FleetConfig }).safeParse(reply);
    if (parsed.success) return parsed.data.data;
    throw new UserError(
      `The ConfigMap ${namespace}/${CONFIG_MAP} is invalid. Create it again.\n${z.prettifyError(parsed.error)}`,
    );
  } catch (error) {
    if (isNotFound(error)) return undefined;
    throw error;
  }
}

/** For a cluster without a fleet id: takes the database's id, unless another cluster has claimed it. */
export async function adoptFleetId(
  cluster: Cluster,
  db: Database,
  signal: AbortSignal,
): Promise<FleetConfig> {
  const fleet = await readFleet(db);
  if (fleet && !fleet.claimed) {
    const data = { id: fleet.id, vxlanPort: String(NEW_FLEET_VXLAN_PORT) };
    const body = { metadata: { name: CONFIG_MAP }, immutable: true, data };
    await cluster.client
      .request({
        method: 'POST',
        path: `/api/v1/namespaces/${cluster.namespace}/configmaps`,
        body,
        signal,
      })
      .catch((error: unknown) => {
        if (isNotFound(error)) {
          throw new UserError(
            `The namespace ${cluster.namespace} does not exist. Create it, or name the operator's own with --namespace.`,
          );
        }
        if (!isConflict(error)) throw error;
      });
  }
  // Another replica of this cluster may have been the one to claim it.
  const config = await readFleetConfig(cluster, signal);
  if (config) return config;
  throw new FleetMismatch(
    `The database belongs to fleet ${fleet?.id ?? 'unknown'}, but this cluster has no fleet id, so it may be another ` +
      "cluster's. Nothing was changed. Give the operator an empty database. Or, if this cluster does hold " +
      `that fleet's objects, restore the ConfigMap. Add --from-literal=vxlanPort=PORT if the Sleds' status.vxlanPort is not ${LEGACY_VXLAN_PORT}, and ` +
      `run: kubectl -n ${cluster.namespace} create configmap ${CONFIG_MAP} --from-literal=id=${fleet?.id ?? ''}`,
  );
}

export async function verifyFleetId(
  db: Session,
  expected: string,
  namespace: string,
): Promise<void> {
  const fleet = await readFleet(db);
  if (fleet?.id === expected) return;
  const message =
    `This cluster is fleet ${expected} (ConfigMap ${namespace}/${CONFIG_MAP}), but the database ` +
    `${fleet ? `belongs to fleet ${fleet.id}` : 'is empty'}. Nothing was changed, and guests keep running. ` +
    "Point --database-url at this fleet's database, or restore that from a backup.";
  if (fleet) throw new FleetMismatch(message);
  throw new DatabaseEmpty(`${message} Without a backup, run: sledyard doctor --repair --rebuild`);
}
