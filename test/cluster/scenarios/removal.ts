import { beforeAll, expect, test } from 'vitest';
import { helm } from '../../chart/helm.js';
import { ensureChart } from '../chart.js';
import { cluster, eventually, guardsOn, kubectl, NODES, onNode } from '../cluster.js';
import { administer } from '../database.js';
import { asAdministrator, stepsIn } from '../manual.js';
import { ensureInstances } from '../tenant.js';

beforeAll(() => ensureChart());

/** Whatever on a Node bears a name of Sledyard's. The brackets keep `pgrep` from finding itself. */
const TRACES = `
  pgrep --list-full --full '^[q]emu-system|^[s]ledyard'
  ip -brief link | grep -E '^sy(tap|br|vx)-'
  nft list tables | grep sledyard
  systemctl list-units --no-legend 'sledyard*' 'guest-shutdown-*'
  ls -d /var/lib/sledyard /sys/fs/cgroup/sledyard* /run/sledyard*
  true`;

test('an uninstall leaves no guard pod, and an install takes the instances up again', async () => {
  const { client } = await ensureInstances();
  await eventually(async () => expect(await guardsOn(client.sled)).toHaveLength(1));
  await helm(['uninstall', 'sledyard'], undefined, cluster.kubeconfig);
  for (const node of NODES) await eventually(async () => expect(await guardsOn(node)).toEqual([]));

  await ensureChart();
  await eventually(async () => expect(await guardsOn(client.sled)).toHaveLength(1));
  expect((await ensureInstances()).client.vmm).toBe(client.vmm);
});

test("the manual's steps for removal leave nothing in the cluster or on its Nodes", async () => {
  await ensureInstances();
  for (const node of NODES) expect(await onNode(node, TRACES)).toContain('/var/lib/sledyard');

  await asAdministrator(stepsIn('docs/install.md', /^kubectl delete instances,[^`]*/m));
  const kinds = 'crds,namespaces,clusterroles,clusterrolebindings';
  expect(await kubectl(['get', kinds, '--output=name'])).not.toContain('sledyard');
  expect(await kubectl(['get', 'nodes', '--show-labels'])).not.toContain('sledyard.io');

  if (cluster.databaseUrl) {
    await administer(cluster.databaseUrl, 'DROP SCHEMA public CASCADE', 'CREATE SCHEMA public');
  }
  for (const node of NODES) {
    await onNode(node, stepsIn('docs/install.md', /^rm -r \/var\/lib\/sledyard[^`]*/m));
    await eventually(async () => expect(await onNode(node, TRACES)).toBe(''));
  }
});
