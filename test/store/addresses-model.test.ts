// A batch reads only a window of each block's free ranges. Blocks in many pieces and small batches
// keep that window narrower than the block, while the model always sees all of it.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FAMILIES, parseAddress } from '../../src/api/schema/address.js';
import type { Instance } from '../../src/api/instance/instance.js';
import type { Subnet } from '../../src/api/subnet/subnet.js';
import { AddressDemand } from '../../src/ipam/demand.js';
import type { WantedInterface } from '../../src/ipam/interfaces.js';
import {
  AddressModel,
  anyInterface,
  coalesce,
  ipv4Block,
  ipv6Block,
  resultOf,
} from '../ipam/model.js';
import { edited, useStores } from '../support/store.js';

const { ours } = useStores();

const SPECS = {
  front: { ipv4: '10.0.0.0/27', ipv6: 'fd00::/123' },
  back: { ipv4: '10.0.1.0/28', ipv6: 'fd01::/124' },
};
const BLOCKS = {
  front: { ipv4: ipv4Block('10.0.0.', 32), ipv6: ipv6Block('fd00::', 32) },
  back: { ipv4: ipv4Block('10.0.1.', 16), ipv6: ipv6Block('fd01::', 16) },
};
/** What each subnet may widen to. */
const WIDE_SPECS = {
  front: { ipv4: '10.0.0.0/26', ipv6: 'fd00::/122' },
  back: { ipv4: '10.0.1.0/27', ipv6: 'fd01::/123' },
};
const WIDE_BLOCKS = {
  front: { ipv4: ipv4Block('10.0.0.', 64), ipv6: ipv6Block('fd00::', 64) },
  back: { ipv4: ipv4Block('10.0.1.', 32), ipv6: ipv6Block('fd01::', 32) },
};
type Name = keyof typeof SPECS;
const NAMES: Name[] = ['front', 'back'];

const anyOwner = fc.nat(15).map((n) => `vm-${n}`);
const anyWanted = fc
  .shuffledSubarray(NAMES, { minLength: 1 })
  .chain((names) => fc.tuple(...names.map((name) => anyInterface(BLOCKS, name))));
const anyBatch = fc.uniqueArray(fc.record({ owner: anyOwner, wanted: anyWanted }), {
  minLength: 1,
  maxLength: 5,
  selector: ({ owner }) => owner,
});
const anyReserved = (name: Name) =>
  fc.subarray(FAMILIES.flatMap((family) => BLOCKS[name][family].addresses));
const anyStep = fc.oneof(
  { weight: 5, arbitrary: fc.record({ batch: anyBatch }) },
  { weight: 2, arbitrary: fc.record({ remove: fc.uniqueArray(anyOwner, { maxLength: 4 }) }) },
  {
    weight: 1,
    arbitrary: fc.constantFrom(...NAMES).chain((name) =>
      fc.record({
        name: fc.constant(name),
        reserved: anyReserved(name),
        fixedOnly: anyReserved(name),
        isWide: fc.boolean(),
      }),
    ),
  },
  {
    weight: 1,
    arbitrary: fc.record({ waiting: fc.array(anyWanted, { maxLength: 30, size: 'max' }) }),
  },
);

/** Takes each step in the database and in the model. */
class Run {
  readonly model = new AddressModel(structuredClone(BLOCKS));
  readonly subnets = new Map<string, Subnet>();
  readonly instances = new Map<string, Instance>();
  readonly demand = new AddressDemand();
  waiting: { owner: string; wanted: WantedInterface[] }[] = [];

  async reserve(name: Name, reserved: string[], fixedOnly: string[] = [], isWide = false) {
    const known = this.subnets.get(name) ?? (await ours.addSubnet(name, SPECS[name]));
    this.subnets.set(name, edited(known, { reserved, fixedOnly, ...(isWide && WIDE_SPECS[name]) }));
    await ours.store.subnets.admit(this.subnets.get(name)!);
    const blocks = this.model.blocks[name]!;
    for (const family of FAMILIES)
      blocks[family] = { ...(isWide ? WIDE_BLOCKS[name] : blocks)[family]!, reserved, fixedOnly };
  }

  /** Specs that exist, whose instances have not asked yet. */
  wait(specs: WantedInterface[][]) {
    this.waiting = specs.map((wanted) => ({ owner: 'waiting', wanted }));
    this.demand.set('requested', { id: 'waiting', namespace: 'default' }, specs.flat());
  }

  async ask(batch: { owner: string; wanted: WantedInterface[] }[]) {
    const records = await Promise.all(
      batch.map(async ({ owner }) => {
        this.instances.set(owner, this.instances.get(owner) ?? (await ours.addInstance(owner)));
        return ours.record(this.instances.get(owner)!);
      }),
    );
    const results = await Promise.all(
      batch.map(async ({ wanted }, n) => {
        const outcome = await ours.store.instances.allocateAddresses({
          record: records[n]!,
          demand: this.demand,
          wanted: wanted.map((one) => ({
            ...one,
            subnetId: this.subnets.get(one.subnet)!.metadata.uid,
          })),
        });
        return resultOf(outcome, wanted);
      }),
    );
    expect(results).toEqual(this.model.serve(batch, this.waiting));
    return results;
  }

  async remove(owners: string[]) {
    const instances = owners.flatMap((owner) => this.instances.get(owner) ?? []);
    await Promise.all(instances.map((instance) => ours.remove(instance)));
    for (const owner of owners) {
      this.instances.delete(owner);
      this.model.held.delete(owner);
    }
  }

  async expectSameBooks() {
    for (const [name, subnet] of this.subnets) {
      const record = await ours.subnet(subnet);
      const held = [...this.model.held.values()].flat().filter((one) => one.subnet === name);
      for (const family of FAMILIES) {
        const free = this.model.automatic(name, family).map((text) => parseAddress(text).value);
        expect(await ours.freeRanges(record.id, family)).toEqual(coalesce(free));
        expect(record[family]).toEqual({
          allocated: BigInt(held.length),
          available: BigInt(free.length),
        });
      }
    }
  }
}

test('any run of creates, edits, removals and Subnet edits ends as on a list of addresses', async () => {
  const seen = new Set<string>();
  const anySteps = fc.array(anyStep, { minLength: 20, maxLength: 20 });
  await fc.assert(
    fc.asyncProperty(
      anyReserved('front'),
      anyReserved('back'),
      anySteps,
      async (front, back, steps) => {
        await ours.clear();
        const run = new Run();
        await run.reserve('front', front);
        await run.reserve('back', back);
        for (const step of steps) {
          if ('remove' in step) await run.remove(step.remove);
          else if ('waiting' in step) run.wait(step.waiting);
          else if ('reserved' in step)
            await run.reserve(step.name, step.reserved, step.fixedOnly, step.isWide);
          else
            for (const one of await run.ask(step.batch))
              seen.add(typeof one === 'string' ? one : 'allocated');
          await run.expectSameBooks();
        }
      },
    ),
    // Shrinking through a database would take minutes.
    { numRuns: 8, endOnFailure: true },
  );
  expect([...seen].sort(), 'the runs reach every outcome').toEqual([
    'AddressInUse',
    'AddressNotAllowed',
    'SubnetExhausted',
    'allocated',
  ]);
});
