import { readdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { AgentFault } from '../../src/agent-api/client/client.js';
import type { Peers, SledConfig } from '../../src/api/vmm.js';
import { eventually } from '../support/wait.js';
import { failureOf, setUp } from './fixtures.js';
import { simWith } from './sim-with.js';

function config(generation: number, vni = generation): SledConfig {
  return { generation, peers: [{ vni, addresses: ['192.0.2.1'] }], vxlanPort: 8472 };
}

it('applies a config, and reports its generation', async () => {
  const { agent, client, sled } = await setUp();
  expect((await client.report(sled)).configGeneration).toBe(0);
  expect(await client.setConfig(sled, config(3))).toBe(3);
  expect((await client.report(sled)).configGeneration).toBe(3);
  expect(await agent.sim.config(sled.name)).toEqual(config(3));
  expect((await client.report({ ...sled, name: 'sled-b' })).configGeneration).toBe(0);
});

it('ignores a lower generation, and applies an equal one again', async () => {
  const { agent, client, sled } = await setUp();
  await client.setConfig(sled, config(3));
  expect(await client.setConfig(sled, config(2))).toBe(3);
  expect(await agent.sim.config(sled.name)).toEqual(config(3));

  expect(await client.setConfig(sled, config(3, 99))).toBe(3);
  await agent.restart();
  expect(await agent.sim.config(sled.name)).toEqual(config(3, 99));
});

it('does not advance the generation when the host fails to apply the config', async () => {
  const { agent, client, sled } = await setUp();
  await client.setConfig(sled, config(1));
  await agent.sim.setFaults(sled.name, { failConfig: true });
  expect(await failureOf(client.setConfig(sled, config(2)))).toBeInstanceOf(AgentFault);
  expect((await client.report(sled)).configGeneration).toBe(1);
  await agent.restart();
  expect(await agent.sim.config(sled.name)).toEqual(config(1));
});

it('applies one config at a time, so that a slow one cannot overwrite its successor', async () => {
  let finish: (() => void) | undefined;
  const openDriver = simWith((host) => ({
    async setPeers(peers, port) {
      if (peers[0]?.vni === 1) await new Promise<void>((resolve) => (finish = resolve));
      await host.setPeers(peers, port);
    },
  }));
  let arrived = 0;
  const { agent, client, sled } = await setUp({
    async openDriver(context) {
      const driver = await openDriver(context);
      // Each request asks for the features just before its handler runs.
      return { ...driver, features: (name) => (arrived++, driver.features(name)) };
    },
  });
  const slow = client.setConfig(sled, config(1));
  await eventually(() => expect(finish).toBeDefined());
  const next = client.setConfig(sled, config(2));
  await eventually(() => expect(arrived).toBe(2));
  finish!();
  expect(await Promise.all([slow, next])).toEqual([1, 2]);
  expect(await agent.sim.config(sled.name)).toEqual(config(2));
});

it('reports the old generation while the simulator holds a config', async () => {
  const { agent, client, sled } = await setUp();
  await agent.sim.setFaults(sled.name, { holdConfig: true });
  const held = client.setConfig(sled, config(1));
  await eventually(async () => expect(await agent.sim.sleds()).toEqual([sled.name]));
  expect((await client.report(sled)).configGeneration).toBe(0);
  await agent.sim.heal(sled.name);
  expect(await held).toBe(1);
});

it('resets the generation when an older operator replaces the peers', async () => {
  const { agent, client, sled } = await setUp();
  await client.setConfig(sled, config(3));
  await client.setPeers(sled, { peers: config(9).peers });
  expect(await agent.sim.config(sled.name)).toEqual({ generation: 0, peers: config(9).peers });
  await agent.restart();
  expect((await client.report(sled)).configGeneration).toBe(0);
});

describe('after a restart of the agent', () => {
  it('has the same generation in force, even for a sled with the longest name', async () => {
    const { agent, client, sled: short } = await setUp();
    const sled = { ...short, name: 'a'.repeat(253) };
    await client.setConfig(sled, config(3));
    await agent.restart();
    expect(await client.setConfig(sled, config(2))).toBe(3);
    expect(await agent.sim.config(sled.name)).toEqual(config(3));
  });

  it('leaves newer peers on the host alone, and then reports no generation', async () => {
    let stored: Peers = [];
    const openDriver = simWith(() => ({
      setPeers: (peers) => Promise.resolve(void (stored = peers)),
      storedPeers: () => stored,
    }));
    const { agent, client, sled } = await setUp({ openDriver });
    await client.setConfig(sled, config(3));
    await agent.restart();
    expect((await client.report(sled)).configGeneration).toBe(3);

    await agent.restart(() => void (stored = config(9).peers));
    expect((await client.report(sled)).configGeneration).toBe(0);
    expect(stored).toEqual(config(9).peers);
  });

  it('serves although the stored config is damaged', async () => {
    const { agent, client, sled } = await setUp();
    await client.setConfig(sled, config(3));
    const dir = join(agent.stateDir, 'desired-state');
    await agent.restart(async () => writeFile(join(dir, (await readdir(dir))[0]!), '{'));
    expect((await client.report(sled)).configGeneration).toBe(0);
    expect(await client.setConfig(sled, config(3))).toBe(3);
  });
});
