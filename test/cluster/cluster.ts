// The cluster that the scenarios run on, as its administrator sees it.
import { expect, vi } from 'vitest';
import { createKubectl } from '../../src/dev/kubectl.js';
import { run } from '../../src/dev/process.js';
import { NAMESPACE } from '../chart/helm.js';
import { flatten, within } from '../support/namespace.js';
import { readDescription } from './description.js';

/** A Node may be emulated, and its guests emulated twice. This only ends a hang. */
export const TIMEOUT_MS = 900_000;

export const cluster = readDescription()!;
export const kubectl = createKubectl(cluster.kubectl, cluster.kubeconfig);
export const system = within(kubectl, NAMESPACE);

/** The operator may be on the first Node, so scenarios disturb the second. */
export const [FIRST, SECOND] = cluster.nodes.map(({ name }) => name) as [string, string];
export const NODES = [FIRST, SECOND];

/** Polls seldom, since each poll takes CPU time from the Nodes. */
export function eventually<T>(assertion: () => Promise<T>): Promise<T> {
  return vi.waitFor(assertion, { timeout: TIMEOUT_MS, interval: 3000 });
}

/** Runs a shell script as root on a Node, and returns its output. */
export async function onNode(node: string, script: string) {
  const [command, ...args] = cluster.nodes.find(({ name }) => name === node)!.shell;
  return (await run({ command: command!, args: [...args, script] })).trim();
}

/** Waits for a status that matches. Conditions are given by type. */
export function until(kind: string, name: string, expected: object, space = system) {
  return eventually(async () => {
    const { metadata, status } = await space.get(kind, name);
    expect(status.observedGeneration).toBe(metadata.generation);
    expect(flatten(status)).toMatchObject(expected);
    return flatten(status);
  });
}

export async function podsOf(component: 'operator' | 'agent', node?: string) {
  return (await system.list('pods')).filter(
    ({ metadata, spec }) =>
      metadata.labels['app.kubernetes.io/component'] === component &&
      (node === undefined || spec.nodeName === node),
  );
}

/** Undefined while the Node has no agent's pod that is ready. */
export async function readyAgentOn(node: string) {
  return (await podsOf('agent', node)).find(
    ({ metadata, status }) => !metadata.deletionTimestamp && status.containerStatuses?.[0].ready,
  );
}

export async function guardsOn(node: string) {
  return (await system.list('pods')).filter(
    ({ metadata, spec }) => metadata.labels['sledyard.io/guard'] && spec.nodeName === node,
  );
}
