// Keeps the demand for addresses current, and says which subnets' waiters a change concerns.
//
// Specs are taken from the cache, whose watch brings them in order. So an instance's fixed addresses
// count before any later instance is allocated, even if the first has no record yet.
import type { Instance } from '../../api/instance/instance.js';
import { FAMILIES, formatAddress, parseAddress } from '../../api/schema/address.js';
import { AddressDemand, type Addresses } from '../../ipam/demand.js';
import {
  type FormerInterface,
  outgoing,
  type Preference,
  preferencesOf,
  type WantedInterface,
} from '../../ipam/interfaces.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { Topic } from '../changes.js';
import { type Informer, isDeleting } from '../runtime/informer.js';

interface Owner {
  readonly id: string;
  readonly namespace: string;
}

export class AddressBook {
  readonly demand = new AddressDemand();
  /** Those who wait for an address of this subnet should try again. */
  readonly changed = new Topic<{ namespace: string; name: string }>();
  /** The interfaces in each copied status. The operator soon overwrites that status. */
  private readonly restored = new Map<string, readonly FormerInterface[]>();

  constructor(private readonly deps: { readonly instances: Informer<Instance> }) {
    deps.instances.cache.onChange((current, previous) => {
      if (current && !isDeleting(current)) this.noteObject(current, previous);
      else this.forget(current ?? previous);
    });
  }

  /** Notes what the instance holds against its spec, and returns what each interface would like back. */
  noteRecord(
    record: InstanceRecord,
    wanted: readonly WantedInterface[],
  ): { preferences: (Preference | undefined)[]; isProvisional: boolean } {
    // A guest that has run is never renumbered.
    if (record.vmm ?? record.lastExit) this.restored.delete(record.id);
    const restored = this.restored.get(record.id);
    const preferences = preferencesOf(wanted, record.formerInterfaces ?? restored ?? []);
    const hasThemAll = preferences.every((one, index) =>
      FAMILIES.every(
        (family) => !one?.[family] || one[family] === record.interfaces[index]?.[family],
      ),
    );
    if (hasThemAll) this.restored.delete(record.id);
    // The reconcile may outlast the object, whose entries must not come back.
    const object = this.deps.instances.cache.byUid(record.id);
    if (object && !isDeleting(object)) {
      this.set('outgoing', record, outgoing(wanted, record.interfaces));
      this.prefer(record, wanted, preferences);
    }
    return { preferences, isProvisional: this.restored.has(record.id) };
  }

  private noteObject({ metadata, spec, status }: Instance, previous: Instance | undefined): void {
    const owner = { id: metadata.uid, namespace: metadata.namespace };
    if (metadata.generation !== previous?.metadata.generation)
      this.set('requested', owner, spec.networkInterfaces);
    const restored = restoredInterfaces({ metadata, status });
    if (restored.length === 0) return;
    this.restored.set(owner.id, restored);
    this.prefer(owner, spec.networkInterfaces, preferencesOf(spec.networkInterfaces, restored));
  }

  private forget(instance: Instance | undefined): void {
    if (!instance) return;
    const { uid: id, namespace } = instance.metadata;
    this.restored.delete(id);
    for (const kind of ['requested', 'preferred', 'outgoing'] as const)
      this.set(kind, { id, namespace }, []);
  }

  private prefer(
    owner: Owner,
    wanted: readonly WantedInterface[],
    preferences: readonly (Preference | undefined)[],
  ): void {
    this.set(
      'preferred',
      owner,
      wanted.map(({ subnet }, index) => ({ ...preferences[index], subnet })),
    );
  }

  private set(...[kind, owner, interfaces]: Parameters<AddressDemand['set']>): void {
    const { gained, lost } = this.demand.set(kind, owner, interfaces);
    // A new request frees nothing, and the end of a preference changes no refusal.
    const concerned = { requested: lost, preferred: gained, outgoing: [...gained, ...lost] }[kind];
    for (const name of new Set(concerned))
      void this.changed.publish({ namespace: owner.namespace, name });
  }
}

/** The MACs are left out: the instance that the status was copied from may still have them. */
function restoredInterfaces({
  metadata,
  status,
}: Pick<Instance, 'metadata' | 'status'>): FormerInterface[] {
  if (status.uid === undefined || status.uid === metadata.uid) return [];
  return (status.networkInterfaces ?? []).map((one) => ({ subnet: one.subnet, ...readable(one) }));
}

/** Whoever restored the status could write any text in it. */
function readable(written: Addresses): Addresses {
  const addresses: Addresses = {};
  for (const family of FAMILIES) {
    try {
      const address = parseAddress(written[family] ?? '');
      if (address.family === family) addresses[family] = formatAddress(family, address.value);
    } catch {
      continue;
    }
  }
  return addresses;
}
