// The reads of one namespace's Secrets. They are sent one at a time, so a namespace that asks for
// many delays only itself, and callers that wait for the same Secret share one request.
import pLimit from 'p-limit';
import { z } from 'zod';
import type { KubeClient } from '../../kube/client/client.js';
import { hasStatus, isNotFound } from '../../kube/client/errors.js';
import { sum } from '../../util/collections.js';
import { sleep } from '../../util/time.js';

/** 5 MB a second. Parsing a large Secret takes time on the event loop, which all namespaces share. */
const BYTES_PER_MS = 5000;

/** A Secret's values in base64, by key, or why it has none. */
export type SecretRead = ReadonlyMap<string, string> | 'missing' | 'forbidden';

const Secret = z.object({ data: z.record(z.string(), z.string()).default({}) });

export class SecretReads {
  private readonly inTurn = pLimit(1);
  private readonly unsent = new Map<string, Promise<SecretRead>>();
  private callerCount = 0;
  private resumeAt = 0;

  constructor(
    private readonly client: KubeClient,
    private readonly namespace: string,
  ) {}

  /** How many calls of `read` have no answer yet. */
  get callers(): number {
    return this.callerCount;
  }

  /** The answer is from a request that was sent after this call, so it has every earlier edit. */
  async read(name: string, signal: AbortSignal): Promise<SecretRead> {
    const shared = this.unsent.get(name) ?? this.inTurn(() => this.send(name, signal));
    this.unsent.set(name, shared);
    this.callerCount++;
    try {
      return await shared;
    } finally {
      this.callerCount--;
    }
  }

  private async send(name: string, signal: AbortSignal): Promise<SecretRead> {
    const pauseMs = this.resumeAt - performance.now();
    if (pauseMs > 0) await sleep(pauseMs, signal);
    this.unsent.delete(name);
    const path = `/api/v1/namespaces/${this.namespace}/secrets/${encodeURIComponent(name)}`;
    try {
      const secret = await this.client.request({ method: 'GET', path, queue: 'secrets', signal });
      const entries = Object.entries(Secret.parse(secret).data);
      const bytes = sum(entries, ([key, value]) => key.length + value.length);
      this.resumeAt = performance.now() + bytes / BYTES_PER_MS;
      return new Map(entries);
    } catch (error) {
      if (isNotFound(error)) return 'missing';
      if (hasStatus(error, 403)) return 'forbidden';
      throw error;
    }
  }
}
