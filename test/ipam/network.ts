import type { z } from 'zod';
import { SubnetSpec } from '../../src/api/subnet/subnet.js';
import { type AddressRequest, allocate } from '../../src/ipam/allocate.js';
import type { OpenSubnet } from '../../src/ipam/attempt.js';
import { BlockAllocator } from '../../src/ipam/block-allocator.js';
import type { AllocatedInterface, WantedInterface } from '../../src/ipam/interfaces.js';
import { familiesOf, usableRanges } from '../../src/ipam/layout.js';

type Request = Pick<AddressRequest, 'wanted'> & Partial<AddressRequest>;

/** Subnets whose free ranges are all in memory. A subnet's id is its name, and MACs are mac-1, mac-2, … */
export class Network {
  readonly subnets = new Map<string, OpenSubnet>();
  #macs = 0;

  constructor(specs: Record<string, z.input<typeof SubnetSpec>>) {
    for (const [name, given] of Object.entries(specs)) {
      const spec = SubnetSpec.parse(given);
      const books = familiesOf(spec).map((family) => [
        family,
        new BlockAllocator(name, family, spec, { free: usableRanges(spec, family) }),
      ]);
      this.subnets.set(name, { id: name, allocators: Object.fromEntries(books) });
    }
  }

  close(name: string, closed: string) {
    this.subnets.set(name, { ...this.subnets.get(name)!, closed });
  }

  batch(...given: Request[]) {
    const requests = given.map(({ wanted, held = [], inUse = [] }) => ({
      wanted: wanted.map((one) => ({ subnetId: this.subnets.get(one.subnet)?.id, ...one })),
      held,
      inUse,
    }));
    const allocations = allocate(requests, this.subnets, () => `mac-${++this.#macs}`);
    return requests.map((request) => allocations.get(request)!);
  }

  ask(wanted: Request['wanted'], held?: AllocatedInterface[], inUse?: AllocatedInterface[]) {
    return this.batch({ wanted, held, inUse })[0]!;
  }

  /** The interfaces of a request that must succeed. */
  hold(
    wanted: WantedInterface[],
    held?: AllocatedInterface[],
    inUse?: AllocatedInterface[],
  ): AllocatedInterface[] {
    const allocation = this.ask(wanted, held, inUse);
    if (allocation.kind !== 'allocated') throw new Error(JSON.stringify(allocation));
    return allocation.interfaces.map((one) => ({
      ...one,
      subnet: one.subnetId,
      families: Object.values(this.subnets.get(one.subnetId)!.allocators).map(
        ({ family }) => family,
      ),
    }));
  }
}
