import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, onTestFinished, vi } from 'vitest';
import { AgentState, StateEntry } from '../../src/agent/state/agent-state.js';
import { Journal } from '../../src/agent/state/journal.js';
import { STOPPED } from '../../src/agent/state/reports.js';
import { MAX_TOMBSTONES } from '../../src/agent/state/tombstones.js';
import { createLogger } from '../../src/util/log.js';
import { timeOrderedUuid } from '../../src/util/uuid.js';
import { scratchDir } from '../dev/scratch.js';

const MIB = 2 ** 20;
const sled = 'sled-a';

afterEach(() => void vi.restoreAllMocks());

function open(path: string) {
  const state = new AgentState();
  const log = createLogger('silent');
  const journal = new Journal(state, { path, schema: StateEntry, fsync: false, log });
  onTestFinished(() => journal.close());
  if (state.sleds.size === 0) journal.commit({ type: 'sled', sled, agentId: 'a', fleetId: 'f' });
  const release = (id: string) =>
    journal.commit({
      type: 'released',
      sled,
      report: { id, generation: 1, state: 'ended', exit: STOPPED },
    });
  /** Writes about 1 KiB for each step of one VMM. */
  const churn = (id: string, steps: number) => {
    for (let generation = 1; generation <= steps; generation++) {
      const report = { id, generation, state: 'starting', progress: 'x'.repeat(900) } as const;
      journal.commit({ type: 'vmm', sled, report });
    }
  };
  return { journal, release, churn, ...state.stateOf(sled) };
}

const newPath = async () => join(await scratchDir(), 'agent.journal');

it('stays small while the agent runs, and loses no entry', async () => {
  const [path, id] = [await newPath(), randomUUID()];
  open(path).churn(id, 5000);
  expect(fs.statSync(path).size).toBeLessThan(1.1 * MIB);
  expect(open(path).vmms.get(id)?.report.generation).toBe(5000);
});

it.each(['writeFileSync', 'fsyncSync', 'renameSync'] as const)(
  'loses no entry while %s fails in compactions',
  async (step) => {
    const [path, id] = [await newPath(), randomUUID()];
    const { churn } = open(path);
    const failing = vi.spyOn(fs, step).mockImplementation(() => {
      throw new Error('no space left on device');
    });
    churn(id, 1500);
    expect(failing).toHaveBeenCalledOnce();
    failing.mockRestore();
    expect(fs.existsSync(`${path}.new`)).toBe(false);
    expect(open(path).vmms.get(id)?.report.generation).toBe(1500);
  },
);

it('ignores the draft that a crash left', async () => {
  const [path, id] = [await newPath(), randomUUID()];
  open(path).release(id);
  fs.writeFileSync(`${path}.new`, 'half a draft'.repeat(1000));
  open(path);
  expect(open(path).released.get(id)).toMatchObject({ exit: STOPPED });
});

it('keeps a bounded number of tombstones, yet knows every id that has ended', async () => {
  const path = await newPath();
  const count = MAX_TOMBSTONES + 500;
  // 7919 is prime, so the VMMs end in another order than they began.
  const ids = Array.from({ length: count }, (_, n) => timeOrderedUuid(1000 + ((n * 7919) % count)));
  const ofOldOperator = '00000000-0000-4000-8000-000000000001';
  const first = open(path);
  for (const id of [ofOldOperator, ...ids]) first.release(id);
  for (const id of ids) first.journal.commit({ type: 'disk-destroyed', sled, id });

  for (const { released, destroyedDisks } of [first, open(path), open(path)]) {
    expect([...released.values()]).toHaveLength(MAX_TOMBSTONES + 1);
    expect([ofOldOperator, ...ids].filter((id) => released.get(id)?.state !== 'ended')).toEqual([]);
    expect(released.get(ids[0]!)).not.toHaveProperty('exit.neverRan');
    expect(released.get(timeOrderedUuid())).toBeUndefined();
    expect(released.get('00000000-0000-4000-8000-000000000002')).toBeUndefined();
    expect([...destroyedDisks]).toEqual(ids.slice(-MAX_TOMBSTONES));
  }
});
