// The store on a migrated database, without an API server or agents.
import { randomUUID } from 'node:crypto';
import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { z } from 'zod';
import { AffinityGroupSpec } from '../../src/api/affinity-group/affinity-group.js';
import { ALL_FEATURES } from '../../src/api/features.js';
import { LATEST_HARDWARE_VERSION } from '../../src/api/hardware.js';
import { Instance, type InstanceSpec } from '../../src/api/instance/instance.js';
import { FAMILIES, parseAddress } from '../../src/api/schema/address.js';
import { Subnet, type SubnetSpec } from '../../src/api/subnet/subnet.js';
import type { Capacity } from '../../src/api/vmm.js';
import type { PlacementRequest } from '../../src/controllers/scheduler/scheduler.js';
import { sizeOf } from '../../src/ipam/free-ranges.js';
import type { WantedInterface } from '../../src/ipam/interfaces.js';
import { usableRanges } from '../../src/ipam/layout.js';
import { sledRequestOf } from '../../src/lifecycle/instance/vmm-config.js';
import type { SledSettings } from '../../src/lifecycle/sled/sled.js';
import { Database } from '../../src/store/db/database.js';
import { migrate } from '../../src/store/db/migrate.js';
import { DROP_ALL } from '../../src/store/db/migrations.js';
import { type Session, sql, type Statement } from '../../src/store/db/sql.js';
import { createStore, type Store } from '../../src/store/index.js';
import { createTestDatabase, type TestDatabase } from './database.js';
import { placeAll } from './place.js';

type Given<T extends z.ZodType> = Partial<z.input<T>>;

interface Sent {
  readonly text: string;
  /** How many rows it read or changed. */
  readonly rows: number;
  /** The length of its longest array parameter. */
  readonly items: number;
}

/** A database that tells what its transactions send, and lets a test act in the middle of one. */
class ObservedDatabase extends Database {
  #sent?: Sent[];
  #pause?: { before: RegExp; act: () => Promise<unknown> };

  /** The statements of the transactions in `work`. */
  async record(work: () => Promise<unknown>) {
    const sent: Sent[] = [];
    this.#sent = sent;
    await work().finally(() => (this.#sent = undefined));
    return sent;
  }

  /** Runs `act` once, inside the next transaction that is about to send a matching statement. */
  onceBefore(before: RegExp, act: () => Promise<unknown>) {
    this.#pause = { before, act };
  }

  override transaction<T>(work: (tx: Session) => Promise<T>, caller?: string) {
    return super.transaction((tx) => {
      // Else statements that were sent together would overtake one that is paused.
      let last: Promise<unknown> = Promise.resolve();
      const inTurn = <R>(send: () => Promise<R>) => (last = last.then(send));
      return work({
        rows: (schema, statement) =>
          inTurn(() => this.#observe(statement, () => tx.rows(schema, statement))),
        run: (statement) => inTurn(() => this.#observe(statement, () => tx.run(statement))),
      });
    }, caller);
  }

  async #observe<T extends number | unknown[]>(
    { text, values }: Statement,
    send: () => Promise<T>,
  ) {
    const pause = this.#pause;
    if (pause?.before.test(text)) {
      this.#pause = undefined;
      await pause.act();
    }
    const result = await send();
    const items = Math.max(0, ...values.map((value) => (Array.isArray(value) ? value.length : 0)));
    this.#sent?.push({ text, items, rows: typeof result === 'number' ? result : result.length });
    return result;
  }
}

function metadata(name: string, namespace: string) {
  const creationTimestamp = '2026-01-01T00:00:00Z';
  return {
    name,
    namespace,
    uid: randomUUID(),
    resourceVersion: '1',
    generation: 1,
    creationTimestamp,
  };
}

export function instanceObject(
  name: string,
  spec: Given<typeof InstanceSpec> = {},
  namespace = 'default',
) {
  return Instance.parse({
    metadata: metadata(name, namespace),
    spec: { cpus: 1, memory: '1Gi', ...spec },
    status: {},
  });
}

export function subnetObject(name: string, spec: Given<typeof SubnetSpec>, namespace = 'default') {
  return Subnet.parse({ metadata: metadata(name, namespace), spec, status: {} });
}

/** The next generation of an object. */
export function edited<T extends Instance | Subnet>(object: T, spec: Partial<T['spec']>): T {
  return {
    ...object,
    metadata: { ...object.metadata, generation: object.metadata.generation + 1 },
    spec: { ...object.spec, ...spec },
  };
}

/** One operator's store, with the steps that its controllers would take. */
export class StoreHarness {
  db!: ObservedDatabase;
  store!: Store;
  url!: string;

  connect(url: string) {
    this.url = url;
    this.db = new ObservedDatabase({ url, timeoutMs: 120_000 });
    this.store = createStore(this.db);
  }

  /** A reachable sled in service. Its capacity is what its agent reported. */
  async addSled(name: string, options: Partial<Capacity & Pick<SledSettings, 'labels'>> = {}) {
    const { labels = {}, ...capacity } = options;
    await this.store.sleds.write(name, undefined, {
      objectUid: randomUUID(),
      address: 'https://127.0.0.1:7443',
      labels,
      policy: 'InService',
      deleting: false,
      override: {},
    });
    await this.store.sleds.writeHealth(await this.sled(name), {
      kind: 'answered',
      agentId: randomUUID(),
      driver: 'sim',
      capacity: {
        cpus: 16,
        memoryMiB: 65_536,
        vmmOverheadMiB: 0,
        pools: [],
        maxHardwareVersion: LATEST_HARDWARE_VERSION,
        features: [...ALL_FEATURES],
        ...capacity,
      },
    });
    return this.sled(name);
  }

  async sled(name: string) {
    return (await this.store.sleds.read(name))!;
  }

  async editSled(name: string, settings: Partial<SledSettings>) {
    const seen = await this.sled(name);
    await this.store.sleds.write(name, seen, { ...seen.settings, ...settings });
  }

  async addSubnet(...args: Parameters<typeof subnetObject>) {
    const subnet = subnetObject(...args);
    await this.store.subnets.admit(subnet);
    return subnet;
  }

  async subnet({ metadata }: Subnet) {
    return (await this.store.subnets.read(metadata.uid))!;
  }

  /** Adds the group, or replaces its rule. */
  async addGroup(name: string, spec: z.input<typeof AffinityGroupSpec>, namespace = 'default') {
    const seen = await this.store.groups.read({ namespace, name });
    await this.store.groups.write(
      { namespace, name },
      seen?.revision,
      AffinityGroupSpec.parse(spec),
    );
  }

  /** Records a new instance, which holds nothing yet. */
  addInstance(...args: Parameters<typeof instanceObject>) {
    return this.recordIntent(instanceObject(...args));
  }

  /** Calls made together are written as one batch, as are those of `allocate` and `remove`. */
  addInstances(count: number, spec: Given<typeof InstanceSpec> = {}) {
    return Promise.all(Array.from({ length: count }, (_, n) => this.addInstance(`vm-${n}`, spec)));
  }

  async recordIntent(instance: Instance) {
    await this.store.instances.recordIntent({ instance, aliveAt: 1n });
    return instance;
  }

  async record({ metadata }: Instance) {
    return (await this.store.instances.read(metadata.uid))!;
  }

  /** Asks for interfaces on `subnets`, which stand for the Subnet objects that exist. */
  async allocate(instance: Instance, wanted: readonly WantedInterface[], ...subnets: Subnet[]) {
    const idOf = (name: string) =>
      subnets.find(({ metadata }) => metadata.name === name)?.metadata.uid;
    return this.store.instances.allocateAddresses({
      record: await this.record(instance),
      wanted: wanted.map((one) => ({ ...one, subnetId: idOf(one.subnet) })),
    });
  }

  async request(instance: Instance): Promise<PlacementRequest> {
    const record = await this.record(instance);
    return { record, spec: instance.spec, request: sledRequestOf(instance.spec, record) };
  }

  /** Places the instances as one batch. */
  async place(...instances: Instance[]) {
    const requests = await Promise.all(instances.map((instance) => this.request(instance)));
    return placeAll(this.store.vmms, 'spread', requests);
  }

  /** Ends the instance's VMM on its agent's word, and releases the reservation. */
  async release(instance: Instance, reason: 'Stopped' | 'Crashed' | 'StartFailed' = 'Stopped') {
    const { id, vmm } = await this.record(instance);
    await this.store.vmms.recordObservation({
      sled: vmm!.host.name,
      report: { id: vmm!.id, generation: 1, state: 'ended', exit: { reason, message: '' } },
    });
    return this.store.vmms.release({
      lock: (await this.store.instances.lock(id))!,
      vmmId: vmm!.id,
    });
  }

  /** Deletes an instance that has no VMM. */
  async remove(instance: Instance) {
    const id = instance.metadata.uid;
    await this.store.instances.recordDeletion(id);
    const lock = (await this.store.instances.lock(id))!;
    const held = { record: await this.record(instance), lock, disks: 'destroyed' as const };
    return this.store.instances.remove({ id, deletedAt: 1n, held });
  }

  /** Every counter equals the rows that it counts, and free ranges are all that nobody holds. */
  async expectBalanced() {
    const drift = await this.db.rows(
      z.unknown(),
      sql`
      SELECT name FROM sleds AS s
      WHERE used_cpus <> (SELECT coalesce(sum(cpus), 0) FROM vmms WHERE sled_id = s.id)
          + (SELECT coalesce(sum(cpus), 0) FROM holds WHERE sled_id = s.id)
        OR used_memory_mib <> (SELECT coalesce(sum(memory_mib), 0) FROM vmms WHERE sled_id = s.id)
          + (SELECT coalesce(sum(memory_mib), 0) FROM holds WHERE sled_id = s.id)
      UNION ALL
      SELECT name FROM pools AS p WHERE used_mib <>
        (SELECT coalesce(sum(size_mib), 0) FROM disks WHERE sled_id = p.sled_id AND pool = p.name)`,
    );
    expect(drift, 'sleds and pools whose use is not what they hold').toEqual([]);
    for (const id of await this.store.subnets.list()) await this.#expectSubnetBalanced(id);
  }

  async #expectSubnetBalanced(id: string) {
    const subnet = (await this.store.subnets.read(id))!;
    const interfaces = await this.db.rows(
      z.object({ ipv4: z.string().nullable(), ipv6: z.string().nullable() }),
      sql`SELECT ipv4, ipv6 FROM interfaces WHERE subnet_id = ${id}::UUID`,
    );
    for (const family of FAMILIES) {
      const held = interfaces.flatMap((one) =>
        one[family] ? parseAddress(one[family]).value : [],
      );
      const free = subnet.spec ? usableRanges(subnet.spec, family, held) : [];
      expect({ ...subnet[family], free: await this.freeRanges(id, family) }, subnet.name).toEqual({
        allocated: BigInt(held.length),
        available: sizeOf(free),
        free,
      });
    }
  }

  freeRanges(subnetId: string, family: string) {
    return this.db.rows(
      z.object({ first: z.coerce.bigint(), last: z.coerce.bigint() }),
      sql`
      SELECT first_address::TEXT AS first, last_address::TEXT AS last FROM free_ranges
      WHERE subnet_id = ${subnetId}::UUID AND ip_family = ${family}::TEXT ORDER BY last_address`,
    );
  }

  /** Empties the fleet. */
  clear() {
    return this.db.transaction(async (tx) => {
      const tables = DROP_ALL.text.replace(/.*EXISTS/s, '').match(/\w+/g)!;
      for (const table of tables.filter((name) => !['fleet', 'schema_state'].includes(name)))
        await tx.run({ text: `DELETE FROM ${table}`, values: [] });
    });
  }
}

/**
 * Two operators on one database, for the tests of a file. Each test begins with an empty fleet,
 * and fails if it leaves a counter that disagrees with its rows.
 */
export function useStores(): { ours: StoreHarness; theirs: StoreHarness } {
  const [ours, theirs] = [new StoreHarness(), new StoreHarness()];
  let database: TestDatabase;
  beforeAll(async () => {
    database = await createTestDatabase();
    await migrate(database.url, new AbortController().signal);
    ours.connect(database.url);
    theirs.connect(database.url);
  });
  afterEach(() => ours.expectBalanced().finally(() => ours.clear()));
  afterAll(async () => {
    await Promise.all([ours.db.close(), theirs.db.close()]);
    await database.drop();
  });
  return { ours, theirs };
}
