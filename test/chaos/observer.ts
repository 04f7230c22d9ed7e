// Brings the checker its evidence, over connections that no fault touches but a restart.
import pLimit from 'p-limit';
import pg from 'pg';
import { AgentClient } from '../../src/agent-api/client/client.js';
import { sleep } from '../../src/util/time.js';
import type { Checker } from './checker/checker.js';
import { INSTALL_JOURNAL, trimJournal } from './checker/journal.js';
import { type Snapshot, SNAPSHOT_OPTIONS, takeSnapshot } from './checker/snapshot.js';
import type { View } from './checker/view.js';
import type { Kind } from './kube.js';
import type { Rig } from './rig.js';
import { until } from './until.js';

const SNAPSHOT_GAP_MS = 100;
const MAX_KNOWN_CHANGES = 200;
/** The classes of SQLSTATE that mean that the schema is not the one that the checker knows. */
const WRONG_SQL = /^(42|22)/;

export class Observer {
  private readonly pool: pg.Pool;
  /** The checker relies on the order of what it is given. */
  private readonly inTurn = pLimit(1);
  /** The changes in the journal that the checker has been given. */
  private known: number[] = [];

  constructor(
    private readonly rig: Rig,
    private readonly checker: Checker,
  ) {
    this.pool = new pg.Pool({ connectionString: rig.database.url, options: SNAPSHOT_OPTIONS });
    this.pool.on('error', () => undefined);
  }

  /** It waits for the operators to have made their tables. */
  async installJournal(signal: AbortSignal): Promise<void> {
    await until('the journal is installed', signal, () => this.succeeds(INSTALL_JOURNAL));
  }

  async watch(signal: AbortSignal): Promise<void> {
    const began = performance.now();
    let historyDue = began;
    while (!signal.aborted) {
      await this.snapshot();
      const now = performance.now();
      // The whole history is judged each time, so a long run does it less and less often.
      if (now >= historyDue && (await this.history())) historyDue = now + 2000 + (now - began) / 60;
      await sleep(SNAPSHOT_GAP_MS, signal);
    }
  }

  /** Gives nothing while the database is away. */
  snapshot(): Promise<Snapshot | undefined> {
    return this.inTurn(async () => {
      const snapshot = await takeSnapshot(this.pool, this.known).catch((error: unknown) => {
        if (error instanceof pg.DatabaseError && WRONG_SQL.test(error.code ?? '')) throw error;
        return undefined;
      });
      if (!snapshot) return undefined;
      this.checker.addSnapshot(snapshot);
      this.known.push(...snapshot.journal.map(({ id }) => id));
      if (this.known.length > MAX_KNOWN_CHANGES && (await this.succeeds(trimJournal(this.known))))
        this.known = [];
      return snapshot;
    });
  }

  /** False while the agent is away. */
  history(): Promise<boolean> {
    return this.inTurn(async () => {
      const last = this.checker.timeline.history.at(-1)?.sequence;
      const entries = await this.rig.sim.history(last).catch(() => undefined);
      if (entries) this.checker.addHistory(entries);
      return entries !== undefined;
    });
  }

  /** Rejects if any source is away. */
  async view(): Promise<View> {
    const objects = {
      instances: await this.list('instances'),
      subnets: await this.list('subnets'),
      sleds: await this.list('sleds'),
      affinitygroups: await this.list('affinitygroups'),
      instancequotas: await this.list('instancequotas'),
    };
    const database = await this.snapshot();
    if (!database || !(await this.history())) throw new Error('the database or the agent is away');

    const { rows } = await this.pool.query('SELECT id FROM fleet');
    const { operatorTls: tls, agentAddress: address } = this.rig;
    const agents = new AgentClient({ tls, fleetId: rows[0].id });
    const inventories = await Promise.all(
      objects.sleds
        .filter(({ spec }) => spec.policy !== 'Expunged')
        .map(({ metadata: { name } }) => agents.inventory({ name, address })),
    ).finally(() => agents.close());
    return { objects, database, inventories, guards: await this.list('pods') };
  }

  close(): Promise<void> {
    return this.pool.end();
  }

  private succeeds(statements: string): Promise<boolean> {
    return this.pool.query(statements).then(
      () => true,
      () => false,
    );
  }

  private async list(kind: Kind): Promise<any[]> {
    const { outcome, body } = await this.rig.kube.get(kind);
    if (outcome !== 'done') throw new Error(`cannot list ${kind}`);
    return body.items;
  }
}
