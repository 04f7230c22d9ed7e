import { getEventListeners } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { describe, expect, onTestFinished, test } from 'vitest';
import { type ClientOptions, connect } from '../../src/kube/client/client.js';
import { isNotFound } from '../../src/kube/client/errors.js';
import { Resource } from '../../src/kube/client/resource.js';
import { DeadlineExceeded } from '../../src/util/time.js';
import { eventually } from '../support/wait.js';
import { useCluster, WIDGETS } from './cluster.js';
import { readUpstream, writeKubeconfig } from './proxy.js';
import { freshMetrics } from './support.js';

const cluster = useCluster();
const LIST = { method: 'GET', path: WIDGETS } as const;
const LISTED = { kind: 'WidgetList' };
const any = () => true;

function open(kubeconfig: string, options?: ClientOptions) {
  const client = connect(kubeconfig, options);
  onTestFinished(() => client.close());
  return client;
}

test("a refusal carries the status and the server's message, and is counted", async () => {
  const { metrics, scrape } = freshMetrics();
  const client = open(cluster.proxyKubeconfig, { metrics });
  const request = client.request({ method: 'GET', path: `${WIDGETS}/nope` });
  await expect(request).rejects.toSatisfy(isNotFound);
  await expect(request).rejects.toThrow('widgets.example.com "nope" not found');
  expect(await scrape()).toContainEqual(expect.stringMatching(/^rest_client.*"404".*"GET".* 1$/));
});

describe('connections', () => {
  test('requests in a row share one connection, and leave no listener behind', async () => {
    const { signal } = new AbortController();
    for (let i = 0; i < 20; i++) await cluster.client.request({ ...LIST, signal });
    expect(cluster.proxy.connections).toBe(1);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  test('a burst shares a bounded number of them', async () => {
    await Promise.all(Array.from({ length: 300 }, () => cluster.client.request(LIST)));
    expect(cluster.proxy.connections).toBeLessThan(100);
  });

  test('a request for another kind passes a backlog, and closing ends the backlog', async () => {
    cluster.proxy.inject(
      (call) => call.url.pathname.endsWith('/widgets'),
      () => undefined,
    );
    const backlog = Promise.allSettled(Array.from({ length: 100 }, () => cluster.widgets.list()));
    const other = new Resource(cluster.client, {
      ...cluster.widgets.kind,
      group: '',
      plural: 'configmaps',
      version: 'v1',
    });
    expect(await other.readLive({ namespace: 'default', name: 'none' })).toMatchObject({
      object: undefined,
    });
    cluster.client.close();
    expect(new Set((await backlog).map(({ status }) => status))).toEqual(new Set(['rejected']));
  });

  test('a read that dies on a reused connection is sent again', async () => {
    await cluster.client.request(LIST);
    cluster.proxy.inject(any, (call) => call.drop(), 1);
    expect(await cluster.client.request(LIST)).toMatchObject(LISTED);
  });

  test('a create that dies on a reused connection is not, since it may have happened', async () => {
    await cluster.client.request(LIST);
    cluster.proxy.inject(any, (call) => call.drop(), 1);
    await expect(
      cluster.client.request({ method: 'POST', path: WIDGETS, body: {} }),
    ).rejects.toThrow();
    expect(cluster.proxy.calls.map((call) => call.method)).toEqual(['GET', 'POST']);
  });

  test('a server that drops every connection is not hammered', async () => {
    await cluster.client.request(LIST);
    cluster.proxy.inject(any, (call) => call.drop());
    await expect(cluster.client.request(LIST)).rejects.toThrow();
    expect(cluster.proxy.calls).toHaveLength(3);
  });
});

describe('deadlines', () => {
  test('a request that gets no answer fails', async () => {
    cluster.proxy.handle = () => undefined;
    const client = open(cluster.proxyKubeconfig, { timeoutMs: 200 });
    await expect(client.request(LIST)).rejects.toThrow(DeadlineExceeded);
  });

  test('a request that is answered by a switch of protocols fails', async () => {
    cluster.proxy.handle = (call) =>
      call.reply(101, {}, { connection: 'upgrade', upgrade: 'websocket' });
    await expect(open(cluster.proxyKubeconfig).request(LIST)).rejects.toThrow('without an answer');
  });

  test('a reply whose body never ends fails', async () => {
    const client = open(cluster.proxyKubeconfig, { timeoutMs: 500 });
    await expect(client.request({ ...LIST, query: { watch: true } })).rejects.toThrow(
      DeadlineExceeded,
    );
    await eventually(() => expect(cluster.proxy.openWatches).toBe(0));
  });

  test("the caller's signal ends a request with its reason", async () => {
    const controller = new AbortController();
    cluster.proxy.handle = () => controller.abort(new Error('enough'));
    await expect(cluster.client.request({ ...LIST, signal: controller.signal })).rejects.toThrow(
      'enough',
    );
  });

  test('a 429 is retried, no sooner than Retry-After', async () => {
    cluster.proxy.inject(any, (call) => call.reply(429, {}, { 'retry-after': '1' }), 1);
    expect(await cluster.client.request(LIST)).toMatchObject(LISTED);
    const [first, second] = cluster.proxy.calls;
    expect(second!.at - first!.at).toBeGreaterThanOrEqual(1000);
  });

  test('a 429 that asks for more time than is left is reported as it is', async () => {
    cluster.proxy.handle = (call) => call.reply(429, {}, { 'retry-after': '600' });
    await expect(cluster.client.request(LIST)).rejects.toMatchObject({ status: 429 });
    expect(cluster.proxy.calls).toHaveLength(1);
  });
});

describe('credentials', () => {
  async function setUp(user: object) {
    const { dir, kubeconfig } = cluster.plane;
    const { server, ca, token } = await readUpstream(kubeconfig);
    const [caFile, tokenFile] = [join(dir, 'rotating-ca'), join(dir, 'rotating-token')];
    await writeFile(caFile, ca);
    await writeFile(tokenFile, `${token}\n`);
    const path = join(dir, 'rotating-kubeconfig');
    await writeKubeconfig(path, { server, 'certificate-authority': caFile }, user);
    return { client: open(path), ca, caFile, token, tokenFile };
  }

  test('a token file is read again once its token is refused', async () => {
    const { client, token, tokenFile } = await setUp({ tokenFile: 'rotating-token' });
    await writeFile(tokenFile, 'expired');
    await expect(client.request(LIST)).rejects.toMatchObject({ status: 401 });
    await writeFile(tokenFile, token);
    expect(await client.request(LIST)).toMatchObject(LISTED);
  });

  test('an exec plugin supplies the token', async () => {
    const { token } = await readUpstream(cluster.plane.kubeconfig);
    const { client } = await setUp({
      exec: { command: 'echo', args: [JSON.stringify({ status: { token } })] },
    });
    expect(await client.request(LIST)).toMatchObject(LISTED);
  });

  test('an unknown server is refused until the rotated authority vouches for it', async () => {
    const { client, ca, caFile } = await setUp({ tokenFile: 'rotating-token' });
    await writeFile(caFile, rootCertificates[0]!);
    await expect(client.request(LIST)).rejects.toThrow(/certificate/);
    await writeFile(caFile, ca);
    expect(await eventually(() => client.request(LIST))).toMatchObject(LISTED);
  });
});
