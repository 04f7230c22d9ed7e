import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { once } from 'node:events';
import { describe, expect, it, onTestFinished } from 'vitest';
import { createAuthority } from '../../src/dev/pki.js';
import { Bmc, type BmcAccess } from '../../src/redfish/bmc.js';
import { CREDENTIALS, type FakeSystem, startBmc } from './bmc.js';

const { signal } = new AbortController();

async function setUp(fields: Partial<FakeSystem> = {}, certificateFor?: string) {
  const bmc = await startBmc(certificateFor);
  onTestFinished(() => bmc.stop());
  const system = bmc.add('1', fields);
  const client = (access: Partial<BmcAccess> = {}) =>
    new Bmc({ url: bmc.urlOf('1'), ...CREDENTIALS, ca: bmc.ca, timeoutMs: 60_000, ...access });
  const read = (access?: Partial<BmcAccess>) => client(access).readSystem(signal);
  const fails = (kind: string, text: string, access?: Partial<BmcAccess>) =>
    expect(read(access)).rejects.toMatchObject({ kind, message: expect.stringContaining(text) });
  return { bmc, system, client, read, fails };
}

describe('a system', () => {
  it('is read, and reset at the target that it names', async () => {
    const { bmc, read } = await setUp({ UUID: 'AB000000-0000-0000-0000-000000000001' });
    const system = await read();
    expect(system).toMatchObject({
      identity: 'system 1 (UUID ab000000-0000-0000-0000-000000000001, serial number SN-1)',
      power: 'On',
    });
    await system.forceOff(signal);
    expect(await read()).toMatchObject({ identity: system.identity, power: 'Off' });
    await system.powerOn(signal);
    expect(bmc.asked()).toEqual(['1 ForceOff', '1 On']);
  });

  it.each(['PoweringOff', 'PoweringOn', 'Paused', 'off', '', null])(
    'is not off in the state %j',
    async (PowerState) => {
      expect(await (await setUp({ PowerState })).read()).toMatchObject({ power: 'Other' });
    },
  );

  it('is found from the service root, but never chosen among several', async () => {
    const { bmc, read, fails } = await setUp();
    const urls = ['/redfish/v1/', '/redfish/v1/Systems'].map((path) => bmc.origin + path);
    for (const url of urls) expect((await read({ url })).identity).toContain('SN-1');
    bmc.add('2');
    for (const url of urls) await fails('SeveralSystems', '/redfish/v1/Systems/2', { url });
    expect((await read({ url: bmc.urlOf('2') })).identity).toContain('SN-2');
    await fails('SystemNotFound', 'Check the path', { url: bmc.urlOf('3') });
  });

  it('needs an identity, and ForceOff', async () => {
    const blank = { UUID: '00000000-0000-0000-0000-000000000000', SerialNumber: '  ' };
    await (await setUp(blank)).fails('Unsupported', 'neither a UUID nor a serial number');
    await (await setUp({ allowed: ['On', 'GracefulShutdown'] })).fails('Unsupported', 'ForceOff');
    const { bmc, read } = await setUp({ PowerState: 'Off', UUID: null, allowed: ['ForceOn'] });
    await (await read()).powerOn(signal);
    expect(bmc.asked()).toEqual(['1 ForceOn']);
  });
});

describe('the connection', () => {
  it('trusts only the given CA, for the right address', async () => {
    const { bmc, fails } = await setUp();
    await fails('BmcUntrusted', 'ca.crt', { ca: undefined });
    await fails('BmcUntrusted', 'ca.crt', { ca: (await createAuthority('other')).cert });
    expect(bmc.counts.requests).toBe(0);

    const misnamed = await setUp({}, '192.0.2.1');
    await misnamed.fails('BmcUntrusted', 'ALTNAME');
    const pinned = misnamed.bmc.ca + misnamed.bmc.certificate;
    expect(await misnamed.read({ ca: pinned })).toMatchObject({ power: 'On' });
  });

  it('opens one session where that is needed, again once it expires, and ends it', async () => {
    const { bmc, client } = await setUp();
    bmc.quirks.needsSession = true;
    const kept = client();
    await kept.readSystem(signal);
    const system = await kept.readSystem(signal);
    expect(bmc.counts.logins).toBe(1);

    bmc.sessions.clear();
    await system.forceOff(signal);
    expect([bmc.counts.logins, bmc.asked()]).toEqual([2, ['1 ForceOff']]);
    await kept.close();
    expect(bmc.sessions.size).toBe(0);
  });

  it('follows a redirect on the BMC, and sends the credentials to no other server', async () => {
    const { bmc, read, fails } = await setUp();
    let strayRequests = 0;
    const other = createServer((_, response) => (strayRequests++, response.end()));
    await once(other.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void other.close());
    const redirect = (location: string) => {
      bmc.quirks.intercept = ({ url }, response) =>
        !url!.endsWith('/') && response.writeHead(308, { location }).end();
    };

    redirect('/redfish/v1/Systems/1/');
    expect(await read()).toMatchObject({ power: 'On' });
    redirect('/redfish/v1/Systems/1');
    await fails('BadReply', 'HTTP 308');
    redirect(`http://127.0.0.1:${(other.address() as AddressInfo).port}/`);
    await fails('BadReply', 'another server');
    expect(strayRequests).toBe(0);
  });

  it('gives a clear error for each way in which a BMC fails, and never the credentials', async () => {
    const { bmc, read, fails } = await setUp();
    await expect(read({ password: 'wrong' })).rejects.toThrow(
      /^The BMC answered HTTP 401. Check the Secret's username and password, [^{}]*$/,
    );
    expect(() => read({ url: 'https://127.0.0.1:99999' })).toThrow('not valid');
    const answers = [
      ['SystemNotFound', 'no system', (response: any) => response.end('<html>Log in</html>')],
      ['BadReply', 'HTTP 503', (response: any) => response.writeHead(503).end()],
      ['BadReply', '1 MiB', (response: any) => response.end(' '.repeat(2 ** 21))],
      ['BmcUnreachable', 'ECONNRESET', (response: any) => response.destroy()],
    ] as const;
    for (const [kind, text, answer] of answers) {
      bmc.quirks.intercept = (_, response) => answer(response);
      await fails(kind, text);
    }
    for (const stall of [() => undefined, (response: any) => response.write('{')]) {
      bmc.quirks.intercept = (_, response) => void stall(response);
      await fails('BmcUnreachable', 'within 0.2 s', { timeoutMs: 200 });
    }
  });
});
