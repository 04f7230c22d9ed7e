import { randomUUID } from 'node:crypto';
import { appendFile, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { lockStateDir } from '../../src/agent/state/lock.js';
import { STOPPED } from '../../src/agent/state/reports.js';
import { MAX_TOMBSTONES } from '../../src/agent/state/tombstones.js';
import { UserError } from '../../src/util/errors.js';
import { timeOrderedUuid } from '../../src/util/uuid.js';
import { endedAs, failureOf, type Rig, setUp, vmmConfig } from './fixtures.js';
import { fillDiskAt } from './full-disk.js';

const journalOf = ({ agent }: Rig) => join(agent.stateDir, 'agent.journal');

async function linesOf(rig: Rig): Promise<string[]> {
  return (await readFile(journalOf(rig), 'utf8')).trimEnd().split('\n');
}

function restartWith(rig: Rig, edit: (lines: string[]) => string[]): Promise<void> {
  return rig.agent.restart(async () => {
    const lines = edit(await linesOf(rig));
    await writeFile(journalOf(rig), lines.map((line) => `${line}\n`).join(''));
  });
}

describe('the journal', () => {
  it('drops a torn last line, and goes on writing after it', async () => {
    const rig = await setUp();
    const first = await rig.run();
    await rig.agent.restart(() => appendFile(journalOf(rig), '{"type":"vmm","sled":"sle'));
    const second = await rig.run();
    await rig.agent.restart();
    expect((await rig.client.report(rig.sled)).vmms.map(({ id }) => id)).toEqual([first, second]);
  });

  it.each<[string, (lines: string[]) => string[], string]>([
    ['a garbled line', (lines) => lines.with(2, 'garbage'), 'damaged at line 3'],
    ['a whole last line that is no entry', (lines) => [...lines, '{}'], 'damaged at line 5'],
    ['a missing line', (lines) => lines.toSpliced(1, 1), 'damaged at line 2'],
    ['an emptied file', () => [], 'damaged at line 1'],
    [
      'a later format',
      (lines) => lines.with(0, '{"format":"sledyard-journal","version":2}'),
      'has format version 2',
    ],
  ])('refuses to start on %s', async (_name, edit, message) => {
    const rig = await setUp();
    await rig.run();
    const restart = restartWith(rig, edit);
    await expect(restart).rejects.toThrow(UserError);
    await expect(restart).rejects.toThrow(message);
  });

  it('is compacted at start to one line for a released VMM', async () => {
    const rig = await setUp();
    const id = await rig.run();
    await rig.client.stopVmm(rig.sled, id);
    await rig.client.releaseVmm(rig.sled, id);
    await rig.agent.restart();
    expect((await linesOf(rig)).filter((line) => line.includes(id))).toHaveLength(1);
  });

  it('launches no id whose tombstone it has dropped, and keeps a VMM that is older still', async () => {
    const rig = await setUp();
    const { client, sled } = rig;
    const elder = timeOrderedUuid(1);
    await client.startVmm(sled, elder, vmmConfig());
    const ids = Array.from({ length: MAX_TOMBSTONES + 1 }, (_, n) => timeOrderedUuid(1000 + n));
    const tombstones = ids.map((id) => {
      const report = { id, generation: 1, state: 'ended', exit: STOPPED };
      return JSON.stringify({ type: 'released', sled: sled.name, report });
    });
    await restartWith(rig, (lines) => [...lines, ...tombstones]);
    expect((await linesOf(rig)).join()).not.toContain(ids[0]);
    await rig.agent.restart();

    expect(await client.startVmm(sled, ids[0]!, vmmConfig())).toMatchObject(endedAs('StartFailed'));
    expect((await rig.agent.sim.history()).map(({ vmm }) => vmm)).toEqual([elder]);
    expect(await client.releaseVmm(sled, elder)).toEqual({ gone: false });
    await rig.reaches(elder, 'ended');
    expect(await client.releaseVmm(sled, elder)).toEqual({ gone: true });
    expect(await rig.listed(elder)).toBeUndefined();
  });

  it("learns of a guest's shutdown that the last agent died before recording", async () => {
    const rig = await setUp();
    const id = await rig.run();
    await rig.agent.sim.guestShutdown({ namespace: 'default', name: 'web' });
    await restartWith(rig, (lines) => lines.slice(0, -1));
    expect(await rig.reaches(id, 'ended')).toMatchObject(endedAs('GuestShutdown'));
  });

  it('launches nothing that it could not write down', async () => {
    const rig = await setUp();
    await rig.client.report(rig.sled);
    const [id, before] = [randomUUID(), await linesOf(rig)];
    fillDiskAt(id);
    expect(await failureOf(rig.client.startVmm(rig.sled, id, vmmConfig()))).toMatchObject({
      kind: 'server-error',
      message: expect.stringContaining('ENOSPC'),
    });
    expect(await rig.agent.sim.history()).toEqual([]);
    expect(await rig.listed(id)).toBeUndefined();
    expect(await linesOf(rig)).toEqual(before);
  });

  it('records an exit once the disk has room again', async () => {
    const rig = await setUp();
    const id = await rig.run();
    fillDiskAt('simulated crash');
    await rig.agent.sim.crash({ namespace: 'default', name: 'web' });
    expect(await rig.reaches(id, 'ended')).toMatchObject(endedAs('Crashed'));
  });

  it('makes another host of an agent that has lost it', async () => {
    const { agent, client, sled } = await setUp();
    const { agentId } = await client.report(sled);
    await agent.restart(() => rm(agent.stateDir, { recursive: true }));
    expect((await failureOf(client.report({ ...sled, agentId }))).kind).toBe('wrong-sled');
  });
});

describe('the lock', () => {
  it('admits at most one of several that start together, in a long path too', async () => {
    const { agent } = await setUp();
    const dir = join(agent.stateDir, 'long name, '.repeat(15));
    const attempts = await Promise.allSettled([1, 2, 3, 4].map(() => lockStateDir(dir)));
    const winners = attempts.filter((attempt) => attempt.status === 'fulfilled');
    expect(winners.length).toBeLessThanOrEqual(1);
    await winners[0]?.value();

    const unlock = await lockStateDir(dir);
    await expect(lockStateDir(dir)).rejects.toThrow('Another agent is using');
    await unlock();
  });
});
