// User data as people save it: the guest gets what a clean file would give, or the status says why not.
import { expect, test } from 'vitest';
import { startOperator } from './operator.js';
import { newScene, type Scene, useFleet } from './scene.js';
import { eventually } from './wait.js';

const fleet = useFleet();
const CLEAN = '#cloud-config\npassword: swordfish\n';
const SKIPPED = { reason: 'UserDataSkipped', message: expect.stringContaining('base64') };

/** Makes the user data available, and gives the part of a spec that names it. */
const SOURCES = {
  inline: (_: Scene, userData: string) => Promise.resolve({ cloudInit: { userData } }),
  async 'in a Secret'({ namespace }: Scene, data: string) {
    await fleet.client.request({
      method: 'PATCH',
      path: `/api/v1/namespaces/${namespace}/secrets/init`,
      query: { fieldManager: 'test' },
      contentType: 'application/apply-patch+yaml',
      body: {
        apiVersion: 'v1',
        kind: 'Secret',
        metadata: { name: 'init' },
        data: { data: Buffer.from(data).toString('base64') },
      },
    });
    return { cloudInit: { secretRef: { name: 'init', key: 'data' } } };
  },
};

async function userDataOf(vmm: string) {
  return (await fleet.sim.launches()).find((one) => one.vmm === vmm)!.launch.userData;
}

test.for(Object.entries(SOURCES))('a byte-order mark %s is dropped', async ([, provide]) => {
  const scene = await newScene(fleet);
  await startOperator(fleet);
  const { vmm, SpecIgnored } = await scene.launch(await provide(scene, `\uFEFF${CLEAN}`));
  expect([await userDataOf(vmm), SpecIgnored]).toEqual([btoa(CLEAN), undefined]);
});

test.for(Object.entries(SOURCES))(
  'base64 text %s is passed on, with a warning for as long as that guest runs',
  async ([, provide]) => {
    const scene = await newScene(fleet);
    const first = await startOperator(fleet);
    const { vmm, SpecIgnored } = await scene.launch(await provide(scene, btoa(CLEAN)));
    expect([await userDataOf(vmm), SpecIgnored]).toMatchObject([btoa(btoa(CLEAN)), SKIPPED]);
    await eventually(async () => {
      const { items } = JSON.parse(
        await fleet.within(scene.namespace).kubectl(['get', 'events', '-o=json']),
      );
      expect(items).toContainEqual(expect.objectContaining({ type: 'Warning', ...SKIPPED }));
    });

    // Neither a new operator, a migration nor a correction changes what the guest was given.
    await first.stop();
    await startOperator(fleet);
    await scene.addSpare();
    await scene.patch('sled', scene.sled, { spec: { policy: 'Draining' } });
    await scene.until('instance', 'vm', { state: 'Running', sled: scene.spare });
    await scene.edit('vm', { ...(await provide(scene, CLEAN)), priority: 1 });
    await scene.until('instance', 'vm', { SpecIgnored: SKIPPED });

    await scene.edit('vm', { restartGeneration: 1 });
    expect((await scene.running('vm')).SpecIgnored).toBeUndefined();
  },
);
