import { describe, expect, test } from 'vitest';
import { isNotFound } from '../../src/kube/client/errors.js';
import { compareVersions, Resource } from '../../src/kube/client/resource.js';
import { useCluster, WIDGET } from './cluster.js';

const cluster = useCluster();
const OURS = 'example.com/ours';
const THEIRS = 'example.com/theirs';
const A = { namespace: 'default', name: 'a' };

const finalizersOf = async (name: string) => (await cluster.get(name)).metadata.finalizers;
const withoutCrd = () => new Resource(cluster.client, { ...WIDGET, plural: 'missing' });

test('resource versions compare as integers of any size', () => {
  const ordered = ['9', '10', '9007199254740992', '9007199254740993'];
  expect(ordered.toReversed().sort(compareVersions)).toEqual(ordered);
  expect(compareVersions('7', '7')).toBe(0);
});

describe('list', () => {
  test('joins its pages into one snapshot', async () => {
    await Promise.all(Array.from({ length: 520 }, (_, i) => cluster.create(`w${i}`)));
    cluster.proxy.inject(
      (call) => call.url.searchParams.has('continue'),
      async (call) => {
        await cluster.create('zz-late');
        await call.forward();
      },
    );
    const { items } = await cluster.widgets.list();
    expect(new Set(items.map((item) => item.metadata.name)).size).toBe(520);
    expect(cluster.proxy.calls).toHaveLength(2);
  });

  test('sets a broken object aside, and says what is wrong with it', async () => {
    const { metadata } = await cluster.create('a', { size: 'large' });
    await cluster.create('b');
    expect(await cluster.widgets.list()).toMatchObject({
      items: [{ metadata: { name: 'b' } }],
      unreadable: [{ ...A, uid: metadata.uid, problem: expect.stringContaining('spec.size') }],
    });
  });
});

describe('readLive', () => {
  test('finds an object, and dates its absence after its deletion', async () => {
    const widget = await cluster.createWidget('a');
    await cluster.create('b');
    const present = await cluster.widgets.readLive(A);
    await cluster.delete('a');
    const absent = await cluster.widgets.readLive(A);
    expect([present.object, absent.object]).toEqual([widget, undefined]);
    expect(compareVersions(absent.resourceVersion, present.resourceVersion)).toBeGreaterThan(0);
  });

  test('does not take a missing namespace for a fault', async () => {
    const { object } = await cluster.widgets.readLive({ namespace: 'gone', name: 'a' });
    expect(object).toBeUndefined();
  });

  test('never takes a missing CRD for a missing object', async () => {
    await expect(withoutCrd().readLive(A)).rejects.toSatisfy(isNotFound);
  });

  test('never takes a broken object for a missing one', async () => {
    await cluster.create('a', { size: 'large' });
    await expect(cluster.widgets.readLive(A)).rejects.toThrow('spec.size');
  });
});

describe('addFinalizer', () => {
  test('takes one request, and none if the finalizer is there', async () => {
    const added = await cluster.widgets.addFinalizer(await cluster.createWidget('a'), OURS);
    expect(added?.metadata.finalizers).toEqual([OURS]);
    expect(await cluster.widgets.addFinalizer(added!, OURS)).toEqual(added);
    expect(cluster.proxy.calls).toHaveLength(1);
  });

  test('keeps the finalizers of all who race', async () => {
    const widget = await cluster.createWidget('a');
    const names = ['a', 'b', 'c', 'd', 'e'].map((name) => `example.com/${name}`);
    await Promise.all(names.map((name) => cluster.widgets.addFinalizer(widget, name)));
    expect((await finalizersOf('a')).sort()).toEqual(names);
  });

  test('gives undefined for an object that is gone, and leaves its namesake alone', async () => {
    const stale = await cluster.createWidget('a');
    await cluster.delete('a');
    expect(await cluster.widgets.addFinalizer(stale, OURS)).toBeUndefined();
    await cluster.create('a');
    expect(await cluster.widgets.addFinalizer(stale, OURS)).toBeUndefined();
    expect(await finalizersOf('a')).toEqual([]);
  });

  test('gives undefined for an object whose deletion has begun meanwhile', async () => {
    const stale = await cluster.createWidget('a', [THEIRS]);
    await cluster.delete('a');
    expect(await cluster.widgets.addFinalizer(stale, OURS)).toBeUndefined();
    expect(await finalizersOf('a')).toEqual([THEIRS]);
  });

  test('throws when the CRD is missing', async () => {
    const widget = await cluster.createWidget('a');
    await expect(withoutCrd().addFinalizer(widget, OURS)).rejects.toSatisfy(isNotFound);
  });
});

describe('removeFinalizer', () => {
  test('lets a deletion finish, and may be repeated', async () => {
    const widget = await cluster.createWidget('a', [OURS]);
    await cluster.delete('a');
    await cluster.widgets.removeFinalizer(widget, OURS);
    await cluster.widgets.removeFinalizer(widget, OURS);
    await expect(cluster.get('a')).rejects.toSatisfy(isNotFound);
  });

  test('removes only its own, even from a copy that shows neither', async () => {
    const stale = await cluster.createWidget('a');
    await cluster.patch('a', { metadata: { finalizers: [OURS, THEIRS] } });
    await cluster.widgets.removeFinalizer(stale, OURS);
    expect(await finalizersOf('a')).toEqual([THEIRS]);
  });

  test('leaves a namesake alone', async () => {
    const stale = await cluster.createWidget('a', [OURS]);
    await cluster.clear();
    await cluster.createWidget('a', [OURS]);
    await cluster.widgets.removeFinalizer(stale, OURS);
    expect(await finalizersOf('a')).toEqual([OURS]);
  });
});
