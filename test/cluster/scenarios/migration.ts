import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { PACKAGE_DIR } from '../../../src/dev/package-files.js';
import { run } from '../../../src/dev/process.js';
import { ensureChart } from '../chart.js';
import { cluster, eventually, guardsOn, kubectl, NODES, onNode, until } from '../cluster.js';
import {
  ensureInstances,
  expectConnected,
  expectWeighted,
  lifeOf,
  qemuOf,
  untilRunning,
} from '../tenant.js';

const PLUGIN = join(PACKAGE_DIR, 'dist/cli/plugin.js');

beforeAll(() => ensureChart());

/** A real guest's machine type, CPU model and devices. */
async function hardware() {
  if (!cluster.guests) return [];
  const { args } = await qemuOf('server');
  return args.filter((_, index) => ['-machine', '-cpu', '-device'].includes(args[index - 1]!));
}

test('kubectl drain moves an instance to the other Node, and the plugin moves it back', async () => {
  const { server } = await ensureInstances();
  const [life, devices] = [await lifeOf('server'), await hardware()];
  const [home, away] = [server.sled, NODES.find((node) => node !== server.sled)];
  const isUnchanged = async () => {
    expect(await lifeOf('server')).toEqual(life);
    expect(await hardware()).toEqual(devices);
    await expectConnected();
    await expectWeighted();
  };
  const isGuarded = () =>
    eventually(async () =>
      expect(await guardsOn(home)).toMatchObject([{ status: { phase: 'Running' } }]),
    );

  await isGuarded();
  // The chart's own database cannot leave the Node that has its volume.
  const pods = '--pod-selector=app.kubernetes.io/component!=cockroachdb';
  await kubectl(['drain', home, '--ignore-daemonsets', '--delete-emptydir-data', pods]);
  // Not waited for: the Node may be rebooted the moment that the command ends.
  expect(await onNode(home, "pgrep --count --full '^[q]emu-system' || true")).toBe('0');
  await untilRunning('server', { sled: away });
  await until('sled', home, { nodeDraining: true, Drained: { status: 'True' } });
  await isUnchanged();

  await kubectl(['uncordon', home]);
  await until('sled', home, { Ready: { reason: 'InService' } });
  const flags = [`--kubeconfig=${cluster.kubeconfig}`, '--namespace=tenant', '--timeout=0'];
  const args = [PLUGIN, 'migrate', 'server', `--to=${home}`, ...flags];
  expect(await run({ command: process.execPath, args })).toContain(`Migrated to ${home}.`);
  await isUnchanged();
  await isGuarded();
});
