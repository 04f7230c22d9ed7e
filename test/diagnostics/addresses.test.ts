// A repair that finds two claims to one address.
import { randomUUID } from 'node:crypto';
import { expect, it } from 'vitest';
import { buildOperator, startOperator } from '../failures/operator.js';
import { newScene, ON_NET, type Scene, useFleet } from '../failures/scene.js';
import { subnet } from '../support/fleet.js';
import { doctor } from './cli.js';

const fleet = useFleet();

const STOPPED = { ...ON_NET, runState: 'Stopped' };
const at = (ipv4: string) => ({ networkInterfaces: [{ ipv4 }] });

const setBack = ({ namespace }: Scene, ...names: string[]) =>
  fleet.query('UPDATE instances SET version = 0 WHERE namespace = $1 AND name = ANY ($2)', [
    namespace,
    names,
  ]);

/** The guest `vm` has 10.0.0.5. The stopped instances `a` and `b` have the next two addresses. */
async function threeInstances() {
  const operator = await startOperator(fleet);
  const scene = await newScene(fleet);
  const { vmm } = await scene.launch(ON_NET, subnet('net', { ipv4: '10.0.0.0/24' }));
  for (const [index, name] of ['a', 'b'].entries()) {
    await scene.create(scene.instanceObject(name, STOPPED));
    await scene.until('instance', name, at(`10.0.0.${6 + index}`));
  }
  return { operator, scene, vmm };
}

it.each([
  { holder: 'a guest', address: '10.0.0.5', owner: 'vm', outdated: ['vm', 'b'] },
  { holder: 'a current record', address: '10.0.0.6', owner: 'a', outdated: ['b'] },
  { holder: 'an earlier status', address: '10.0.0.6', owner: 'a', outdated: ['a', 'b'] },
])('a status yields an address to $holder', async ({ address, owner, outdated }) => {
  const { operator, scene, vmm } = await threeInstances();
  await operator.stop();
  await fleet.client.request({
    method: 'PATCH',
    path: `/apis/sledyard.io/v1alpha1/namespaces/${scene.namespace}/instances/b/status`,
    contentType: 'application/json-patch+json',
    body: [{ op: 'replace', path: '/status/networkInterfaces/0/ipv4', value: address }],
  });
  await setBack(scene, ...outdated);

  const { err, repairs } = await doctor(fleet, '--repair');
  expect(err).toBe('');
  expect(repairs).toContain(
    `The status of instance ${scene.namespace}/b showed ${address}, ` +
      `which instance ${scene.namespace}/${owner} keeps. That interface is allocated again.`,
  );

  await startOperator(fleet);
  await scene.until('instance', 'b', at('10.0.0.7'));
  await scene.until('instance', 'a', at('10.0.0.6'));
  expect(await scene.running('vm')).toMatchObject({ vmm, ...at('10.0.0.5') });
});

it('two guests at one address are named, and the repair goes on once one is deleted', async () => {
  const { operator, scene, vmm } = await threeInstances();
  await operator.stop();
  await setBack(scene, 'vm');
  const { agents } = await buildOperator(fleet);
  const host = { name: scene.sled, address: fleet.agent.address };
  const config = (await agents.inventory(host)).vmms[0]!.config!;
  const instance = { ...config.instance, id: await scene.uid('b'), name: 'b' };
  await agents.startVmm(host, randomUUID(), { ...config, instance });

  const { err } = await doctor(fleet, '--repair');
  expect(err).toMatch(
    /^sledyard: Nothing was repaired: the guest of .* has 10\.0\.0\.5, and so has/,
  );
  for (const name of ['vm', 'b']) expect(err).toContain(`instance ${scene.namespace}/${name}`);

  await scene.forceAway('instance', 'b');
  expect((await doctor(fleet, '--repair')).err).toBe('');
  await startOperator(fleet);
  expect(await scene.running('vm')).toMatchObject({ vmm, ...at('10.0.0.5') });
});
