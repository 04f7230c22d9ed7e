// One HTTP exchange with the API server, over shared connections and with current credentials.
import { readFile } from 'node:fs/promises';
import http from 'node:http';
import https from 'node:https';
import { isDeepStrictEqual } from 'node:util';
import { codeOf } from '../../util/errors.js';
import { abortable } from '../../util/promises.js';
import { onAbort } from '../../util/time.js';
import type { ClusterAccess } from './kubeconfig.js';

/** Reading credentials opens files and may run a plugin, so it is not done for every request. */
const CREDENTIALS_TTL_MS = 10_000;
/** Shorter than the time after which load balancers commonly forget a connection. */
const IDLE_SOCKET_MS = 30_000;

export interface Exchange {
  readonly method: string;
  readonly path: string;
  readonly headers: http.OutgoingHttpHeaders;
  readonly body: string | undefined;
}

/** A connection taken from the pool died before any answer: most likely it was closed while idle. */
export class StaleSocket extends Error {}

interface Credentials {
  readonly agent: http.Agent;
  readonly headers: http.OutgoingHttpHeaders;
  readonly auth: string | null | undefined;
}

export class Transport {
  private credentials:
    { readonly value: Promise<Credentials>; readonly readAt: number } | undefined;
  private pool: { readonly agent: http.Agent; readonly certificates: unknown } | undefined;
  private readonly open = new Set<http.ClientRequest>();
  private closed = false;

  constructor(private readonly access: ClusterAccess) {}

  /** Resolves once the headers have come. `signal` also ends the reading of the body. */
  async send(exchange: Exchange, signal: AbortSignal): Promise<http.IncomingMessage> {
    const { agent, headers, auth } = await abortable(this.currentCredentials(), signal);
    if (this.closed) throw new Error('the Kubernetes client is closed');
    const { server } = this.access;
    return new Promise((resolve, reject) => {
      const request = (server.protocol === 'https:' ? https : http).request(server, {
        method: exchange.method,
        path: server.pathname.replace(/\/$/, '') + exchange.path,
        headers: { ...headers, ...exchange.headers },
        agent,
        auth,
      });
      // Node's own `signal` option can destroy a socket that has gone on to another request.
      const unfollow = onAbort(signal, () => request.destroy());
      this.open.add(request);
      let isAnswered = false;
      request.on('close', () => {
        unfollow();
        this.open.delete(request);
        // Status 101 ends a request with neither a response nor an error.
        if (!isAnswered) reject(new Error('the connection ended without an answer'));
      });
      request.on('response', (response) => {
        isAnswered = true;
        resolve(response);
      });
      request.on('error', (error) => {
        const reset = codeOf(error) === 'ECONNRESET' || codeOf(error) === 'EPIPE';
        reject(reset && request.reusedSocket ? new StaleSocket(error.message) : error);
      });
      // With a string here, Node would encode the headers as UTF-8 too.
      request.end(exchange.body && Buffer.from(exchange.body));
    });
  }

  /** Makes the next request read its token and certificates afresh. */
  forgetCredentials(): void {
    this.credentials = undefined;
  }

  /** When one connection turns out to be dead, those that idle beside it usually are too. */
  dropIdleSockets(): void {
    for (const sockets of Object.values(this.pool?.agent.freeSockets ?? {})) {
      for (const socket of [...(sockets ?? [])]) socket.destroy();
    }
  }

  close(): void {
    this.closed = true;
    for (const request of this.open) request.destroy();
    this.pool?.agent.destroy();
  }

  private currentCredentials(): Promise<Credentials> {
    const now = performance.now();
    if (!this.credentials || now - this.credentials.readAt > CREDENTIALS_TTL_MS) {
      const value = this.readCredentials();
      value.catch(() => this.forgetCredentials());
      this.credentials = { value, readAt: now };
    }
    return this.credentials.value;
  }

  private async readCredentials(): Promise<Credentials> {
    const { config, tokenFile } = this.access;
    const headers: http.OutgoingHttpHeaders = {};
    const options: https.RequestOptions = { headers, timeout: IDLE_SOCKET_MS };
    await config.applyToHTTPSOptions(options);
    if (tokenFile) headers.Authorization = `Bearer ${(await readFile(tokenFile, 'utf8')).trim()}`;
    return { agent: this.sharedAgent(options), headers, auth: options.auth };
  }

  /** The library makes an agent for each call. We keep the first until the certificates change. */
  private sharedAgent({ agent, ca, cert, key }: https.RequestOptions): http.Agent {
    const certificates = [ca, cert, key];
    if (this.pool && isDeepStrictEqual(this.pool.certificates, certificates))
      return this.pool.agent;
    if (!(agent instanceof http.Agent)) throw new Error('the kubeconfig yields no HTTP agent');
    if (this.pool) {
      // Requests under way finish on the old agent, which then closes their connections.
      Object.assign(this.pool.agent, { keepAlive: false });
      this.dropIdleSockets();
    }
    // The agent has one server and one identity, so its sockets need no key. By default, each
    // request would build one from the whole certificates.
    const getName = (): string => this.access.server.host;
    this.pool = { agent: Object.assign(agent, { keepAlive: true, getName }), certificates };
    return agent;
  }
}
