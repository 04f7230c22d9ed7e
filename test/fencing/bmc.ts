// A Redfish BMC on loopback with the quirks of real ones, which a test turns on one by one.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { createAuthority, issueCertificate } from '../../src/dev/pki.js';

export const CREDENTIALS = { username: 'fence-account', password: 'pa55:w"rd é' };

const SYSTEMS = '/redfish/v1/Systems';
const SESSIONS = '/redfish/v1/Vendor/Sessions';

export interface FakeSystem {
  PowerState: string | null;
  UUID: string | null;
  SerialNumber: string | null;
  allowed?: string[];
  /** What the switch does to the host. The state changes once that is done. */
  onSwitch?: (to: 'On' | 'Off') => Promise<unknown>;
}

export interface Quirks {
  /** The answer to a request for the state that the system is in. */
  statusIfNoChange?: number;
  /** Requests to reset are accepted, and wait for `act`. */
  isSlow?: boolean;
  /** Answers each request to reset with this status, and does nothing. */
  resetStatus?: number;
  /** Basic authentication is refused. */
  needsSession?: boolean;
  /** Takes over every request. It returns false to let the BMC answer after all. */
  intercept?: (request: IncomingMessage, response: ServerResponse) => unknown;
}

export type TestBmc = Awaited<ReturnType<typeof startBmc>>;

export async function startBmc(certificateFor = '127.0.0.1') {
  const authority = await createAuthority('bmc-ca');
  const ipAddresses = [certificateFor];
  const tls = await issueCertificate(authority, {
    commonName: 'bmc',
    usage: 'server',
    ipAddresses,
  });
  const systems = new Map<string, FakeSystem>();
  const sessions = new Set<string>();
  const quirks: Quirks = {};
  /** Every request to reset that was let in. */
  const resets: { system: string; type: string; at: number }[] = [];
  const pending: (() => Promise<void>)[] = [];
  const counts = { requests: 0, logins: 0 };

  function isLetIn({ headers }: IncomingMessage) {
    const basic = Buffer.from(`${CREDENTIALS.username}:${CREDENTIALS.password}`).toString('base64');
    if (headers.authorization === `Basic ${basic}`) return !quirks.needsSession;
    return sessions.has(String(headers['x-auth-token']));
  }

  function logIn({ UserName, Password }: any): Answer {
    if (UserName !== CREDENTIALS.username || Password !== CREDENTIALS.password) return [401];
    const token = randomUUID();
    sessions.add(token);
    counts.logins++;
    return [201, {}, { 'x-auth-token': token, location: `${SESSIONS}/${token}` }];
  }

  async function reset(id: string, system: FakeSystem, type: string): Promise<Answer> {
    resets.push({ system: id, type, at: performance.now() });
    const to = type === 'ForceOff' ? 'Off' : 'On';
    if (quirks.resetStatus) return [quirks.resetStatus];
    if (system.PowerState === to) return [quirks.statusIfNoChange ?? 204];
    const act = async () => {
      await system.onSwitch?.(to);
      system.PowerState = to;
    };
    if (quirks.isSlow) pending.push(act);
    else await act();
    return [quirks.isSlow ? 202 : 204];
  }

  async function answer(request: IncomingMessage): Promise<Answer> {
    const path = request.url!.replace(/\/$/, '');
    const body = JSON.parse((await text(request)) || '{}');
    if (path === '/redfish/v1')
      return [200, { Systems: link(SYSTEMS), Links: { Sessions: link(SESSIONS) } }];
    if (path === SESSIONS) return logIn(body);
    if (!isLetIn(request)) return [401];
    if (request.method === 'DELETE') return [sessions.delete(path.split('/').at(-1)!) ? 204 : 404];
    if (path === SYSTEMS)
      return [200, { Members: [...systems.keys()].map((id) => link(`${SYSTEMS}/${id}`)) }];

    const [id = '', action] = path.slice(SYSTEMS.length + 1).split('/');
    const system = systems.get(id);
    if (!system) return [404];
    if (action === 'Vendor.Reset') return reset(id, system, body.ResetType);
    const { allowed, onSwitch, ...fields } = system;
    const target = `${SYSTEMS}/${id}/Vendor.Reset`;
    const offer = { target, 'ResetType@Redfish.AllowableValues': allowed };
    return [200, { Id: id, ...fields, Actions: { '#ComputerSystem.Reset': offer } }];
  }

  const server = createServer(tls, (request, response) => {
    counts.requests++;
    if (quirks.intercept && quirks.intercept(request, response) !== false) return;
    answer(request).then(
      // Its errors echo the credentials, as a careless BMC's might.
      ([status, json = { error: { ...CREDENTIALS, ...request.headers } }, headers]) =>
        response.writeHead(status, headers).end(status === 204 ? '' : JSON.stringify(json)),
      () => response.destroy(),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const origin = `https://127.0.0.1:${(server.address() as AddressInfo).port}`;

  return {
    origin,
    ca: authority.cert,
    certificate: tls.cert,
    quirks,
    sessions,
    resets,
    counts,
    urlOf: (id: string) => `${origin}${SYSTEMS}/${id}`,
    add(id: string, fields: Partial<FakeSystem> = {}) {
      const system = { PowerState: 'On', UUID: randomUUID(), SerialNumber: `SN-${id}`, ...fields };
      systems.set(id, system);
      return system;
    },
    /** As in `['a ForceOff', 'a On']`. */
    asked: () => resets.map(({ system, type }) => `${system} ${type}`),
    /** Carries out the requests that a slow BMC has accepted. */
    async act() {
      for (const act of pending.splice(0)) await act();
    },
    async stop() {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}

type Answer = [status: number, json?: object, headers?: Record<string, string>];

const link = (path: string) => ({ '@odata.id': path });
