// One candidate's view of a Lease. Every write is conditional on the version it read.
import { z } from 'zod';
import type { KubeClient } from '../client/client.js';
import { isConflict, isNotFound } from '../client/errors.js';

// Loose, because a write replaces the whole object and must keep what others put there.
const leaseSchema = z.looseObject({
  metadata: z.looseObject({ resourceVersion: z.string() }),
  spec: z
    .looseObject({
      holderIdentity: z.string().default(''),
      leaseDurationSeconds: z.number().optional(),
      renewTime: z.string().optional(),
      leaseTransitions: z.number().default(0),
    })
    .prefault({}),
});
type LeaseObject = z.infer<typeof leaseSchema>;

export interface LeaseOptions {
  readonly client: KubeClient;
  readonly namespace: string;
  readonly name: string;
  /** Unique to this process. */
  readonly identity: string;
  readonly leaseDurationMs: number;
}

export class Lease {
  private readonly collection: string;
  private observed: { readonly record: string; readonly at: number } | undefined;
  /** Set before a write, since a write whose reply is lost may still have made us the holder. */
  private mayHold = false;

  constructor(private readonly options: LeaseOptions) {
    this.collection = `/apis/coordination.k8s.io/v1/namespaces/${options.namespace}/leases`;
  }

  /** Takes or renews the Lease. Returns false if another candidate holds it; throws if unsure. */
  async claim(signal: AbortSignal): Promise<boolean> {
    const { identity, leaseDurationMs } = this.options;
    const current = await this.read(signal);
    const ours = current?.spec.holderIdentity === identity;
    this.mayHold = !current || ours || this.isVacant(current);
    if (!this.mayHold) return false;

    // The API wants microseconds here.
    const now = new Date().toISOString().replace('Z', '000Z');
    const spec = {
      holderIdentity: identity,
      leaseDurationSeconds: Math.ceil(leaseDurationMs / 1000),
      renewTime: now,
      ...(!ours && {
        acquireTime: now,
        leaseTransitions: current ? current.spec.leaseTransitions + 1 : 0,
      }),
    };
    await this.write(current, spec, signal);
    return true;
  }

  /** Vacates the Lease if it is ours, so that a standby need not wait for it to expire. */
  async release(signal: AbortSignal): Promise<void> {
    while (this.mayHold) {
      const current = await this.read(signal);
      if (current?.spec.holderIdentity !== this.options.identity) return;
      try {
        await this.write(current, { holderIdentity: '' }, signal);
        this.mayHold = false;
      } catch (error) {
        // Our last renewal, though cancelled, may have landed after the read.
        if (!isConflict(error)) throw error;
      }
    }
  }

  /** The holder's clock may be wrong, so expiry counts from when we saw the record change. */
  private isVacant({ spec }: LeaseObject): boolean {
    if (spec.holderIdentity === '') return true;
    const record = `${spec.holderIdentity} ${spec.renewTime ?? ''}`;
    if (this.observed?.record !== record) this.observed = { record, at: performance.now() };
    const seconds = spec.leaseDurationSeconds ?? this.options.leaseDurationMs / 1000;
    return performance.now() - this.observed.at >= seconds * 1000;
  }

  private async read(signal: AbortSignal): Promise<LeaseObject | undefined> {
    const { client, name } = this.options;
    const path = `${this.collection}/${name}`;
    try {
      return leaseSchema.parse(
        await client.request({ method: 'GET', path, signal, queue: 'leases' }),
      );
    } catch (error) {
      if (isNotFound(error)) return undefined;
      throw error;
    }
  }

  private async write(
    current: LeaseObject | undefined,
    spec: object,
    signal: AbortSignal,
  ): Promise<void> {
    const { client, name } = this.options;
    await client.request({
      method: current ? 'PUT' : 'POST',
      path: current ? `${this.collection}/${name}` : this.collection,
      body: { metadata: current?.metadata ?? { name }, spec: { ...current?.spec, ...spec } },
      signal,
      queue: 'leases',
    });
  }
}
