// JSON requests and watches against the API server, each with a deadline.
import type { IncomingMessage } from 'node:http';
import { text as readText } from 'node:stream/consumers';
import { z } from 'zod';
import { parseJson } from '../../util/json.js';
import { abortable } from '../../util/promises.js';
import { backoffMs, DeadlineExceeded, onAbort, sleep, withDeadline } from '../../util/time.js';
import { type LimitInTurns, limitInTurns } from '../../util/turns.js';
import type { KubeMetrics } from '../runtime/metrics.js';
import { ApiError, hasStatus } from './errors.js';
import { type ClusterAccess, loadClusterAccess } from './kubeconfig.js';
import { type Exchange, StaleSocket, Transport } from './transport.js';

export const MERGE_PATCH = 'application/merge-patch+json';

/** For each queue. More requests at once would not be served faster, and each would cost a TLS connection. */
const MAX_IN_FLIGHT = 64;
const THROTTLED_BACKOFF = { firstMs: 100, maxMs: 2000 };

export interface ClientOptions {
  /** The deadline of a request, with all its retries. */
  readonly timeoutMs?: number;
  readonly metrics?: KubeMetrics;
}

export interface ApiRequest {
  readonly method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  readonly path: string;
  readonly query?: Readonly<Record<string, string | number | boolean | undefined>>;
  readonly body?: unknown;
  /** JSON by default, or a merge patch for PATCH. */
  readonly contentType?: string;
  readonly signal?: AbortSignal;
  /**
   * A request waits only behind those of its own queue. Each kind has one, so that a burst of
   * Instances delays neither the Subnet that they wait for nor the renewal of the Lease. Within a
   * queue, namespaces take turns.
   */
  readonly queue?: string;
}

export interface WatchRequest extends Pick<ApiRequest, 'path' | 'query'> {
  /** How long the connection may carry nothing before it is taken for dead. */
  readonly silenceMs: number;
  readonly signal: AbortSignal;
}

/** Without a path, looks where kubectl does, and then for the service account of a pod. */
export function connect(
  kubeconfigPath: string | undefined,
  options: ClientOptions = {},
): KubeClient {
  return new KubeClient(loadClusterAccess(kubeconfigPath), options);
}

export class KubeClient {
  /** The namespace of the current context or of the pod. */
  readonly namespace: string | undefined;
  private readonly host: string;
  private readonly impersonation: ClusterAccess['impersonation'];
  private readonly transport: Transport;
  private readonly queues = new Map<string | undefined, LimitInTurns>();
  private readonly timeoutMs: number;
  private readonly metrics: KubeMetrics | undefined;

  constructor(access: ClusterAccess, { timeoutMs = 30_000, metrics }: ClientOptions) {
    this.namespace = access.namespace;
    this.host = access.server.host;
    this.impersonation = access.impersonation;
    this.transport = new Transport(access);
    this.timeoutMs = timeoutMs;
    this.metrics = metrics;
  }

  /** Anything but a POST may be sent twice, so make it idempotent or conditional. */
  request(request: ApiRequest): Promise<unknown> {
    const exchange = exchangeFor(request);
    return withDeadline(this.timeoutMs, request.signal, (signal) => {
      const perform = async (): Promise<unknown> => {
        const text = await readText(await this.open(exchange, signal));
        return text === '' ? undefined : JSON.parse(text);
      };
      const inTurn = this.queues.get(request.queue) ?? limitInTurns(MAX_IN_FLIGHT);
      this.queues.set(request.queue, inTurn);
      const namespace = /\/namespaces\/([^/]+)/.exec(request.path)?.[1] ?? '';
      return abortable(inTurn(namespace, perform), signal).catch((error: unknown) =>
        this.fail(error),
      );
    });
  }

  /** Passes each event of a watch to `onEvent`. Resolves when the server ends it cleanly. */
  async watch(request: WatchRequest, onEvent: (event: unknown) => void): Promise<void> {
    const { silenceMs, signal } = request;
    const stop = new AbortController();
    const watchdog = setTimeout(() => stop.abort(new DeadlineExceeded(silenceMs)), silenceMs);
    const unfollow = onAbort(signal, () => stop.abort(signal.reason));
    try {
      const response = await this.open(exchangeFor({ ...request, method: 'GET' }), stop.signal);
      for await (const lines of readLines(response)) {
        watchdog.refresh();
        lines.forEach((line) => onEvent(JSON.parse(line)));
      }
    } catch (error) {
      this.fail(stop.signal.aborted ? stop.signal.reason : error);
    } finally {
      clearTimeout(watchdog);
      unfollow();
    }
  }

  close(): void {
    this.transport.close();
  }

  private fail(error: unknown): never {
    if (error instanceof DeadlineExceeded) this.transport.dropIdleSockets();
    throw error;
  }

  /** Sends until the server accepts, or fails in a way that sending again will not cure. */
  private async open(exchange: Exchange, signal: AbortSignal): Promise<IncomingMessage> {
    const deadline = performance.now() + this.timeoutMs;
    for (let attempt = 1; ; attempt++) {
      signal.throwIfAborted();
      try {
        return await this.sendOnce(exchange, signal);
      } catch (error) {
        const pauseMs = signal.aborted ? undefined : this.prepareRetry(error, exchange, attempt);
        if (pauseMs === undefined || performance.now() + pauseMs >= deadline) throw error;
        await sleep(pauseMs, signal);
      }
    }
  }

  /** Discards what `error` shows to be out of date. Returns the pause before a retry, if one may help. */
  private prepareRetry(error: unknown, { method }: Exchange, attempt: number): number | undefined {
    if (error instanceof ApiError && error.status === 429) {
      return (error.retryAfterMs ?? 0) + backoffMs(THROTTLED_BACKOFF, attempt);
    }
    if (hasStatus(error, 401)) {
      this.transport.forgetCredentials();
      return attempt === 1 ? 0 : undefined;
    }
    if (error instanceof StaleSocket) {
      this.transport.dropIdleSockets();
      // The server may have acted before the connection died.
      return method === 'POST' ? undefined : 0;
    }
    return undefined;
  }

  private async sendOnce(exchange: Exchange, signal: AbortSignal): Promise<IncomingMessage> {
    let code = '<error>';
    try {
      const headers = { ...exchange.headers, ...this.impersonation };
      const response = await this.transport.send({ ...exchange, headers }, signal);
      const status = response.statusCode ?? 0;
      code = String(status);
      if (status >= 200 && status < 300) return response;
      throw await refusalOf(status, response);
    } finally {
      this.metrics?.requests.inc({ code, method: exchange.method, host: this.host });
    }
  }
}

function exchangeFor({ method, path, query = {}, body, contentType }: ApiRequest): Exchange {
  const search = new URLSearchParams();
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined) search.set(name, String(value));
  }
  const text = body === undefined ? undefined : JSON.stringify(body);
  return {
    method,
    path: search.size > 0 ? `${path}?${search.toString()}` : path,
    headers: {
      accept: 'application/json',
      // The server also takes this as the name of the field manager.
      'user-agent': 'sledyard',
      ...(text !== undefined && {
        'content-type': contentType ?? (method === 'PATCH' ? MERGE_PATCH : 'application/json'),
        'content-length': Buffer.byteLength(text),
      }),
    },
    body: text,
  };
}

/** Yields the lines that each chunk completes. */
async function* readLines(response: IncomingMessage): AsyncGenerator<string[]> {
  let partial = '';
  for await (const chunk of response.setEncoding('utf8')) {
    const lines = (partial + String(chunk)).split('\n');
    partial = lines.pop() ?? '';
    yield lines.filter(Boolean);
  }
}

const statusSchema = z.object({ message: z.string() });

async function refusalOf(status: number, response: IncomingMessage): Promise<ApiError> {
  const text = await readText(response);
  const seconds = Number(response.headers['retry-after']);
  const retryAfterMs = seconds >= 0 ? seconds * 1000 : undefined;
  // A proxy, or the server's own router, answers in plain text.
  const plain = `HTTP ${status} ${text.slice(0, 200)}`.trim();
  return new ApiError(
    status,
    statusSchema.safeParse(parseJson(text)).data?.message ?? plain,
    retryAfterMs,
  );
}
