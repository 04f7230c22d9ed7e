// One HTTP request to an image's server, directly or through a proxy.
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { type IncomingMessage, request, type RequestOptions } from 'node:http';
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls, rootCertificates } from 'node:tls';
import { codeOf, messageOf, UserError } from '../../util/errors.js';
import { certificatesIn } from '../../util/pem.js';
import { TransientError } from '../transient.js';
import { hostOf, portOf, type Proxies, proxyCredentials, proxyFor } from './proxy.js';

const HEADERS = { 'user-agent': 'sledyard-agent', 'accept-encoding': 'identity' };
const MAX_REASON_LENGTH = 200;
const PROXY_LOGIN_REQUIRED = 407;
const REQUEST_TIMEOUT = 408;
const TOO_MANY_REQUESTS = 429;
const BAD_GATEWAY = 502;
const UNKNOWN_AUTHORITY = /^UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)|SELF_SIGNED/;

/** How a sled reaches image servers. */
export interface Egress {
  readonly proxies: Proxies;
  /** Certificate authorities in PEM, trusted beside the public ones. The file is read at each use. */
  readonly caFile?: string;
}

/** Resolves when the headers have arrived. `signal` ends the connection, then or later. */
export async function get(url: URL, egress: Egress, signal: AbortSignal): Promise<IncomingMessage> {
  const proxy = proxyFor(url, egress.proxies);
  const headers = { ...HEADERS, host: url.host };
  const path = url.pathname + url.search;
  if (proxy && url.protocol === 'http:') {
    // Proxies commonly refuse tunnels to any port but 443, so they are given the whole URL.
    const response = await send(await connectToProxy(proxy, egress, signal), {
      path: url.origin + path,
      headers: { ...headers, ...proxyCredentials(proxy) },
    });
    if (![PROXY_LOGIN_REQUIRED, BAD_GATEWAY].includes(response.statusCode ?? 0)) return response;
    response.destroy();
    throw proxyRefusal(proxy, url, response);
  }
  const socket = await secure(await openStream(url, egress, signal), url, egress);
  return send(socket, { path, headers });
}

/** Whether an HTTP status says that the same request may succeed later. */
export function isBusy(status = 0): boolean {
  return status >= 500 || status === REQUEST_TIMEOUT || status === TOO_MANY_REQUESTS;
}

/** A TCP stream to the URL's server, which is a tunnel if a proxy applies. */
export async function openStream(url: URL, egress: Egress, signal: AbortSignal): Promise<Socket> {
  const proxy = proxyFor(url, egress.proxies);
  if (!proxy) return dial(url, signal);
  const target = `${url.hostname}:${portOf(url)}`;
  const socket = await connectToProxy(proxy, egress, signal);
  const response = await send(socket, {
    method: 'CONNECT',
    path: target,
    headers: { host: target, ...proxyCredentials(proxy) },
  });
  if (response.statusCode === 200) return socket;
  socket.destroy();
  throw proxyRefusal(proxy, url, response);
}

/** Fails unless the file holds whole certificates, since TLS would silently ignore anything else. */
export async function readAuthorities(caFile: string): Promise<string> {
  try {
    const pem = await readFile(caFile, 'utf8');
    const { usable, isWhole } = certificatesIn(pem);
    if (!isWhole) throw new Error(`certificate ${usable.length + 1} is damaged`);
    if (usable.length === 0) throw new Error('it has no line "-----BEGIN CERTIFICATE-----"');
    return pem;
  } catch (error) {
    throw new UserError(
      `--image-ca must name a file of PEM certificates, and ${caFile} is not one (${messageOf(error)}).`,
    );
  }
}

async function dial(url: URL, signal: AbortSignal): Promise<Socket> {
  const socket = connect({ host: hostOf(url), port: portOf(url), signal });
  // The socket may fail while nothing listens to it. Its next user then finds it destroyed.
  socket.on('error', () => undefined);
  await once(socket, 'connect');
  return socket;
}

async function connectToProxy(proxy: URL, egress: Egress, signal: AbortSignal): Promise<Socket> {
  try {
    return await secure(await dial(proxy, signal), proxy, egress);
  } catch (error) {
    const message = `the proxy ${proxy.host} cannot be reached: ${messageOf(error)}`;
    throw new Error(message, { cause: error });
  }
}

/** Starts TLS on the socket if the URL asks for it. */
async function secure(socket: Socket, url: URL, { caFile }: Egress): Promise<Socket> {
  if (url.protocol !== 'https:') return socket;
  const host = hostOf(url);
  try {
    const ca = caFile ? [...rootCertificates, await readAuthorities(caFile)] : undefined;
    if (socket.destroyed) throw new TransientError('the connection was cut');
    const tls = connectTls({ socket, host, servername: isIP(host) ? undefined : host, ca });
    tls.on('error', () => undefined);
    await once(tls, 'secureConnect');
    return tls;
  } catch (error) {
    socket.destroy();
    const advice = UNKNOWN_AUTHORITY.test(codeOf(error) ?? '')
      ? ": if it has a private certificate authority, ask the administrator to set the agent's image CA"
      : '';
    throw new Error(`TLS with ${url.host} failed (${messageOf(error)})${advice}`, { cause: error });
  }
}

function send(socket: Socket, options: RequestOptions): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    request({ ...options, createConnection: () => socket })
      .on('response', resolve)
      .on('connect', resolve)
      // Without a listener for status 101, the request would end with no answer and no error.
      .on('upgrade', resolve)
      .on('error', reject)
      .end();
  });
}

function proxyRefusal(proxy: URL, url: URL, { statusCode, statusMessage }: IncomingMessage): Error {
  const status = `${statusCode} ${statusMessage?.slice(0, MAX_REASON_LENGTH)}`.trim();
  const advice =
    statusCode === PROXY_LOGIN_REQUIRED
      ? "ask the administrator to check the proxy's user name and password"
      : 'check the URL, and that the proxy can reach it';
  const Failure = isBusy(statusCode) ? TransientError : Error;
  return new Failure(`the proxy ${proxy.host} answered "${status}" for ${url.host}: ${advice}`);
}
