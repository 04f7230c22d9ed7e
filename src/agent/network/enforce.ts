// Puts the rules in force. nftables takes a batch whole or not at all, so when it refuses one, the
// segments to blame are found and kept out of the next try.
import { messageOf } from '../../util/errors.js';
import { applyTables, listChains } from './firewall.js';
import { type Checkpoint, checkpointsFor } from './host-firewall.js';
import { bridgeName, bridgeOf } from './names.js';
import { tablesFor } from './rules.js';
import type { Segment, Tunnel } from './segments.js';
import type { StoredPort } from './state.js';

/** What the rules are made from. A tap without rules sends nothing, and a segment without peers takes nothing in. */
export interface Layout {
  readonly ports: readonly StoredPort[];
  readonly segments: readonly Segment[];
}

export interface Enforced extends Layout {
  readonly checkpoints: readonly Checkpoint[];
  /** Why nftables refused a segment's rules, by the segment's bridge. */
  readonly refused: ReadonlyMap<string, string>;
}

interface Target {
  readonly rulesFile: string;
  readonly tunnel?: Tunnel;
}

/**
 * A refused segment keeps the rules that it had in `last`, or else is cut off. If no segment is to
 * blame, or every one is, this rejects and the rules stay as they were.
 */
export async function enforce(
  wanted: Layout,
  last: Layout | undefined,
  target: Target,
): Promise<Enforced> {
  const chains = await listChains();
  const submit = async (layout: Layout, { dryRun = false } = {}): Promise<Checkpoint[]> => {
    const checkpoints = checkpointsFor(layout.ports, layout.segments, target.tunnel);
    const tables = tablesFor(layout.ports, layout.segments, checkpoints, target.tunnel);
    await applyTables(tables, chains, target.rulesFile, { dryRun });
    return checkpoints;
  };

  const refused = new Map<string, string>();
  try {
    return { ...wanted, checkpoints: await submit(wanted), refused };
  } catch (error) {
    const bridges = new Set(wanted.ports.map(bridgeOf));
    for (const bridge of bridges) {
      await submit(
        partOf(wanted, (each) => each === bridge),
        { dryRun: true },
      ).catch((refusal: unknown) => refused.set(bridge, messageOf(refusal)));
    }
    if (refused.size === 0 || refused.size === bridges.size) throw error;
  }

  const layout: Layout = {
    ports: wanted.ports.filter(
      (port) => !refused.has(bridgeOf(port)) || last?.ports.some(({ tap }) => tap === port.tap),
    ),
    segments: wanted.segments.map((segment) => {
      if (!refused.has(bridgeName(segment.vni))) return segment;
      return last?.segments.find(({ vni }) => vni === segment.vni) ?? { ...segment, peers: [] };
    }),
  };
  return { ...layout, checkpoints: await submit(layout), refused };
}

function partOf({ ports, segments }: Layout, isIn: (bridge: string) => boolean): Layout {
  return {
    ports: ports.filter((port) => isIn(bridgeOf(port))),
    segments: segments.filter(({ vni }) => isIn(bridgeName(vni))),
  };
}
