// The product's store and scheduler, with no API server or agent. Only this file calls into them.
import { randomUUID } from 'node:crypto';
import { LATEST_HARDWARE_VERSION } from '../../src/api/hardware.js';
import { Instance } from '../../src/api/instance/instance.js';
import { Subnet } from '../../src/api/subnet/subnet.js';
import { type Scheduler, SchedulingQueue } from '../../src/controllers/scheduler/scheduler.js';
import type { InstanceRecord } from '../../src/lifecycle/instance/record.js';
import { sledRequestOf } from '../../src/lifecycle/instance/vmm-config.js';
import { Database } from '../../src/store/db/database.js';
import { migrate } from '../../src/store/db/migrate.js';
import { createStore, type Store } from '../../src/store/index.js';
import { instanceSpec } from '../manifests.js';
import type { Host, Workload } from '../rules.js';

/** As many as the operator's instance controller has. */
export const WORKERS = 1024;

export class Allocator {
  private readonly store: Store;
  private readonly place: Scheduler;

  private constructor(db: Database) {
    this.store = createStore(db);
    this.place = new SchedulingQueue({ store: this.store.vmms, strategy: 'spread' }).schedule;
  }

  static async using<T>(
    url: string,
    signal: AbortSignal,
    work: (allocator: Allocator) => Promise<T>,
  ): Promise<T> {
    await migrate(url, signal);
    const db = new Database({ url, timeoutMs: 120_000 });
    return work(new Allocator(db)).finally(() => db.close());
  }

  async addSled({ name, cpus, memoryGiB }: Host): Promise<void> {
    const { sleds } = this.store;
    await sleds.write(name, undefined, {
      objectUid: randomUUID(),
      address: 'https://sled.invalid',
      labels: {},
      policy: 'InService',
      deleting: false,
      override: {},
    });
    await sleds.writeHealth(present(await sleds.read(name)), {
      kind: 'answered',
      agentId: randomUUID(),
      driver: 'sim',
      capacity: {
        cpus,
        memoryMiB: memoryGiB * 1024,
        vmmOverheadMiB: 0,
        pools: [],
        maxHardwareVersion: LATEST_HARDWARE_VERSION,
      },
    });
  }

  async addSubnet(name: string, spec: object): Promise<Subnet> {
    const subnet = Subnet.parse({ metadata: metadataOf(name), spec, status: {} });
    await this.store.subnets.admit(subnet);
    return subnet;
  }

  /** Makes the store recompute the subnets' free ranges from their interfaces. */
  async recount(): Promise<void> {
    await this.store.subnets.doctor.recomputeUsage();
  }

  /** Records an instance, which holds nothing yet. */
  async addInstance(workload: Workload): Promise<Instance> {
    const metadata = metadataOf(workload.name);
    const instance = Instance.parse({ metadata, spec: instanceSpec(workload), status: {} });
    await this.store.instances.recordIntent({ instance, aliveAt: 1n });
    return instance;
  }

  /** Leaves the instance with one address on each of `subnets`, and no other. */
  async address(record: InstanceRecord, subnets: readonly Subnet[]): Promise<InstanceRecord> {
    const wanted = subnets.map(({ metadata }) => ({
      subnet: metadata.name,
      subnetId: metadata.uid,
    }));
    const outcome = await this.store.instances.allocateAddresses({ record, wanted });
    if (outcome.kind !== 'allocated')
      throw new Error(`the address of ${record.name} was ${outcome.kind}`);
    // The operator reads the record again after each write, so that read is part of the cost.
    return present(await this.store.instances.read(record.id));
  }

  async reserve({ spec }: Instance, record: InstanceRecord): Promise<void> {
    const { kind } = await this.place({ record, spec, request: sledRequestOf(spec, record) });
    if (kind !== 'reserved') throw new Error(`the reservation of ${record.name} was ${kind}`);
  }

  async recordOf({ metadata }: Instance): Promise<InstanceRecord> {
    return present(await this.store.instances.read(metadata.uid));
  }
}

function metadataOf(name: string): object {
  return {
    name,
    namespace: 'default',
    uid: randomUUID(),
    resourceVersion: '1',
    generation: 1,
    creationTimestamp: new Date().toISOString(),
  };
}

function present<T>(record: T | undefined): T {
  if (record === undefined) throw new Error('a record that was just written is missing');
  return record;
}
