import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { join } from 'node:path';
import type { Driver, DriverContext, ServedSleds } from '../drivers/driver.js';
import { Journal } from '../state/journal.js';
import { AgentState, StateEntry } from '../state/agent-state.js';
import type { MigrationPort } from '../migration/port.js';
import { Refusal } from './refusal.js';
import { ServedSled } from './sled.js';

/** The sleds that this agent serves, and who may command each. */
export class Sleds implements ServedSleds {
  private readonly state = new AgentState();
  private readonly journal: Journal<StateEntry>;
  private readonly opened = new Map<string, ServedSled>();
  private readonly closing = new AbortController();

  constructor(
    private readonly driver: Driver,
    private readonly port: MigrationPort,
    private readonly context: DriverContext,
  ) {
    this.journal = new Journal(this.state, {
      path: join(context.stateDir, 'agent.journal'),
      schema: StateEntry,
      fsync: driver.fsync,
      log: context.log,
    });
    setMaxListeners(0, this.closing.signal);
  }

  names(): string[] {
    return [...this.state.sleds.keys()];
  }

  featuresOf(name: string): readonly string[] {
    return this.driver.features(name);
  }

  configGenerationOf(name: string): number {
    return this.opened.get(name)?.desired.generation ?? 0;
  }

  /** Adopts each sled's VMMs and restores its desired state. Call it once, before the agent serves. */
  async load(): Promise<void> {
    for (const name of this.names()) {
      await this.recover(name);
      await this.open(name).desired.load();
    }
  }

  async recover(name: string): Promise<void> {
    if (this.state.sleds.has(name)) await this.open(name).supervisor.recover();
  }

  /** The sled that a request is for, created on first use. A refusal changes nothing. */
  admit(sled: string, fleetId: string, agentId: string | undefined): ServedSled {
    const state = this.state.sleds.get(sled);
    // A blank host would answer "no such VMM" for guests that still run elsewhere.
    if (agentId !== undefined && agentId !== state?.agentId) {
      throw new Refusal(
        'WrongSled',
        `this is not the host that was sled ${sled}, or its agent has lost its state directory`,
      );
    }
    if (!state) this.create(sled, fleetId);
    else if (state.fleetId !== fleetId) {
      throw new Refusal('WrongFleet', `sled ${sled} belongs to fleet ${state.fleetId}`);
    }
    return this.open(sled);
  }

  close(): void {
    this.closing.abort();
    for (const sled of this.opened.values()) sled.close();
    this.journal.close();
  }

  private create(sled: string, fleetId: string): void {
    const [first] = this.state.sleds.keys();
    if (first !== undefined && !this.driver.manySleds) {
      throw new Refusal('WrongSled', `this host is already sled ${first}`);
    }
    const agentId = randomUUID();
    this.journal.commit({ type: 'sled', sled, agentId, fleetId });
    this.context.log.info({ sled, agentId, fleetId }, 'sled joined a fleet');
  }

  private open(name: string): ServedSled {
    const state = this.state.stateOf(name);
    const sled =
      this.opened.get(name) ??
      new ServedSled({
        state,
        // Named by the agent id, because a sled's name may be too long for a file.
        configFile: join(this.context.stateDir, 'desired-state', `${state.agentId}.json`),
        fsync: this.driver.fsync,
        journal: this.journal,
        driverName: this.driver.name,
        host: this.driver.host(name),
        port: this.port,
        log: this.context.log.child({ sled: name }),
        closing: this.closing.signal,
      });
    this.opened.set(name, sled);
    return sled;
  }
}
