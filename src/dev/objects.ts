// The Kubernetes objects that a local fleet creates and keeps.
import { z } from 'zod';
import { Instance } from '../api/instance/instance.js';
import { GROUP, VERSION } from '../api/schema/meta.js';
import { messageOf, UserError } from '../util/errors.js';
import { addBmc } from './fencing.js';
import { applyObjects, type Kubectl } from './kubectl.js';

const TABLE_ROWS = 20;

const sledListSchema = z.object({
  items: z.array(
    z.object({
      metadata: z.object({ name: z.string() }),
      spec: z.object({
        address: z.string(),
        fencing: z.object({ redfish: z.object({ url: z.string() }).optional() }).optional(),
      }),
    }),
  ),
});

/** The rest of the spec is not read, so a fleet resumes even if this release cannot parse it. */
const ListedInstance = Instance.in.omit({ spec: true });
type ListedInstance = z.infer<typeof ListedInstance>;

export interface Examples {
  /** Completes the sentence "Creating ...". */
  readonly title: string;
  readonly sleds: readonly { readonly name: string; readonly address: string }[];
  /** Each Sled's `spec.capacity`. */
  readonly capacity: object;
  readonly manifest: string;
}

/** With the ServiceAccount that pods need, since there may be no controller manager to make it. */
export async function ensureNamespace(kubectl: Kubectl, name: string): Promise<void> {
  const items = [
    { apiVersion: 'v1', kind: 'Namespace', metadata: { name } },
    { apiVersion: 'v1', kind: 'ServiceAccount', metadata: { namespace: name, name: 'default' } },
  ];
  await applyObjects(kubectl, items, '--server-side');
}

/** Creates the sleds, each in a zone of its own, and the rest, and waits until they are Ready. */
export async function createExamples(kubectl: Kubectl, examples: Examples): Promise<void> {
  const sleds = examples.sleds.map(({ name, address }, index) => ({
    apiVersion: `${GROUP}/${VERSION}`,
    kind: 'Sled',
    metadata: { name, labels: { 'topology.kubernetes.io/zone': `rack-${index + 1}` } },
    spec: { address, capacity: examples.capacity },
  }));
  await applyObjects(kubectl, sleds);
  // Instances created first would show NoSledFits Events, and crowd onto the first ready sled.
  await waitUntilReady(kubectl, 'sleds');
  await kubectl(['apply', '--filename', '-'], examples.manifest);
  await waitUntilReady(kubectl, 'instances');
}

/** Points the Sleds that hold one of an agent's or a BMC's `former` addresses at its `current` one. */
export async function repointSleds(
  kubectl: Kubectl,
  former: readonly string[],
  current: string,
): Promise<void> {
  if (former.length === 0) return;
  const { items } = sledListSchema.parse(JSON.parse(await kubectl(['get', 'sleds', '-o', 'json'])));
  const patch = JSON.stringify({ spec: { address: current } });
  const stale = items
    .filter(({ spec }) => former.includes(spec.address.replace(/\/$/, '')))
    .map(({ metadata }) => `sled/${metadata.name}`);
  if (stale.length > 0) await kubectl(['patch', '--type=merge', '--patch', patch, ...stale]);
  for (const { metadata, spec } of items) {
    if (former.some((origin) => spec.fencing?.redfish?.url.startsWith(`${origin}/`)))
      await addBmc(kubectl, current, metadata.name);
  }
}

/**
 * Requests a restart of the instances whose guests ended when the fleet stopped, and returns a
 * function that waits for them. Call it before the operator starts, or they would count as failed:
 * the first time that would use up their automatic restart, and the second time they would stay
 * down.
 */
export async function restartInterrupted(kubectl: Kubectl): Promise<() => Promise<void>> {
  const interrupted = (await listInstances(kubectl)).filter(
    ({ status: { state } }) => state === 'Running' || state === 'Starting',
  );
  const named = ({ metadata: { namespace, name } }: ListedInstance): string[] => [
    `instance/${name}`,
    `--namespace=${namespace}`,
  ];
  const patch = JSON.stringify({ spec: { restartedAt: new Date().toISOString() } });
  for (const instance of interrupted) {
    await kubectl(['patch', ...named(instance), '--type=merge', '--patch', patch]);
  }
  return async () => {
    // A failure is ignored: the table that is printed next shows why an instance is not Ready.
    await Promise.allSettled(
      interrupted.map((one) =>
        kubectl(['wait', ...named(one), '--for=condition=Ready', '--timeout=30s']),
      ),
    );
  };
}

export interface InstanceSurvey {
  /** What `kubectl get instances` prints, cut short for a large fleet. Empty if there are none. */
  readonly table: string;
  /** A running instance, preferably the quick start's web-0. */
  readonly instance: { readonly namespace: string; readonly name: string } | undefined;
  /** The address of another running instance on the first subnet of `instance`. */
  readonly neighbour?: string;
}

export async function surveyInstances(kubectl: Kubectl): Promise<InstanceSurvey> {
  const all = await listInstances(kubectl);
  const running = all.filter(({ status }) => status.state === 'Running');
  const chosen = running.find(({ metadata }) => metadata.name === 'web-0') ?? running[0];
  const scope = all.every(({ metadata }) => metadata.namespace === 'default') ? [] : ['-A'];
  const rows = (await kubectl(['get', 'instances', ...scope])).split('\n').filter(Boolean);
  const more = all.length > TABLE_ROWS ? [`... and ${all.length - TABLE_ROWS} more`] : [];
  return {
    table: [...rows.slice(0, 1 + TABLE_ROWS), ...more].join('\n'),
    instance: chosen?.metadata,
    neighbour: chosen && neighbourOf(chosen, running),
  };
}

function neighbourOf(chosen: ListedInstance, running: ListedInstance[]): string | undefined {
  const nic = running
    .filter((other) => other !== chosen && other.metadata.namespace === chosen.metadata.namespace)
    .flatMap(({ status }) => status.networkInterfaces ?? [])
    .find(({ subnet }) => subnet === chosen.status.networkInterfaces?.[0]?.subnet);
  return nic?.ipv4 ?? nic?.ipv6;
}

async function listInstances(kubectl: Kubectl): Promise<ListedInstance[]> {
  const list = await kubectl(['get', 'instances', '--all-namespaces', '-o', 'json']);
  return z.object({ items: z.array(ListedInstance) }).parse(JSON.parse(list)).items;
}

async function waitUntilReady(kubectl: Kubectl, kind: string): Promise<void> {
  try {
    await kubectl(['wait', kind, '--all', '--for=condition=Ready', '--timeout=90s']);
  } catch (error) {
    const table = await kubectl(['get', kind, '-o', 'wide']);
    throw new UserError(`The example ${kind} did not become ready: ${messageOf(error)}\n${table}`);
  }
}
