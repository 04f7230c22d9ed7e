// A bare client of the API server: kept-alive connections, and no work on a reply unless asked.
import { readFile } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { setTimeout } from 'node:timers/promises';
import pLimit from 'p-limit';
import { type Dispatcher, Pool } from 'undici';
import { parse } from 'yaml';
import { z } from 'zod';

/** How many requests are under way at once, unless a caller says otherwise. */
export const CONNECTIONS = 32;

/** A new API server answers 429 until its watch cache for a kind has been filled. */
const THROTTLED = { attempts: 300, pauseMs: 100 };

const Kubeconfig = z.object({
  clusters: z.tuple([
    z.object({
      cluster: z.object({ server: z.string(), 'certificate-authority-data': z.string() }),
    }),
  ]),
  users: z.tuple([z.object({ user: z.object({ token: z.string() }) })]),
});

const Versioned = z.object({ metadata: z.object({ resourceVersion: z.string() }) });

export class Api {
  private constructor(
    private readonly pool: Pool,
    private readonly token: string,
  ) {}

  static async connect(kubeconfig: string): Promise<Api> {
    const { clusters, users } = Kubeconfig.parse(parse(await readFile(kubeconfig, 'utf8')));
    const { server, 'certificate-authority-data': ca } = clusters[0].cluster;
    const pool = new Pool(server, {
      connect: { ca: atob(ca) },
      bodyTimeout: 0,
      keepAliveTimeout: 60_000,
    });
    return new Api(pool, users[0].user.token);
  }

  /** Returns the reply's text. A patch is a merge patch. */
  async send(method: Dispatcher.HttpMethod, path: string, body?: object): Promise<string> {
    const type = method === 'PATCH' ? 'application/merge-patch+json' : 'application/json';
    const request = { method, path, body: body && JSON.stringify(body) };
    return (await this.request(request, { 'content-type': type })).text();
  }

  async get<T>(schema: z.ZodType<T>, path: string): Promise<T> {
    return schema.parse(JSON.parse(await this.send('GET', path)));
  }

  async list<T>(schema: z.ZodType<T>, path: string): Promise<T[]> {
    return (await this.get(z.object({ items: z.array(schema) }), path)).items;
  }

  async currentVersion(path: string): Promise<string> {
    return (await this.get(Versioned, `${path}?limit=1`)).metadata.resourceVersion;
  }

  /** Returns each object's resourceVersion. */
  createAll(path: string, objects: readonly object[]): Promise<string[]> {
    return inParallel(objects, async (object) => {
      const created = Versioned.parse(JSON.parse(await this.send('POST', path, object)));
      return created.metadata.resourceVersion;
    });
  }

  stream(path: string, accept: string, signal: AbortSignal): Promise<Readable> {
    return this.request({ method: 'GET', path, signal }, { accept });
  }

  close(): Promise<void> {
    return this.pool.destroy();
  }

  private async request(
    options: Dispatcher.RequestOptions,
    headers: Record<string, string>,
  ): Promise<Dispatcher.ResponseData['body']> {
    for (let attempt = 1; ; attempt++) {
      const { statusCode, body } = await this.pool.request({
        ...options,
        headers: { ...headers, authorization: `Bearer ${this.token}`, 'user-agent': 'bench' },
      });
      if (statusCode < 300) return body;
      const text = await body.text();
      if (statusCode !== 429 || attempt === THROTTLED.attempts)
        throw new Error(`${options.method} ${options.path} gave ${statusCode}: ${text}`);
      await setTimeout(THROTTLED.pauseMs);
    }
  }
}

export function inParallel<Item, Result>(
  items: readonly Item[],
  work: (item: Item) => Promise<Result>,
  atOnce = CONNECTIONS,
): Promise<Result[]> {
  const limit = pLimit(atOnce);
  return Promise.all(items.map((item) => limit(work, item))).finally(() => limit.clearQueue());
}
