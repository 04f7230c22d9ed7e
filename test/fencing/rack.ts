// A few simulated sleds with a BMC. The limits on fencing count the whole fleet, so each test starts
// with no other sled.
import { beforeEach, expect, onTestFinished } from 'vitest';
import type { OperatorFlags } from '../../src/cli/operator-flags.js';
import { SHARED_DISK } from '../failures/migrating.js';
import { startOperator } from '../failures/operator.js';
import { newScene, ON_NET, useFleet } from '../failures/scene.js';
import { eventually } from '../failures/wait.js';
import { subnet } from '../support/fleet.js';
import { CREDENTIALS, startBmc } from './bmc.js';

export const FENCE_AFTER_MS = 1000;
export const READY = { FencingReady: { status: 'True' } };

type Fleet = ReturnType<typeof useFleet>;
export type Rack = Awaited<ReturnType<typeof newRack>>;

export function useEmptyFleet(): Fleet {
  const fleet = useFleet();
  beforeEach(async () => {
    const request = fleet.client.request.bind(fleet.client);
    for (const plural of ['instances', 'subnets', 'sleds']) {
      const root = '/apis/sledyard.io/v1alpha1';
      const { items }: any = await request({ method: 'GET', path: `${root}/${plural}` });
      for (const { metadata } of items) {
        const scope = metadata.namespace ? `/namespaces/${metadata.namespace}` : '';
        const path = `${root}${scope}/${plural}/${metadata.name}`;
        await request({ method: 'PATCH', path, body: { metadata: { finalizers: null } } });
        if (!metadata.deletionTimestamp) await request({ method: 'DELETE', path });
      }
    }
    const [{ tables }] = await fleet.query(`SELECT to_regclass('power_offs') AS tables`);
    if (tables) await fleet.query('TRUNCATE instances, subnets, sleds, power_offs CASCADE');
  });
  return fleet;
}

/** An instance `vm`, with an address and a Shared disk, runs on the first sled. */
export async function newRack(fleet: Fleet, size = 3, flags: Partial<OperatorFlags> = {}) {
  const settings = { fenceAfter: FENCE_AFTER_MS, watchInterval: 200, ...flags };
  const newOperator = (more: Partial<OperatorFlags> = {}) =>
    startOperator(fleet, { ...settings, ...more });
  const bmc = await startBmc();
  onTestFinished(() => bmc.stop());
  const operator = await newOperator();
  const scene = await newScene(fleet);
  const { namespace } = scene;

  const secrets = '/api/v1/namespaces/default/secrets';
  const stringData = { ...CREDENTIALS, 'ca.crt': bmc.ca };
  const secret = { metadata: { name: namespace }, stringData };
  await fleet.client.request({ method: 'POST', path: secrets, body: secret });
  const redfishOf = (id: string) => ({ url: bmc.urlOf(id), secretRef: { name: namespace } });

  const before = await scene.launch(
    { ...ON_NET, ...SHARED_DISK },
    subnet('net', { ipv4: '10.0.0.0/24' }),
  );
  const hosts = Array.from('abcdefghij'.slice(0, size), (id) => {
    const name = `${namespace}-${id}`;
    const onSwitch = (to: string) =>
      to === 'Off' ? fleet.sim.powerOff(name) : fleet.sim.heal(name);
    return {
      id,
      name,
      system: bmc.add(id, { onSwitch }),
      cutOff: () => fleet.sim.partition(name),
      edit: (spec: object) => scene.patch('sled', name, { spec }),
      shows: (status: object) => scene.until('sled', name, status),
    };
  });
  for (const { id, name, edit } of hosts) {
    const spec = { fencing: { redfish: redfishOf(id), powerOn: false } };
    await (id === 'a' ? edit(spec) : scene.create(scene.sledObject(name, spec)));
  }
  for (const host of hosts) await host.shows(flags.fencing === false ? {} : READY);

  return {
    ...scene,
    bmc,
    operator,
    newOperator,
    before,
    hosts,
    redfishOf,
    host: hosts[0]!,
    other: hosts[1]!,
    editSecret: (values: object) =>
      fleet.client.request({
        method: 'PATCH',
        path: `${secrets}/${namespace}`,
        body: { stringData: values },
      }),
    asked: (...requests: string[]) => eventually(() => expect(bmc.asked()).toEqual(requests)),
    async events(name = scene.sled): Promise<any[]> {
      const query = { fieldSelector: `involvedObject.name=${name}` };
      const path = '/api/v1/namespaces/default/events';
      return ((await fleet.client.request({ method: 'GET', path, query })) as any).items;
    },
    /** Waits until the guest runs on another sled, as it was, and shows that it never ran twice. */
    async failsOver() {
      const { networkInterfaces, disks } = before;
      const status = await scene.until('instance', 'vm', {
        state: 'Running',
        lastExit: { message: `sled ${scene.sled} was fenced` },
      });
      expect(status).toMatchObject({ networkInterfaces, disks });
      expect(await scene.life('vm')).toEqual(['started', 'Rebooted', 'started']);
    },
    /** Waits for a hold on the first sled's fence, and shows that its guest was left alone. */
    async isHeld(reason: string, text = '') {
      const Fenced = { status: 'False', reason, message: expect.stringContaining(text) };
      await scene.until('sled', scene.sled, { Fenced });
      expect([bmc.asked(), await scene.life('vm')]).toEqual([[], ['started']]);
      expect((await scene.reserved()).vmms).toEqual([before.vmm]);
    },
  };
}
