// The made-up fleet on which the check runs the store, and the calls that its controllers would make.
import { randomUUID } from 'node:crypto';
import type { z } from 'zod';
import { ALL_FEATURES } from '../../api/features.js';
import { LATEST_HARDWARE_VERSION } from '../../api/hardware.js';
import { Instance, type InstanceSpec } from '../../api/instance/instance.js';
import type { NamespacedMeta } from '../../api/schema/meta.js';
import { Subnet, type SubnetSpec } from '../../api/subnet/subnet.js';
import type { Capacity, VmmExit } from '../../api/vmm.js';
import type { InstanceRecord, VmmRecord } from '../../lifecycle/instance/record.js';
import { sledRequestOf } from '../../lifecycle/instance/vmm-config.js';
import type { SledRecord, SledSettings } from '../../lifecycle/sled/sled.js';
import { choose } from '../../placement/choose.js';
import type { Database } from '../../store/db/database.js';
import { failsAll } from '../../store/db/errors.js';
import { createStore, type Store } from '../../store/index.js';
import type { Lock } from '../../store/instances/locks.js';
import type { SubnetRecord } from '../../store/networks/subnets.js';
import { type Audit, readAudit } from '../../store/recovery/audit.js';
import type { ReservationRequest } from '../../store/scheduling/reservations.js';
import { batched } from '../../util/batch.js';
import { allOrFirstFailure } from '../../util/promises.js';
import { expectEqual, expectPresent } from './expect.js';

export const NAMESPACE = 'check';

/** Everything that needs quoting in an array or in JSON. */
export const AWKWARD_TEXT = 'a "quote", {braces}, a \\ backslash, NULL, \'é🛷\'\nand a second line';

export const PLATFORM = { accelerator: 'kvm', machine: 'q35', cpuModel: 'Westmere' };

export const CAPACITY: Capacity = {
  cpus: 1024,
  memoryMiB: 2 ** 33,
  vmmOverheadMiB: 64,
  pools: [{ name: 'nvme', sizeMiB: 2 ** 34 }],
  accelerator: PLATFORM.accelerator,
  accepts: { machines: [PLATFORM.machine], cpuModels: [PLATFORM.cpuModel] },
  maxHardwareVersion: LATEST_HARDWARE_VERSION,
  features: [...ALL_FEATURES],
  sharedStore: 'store',
  sharedStoreMiB: 2 ** 34,
};

/** Its SHA-512 requires a feature of the sled. */
const IMAGE = { url: 'https://images.invalid/root', sha512: '0'.repeat(128) };

export const TUNNELS = { a: '192.0.2.1', b: '192.0.2.2' };
export type SledName = keyof typeof TUNNELS;

function metadata(name: string, uid: string = randomUUID()): z.input<typeof NamespacedMeta> {
  const creationTimestamp = new Date().toISOString();
  return {
    name,
    namespace: NAMESPACE,
    uid,
    resourceVersion: '1',
    generation: 1,
    creationTimestamp,
  };
}

export function newInstance(
  name: string,
  spec: Partial<z.input<typeof InstanceSpec>> = {},
): Instance {
  return Instance.parse({
    metadata: metadata(name),
    spec: { cpus: 1, memory: '1Gi', ...spec },
    status: {},
  });
}

export function newSubnet(name: string, spec: z.input<typeof SubnetSpec>, uid?: string): Subnet {
  return Subnet.parse({ metadata: metadata(name, uid), spec, status: {} });
}

export const idOf = ({ metadata }: Instance | Subnet): string => metadata.uid;

type PlacementRequest = Omit<ReservationRequest, 'choice'>;

export class Fixture {
  readonly store: Store;

  readonly subnet = newSubnet('net', { ipv4: '10.0.0.0/22', ipv6: 'fd00:1::/64' });
  readonly group = { namespace: NAMESPACE, name: 'apart' };
  /** Its Local disks keep it on sled a. */
  readonly pinned = newInstance('pinned', {
    cpus: 2,
    affinityGroups: [this.group.name],
    disks: ['data', 'logs', 'root'].map((name) => ({ name, size: '1Gi' })),
  });
  /** It starts on sled b, and migrates to sled a. */
  readonly mobile = newInstance('mobile', {
    affinityGroups: [this.group.name],
    disks: [{ name: 'root', size: '1Gi', class: 'Shared', image: IMAGE }],
  });

  constructor(
    readonly db: Database,
    /** A second operator's connections. */
    readonly other: Database,
  ) {
    this.store = createStore(db);
  }

  async record(instance: Instance): Promise<InstanceRecord> {
    const record = await this.store.instances.read(idOf(instance));
    return expectPresent(`instance ${instance.metadata.name}`, record);
  }

  async vmm(instance: Instance): Promise<VmmRecord> {
    return expectPresent(`the VMM of ${instance.metadata.name}`, (await this.record(instance)).vmm);
  }

  async sled(name: SledName): Promise<SledRecord> {
    return expectPresent(`sled ${name}`, await this.store.sleds.read(name));
  }

  async subnetRecord(subnet = this.subnet): Promise<SubnetRecord> {
    return expectPresent('the subnet', await this.store.subnets.read(idOf(subnet)));
  }

  async lock(instance: Instance): Promise<Lock> {
    return expectPresent('a lock that was free', await this.store.instances.lock(idOf(instance)));
  }

  audit(): Promise<Audit> {
    return this.db.transaction(readAudit);
  }

  async editSled(name: SledName, changes: Partial<SledSettings>): Promise<void> {
    const seen = await this.sled(name);
    await this.store.sleds.write(name, seen, { ...seen.settings, ...changes });
  }

  /** The sled's agent answers a health check. */
  async answer(name: SledName, agentId = `agent-${name}`): Promise<void> {
    const capacity = { ...CAPACITY, tunnelAddress: TUNNELS[name] };
    const health = { kind: 'answered', agentId, driver: 'sim', capacity } as const;
    await this.store.sleds.writeHealth(await this.sled(name), health);
  }

  async connect(instance: Instance, fixed: { ipv4?: string; ipv6?: string } = {}): Promise<void> {
    const wanted = [{ subnet: this.subnet.metadata.name, subnetId: idOf(this.subnet), ...fixed }];
    const record = await this.record(instance);
    const { kind } = await this.store.instances.allocateAddresses({ record, wanted });
    expectEqual('an allocation of addresses', kind, 'allocated');
  }

  async request(instance: Instance, sled: SledName): Promise<PlacementRequest> {
    const record = await this.record(instance);
    const spec = { ...instance.spec, sledSelector: { matchLabels: { zone: sled } } };
    return { record, spec, request: sledRequestOf(spec, record) };
  }

  async reserve(requests: readonly PlacementRequest[]): Promise<void> {
    const snapshot = await this.store.vmms.snapshot(requests.map(({ request }) => request));
    const batch = requests.map((request) => {
      const choice = choose(snapshot, request.request, 'spread');
      if ('message' in choice)
        throw new Error(`Wrong result for the sleds' load: ${choice.message}`);
      return { ...request, choice };
    });
    // Batched as in the scheduler, so that a batch which is too large is halved.
    const reserve = batched(this.store.vmms.reserve, { failsAll });
    for (const { kind } of await allOrFirstFailure(batch.map(reserve)))
      expectEqual('a reservation', kind, 'reserved');
  }

  /** Its agent reports the end of the instance's VMM, and the reservation is released. */
  async end(instance: Instance, exit: VmmExit): Promise<void> {
    const { id, host } = await this.vmm(instance);
    const report = { id, generation: 9, state: 'ended', exit } as const;
    await this.store.vmms.recordObservation({ sled: host.name, report });
    await this.release(instance, id);
  }

  async release(instance: Instance, vmmId: string): Promise<void> {
    const released = await this.store.vmms.release({ lock: await this.lock(instance), vmmId });
    expectEqual('the release of a reservation', released, 'written');
  }

  async remove(instance: Instance, disks: 'destroyed' | 'keep', deletedAt = 1n): Promise<void> {
    const id = idOf(instance);
    await this.store.instances.recordDeletion(id);
    const held = { lock: await this.lock(instance), record: await this.record(instance), disks };
    expectEqual('the intent of a deleted instance', held.record.intent, 'delete');
    const removed = await this.store.instances.remove({ id, deletedAt, held });
    expectEqual('the removal of an instance', removed, 'written');
  }

  async expectUse(name: SledName, cpus: number, vmms: number, diskGiB: number): Promise<void> {
    const { usedCpus, usedMemoryMiB, pools, vmms: listed } = await this.sled(name);
    expectEqual(
      `the CPUs, memory, VMMs and pool space in use on sled ${name}`,
      [usedCpus, usedMemoryMiB, listed.length, pools[0]?.usedMiB],
      [cpus, vmms * (1024 + CAPACITY.vmmOverheadMiB), vmms, diskGiB * 1024],
    );
  }
}
