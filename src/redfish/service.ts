// A BMC's Redfish service: authentication, links and statuses.
//
// Requests use Basic authentication, which takes up none of a BMC's few sessions. Where that is
// refused, a session is opened, and opened again when it has expired.
import { z } from 'zod';
import { BmcError } from './errors.js';
import { type Connection, type Reply, type Request, send } from './http.js';

const SERVICE_ROOT = '/redfish/v1/';
const USUAL_SESSIONS = '/redfish/v1/SessionService/Sessions';
const MAX_REDIRECTS = 3;
const LOG_OUT_TIMEOUT_MS = 2000;

export const Link = z.object({ '@odata.id': z.string() }).transform((link) => link['@odata.id']);
const ServiceRoot = z.object({ Links: z.object({ Sessions: Link }) });

export interface BmcAccess extends Connection {
  readonly url: string;
  readonly username: string;
  readonly password: string;
}

export class Service {
  private readonly origin: string;
  private session: { readonly token: string; readonly location?: string } | undefined;

  constructor(private readonly access: BmcAccess) {
    if (!URL.canParse(access.url)) throw new BmcError('InvalidUrl', "The BMC's URL is not valid.");
    this.origin = new URL(access.url).origin;
  }

  /** Returns the reply's JSON, or throws a `BmcError`. `link` is a URL or a path on this BMC. */
  async call(
    method: Request['method'],
    link: string,
    body: object | undefined,
    signal: AbortSignal,
  ): Promise<unknown> {
    const request = { method, url: this.resolve(link), body };
    let reply = await this.follow({ ...request, headers: this.credentials() }, signal);
    if (reply.status === 401 && (await this.logIn(signal)))
      reply = await this.follow({ ...request, headers: this.credentials() }, signal);
    if (reply.status >= 200 && reply.status < 300) return reply.json;
    throw refusal(reply.status);
  }

  /** Ends the session, if there is one. It never throws: the BMC lets a session expire anyway. */
  async close(): Promise<void> {
    const { location } = this.session ?? {};
    const headers = this.credentials();
    this.session = undefined;
    if (location === undefined) return;
    const connection = { ...this.access, timeoutMs: LOG_OUT_TIMEOUT_MS };
    const logOut = async (): Promise<unknown> =>
      send(connection, { method: 'DELETE', url: this.resolve(location), headers });
    await logOut().catch(() => undefined);
  }

  private credentials(): Record<string, string> {
    if (this.session) return { 'x-auth-token': this.session.token };
    const { username, password } = this.access;
    return { authorization: `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}` };
  }

  private async logIn(signal: AbortSignal): Promise<boolean> {
    this.session = undefined;
    const root = await this.follow({ method: 'GET', url: this.resolve(SERVICE_ROOT) }, signal);
    const url = this.resolve(
      ServiceRoot.safeParse(root.json).data?.Links.Sessions ?? USUAL_SESSIONS,
    );
    const body = { UserName: this.access.username, Password: this.access.password };
    const { headers } = await this.follow({ method: 'POST', url, body }, signal);
    const token = headers['x-auth-token'];
    if (typeof token !== 'string') return false;
    this.session = { token, location: headers.location };
    return true;
  }

  /** Some BMCs redirect to add or drop a trailing slash. */
  private async follow(request: Request, signal: AbortSignal): Promise<Reply> {
    for (let { url } = request, redirects = 0; ; redirects++) {
      const reply = await send(this.access, { ...request, url }, signal);
      const { location } = reply.headers;
      const isRedirect = [301, 302, 307, 308].includes(reply.status) && location !== undefined;
      if (!isRedirect || redirects === MAX_REDIRECTS) return reply;
      url = this.resolve(location);
    }
  }

  /** The credentials go to no other server, whatever a reply says. */
  private resolve(link: string): URL {
    const url = URL.canParse(link, this.origin) ? new URL(link, this.origin) : undefined;
    if (url?.origin === this.origin) return url;
    throw new BmcError(
      'BadReply',
      "The BMC links or redirects to another server. Use the BMC's own scheme, name and port in the URL.",
    );
  }
}

function refusal(status: number): BmcError {
  if (status === 401 || status === 403)
    return new BmcError(
      'Unauthorized',
      `The BMC answered HTTP ${status}. Check the Secret's username and password, and that the account may control power.`,
      status,
    );
  const kind = status === 404 ? 'SystemNotFound' : 'BadReply';
  const hint = status === 404 ? ' Check the path in the URL.' : '';
  return new BmcError(kind, `The BMC answered HTTP ${status}.${hint}`, status);
}
