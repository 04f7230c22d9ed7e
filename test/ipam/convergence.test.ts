// Instances take single steps in a random order, as their reconciles would, until none has any left.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseAddress } from '../../src/api/schema/address.js';
import { SubnetSpec } from '../../src/api/subnet/subnet.js';
import type { VmmInterface } from '../../src/api/vmm.js';
import { allocate } from '../../src/ipam/allocate.js';
import type { OpenSubnet } from '../../src/ipam/attempt.js';
import { BlockAllocator } from '../../src/ipam/block-allocator.js';
import { AddressDemand } from '../../src/ipam/demand.js';
import {
  type AllocatedInterface,
  holdingsOf,
  isSatisfied,
  outgoing,
  type WantedInterface,
} from '../../src/ipam/interfaces.js';
import { usableRanges } from '../../src/ipam/layout.js';

const SPECS = {
  front: SubnetSpec.parse({ ipv4: '10.0.0.0/28', reserved: ['10.0.0.9-10.0.0.14'] }),
  back: SubnetSpec.parse({ ipv4: '10.0.1.0/29' }),
};
const SLOTS = [
  ...[5, 6, 7, 8].map((host) => ({ subnet: 'front', ipv4: `10.0.0.${host}` })),
  ...[5, 6].map((host) => ({ subnet: 'back', ipv4: `10.0.1.${host}` })),
];

interface Guest {
  readonly name: string;
  wanted: WantedInterface[];
  interfaces: AllocatedInterface[];
  nextInterfaces?: AllocatedInterface[];
  /** What its VMM uses, while it has one. A running guest here has always been asked to restart. */
  inUse?: VmmInterface[];
}

let macs = 0;

function openSubnets(guests: Guest[]) {
  const demand = new AddressDemand();
  for (const { name, wanted, interfaces } of guests) {
    demand.set('requested', { id: name, namespace: '' }, wanted);
    demand.set('outgoing', { id: name, namespace: '' }, outgoing(wanted, interfaces));
  }
  const held = guests.flatMap(holdingsOf).map(({ ipv4 }) => parseAddress(ipv4!).value);
  expect(new Set(held).size, 'each address has one holder').toBe(held.length);
  return new Map(
    Object.entries(SPECS).map(([id, spec]): [string, OpenSubnet] => {
      const state = { free: usableRanges(spec, 'ipv4', held), demand: demand.on('', id, 'ipv4') };
      return [id, { id, allocators: { ipv4: new BlockAllocator(id, 'ipv4', spec, state) } }];
    }),
  );
}

/** Returns whether anything changed. */
function step(guest: Guest, guests: Guest[]): boolean {
  const { wanted, interfaces: held, nextInterfaces: next, inUse } = guest;
  if (isSatisfied(wanted, held)) return false;
  if (inUse && next) {
    guest.inUse = undefined;
    return true;
  }
  const request = {
    wanted: wanted.map((one) => ({ ...one, subnetId: one.subnet })),
    held,
    next,
    inUse: inUse ?? [],
    isRestarting: true,
    mayYield: !inUse,
  };
  const allocation = allocate([request], openSubnets(guests), () => `mac-${++macs}`).get(request)!;
  if (next)
    expect(allocation, 'a guest that was stopped for it').toMatchObject({ interfaces: next });
  if (allocation.kind !== 'allocated') return false;
  const named = (one: VmmInterface) => ({
    ...one,
    subnet: one.subnetId,
    families: ['ipv4' as const],
  });
  guest.interfaces = allocation.interfaces.map(named);
  guest.nextInterfaces = allocation.next?.map(named);
  for (const { ipv4 } of inUse ?? [])
    expect(
      guest.interfaces.map((one) => one.ipv4),
      'a running guest',
    ).toContain(ipv4);
  return true;
}

function settle(guests: Guest[]) {
  for (let round = 0; guests.filter((guest) => step(guest, guests)).length > 0; round++)
    expect(round).toBeLessThan(30);
}

const isMet = ({ wanted, interfaces }: Guest) => isSatisfied(wanted, interfaces);

/** Specs for four instances that can all be met at once, and often fill both subnets. */
const anySpecs = fc
  .tuple(...SLOTS.map(() => fc.record({ owner: fc.nat(4), isFixed: fc.boolean() })))
  .map((choices) =>
    [0, 1, 2, 3].map((owner) =>
      SLOTS.flatMap((slot, n): WantedInterface[] => {
        if (choices[n]!.owner !== owner) return [];
        return [choices[n]!.isFixed ? slot : { subnet: slot.subnet }];
      }),
    ),
  );

/** An automatic interface rightly keeps its address, even against a spec that asks for it. */
function isSatisfiable(guests: Guest[]): boolean {
  const asked = guests.flatMap(({ wanted }) => wanted.map(({ ipv4 }) => ipv4));
  return guests.every(({ wanted, interfaces }) => {
    const given = [...wanted, ...outgoing(wanted, interfaces)].map(({ ipv4 }) => ipv4);
    return interfaces.every(({ ipv4 }) => given.includes(ipv4) || !asked.includes(ipv4));
  });
}

test('specs that can be met are met, once the guests that wait for each other are stopped', () => {
  const anyOrder = fc.shuffledSubarray([0, 1, 2, 3], { minLength: 4 });
  let deadlocks = 0;
  fc.assert(
    fc.property(
      anySpecs,
      anySpecs,
      anyOrder,
      fc.subarray([0, 1, 2, 3]),
      (before, after, order, running) => {
        const guests = order.map((n): Guest => ({
          name: `${n}`,
          wanted: before[n]!,
          interfaces: [],
        }));
        settle(guests);
        for (const guest of guests) {
          guest.wanted = after[Number(guest.name)]!;
          if (running.includes(Number(guest.name))) guest.inUse = guest.interfaces;
        }
        fc.pre(isSatisfiable(guests));

        settle(guests);
        if (guests.every(isMet)) return;
        deadlocks++;
        expect(guests.some((guest) => !isMet(guest) && guest.inUse)).toBe(true);
        for (const guest of guests) guest.inUse = undefined;
        settle(guests);
        expect(guests.filter((guest) => !isMet(guest))).toEqual([]);
      },
    ),
    { numRuns: 300 },
  );
  expect(deadlocks, 'the runs reach running guests that wait for each other').toBeGreaterThan(0);
});

test('a stopped guest keeps its address while the one that it wants is still named by its holder', () => {
  const guests = [0, 1].map((n): Guest => ({ name: `${n}`, wanted: [SLOTS[n]!], interfaces: [] }));
  settle(guests);
  guests[0]!.wanted = [SLOTS[1]!];
  settle(guests);
  expect(guests[0]!.interfaces).toMatchObject([SLOTS[0]!]);
});
