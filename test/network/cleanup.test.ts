import { execFileSync } from 'node:child_process';
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { eventually } from '../support/wait.js';
import { udp4 } from './frames.js';
import { addHostBridge, boot, contents, hosts, inside, links, nic, passes } from './rig.js';
import { type Agent, reaches, scratch, startAgent, station } from './rig.js';

/** A sled with things that are not ours. Each tool that its agent runs goes through a trap. */
async function trappedSled() {
  const sled = (await hosts(1)).sleds[0]!;
  await addHostBridge(sled);
  await inside(
    sled,
    'ip link add sybridge type bridge',
    'ip link add pods type vxlan id 4096 dstport 4789',
    'nft add table inet theirs { chain in { type filter hook input priority 0; tcp dport 1 drop; }; }',
  );
  const dir = await scratch();
  const [log, trap] = [join(dir, 'log'), join(dir, 'trap')];
  const real = execFileSync('sh', ['-c', 'command -v setpriv'], { encoding: 'utf8' }).trim();
  const script = [
    '#!/bin/sh',
    `echo "$*" >> ${log}`,
    `step=$(wc -l < ${log})`,
    `. ${trap}`,
    `exec ${real} "$@"`,
  ];
  await writeFile(join(dir, 'setpriv'), script.join('\n'), { mode: 0o755 });
  const arm = (text: string) => Promise.all([writeFile(log, ''), writeFile(trap, text)]);
  await arm('');

  const options = { stateDir: await scratch(), tunnelAddress: sled.ipv4 };
  return {
    sled,
    arm,
    options,
    before: await contents(sled),
    start: () => startAgent(sled, options, `${dir}:${process.env.PATH}`),
    commands: async () => (await readFile(log, 'utf8')).split('\n').filter(Boolean),
  };
}

const problemsOf = async (agent: Agent) => JSON.stringify((await agent.call('capacity')).problems);

const PEERS = [{ vni: 7, addresses: ['192.0.2.2'] }];
const NICS = [nic(station(1), 7), nic(station(2), 'br0')];

test('no tool runs until an interface is attached, nor after the last is detached', async () => {
  const { sled, arm, before, options, start, commands } = await trappedSled();
  const agent = await start();
  const idle = async () => {
    await arm('');
    await agent.call('keepOnly', []);
    await agent.call('setPeers', PEERS);
    expect(await agent.call('attach', 'bare', [])).toEqual([]);
    await agent.call('detach', 'first');
    expect(await commands()).toEqual([]);
  };
  await idle();

  const ports = await agent.call('attach', 'first', NICS);
  // No device is made before the rules are in force.
  expect((await commands()).find((line) => / add |--file/.test(line))).toContain('nft --file');
  expect(await agent.call('attach', 'first', NICS)).toEqual(ports);
  await agent.call('attach', 'second', [nic(station(3), 8)]);
  await agent.call('detach', 'first');
  expect(JSON.stringify(await contents(sled))).not.toMatch(`${ports[0].tap}|sybr-7|syvx-7`);
  await agent.call('detach', 'second');

  expect(await contents(sled)).toEqual(before);
  expect(await readdir(join(options.stateDir, 'network'))).toEqual(['peers.json']);
  await idle();
});

test('repeated reports run one tool between them', async () => {
  const { start, commands } = await trappedSled();
  const agent = await start();
  expect(await agent.call('capacity')).toEqual(await agent.call('capacity'));
  expect(await commands()).toHaveLength(1);
});

test('an attach that fails at any step leaves nothing', async () => {
  const { sled, arm, before, start, commands } = await trappedSled();
  const agent = await start();
  await agent.call('attach', 'vmm', NICS);
  // The flood list gets a second try, so one failure there is none.
  const steps = (await commands()).flatMap((line, at) => (line.includes(' fdb ') ? [] : [at + 1]));
  await agent.call('detach', 'vmm');
  expect(steps.length).toBeGreaterThan(10);

  for (const step of steps) {
    await arm(`[ $step != ${step} ] || exit 1`);
    await expect(agent.call('attach', 'vmm', NICS)).rejects.toThrow('ended with 1');
    expect(await contents(sled)).toEqual(before);
  }
});

test.each([
  [
    'rules',
    `case "$*" in *--file*) for file; do :; done; ! grep -q 192.0.2.66 "$file" || exit 1;; esac`,
  ],
  [
    'flood list',
    `case "$*" in *-batch*) batch=$(cat); case "$batch" in *192.0.2.66*) exit 1;; esac; echo "$batch" | bridge -force -batch -; exit;; esac`,
  ],
])(
  "a fault in one segment's %s holds up no other segment, and cuts no guest off",
  async (_part, trap) => {
    const { sled, arm, start } = await trappedSled();
    const agent = await start();
    const [a, b] = [await boot(agent, station(1), 7), await boot(agent, station(2), 7)];
    const c = await boot(agent, station(3), 8);
    await arm(trap);
    await agent.call('setPeers', [
      { vni: 7, addresses: ['192.0.2.66'] },
      { vni: 8, addresses: ['192.0.2.2'] },
    ]);
    expect(await inside(sled, 'bridge fdb show dev syvx-8')).toContain('192.0.2.2');
    expect(await problemsOf(agent)).toMatch(/NetworkFault.*on sybr-7/);

    const d = await boot(agent, station(4), 8);
    await reaches(c, d);
    await expect(agent.call('attach', 'late', [nic(station(5), 7)])).rejects.toThrow(
      'ended with 1',
    );
    expect(await passes(udp4({ ...a, ipv4: '10.0.0.9' }, b, 'forged'), a, b)).toBe(false);
    await agent.call('detach', d.vmmId);
    expect(JSON.stringify(await contents(sled))).not.toContain(d.tap);

    await arm('');
    await eventually(async () => expect(await problemsOf(agent)).not.toContain('NetworkFault'));
    expect(await inside(sled, 'bridge fdb show dev syvx-7')).toContain('192.0.2.66');
  },
);

test('VMMs end, and the agent starts, while no network tool works', async () => {
  const { sled, arm, before, start } = await trappedSled();
  const first = await start();
  await first.call('attach', 'one', NICS);
  await first.call('attach', 'two', [nic(station(3), 8)]);
  await arm('exit 1');
  await first.call('detach', 'one');
  await first.kill();
  const agent = await start();
  await agent.call('keepOnly', []);
  expect(await problemsOf(agent)).toContain('NetworkFault');

  await arm('');
  await eventually(async () => expect(await problemsOf(agent)).not.toContain('NetworkFault'));
  expect(await contents(sled)).toEqual(before);
});

test('a device that cannot be removed stays filtered, and blocks no launch', async () => {
  const { sled, arm, start } = await trappedSled();
  const agent = await start();
  await agent.call('attach', 'one', [nic(station(1), 7)]);
  await arm('case "$*" in *"delete dev syvx-7"*) exit 1;; esac');
  await agent.call('detach', 'one');
  expect((await contents(sled)).rules).toContain('syvx-7');
  await agent.call('attach', 'two', [nic(station(2), 8)]);
  expect((await contents(sled)).rules).toContain('syvx-7');
});

test('a sled without nftables says so, and has nothing to clear up', async () => {
  const { arm, start } = await trappedSled();
  const agent = await start();
  await arm('[ "$2" != nft ] || exit 127');
  await expect(agent.call('attach', 'vmm', NICS)).rejects.toThrow('lacks the package nftables');
  await agent.call('keepOnly', []);
});

test('after a SIGKILL at any step of an attach or a detach, keepOnly leaves nothing', async () => {
  const { sled, arm, before, start, commands } = await trappedSled();
  let agent = await start();
  const cycle = async () => {
    await agent.call('attach', 'vmm', NICS.slice(0, 1));
    await agent.call('detach', 'vmm');
  };
  await agent.call('setPeers', PEERS);
  await cycle();
  // A kill before a query finds the same state as a kill before the next change.
  const steps = (await commands()).flatMap((line, at) => (line.includes(' -j ') ? [] : [at + 1]));
  expect(steps.length).toBeGreaterThan(10);

  for (const step of steps) {
    await arm(`[ $step != ${step} ] || { kill -KILL $PPID; exit 1; }`);
    await expect(cycle()).rejects.toThrow('the agent died');
    await arm('');
    agent = await start();
    await agent.call('keepOnly', []);
    expect(await contents(sled)).toEqual(before);
  }
}, 600_000);

test('a restart keeps running guests connected, and restores flushed rules', async () => {
  const { sleds } = await hosts(2);
  const [here, there] = [sleds[0]!, sleds[1]!];
  const [first, far] = await Promise.all([
    startAgent(here, { tunnelAddress: here.ipv4 }),
    startAgent(there, { tunnelAddress: there.ipv4 }),
  ]);
  const peers = [{ vni: 7, addresses: [here.ipv4, there.ipv4] }];
  await Promise.all([first.call('setPeers', peers), far.call('setPeers', peers)]);
  const [kept, remote] = await Promise.all([boot(first, station(1), 7), boot(far, station(2), 7)]);
  const running = await contents(here);
  await first.call('attach', 'ended', [nic(station(3), 7), nic(station(4), 8)]);
  await first.kill();

  const forged = udp4({ ...kept, ipv4: '10.0.0.9' }, remote, 'forged');
  const restart = { done: false };
  const traffic = (async () => {
    while (!restart.done) expect(await passes(forged, kept, remote)).toBe(false);
  })();
  const agent = await startAgent(here, first.options);
  await agent.call('keepOnly', [kept.vmmId, 'unknown']);
  await agent.call('setPeers', peers);
  restart.done = true;
  await traffic;
  expect(await contents(here)).toEqual(running);

  for (const damage of ['nft flush ruleset', 'nft flush table bridge sledyard']) {
    await inside(here, damage);
    await agent.call('setPeers', peers);
    expect(await passes(forged, kept, remote)).toBe(false);
  }
  await reaches(remote, kept);
});

test('a restart with other tunnel settings moves the tunnel, and keeps the taps', async () => {
  const sled = (await hosts(1)).sleds[0]!;
  const local = await startAgent(sled);
  const [{ tap, mtu }] = await local.call('attach', 'vmm', [nic(station(1), 7)]);
  expect(mtu).toBe(1500);
  await local.kill();

  for (const tunnelAddress of [sled.ipv4, sled.ipv6, undefined]) {
    const agent = await startAgent(sled, { ...local.options, tunnelAddress });
    await agent.call('keepOnly', ['vmm']);
    const tunnels = await inside(sled, 'ip -details link show type vxlan');
    expect(/ local (\S+)/.exec(tunnels)?.[1]).toBe(tunnelAddress);
    expect(await links(sled)).toContainEqual(expect.objectContaining({ ifname: tap }));
    await agent.kill();
  }
});

test("a tunnel address that is not the sled's is a clear error", async () => {
  const agent = await startAgent((await hosts(1)).sleds[0]!, { tunnelAddress: '192.0.2.77' });
  await expect(agent.call('attach', 'vmm', [nic(station(1), 7)])).rejects.toThrow(
    'no device of the sled has its tunnel address 192.0.2.77',
  );
});

test("sled namespaces add nothing to the machine's, and are all removed", async () => {
  const ip = (...args: string[]) => execFileSync('ip', args, { encoding: 'utf8' });
  const before = ip('-brief', 'link');
  const namespaces = await hosts(2);
  expect(ip('-brief', 'link')).toBe(before);
  expect(ip('netns')).toContain(namespaces.group);
  await namespaces.remove();
  expect(ip('netns')).not.toContain(namespaces.group);
});
