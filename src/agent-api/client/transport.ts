import { checkServerIdentity, createSecureContext } from 'node:tls';
import { buildConnector } from 'undici';
import type { z } from 'zod';
import { parseJson } from '../../util/json.js';
import { abortable } from '../../util/promises.js';
import { withDeadline } from '../../util/time.js';
import { AGENT_NAME, ErrorReply, type TlsCredentials } from '../protocol.js';
import { Connections } from './connections.js';
import { AgentError, statusFailure, transportFailure } from './failures.js';

export type Method = 'GET' | 'PUT' | 'POST' | 'PATCH' | 'DELETE';

interface Call<Reply> {
  readonly method: Method;
  readonly path: string;
  readonly headers?: Record<string, string | undefined>;
  readonly body?: object;
  readonly reply: z.ZodType<Reply>;
  /** How long the agent may rightly hold the request. It is added to the deadline. */
  readonly waitMs?: number;
}

/** JSON over mutual TLS, on kept-alive connections: one attempt a call, under a deadline. */
export class AgentTransport {
  private connect: buildConnector.connector;
  private origins = new Map<string, Connections>();
  /** Made with the certificates before these. They finish their calls, and then time out. */
  private retired: Connections[] = [];
  private closed = false;

  constructor(
    tls: TlsCredentials,
    private readonly timeoutMs: number,
  ) {
    this.connect = connectorFor(tls, timeoutMs);
  }

  /** Later calls use new connections, with these certificates. Open calls go on. */
  renewCertificates(tls: TlsCredentials): void {
    this.connect = connectorFor(tls, this.timeoutMs);
    for (const connections of this.retired) void connections.close();
    this.retired = [...this.origins.values()];
    this.origins = new Map();
  }

  async call<Reply>(address: string, call: Call<Reply>, signal?: AbortSignal): Promise<Reply> {
    signal?.throwIfAborted();
    const connections = this.connectionsTo(address);
    const { status, json } = await withDeadline(
      this.timeoutMs + (call.waitMs ?? 0),
      signal,
      // undici does not heed a signal while it is still connecting.
      (deadline) => abortable(send(connections, call, deadline), deadline),
    ).catch((error: unknown) => {
      signal?.throwIfAborted();
      throw transportFailure(address, error);
    });

    if (status !== 200) throw statusFailure(address, status, ErrorReply.safeParse(json).data);
    const reply = call.reply.safeParse(json);
    if (reply.success) return reply.data;
    throw new AgentError('bad-reply', `${address}: the reply is not what an agent sends`, {
      cause: reply.error,
    });
  }

  /** Cuts every connection. Calls that are still open fail. */
  async close(): Promise<void> {
    this.closed = true;
    const all = [...this.origins.values(), ...this.retired];
    await Promise.all(all.map((connections) => connections.close()));
  }

  private connectionsTo(address: string): Connections {
    if (this.closed) throw new AgentError('connection', `${address}: the client is closed`);
    const origin = originOf(address);
    const connections = this.origins.get(origin) ?? new Connections(origin, this.connect);
    this.origins.set(origin, connections);
    return connections;
  }
}

function connectorFor(
  { ca, cert, key }: TlsCredentials,
  timeout: number,
): buildConnector.connector {
  return buildConnector({
    secureContext: createSecureContext({ ca, cert, key }),
    checkServerIdentity: (_host, certificate) => checkServerIdentity(AGENT_NAME, certificate),
    // Set here, so that NODE_TLS_REJECT_UNAUTHORIZED cannot switch the check off.
    rejectUnauthorized: true,
    timeout,
  });
}

async function send(
  connections: Connections,
  { method, path, headers, body }: Call<unknown>,
  signal: AbortSignal,
): Promise<{ status: number; json: unknown }> {
  const response = await connections.request({
    method,
    path,
    headers: { ...headers, 'content-type': body && 'application/json' },
    body: body && JSON.stringify(body),
    signal,
  });
  return { status: response.statusCode, json: parseJson(await response.body.text()) };
}

function originOf(address: string): string {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (url?.protocol === 'https:') return url.origin;
  throw new AgentError('connection', `${address}: the address must be https://HOST:PORT`);
}
