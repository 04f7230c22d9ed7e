// Just enough of a Kubernetes client, on kept-alive connections.
import { readFileSync } from 'node:fs';
import { Pool } from 'undici';
import { parse } from 'yaml';

const KINDS = {
  instances: 'Instance',
  subnets: 'Subnet',
  sleds: 'Sled',
  affinitygroups: 'AffinityGroup',
  instancequotas: 'InstanceQuota',
  nodes: 'Node',
  namespaces: 'Namespace',
  secrets: 'Secret',
  serviceaccounts: 'ServiceAccount',
  pods: 'Pod',
};
export type Kind = keyof typeof KINDS;

export interface Reply {
  /** Only `refused` is sure to have had no effect. */
  readonly outcome: 'done' | 'refused' | 'unknown';
  readonly status?: number;
  readonly body?: any;
}

const API_VERSION = 'sledyard.io/v1alpha1';
const TIMEOUT_MS = 15_000;

const isCore = (kind: Kind) =>
  ['nodes', 'namespaces', 'secrets', 'serviceaccounts', 'pods'].includes(kind);

/** A namespaced object goes by its key, `namespace/name`, to which `/status` may be added. */
function pathOf(kind: Kind, key: string): string {
  const parts = key.split('/');
  const scope = parts.length > 1 ? ['namespaces', parts.shift()] : [];
  const root = isCore(kind) ? '/api/v1' : `/apis/${API_VERSION}`;
  return [root, ...scope, kind, ...parts].filter(Boolean).join('/');
}

export class Kube {
  private readonly pool: Pool;
  private readonly authorization: string;

  constructor(kubeconfig: string) {
    const { clusters, users } = parse(readFileSync(kubeconfig, 'utf8'));
    const { server, 'certificate-authority-data': authority } = clusters[0].cluster;
    this.authorization = `Bearer ${users[0].user.token}`;
    this.pool = new Pool(server, {
      connect: { ca: Buffer.from(authority, 'base64') },
      headersTimeout: TIMEOUT_MS,
      bodyTimeout: TIMEOUT_MS,
    });
  }

  /** Without a name, lists all namespaces. */
  get(kind: Kind, name = ''): Promise<Reply> {
    return this.send('GET', kind, name);
  }

  create(kind: Kind, name: string, spec: object, labels = {}): Promise<Reply> {
    const start = name.indexOf('/') + 1;
    return this.send('POST', kind, name.slice(0, start), {
      apiVersion: isCore(kind) ? 'v1' : API_VERSION,
      kind: KINDS[kind],
      metadata: { name: name.slice(start), labels },
      [kind === 'secrets' ? 'stringData' : 'spec']: spec,
    });
  }

  /** An array is a JSON patch, and anything else a merge patch. */
  patch(kind: Kind, name: string, patch: object): Promise<Reply> {
    const type = Array.isArray(patch) ? 'json-patch+json' : 'merge-patch+json';
    return this.send('PATCH', kind, name, patch, type);
  }

  /** Without a name, or with just `namespace/`, deletes all of the kind. */
  delete(kind: Kind, name = '', uid?: string): Promise<Reply> {
    return this.send('DELETE', kind, name, { preconditions: uid && { uid } });
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }

  private async send(
    method: string,
    kind: Kind,
    name: string,
    body?: object,
    type = 'json',
  ): Promise<Reply> {
    try {
      const response = await this.pool.request({
        method,
        path: pathOf(kind, name),
        headers: { authorization: this.authorization, 'content-type': `application/${type}` },
        body: body && JSON.stringify(body),
      });
      const status = response.statusCode;
      const outcome = status < 300 ? 'done' : status < 500 ? 'refused' : 'unknown';
      return { outcome, status, body: await response.body.json() };
    } catch {
      return { outcome: 'unknown' };
    }
  }
}
