// Adding sleds and instances to a fleet that runs.
import { z } from 'zod';
import { sum } from '../../src/util/collections.js';
import { sleep } from '../../src/util/time.js';
import { instance, type Labels, PATHS, sled } from '../manifests.js';
import { isRunning } from '../rig/observer.js';
import type { Host, Workload } from '../rules.js';
import type { Fleet } from './burst.js';

const POLL_MS = 100;

const WithConditions = z.object({
  status: z.object({
    conditions: z.array(z.object({ type: z.string(), status: z.string() })).default([]),
  }),
});

/** A host that the workloads fill exactly. */
export function hostFor(name: string, workloads: readonly Workload[]): Host {
  return {
    name,
    cpus: sum(workloads, ({ cpus }) => cpus),
    memoryGiB: sum(workloads, ({ memoryGiB }) => memoryGiB),
  };
}

export async function addSleds(
  fleet: Fleet,
  hosts: readonly Host[],
  labels?: Labels,
): Promise<void> {
  const sleds = hosts.map((host) => sled(host, fleet.simAddress, labels));
  await fleet.api.createAll(PATHS.sleds, sleds);
  for (const { name } of hosts) await untilCondition(fleet, `${PATHS.sleds}/${name}`, 'Ready');
  fleet.hosts.push(...hosts);
}

/** Creates instances that select the labels, and waits until they run. */
export async function createOn(
  fleet: Fleet,
  workloads: readonly Workload[],
  labels: Labels,
): Promise<void> {
  fleet.workloads.push(...workloads);
  const objects = workloads.map((workload) => instance(workload, labels));
  await Promise.all([
    fleet.observer.until(workloads, isRunning),
    fleet.api.createAll(PATHS.instances, objects),
  ]);
}

export async function untilCondition({ api }: Fleet, path: string, wanted: string): Promise<void> {
  for (;;) {
    const { conditions } = (await api.get(WithConditions, path)).status;
    if (conditions.some(({ type, status }) => type === wanted && status === 'True')) return;
    await sleep(POLL_MS);
  }
}
