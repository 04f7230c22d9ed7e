// The file server is a FUSE daemon, which really hangs when it is stopped. It is mounted only in the
// agent's own mount namespace, so nothing else on this machine can run into it.
import { spawn } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { failureOf, HANG_TIMEOUT_MS, newDisk } from '../agent/fixtures.js';
import { scratchDir } from '../dev/scratch.js';
import { pathWithQemuImg } from '../storage/rig.js';
import { agentProcess, consoleOf, GUEST_KERNEL, guestConfig } from '../support/qemu.js';
import { eventually } from '../support/wait.js';

const SLOW_TEST_MS = 600_000;

async function sledWithFileServer() {
  const dir = await scratchDir();
  const [exported, mounted, pool] = [
    join(dir, 'exported'),
    join(dir, 'mounted'),
    join(dir, 'pool'),
  ];
  for (const path of [exported, mounted]) await mkdir(path);
  const flags = [
    ...[`--pool=default=${pool}`, `--shared-dir=${mounted}`, '--stop-grace=1s'],
    `--image-source=file://${mounted}/`,
  ];
  const agent = await agentProcess(flags, { ownMounts: true });

  // The daemon's death ends every call that waits for it, and the mount goes with the namespace.
  const bindfs = ['setpriv', '--pdeathsig=KILL', 'bindfs', '-f', exported, mounted];
  const server = spawn('nsenter', [...agent.inNamespace, ...bindfs], { stdio: 'inherit' });
  const exited = once(server, 'exit');
  onTestFinished(async () => {
    server.kill('SIGKILL');
    await exited;
  });
  await eventually(async () =>
    expect(await readFile(`/proc/${server.pid}/mounts`, 'utf8')).toContain(mounted),
  );

  await agent.start();
  const capacity = async () => (await agent.client.report(agent.sled)).capacity;
  const store = (await capacity()).sharedStore!;
  return {
    ...{ ...agent, exported, mounted, pool, store, capacity },
    sharedDisk: () => ({ ...newDisk(store), shared: true }),
    freeze: () => server.kill('SIGSTOP'),
    thaw: () => server.kill('SIGCONT'),
  };
}

it(
  'harms only what lies on a file server that hangs, and recovers by itself',
  async () => {
    const rig = await sledWithFileServer();
    const { client, sled } = rig;
    const [doomed, ofShared] = [rig.sharedDisk(), rig.sharedDisk()];
    const former = await rig.run(guestConfig({ disks: [doomed] }));
    await client.stopVmm(sled, former);
    await rig.reaches(former, 'ended');
    const sharedGuest = await rig.run(guestConfig({ disks: [ofShared] }));
    const bytes = Buffer.from('an image');
    await writeFile(join(rig.exported, 'image'), bytes);
    rig.freeze();

    // Each kind of call outnumbers Node's four I/O threads.
    const five = <T>(call: (n: number) => Promise<T>) => Promise.all([1, 2, 3, 4, 5].map(call));
    const launch = async (config: Parameters<typeof guestConfig>[0]) =>
      (await client.startVmm(sled, randomUUID(), guestConfig(config))).id;
    const destroys = five(() => failureOf(client.destroyDisk(sled, doomed.id, undefined, doomed)));
    const inventories = five(() => failureOf(client.inventory(sled)));
    const starts = await five(() => launch({ disks: [rig.sharedDisk()] }));
    const fetches = await five((n) => {
      const image = {
        url: `file://${rig.mounted}/image`,
        sha256: createHash('sha256').update(`${n}`).digest('hex'),
      };
      return launch({ disks: [{ ...newDisk('default'), image }] });
    });

    const localDisk = newDisk('default');
    const local = guestConfig({ disks: [localDisk] });
    const localGuest = await rig.run(local);
    expect(await consoleOf(rig, local).run('echo alive')).toBe('alive');

    const hangs = expect.stringContaining('shared directory hangs');
    for (const { message } of [...(await destroys), ...(await inventories)])
      expect(message).toEqual(hangs);
    for (const id of starts) {
      const exit = { reason: 'StartFailed', message: hangs, transient: true, neverRan: true };
      expect(await rig.reaches(id, 'ended')).toMatchObject({ exit });
    }
    for (const id of fetches) {
      await client.stopVmm(sled, id);
      await rig.reaches(id, 'ended');
    }
    const next = guestConfig({ disks: [ofShared] });
    expect(await client.prepareVmm(sled, randomUUID(), next)).toMatchObject({
      state: 'failed',
      message: hangs,
    });

    const isWithdrawn = async () => {
      const { sharedStore, pools, problems } = await rig.capacity();
      expect([sharedStore, pools.length]).toEqual([undefined, 1]);
      expect(problems).toContainEqual({ reason: 'StorageUnavailable', message: hangs });
    };
    await isWithdrawn();
    await rig.kill('SIGTERM');
    await rig.start();
    await isWithdrawn();
    for (const id of [localGuest, sharedGuest]) await rig.reaches(id, 'running');

    await client.stopVmm(sled, localGuest);
    await rig.reaches(localGuest, 'ended');
    // The second time, the disk is in no pool, and the shared store cannot say that it is not there.
    for (let times = 0; times < 2; times++) {
      expect(await client.destroyDisk(sled, localDisk.id, undefined, localDisk)).toEqual({
        gone: true,
      });
    }
    expect(await readdir(rig.pool)).toEqual(['sledyard-store.json']);

    rig.thaw();
    await eventually(
      async () => expect((await rig.capacity()).sharedStore).toBe(rig.store),
      HANG_TIMEOUT_MS,
    );
    expect(JSON.stringify((await rig.capacity()).problems)).not.toContain('StorageUnavailable');
    expect(await client.destroyDisk(sled, doomed.id, undefined, doomed)).toEqual({ gone: true });
    expect((await client.inventory(sled)).disks).toMatchObject([{ id: ofShared.id }]);
  },
  SLOW_TEST_MS,
);

it(
  'goes on starting guests when the server hangs while a disk is open for filling',
  async () => {
    const rig = await sledWithFileServer();
    const { client, sled } = rig;
    await rig.kill('SIGTERM');
    await rig.start({ PATH: await pathWithQemuImg('exec sleep 600') });
    const filling = randomUUID();
    const disk = { ...rig.sharedDisk(), sizeMiB: 64, image: GUEST_KERNEL.image };
    await client.startVmm(sled, filling, guestConfig({ disks: [disk] }));
    await eventually(
      async () => expect((await readdir(rig.exported)).join()).toContain('.partial'),
      HANG_TIMEOUT_MS,
    );
    rig.freeze();

    await rig.run(guestConfig({ disks: [newDisk('default')] }));
    expect(await rig.reaches(filling, 'ended')).toMatchObject({ exit: { transient: true } });
    rig.thaw();
    await eventually(async () =>
      expect(await readdir(rig.exported)).toEqual(['sledyard-store.json']),
    );
  },
  SLOW_TEST_MS,
);
