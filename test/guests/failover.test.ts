import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { attachedTo } from '../e2e/site.js';
import { CREDENTIALS, startBmc } from '../fencing/bmc.js';
import { subnet } from '../support/fleet.js';
import { NOTHING } from './host.js';
import { useRig } from './rig.js';
import { eventually } from './shell.js';
import { SLOW } from './timeouts.js';

/** Writes each number to the sector of that number, and reports it once it is on the disk. */
const WRITER =
  'i=0; while i=$((i + 1)); echo $i | dd of=/dev/vda seek=$i conv=sync,fsync 2>/dev/null; ' +
  'do echo synced=$i.; sleep 0.2; done';

/** The operator's way to an agent. Once it is cut, all that is sent into it vanishes. */
async function cableTo(address: string) {
  const sockets = new Set<Socket>();
  let isCut = false;
  const track = (socket: Socket) => (sockets.add(socket), socket.on('error', () => undefined));
  const server = createServer((near) => {
    track(near);
    if (!isCut) near.pipe(track(connect(Number(new URL(address).port), '127.0.0.1'))).pipe(near);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return {
    address: `https://127.0.0.1:${(server.address() as AddressInfo).port}`,
    cut() {
      isCut = true;
      for (const socket of sockets) socket.unpipe();
    },
    mend: () => void (isCut = false),
  };
}

describe('a real guest whose sled is cut off while it writes', SLOW, () => {
  const rig = useRig({
    sleds: ['a', 'b'],
    operatorFlags: { agentTimeout: 5000, fenceAfter: 2000 },
  });

  test('returns elsewhere with its addresses and all that it synced, once its host is off', async () => {
    const { admin, hosts, guest, untilSled } = rig();
    const tenant = await rig().newTenant();
    const disks = [{ name: 'data', size: '16Mi', class: 'Shared' }];
    await tenant.apply(
      subnet('front', { ipv4: '10.0.0.0/24', ipv6: 'fd00:1::/64' }),
      guest('vm', { ...attachedTo('front'), disks }),
    );
    const before = await tenant.logIn('vm');
    const { host } = before;
    const spare = hosts[host.name === 'a' ? 'b' : 'a']!;
    const synced = async () =>
      Number([...(await before.history()).matchAll(/synced=(\d+)\./g)].at(-1)?.[1] ?? 0);
    const writesMore = async () => {
      const earlier = await synced();
      await eventually(async () => expect(await synced()).toBeGreaterThan(earlier + 10));
    };

    const [bmc, cable] = [await startBmc(), await cableTo(host.address)];
    onTestFinished(() => bmc.stop());
    bmc.quirks.isSlow = true;
    let lastSynced = 0;
    bmc.add('1', {
      async onSwitch(to) {
        if (to === 'On') return host.powerOn().then(cable.mend);
        process.kill((await host.qemuOf(before.status.vmm)).pid, 'SIGSTOP');
        lastSynced = await synced();
        // This is the last moment at which two could have written.
        expect(await spare.holdings()).toEqual(NOTHING);
        return host.powerOff();
      },
    });
    const stringData = { ...CREDENTIALS, 'ca.crt': bmc.ca };
    await admin.apply({ apiVersion: 'v1', kind: 'Secret', metadata: { name: 'bmc' }, stringData });
    const fencing = { redfish: { url: bmc.urlOf('1'), secretRef: { name: 'bmc' } } };
    await admin.patch('sled', host.name, { spec: { address: cable.address, fencing } });
    await untilSled(host.name, { FencingReady: { status: 'True' } });

    await before.type(`(${WRITER}) &`);
    await writesMore();
    cable.cut();
    await eventually(() => expect(bmc.asked()).toContain('1 ForceOff'));
    await writesMore();
    await tenant.untilInstance('vm', { sled: host.name, vmm: before.status.vmm });
    await bmc.act();

    const after = await tenant.logIn('vm', { sled: spare.name });
    expect(after.status.networkInterfaces).toEqual(before.status.networkInterfaces);
    expect(await after.run('ip address show eth0')).toContain(`${before.ipv4}/24`);
    const sum = (command: string) => after.run(`${command} | sha256sum`);
    expect(lastSynced).toBeGreaterThan(20);
    expect(await sum(`dd if=/dev/vda skip=1 count=${lastSynced} 2>/dev/null | tr -d '\\000'`)).toBe(
      await sum(`seq ${lastSynced}`),
    );

    await eventually(() => expect(bmc.asked()).toContain('1 On'));
    await bmc.act();
    await untilSled(host.name, { Ready: { status: 'True' } });
    await tenant.clear();
    await rig().untilBare();
  });
});
