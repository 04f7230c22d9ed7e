// The agent's durable state, and the journal entries from which it is rebuilt.
import { z } from 'zod';
import { VmmReport } from '../../api/vmm.js';
import type { Journaled } from './journal.js';
import { MAX_TOMBSTONES, Tombstones } from './tombstones.js';
import { SledName, Token, InventoryVmm } from '../../agent-api/protocol.js';

export const StateEntry = z.discriminatedUnion('type', [
  z.object({ type: z.literal('sled'), sled: SledName, agentId: Token, fleetId: Token }),
  // Only a VMM's first entry carries its config.
  z.object({ type: z.literal('vmm'), sled: SledName, ...InventoryVmm.shape }),
  z.object({ type: z.literal('released'), sled: SledName, report: VmmReport }),
  z.object({ type: z.literal('disk-destroyed'), sled: SledName, id: z.guid() }),
]);
export type StateEntry = z.infer<typeof StateEntry>;

export interface SledState {
  readonly name: string;
  readonly agentId: string;
  readonly fleetId: string;
  /** The VMMs that reports list. */
  readonly vmms: Map<string, InventoryVmm>;
  /** The last report of each VMM that is no longer listed. */
  readonly released: Tombstones;
  /** The newest only, oldest first. The VMMs that named the others have tombstones of their own. */
  readonly destroyedDisks: Set<string>;
}

export class AgentState implements Journaled<StateEntry> {
  readonly sleds = new Map<string, SledState>();

  stateOf(name: string): SledState {
    const state = this.sleds.get(name);
    if (!state) throw new Error(`the journal has no entry that creates sled ${name}`);
    return state;
  }

  apply(entry: StateEntry): void {
    switch (entry.type) {
      case 'sled':
        this.sleds.set(entry.sled, {
          name: entry.sled,
          agentId: entry.agentId,
          fleetId: entry.fleetId,
          vmms: new Map(),
          released: new Tombstones(),
          destroyedDisks: new Set(),
        });
        return;
      case 'vmm': {
        const { vmms } = this.stateOf(entry.sled);
        const config = entry.config ?? vmms.get(entry.report.id)?.config;
        vmms.set(entry.report.id, { report: entry.report, config });
        return;
      }
      case 'released': {
        const { vmms, released } = this.stateOf(entry.sled);
        vmms.delete(entry.report.id);
        released.add(entry.report);
        return;
      }
      case 'disk-destroyed': {
        const { destroyedDisks } = this.stateOf(entry.sled);
        const [oldest = ''] = destroyedDisks.add(entry.id);
        if (destroyedDisks.size > MAX_TOMBSTONES) destroyedDisks.delete(oldest);
      }
    }
  }

  *snapshot(): Iterable<StateEntry> {
    for (const [sled, state] of this.sleds) {
      yield { type: 'sled', sled, agentId: state.agentId, fleetId: state.fleetId };
      for (const record of state.vmms.values()) yield { type: 'vmm', sled, ...record };
      for (const report of state.released.values()) yield { type: 'released', sled, report };
      for (const id of state.destroyedDisks) yield { type: 'disk-destroyed', sled, id };
    }
  }
}
