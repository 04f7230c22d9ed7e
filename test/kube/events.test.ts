import { expect, test } from 'vitest';
import { type EventDraft, EventRecorder } from '../../src/kube/runtime/events.js';
import { eventually } from '../support/wait.js';
import { useCluster, WIDGET, type Widget } from './cluster.js';
import { recordingLog, start } from './support.js';

const cluster = useCluster();
const PLACED: EventDraft = { type: 'Normal', reason: 'Placed', message: 'It found a place.' };

function setUp() {
  const { log, lines } = recordingLog();
  const clock = () => new Date(Date.now() - 20 * 60_000);
  return {
    recorder: new EventRecorder({ client: cluster.client, component: 'tester', log, clock }),
    lines,
  };
}

async function eventsOf({ metadata }: Widget): Promise<any[]> {
  const query = { fieldSelector: `involvedObject.uid=${metadata.uid}` };
  const list: any = await cluster.admin.request({ method: 'GET', path: '/api/v1/events', query });
  return list.items;
}

test.each([WIDGET, { ...WIDGET, kind: 'Gadget', plural: 'gadgets', namespaced: false }])(
  'kubectl shows the events of a $kind, with their age',
  async (kind) => {
    if (kind !== WIDGET) await cluster.install(kind);
    const manifest = {
      apiVersion: 'example.com/v1',
      kind: kind.kind,
      metadata: { name: 'a' },
      spec: { size: 1 },
    };
    const { kubectl } = cluster.plane;
    const created = await eventually(() =>
      kubectl(['create', '-f-', '-ojson'], JSON.stringify(manifest)),
    );
    const { recorder } = setUp();
    const stop = start(recorder);
    recorder.record(kind, kind.schema.parse(JSON.parse(created)), PLACED);
    await eventually(() => expect(cluster.proxy.calls).toHaveLength(1));
    await stop();
    expect(await kubectl(['describe', kind.plural, 'a'])).toMatch(
      /Normal +Placed +20m +tester +It found a place/,
    );
    expect(await kubectl(['events', '--for', `${kind.plural}/a`])).toMatch(/20m +Normal +Placed/);
  },
);

test('events of one second keep their order', async () => {
  const widget = await cluster.createWidget('a');
  const { recorder } = setUp();
  start(recorder);
  const reasons = Array.from({ length: 20 }, (_, i) => `Step${i}`);
  for (const reason of reasons) recorder.record(WIDGET, widget, { ...PLACED, reason });
  await eventually(async () =>
    expect((await eventsOf(widget)).map((event) => event.reason)).toEqual(reasons),
  );
});

test('the longest name and a long message are cut to fit', async () => {
  const widget = await cluster.createWidget(`${'a-'.repeat(126)}a`);
  const { recorder } = setUp();
  start(recorder);
  recorder.record(WIDGET, widget, { ...PLACED, message: 'é'.repeat(2000) });
  await eventually(async () =>
    expect(await eventsOf(widget)).toMatchObject([{ message: `${'é'.repeat(510)}...` }]),
  );
});

test('an event that is refused is dropped quietly, and the next is sent', async () => {
  const widget = await cluster.createWidget('a');
  await cluster.plane.kubectl(['create', 'namespace', 'leaving']);
  await cluster.plane.kubectl(['delete', 'namespace', 'leaving', '--wait=false']);
  const { recorder, lines } = setUp();
  start(recorder);
  recorder.record(WIDGET, { metadata: { ...widget.metadata, namespace: 'leaving' } }, PLACED);
  await eventually(() => expect(lines).toMatchObject([{ level: 'debug', namespace: 'leaving' }]));
  recorder.record(WIDGET, widget, PLACED);
  await eventually(async () => expect(await eventsOf(widget)).toHaveLength(1));
  expect(cluster.proxy.calls).toHaveLength(2);
});

test('a backlog is bounded, keeps room for warnings and uses few connections', async () => {
  const widget = await cluster.createWidget('a');
  cluster.proxy.handle = () => undefined;
  const { recorder, lines } = setUp();
  const stop = start(recorder);
  for (let i = 0; i < 10_100; i++) recorder.record(WIDGET, widget, PLACED);
  recorder.record(WIDGET, widget, { ...PLACED, type: 'Warning' });
  expect(lines).toHaveLength(100);
  await eventually(() => expect(cluster.proxy.calls).not.toEqual([]));
  await stop();
  expect(cluster.proxy.connections).toBeLessThanOrEqual(4);
});

test("one namespace's full backlog neither drops nor holds up another's event", async () => {
  const widget = await cluster.createWidget('a');
  const noisy = { ...widget, metadata: { ...widget.metadata, namespace: 'noisy', uid: 'noisy' } };
  const { recorder } = setUp();
  for (let i = 0; i < 10_100; i++) recorder.record(WIDGET, noisy, PLACED);
  recorder.record(WIDGET, widget, PLACED);
  const stop = start(recorder);
  await eventually(async () => expect(await eventsOf(widget)).toHaveLength(1));
  expect(cluster.proxy.calls.length).toBeLessThan(5000);
  await stop();
});
