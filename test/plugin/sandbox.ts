// A namespace and sleds for one test, whose instances go to no other test's sleds.
import { expect } from 'vitest';
import { instance, type TestFleet } from '../support/fleet.js';
import { eventually } from '../support/wait.js';

export const WAIT_MS = 90_000;

export async function newSandbox(fleet: TestFleet) {
  const ns = await fleet.newNamespace();
  const scene = ns.namespace;
  const capacity = { cpus: 8, pools: [{ name: 'ssd', size: '100Gi' }] };
  const reaches = (kind: string, name: string, status: object) =>
    ns.until(kind, name, status, WAIT_MS);
  const vm = (name: string, spec: object = {}) =>
    instance(name, { sledSelector: { matchLabels: { scene } }, ...spec });
  return {
    ...ns,
    reaches,
    vm,
    /** Returns the sled's full name. */
    addSled: async (suffix: string, spec: object = {}) => {
      const name = `${scene}-${suffix}`;
      await ns.apply(fleet.sled(name, { capacity, ...spec }, { scene }));
      await reaches('sled', name, { Ready: { status: 'True' } });
      return name;
    },
    run: async (specs: Record<string, object>) => {
      await ns.apply(...Object.entries(specs).map(([name, spec]) => vm(name, spec)));
      for (const name of Object.keys(specs)) await reaches('instance', name, { state: 'Running' });
    },
    setPolicy: (sled: string, policy: string) => ns.patch('sled', sled, { spec: { policy } }),
    async fence(sled: string) {
      await ns.kubectl(['annotate', 'sled', sled, 'sledyard.io/fenced=true']);
      await reaches('sled', sled, { Fenced: { status: 'True' } });
    },
  };
}

/** An instance `vm` whose migration from sled `from` to `to` is stuck until `from` is healed. */
export async function stuckMigration(
  fleet: TestFleet,
  spec: object = {},
  beforeDrain?: () => Promise<void>,
) {
  const scene = await newSandbox(fleet);
  const from = await scene.addSled('from');
  await scene.run({ vm: spec });
  const to = await scene.addSled('to');
  await beforeDrain?.();
  await fleet.sim.setFaults(from, { holdSends: true });
  await scene.setPolicy(from, 'Draining');
  const { vmm: sender } = await scene.reaches('instance', 'vm', {
    state: 'Migrating',
    targetSled: to,
  });
  await eventually(async () => {
    const state = `SELECT details -> 'outgoing' ->> 'state' AS state FROM vmms WHERE id = $1`;
    expect(await fleet.query(state, [sender])).toEqual([{ state: 'sending' }]);
  }, WAIT_MS);
  return { ...scene, from, to, sender, title: `${scene.namespace}/vm` };
}
