// Makes the kernel match the state, whatever the kernel holds now. Every operation is a change to
// the state followed by this function, so that the ordinary path is also the one that recovers from
// a crash.
import { unique } from '../../util/collections.js';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import type { Account } from '../tool.js';
import { ensureBridge, ensureTap, ensureVxlan, removeDevice, syncFloodLists } from './devices.js';
import { enforce, type Layout } from './enforce.js';
import { readCounters, removeTables } from './firewall.js';
import type { FirewallMonitor } from './host-firewall.js';
import { type Links, listLinks } from './links.js';
import { bridgeName, bridgeOf, isOurs, vniOf, vxlanName } from './names.js';
import { type Segment, segmentsOf, type Tunnel } from './segments.js';
import type { StoredPort, State } from './state.js';

export interface NetworkDeps {
  readonly state: State;
  readonly tunnel?: Tunnel;
  readonly firewall: FirewallMonitor;
  /** Why a VXLAN device could not be made, the last time that it was tried. */
  tunnelError?: string;
  /** What the rules in force were made from, if this agent made them. */
  inForce?: Layout;
  /** What the last `converge` left undone, apart from making devices. */
  faults: string[];
  readonly account: Account;
  readonly log: Logger;
}

/**
 * Devices are removed before their rules, and created after them, so that none is ever unfiltered.
 * A fault in one segment is an error only if one of `needed` is on it: one guest's lost bridge must
 * not block the others. A fault that is no segment's own is always an error.
 */
export async function converge(
  deps: NetworkDeps,
  needed: readonly StoredPort[] = [],
): Promise<void> {
  const faults: string[] = [];
  try {
    await applyState(deps, needed, faults);
  } catch (error) {
    faults.push(messageOf(error));
    throw error;
  } finally {
    deps.faults = faults;
  }
}

async function applyState(
  deps: NetworkDeps,
  needed: readonly StoredPort[],
  faults: string[],
): Promise<void> {
  const { state, tunnel, firewall } = deps;
  const { ports } = state;
  if (!ports) return;
  const segments = segmentsOf(ports, state.peers, tunnel);
  const links = await listLinks();

  const leftovers = await removeUnwanted(links, { ports, segments }, tunnel, faults);
  if (ports.length === 0) {
    firewall.watch([]);
    deps.tunnelError = undefined;
    if (leftovers.length > 0) return;
    await removeTables();
    deps.inForce = undefined;
    await state.markClean();
    return;
  }
  // A segment whose devices are left over stays filtered, with no peers.
  const closed = unique(leftovers.flatMap((device) => vniOf(device) ?? []))
    .filter((vni) => !segments.some((it) => it.vni === vni))
    .map((vni) => ({ vni, peers: [] }));
  // Read the counters first, because the new rules count from zero.
  await checkFirewall(deps);
  const wanted = { ports, segments: [...segments, ...closed] };
  const enforced = await enforce(wanted, deps.inForce, { rulesFile: state.rulesFile, tunnel });
  deps.inForce = enforced;
  firewall.watch(enforced.checkpoints);

  const blame = (bridge: string, why: string): void => {
    if (needed.some((port) => bridgeOf(port) === bridge)) throw new Error(why);
    faults.push(`on ${bridge}, ${why}`);
  };
  for (const [bridge, why] of enforced.refused) blame(bridge, why);
  const sound = {
    ports: enforced.ports,
    segments: segments.filter(({ vni }) => !enforced.refused.has(bridgeName(vni))),
  };
  await ensureDevices(deps, links, sound, { needed, blame });
}

interface Stakes {
  readonly needed: readonly StoredPort[];
  /** Throws if one of `needed` is on that bridge, and otherwise notes the fault. */
  readonly blame: (bridge: string, why: string) => void;
}

async function ensureDevices(
  deps: NetworkDeps,
  links: Links,
  { ports, segments }: Layout,
  { needed, blame }: Stakes,
): Promise<void> {
  const { tunnel, account, log } = deps;
  const excuse = (device: string, isNeeded: boolean) => (error: unknown) => {
    if (isNeeded) throw error;
    log.warn({ device, error: messageOf(error) }, 'cannot restore a network device');
  };
  const tunnelled: Segment[] = [];
  let tunnelError: string | undefined;
  for (const segment of segments) {
    const { vni } = segment;
    const isNeeded = needed.some((port) => bridgeOf(port) === bridgeName(vni));
    await ensureBridge(links, vni).catch(excuse(bridgeName(vni), isNeeded));
    if (!tunnel) continue;
    await ensureVxlan(links, vni, tunnel).then(
      () => tunnelled.push(segment),
      (error: unknown) => {
        tunnelError ??= messageOf(error);
        excuse(vxlanName(vni), isNeeded)(error);
      },
    );
  }
  deps.tunnelError = tunnelError;
  // A second try, as a learned entry can expire between being listed and being deleted.
  await syncFloodLists(tunnelled).catch(async () => {
    for (const segment of tunnelled) {
      await syncFloodLists([segment]).catch((error: unknown) =>
        blame(bridgeName(segment.vni), messageOf(error)),
      );
    }
  });
  for (const port of ports) {
    await ensureTap(links, port, account).catch(excuse(port.tap, needed.includes(port)));
  }
}

/** Takes a reading of the counters around the host's firewall. It never rejects. */
export async function checkFirewall({ firewall, log }: NetworkDeps): Promise<void> {
  if (!firewall.isWatching) return;
  try {
    firewall.record(await readCounters());
  } catch (error) {
    log.warn({ error: messageOf(error) }, "cannot check the host's firewall");
  }
}

/** Returns the devices that it could not remove. */
async function removeUnwanted(
  links: Links,
  { ports, segments }: Layout,
  tunnel: Tunnel | undefined,
  faults: string[],
): Promise<string[]> {
  const wanted = new Set([
    ...ports.map(({ tap }) => tap),
    ...segments.map(({ vni }) => bridgeName(vni)),
    ...(tunnel ? segments.map(({ vni }) => vxlanName(vni)) : []),
  ]);
  const unwanted = [...links.values()].filter(
    ({ ifname }) => isOurs(ifname) && !wanted.has(ifname),
  );
  // Ports first: a port that outlived its bridge would deliver to the host.
  unwanted.sort((a, b) => Number(a.master === undefined) - Number(b.master === undefined));
  const leftovers: string[] = [];
  for (const { ifname } of unwanted) {
    await removeDevice(ifname).catch((error: unknown) => {
      leftovers.push(ifname);
      faults.push(messageOf(error));
    });
  }
  return leftovers;
}
