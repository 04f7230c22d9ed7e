import { randomUUID } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { Preparations } from '../../src/agent/vmm/preparations.js';
import { aborted } from '../../src/util/time.js';
import { eventually } from '../support/wait.js';
import { failureOf, newDisk, setUp, vmmConfig } from './fixtures.js';

const URL = 'https://images.example.com/debian.qcow2';
const image = { url: URL, sha256: 'a'.repeat(64) };
const withImage = () => vmmConfig({ disks: [{ ...newDisk(), image }] });

describe('preparing a launch', () => {
  it('reports progress and then readiness, and creates nothing', async () => {
    const { agent, client, sled } = await setUp();
    const [id, config] = [randomUUID(), withImage()];
    await agent.sim.setFaults(sled.name, { images: { [URL]: 'slow' } });
    expect(await client.prepareVmm(sled, id, config)).toEqual({
      state: 'preparing',
      message: `Fetching ${URL}`,
    });

    await agent.sim.heal(sled.name);
    expect(await client.prepareVmm(sled, id, config)).toEqual({ state: 'ready' });
    expect(await client.inventory(sled)).toMatchObject({ vmms: [], disks: [] });
  });

  it('checks again after each outcome', async () => {
    const { agent, client, sled } = await setUp();
    const [id, config] = [randomUUID(), withImage()];
    const answerWith = async (fault?: 'permanent' | 'transient') => {
      await agent.sim.setFaults(sled.name, { images: fault ? { [URL]: fault } : {} });
      return client.prepareVmm(sled, id, config);
    };
    const failed = { state: 'failed', message: expect.stringContaining(URL) };
    expect(await answerWith('permanent')).toEqual(failed);
    expect(await answerWith()).toEqual({ state: 'ready' });
    expect(await answerWith('transient')).toEqual({ ...failed, transient: true });
  });

  it('needs no image for a disk that the running guest has', async () => {
    const { agent, client, sled, run } = await setUp();
    const config = withImage();
    await run(config);
    await agent.sim.setFaults(sled.name, { images: { [URL]: 'permanent' } });
    expect(await client.prepareVmm(sled, randomUUID(), config)).toEqual({ state: 'ready' });
  });

  it('fails for a disk that is missing or destroyed', async () => {
    const { client, sled } = await setUp();
    const disk = { ...newDisk(), mustExist: true };
    const prepare = () => client.prepareVmm(sled, randomUUID(), vmmConfig({ disks: [disk] }));
    expect(await prepare()).toEqual({ state: 'failed', message: 'disk data is missing' });
    await client.destroyDisk(sled, disk.id);
    expect(await prepare()).toEqual({ state: 'failed', message: 'disk data was destroyed' });
  });

  it('is not found on a sled without the feature', async () => {
    const { agent, client, sled } = await setUp();
    await agent.sim.setFaults(sled.name, { features: [] });
    const failure = await failureOf(client.prepareVmm(sled, randomUUID(), vmmConfig()));
    expect(failure.kind).toBe('not-found');
  });
});

describe('preparations that nobody comes back for', () => {
  function endless(keepMs: number) {
    const signals: AbortSignal[] = [];
    const prepare = (_config: unknown, signal: AbortSignal) => {
      signals.push(signal);
      return aborted(signal);
    };
    return {
      signals,
      preparations: new Preparations({ prepare }, { waitMs: 0, keepMs, maxEntries: 2 }),
    };
  }

  it('expire', async () => {
    const { signals, preparations } = endless(10);
    await preparations.poll(randomUUID(), vmmConfig());
    await eventually(() => expect(signals[0]?.aborted).toBe(true));
  });

  it('are limited to one for an instance, and in number', async () => {
    const { signals, preparations } = endless(3_600_000);
    const config = vmmConfig();
    for (const each of [config, config, vmmConfig()]) await preparations.poll(randomUUID(), each);
    expect(await preparations.poll(randomUUID(), vmmConfig())).toMatchObject({
      state: 'failed',
      transient: true,
    });
    expect(signals.map((signal) => signal.aborted)).toEqual([true, false, false]);
    preparations.close();
  });
});

describe('an exit', () => {
  it.each([
    ['permanent', {}],
    ['transient', { transient: true }],
  ] as const)('tells of a %s failure before the guest ran', async (fault, flags) => {
    const { agent, client, sled } = await setUp();
    await agent.sim.setFaults(sled.name, { images: { [URL]: fault } });
    const exit = { reason: 'StartFailed', message: expect.any(String), neverRan: true, ...flags };
    const id = randomUUID();
    expect(await client.startVmm(sled, id, withImage())).toHaveProperty('exit', exit);
    await agent.restart();
    expect(await client.stopVmm(sled, id)).toHaveProperty('exit', exit);
  });

  it('says that a guest never ran if it was stopped during its download, or before its launch', async () => {
    const { agent, client, sled, reaches } = await setUp();
    await agent.sim.setFaults(sled.name, { images: { [URL]: 'slow' } });
    const downloading = randomUUID();
    await client.startVmm(sled, downloading, withImage());
    for (const id of [downloading, randomUUID()]) {
      await client.stopVmm(sled, id);
      expect(await reaches(id, 'ended')).toMatchObject({
        exit: { reason: 'Stopped', neverRan: true },
      });
    }
  });

  it('does not say so of a guest that ran, or of a migration target', async () => {
    const { client, sled, run, reaches } = await setUp();
    const [ran, target] = [await run(), randomUUID()];
    await client.stopVmm(sled, ran);
    const platform = { accelerator: 'sim', machine: 'sim', cpuModel: 'other' };
    await client.receiveVmm(sled, target, { config: vmmConfig(), platform });
    await client.stopVmm(sled, target);
    for (const id of [ran, target])
      expect(await reaches(id, 'ended')).not.toHaveProperty('exit.neverRan');
  });
});
