// Gives each address one owner. An outdated status can show an address that another instance now has.
import type { VmmInterface } from '../../api/vmm.js';
import { holdingsOf } from '../../ipam/interfaces.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import type { Rebuild } from '../../store/recovery/repair.js';
import { UserError } from '../../util/errors.js';
import { addressesOf } from '../checks/evidence.js';
import { nameOf } from '../checks/finding.js';

export interface SettledAddresses {
  readonly rebuilds: readonly Rebuild[];
  /** A sentence for each interface that was left out. */
  readonly notes: readonly string[];
}

/**
 * An instance without a VMM takes its interfaces from its status. One is left out if any of its
 * addresses is taken, and the operator then allocates it anew. `kept` are the records that the repair
 * does not replace. They come first, then instances with a VMM, then the rest in the order given.
 */
export function settleAddresses(
  rebuilds: readonly Rebuild[],
  kept: readonly InstanceRecord[],
): SettledAddresses {
  const owners = new Owners();
  for (const record of kept)
    for (const held of holdingsOf(record)) owners.claim(nameOf('instance', record), held);

  const notes: string[] = [];
  const guestsFirst = rebuilds.toSorted((a, b) => Number(!a.vmm) - Number(!b.vmm));
  const settled = guestsFirst.map((rebuild) => {
    const name = nameOf('instance', rebuild.instance.metadata);
    const interfaces = rebuild.interfaces.filter((wanted) => {
      const rival = owners.claim(name, wanted);
      if (!rival) return true;
      if (rebuild.vmm) throw contested(name, rival);
      notes.push(
        `The status of ${name} showed ${rival.address}, which ${rival.owner} keeps. ` +
          'That interface is allocated again.',
      );
      return false;
    });
    return { ...rebuild, interfaces };
  });
  return { rebuilds: settled, notes };
}

interface Claim {
  readonly address: string;
  readonly owner: string;
}

class Owners {
  private readonly claims = new Map<string, Claim>();

  /** Claims all of the interface's addresses, or else none, and gives the claim that is in the way. */
  claim(owner: string, wanted: VmmInterface): Claim | undefined {
    const addresses = addressesOf(wanted);
    const rival = addresses
      .map(({ key }) => this.claims.get(key))
      .find((claim) => claim && claim.owner !== owner);
    if (!rival) for (const { address, key } of addresses) this.claims.set(key, { address, owner });
    return rival;
  }
}

function contested(name: string, { address, owner }: Claim): UserError {
  return new UserError(
    `Nothing was repaired: the guest of ${name} has ${address}, and so has ${owner}. ` +
      'Delete one of the two, and remove its finalizer. Its disks will be retained.',
  );
}
