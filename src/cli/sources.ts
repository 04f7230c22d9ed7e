import { z } from 'zod';
import { readCredentials } from '../agent-api/credentials.js';
import { readFleetConfig } from '../controllers/recovery/fleet-id.js';
import { DEFAULT_FLEET_DIR, fleetPaths, readDevInfo } from '../dev/fleet-dir.js';
import type { Sources } from '../diagnostics/sources.js';
import { connect, type KubeClient } from '../kube/client/client.js';
import { Database } from '../store/db/database.js';
import { migrate } from '../store/db/migrate.js';
import { UserError } from '../util/errors.js';
import { ConnectionFlags } from './operator-flags.js';

const SourceFlags = ConnectionFlags.partial().extend({
  dir: z.string().optional(),
  operatorUrl: z.string().optional(),
});
type SourceFlags = z.infer<typeof SourceFlags>;

export interface FleetAccess extends Sources {
  readonly operatorUrl: string;
  readonly namespace: () => string;
}

/** Opens each source when it is first asked for, so that one being down affects no other. */
export async function withSources<T>(
  given: unknown,
  work: (sources: FleetAccess) => Promise<T>,
): Promise<T> {
  const flags = await withLocalFleet(SourceFlags.parse(given));
  const needed = (value: string | undefined, flag: string): string => {
    if (value === undefined) throw new UserError(`${flag} was not given`);
    return value;
  };
  const opened: { client?: KubeClient; db?: Database } = {};
  const cluster = (): KubeClient => (opened.client ??= connect(flags.kubeconfig));
  const namespace = (): string => flags.namespace ?? cluster().namespace ?? 'default';
  try {
    return await work({
      cluster,
      namespace,
      operatorUrl: flags.operatorUrl ?? 'http://127.0.0.1:8080',
      clusterFleetId: async () =>
        (await readFleetConfig({ client: cluster(), namespace: namespace() }))?.id,
      database: () =>
        (opened.db ??= new Database({ url: needed(flags.databaseUrl, '--database-url') })),
      migrate: () =>
        migrate(needed(flags.databaseUrl, '--database-url'), new AbortController().signal),
      tls: () =>
        readCredentials({
          ca: needed(flags.tlsCa, '--tls-ca'),
          cert: needed(flags.tlsCert, '--tls-cert'),
          key: needed(flags.tlsKey, '--tls-key'),
        }),
    });
  } finally {
    opened.client?.close();
    await opened.db?.close();
  }
}

/** A local fleet supplies what the flags leave out. */
async function withLocalFleet(flags: SourceFlags): Promise<SourceFlags> {
  if (
    flags.dir === undefined &&
    (flags.databaseUrl ?? flags.kubeconfig ?? flags.operatorUrl) !== undefined
  )
    return flags;
  const dir = flags.dir ?? DEFAULT_FLEET_DIR;
  const { kubeconfig, namespace, databaseUrl, metricsUrl } = await readDevInfo(dir);
  const { tls } = fleetPaths(dir);
  return {
    kubeconfig,
    namespace,
    databaseUrl,
    operatorUrl: metricsUrl,
    tlsCa: tls.ca,
    tlsCert: tls.operatorCert,
    tlsKey: tls.operatorKey,
    ...flags,
  };
}
