// What the instances' specs say about addresses, beyond what each of them holds.
import { FAMILIES, type Family, parseAddress } from '../api/schema/address.js';

/** The demand on one block. */
export interface BlockDemand {
  /** Some spec asks for these, so they are never chosen automatically. */
  readonly requested: ReadonlySet<bigint>;
  /** Some instance had these before, so others get them last. */
  readonly preferred: ReadonlySet<bigint>;
  /** These are held, but their holders' specs no longer name them. */
  readonly outgoing: ReadonlySet<bigint>;
}

export const NO_DEMAND: BlockDemand = {
  requested: new Set(),
  preferred: new Set(),
  outgoing: new Set(),
};

export type Addresses = Partial<Record<Family, string>>;

interface Entry {
  readonly subnet: string;
  readonly block: string;
  readonly address: bigint;
}

interface Owner {
  readonly id: string;
  readonly namespace: string;
}

export class AddressDemand {
  /** For each block, how many instances list each address. */
  readonly #counts = new Map<string, Map<bigint, number>>();
  readonly #entries = new Map<string, readonly Entry[]>();

  /** Replaces what one instance lists of one kind. Returns the subnets where it gained or lost some. */
  set(
    kind: keyof BlockDemand,
    { id, namespace }: Owner,
    interfaces: readonly (Addresses & { readonly subnet: string })[],
  ): { gained: string[]; lost: string[] } {
    const key = `${kind}/${id}`;
    const before = this.#entries.get(key) ?? [];
    const after = interfaces.flatMap(({ subnet, ...addresses }) =>
      FAMILIES.flatMap((family) => {
        const text = addresses[family];
        const block = blockKey(kind, namespace, subnet, family);
        return text === undefined ? [] : { subnet, block, address: parseAddress(text).value };
      }),
    );
    for (const entry of before) this.#count(entry, -1);
    for (const entry of after) this.#count(entry, 1);
    if (after.length > 0) this.#entries.set(key, after);
    else this.#entries.delete(key);
    return { gained: subnetsOnlyIn(after, before), lost: subnetsOnlyIn(before, after) };
  }

  /** A copy, which later changes leave alone. */
  on(namespace: string, subnet: string, family: Family): BlockDemand {
    const of = (kind: keyof BlockDemand): Set<bigint> =>
      new Set(this.#counts.get(blockKey(kind, namespace, subnet, family))?.keys());
    return { requested: of('requested'), preferred: of('preferred'), outgoing: of('outgoing') };
  }

  #count({ block, address }: Entry, change: number): void {
    const counts = this.#counts.get(block) ?? new Map<bigint, number>();
    const count = (counts.get(address) ?? 0) + change;
    if (count > 0) counts.set(address, count);
    else counts.delete(address);
    if (counts.size > 0) this.#counts.set(block, counts);
    else this.#counts.delete(block);
  }
}

function blockKey(kind: string, namespace: string, subnet: string, family: Family): string {
  return `${kind}/${namespace}/${subnet}/${family}`;
}

function subnetsOnlyIn(entries: readonly Entry[], others: readonly Entry[]): string[] {
  return entries
    .filter(
      (one) => !others.some(({ block, address }) => block === one.block && address === one.address),
    )
    .map(({ subnet }) => subnet);
}
