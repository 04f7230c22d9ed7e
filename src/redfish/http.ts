// One request to a BMC, on a connection of its own: BMCs drop idle ones without notice.
import { once } from 'node:events';
import { type IncomingHttpHeaders, IncomingMessage, request as plainRequest } from 'node:http';
import { request as secureRequest, type RequestOptions } from 'node:https';
import { checkServerIdentity } from 'node:tls';
import { codeOf } from '../util/errors.js';
import { parseJson } from '../util/json.js';
import { certificatesIn } from '../util/pem.js';
import { abortable } from '../util/promises.js';
import { DeadlineExceeded, withDeadline } from '../util/time.js';
import { BmcError } from './errors.js';

const MAX_REPLY_BYTES = 1024 * 1024;
const TLS_CODE = /^ERR_(TLS|SSL)_|^EPROTO$|CERT|SIGNATURE|^INVALID_(CA|PURPOSE)$/;

export interface Connection {
  /** The certificates to trust, in place of the public authorities. */
  readonly ca?: string;
  readonly timeoutMs: number;
}

export interface Request {
  readonly method: 'GET' | 'POST' | 'DELETE';
  readonly url: URL;
  readonly headers?: Record<string, string>;
  readonly body?: object;
}

export interface Reply {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly json: unknown;
}

export async function send(
  { ca, timeoutMs }: Connection,
  request: Request,
  signal?: AbortSignal,
): Promise<Reply> {
  try {
    return await withDeadline(timeoutMs, signal, (deadline) =>
      abortable(exchange(request, ca, deadline), deadline),
    );
  } catch (error) {
    signal?.throwIfAborted();
    throw error instanceof BmcError ? error : explain(error, timeoutMs);
  }
}

async function exchange(
  { method, url, headers, body }: Request,
  ca: string | undefined,
  signal: AbortSignal,
): Promise<Reply> {
  const options: RequestOptions = {
    method,
    headers: {
      accept: 'application/json',
      'odata-version': '4.0',
      ...(body && { 'content-type': 'application/json' }),
      ...headers,
    },
    agent: false,
    signal,
    ...trusting(ca),
  };
  const outgoing = (url.protocol === 'https:' ? secureRequest : plainRequest)(url, options);
  // An error after the reply has begun also ends its body, and is reported from there.
  outgoing.on('error', () => undefined).end(body && JSON.stringify(body));
  const incoming: unknown = (await once(outgoing, 'response'))[0];
  if (!(incoming instanceof IncomingMessage)) throw new TypeError('a response must be a message');

  let text = '';
  for await (const chunk of incoming.setEncoding('utf8')) {
    text += String(chunk);
    if (text.length > MAX_REPLY_BYTES)
      throw new BmcError('BadReply', "The BMC's reply is larger than 1 MiB.");
  }
  return { status: incoming.statusCode ?? 0, headers: incoming.headers, json: parseJson(text) };
}

/** A BMC's own certificate seldom names its address. So one that is itself in `ca` need not. */
function trusting(ca: string | undefined): RequestOptions {
  const pinned = certificatesIn(ca ?? '').usable.map(({ fingerprint256 }) => fingerprint256);
  return {
    ca,
    // Set here, so that NODE_TLS_REJECT_UNAUTHORIZED cannot switch the check off.
    rejectUnauthorized: true,
    checkServerIdentity: (host, certificate) =>
      pinned.includes(certificate.fingerprint256)
        ? undefined
        : checkServerIdentity(host, certificate),
  };
}

function explain(error: unknown, timeoutMs: number): BmcError {
  const code = codeOf(error) ?? 'unknown error';
  if (error instanceof DeadlineExceeded)
    return new BmcError('BmcUnreachable', `The BMC did not answer within ${timeoutMs / 1000} s.`);
  return TLS_CODE.test(code)
    ? new BmcError(
        'BmcUntrusted',
        `TLS with the BMC failed (${code}). Put its CA, or its own certificate, in the Secret's ca.crt.`,
      )
    : new BmcError('BmcUnreachable', `The connection to the BMC failed (${code}).`);
}
