// Guests' networks, in the network namespace that the agent runs in: taps, private segments over
// VXLAN, the host's bridges, and the rules that keep each guest to its own addresses.
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import pLimit from 'p-limit';
import { z } from 'zod';
import { type HostProblem, LEGACY_VXLAN_PORT, VxlanPort } from '../../api/host.js';
import { type Capacity, Peers, type VmmInterface } from '../../api/vmm.js';
import { messageOf } from '../../util/errors.js';
import type { Logger } from '../../util/log.js';
import type { Account } from '../tool.js';
import { checkFirewall, converge, type NetworkDeps } from './converge.js';
import { listChains } from './firewall.js';
import { FirewallMonitor } from './host-firewall.js';
import { bridgeLister, canonical, listLinks } from './links.js';
import { claimTapName } from './names.js';
import { StoredPort, State } from './state.js';
import { hostBridge, privateMtu, type Tunnel } from './segments.js';

export interface Port {
  /** A tap device that QEMU's account may open. */
  readonly tap: string;
  readonly mac: string;
  readonly mtu: number;
}

export interface Network {
  capacity(): Promise<Pick<Capacity, 'bridges' | 'tunnelAddress' | 'vxlanPort' | 'problems'>>;
  /** Rejects if `attach` surely would, as for a bridge that the host lacks. It changes nothing. */
  vet(interfaces: VmmInterface[]): Promise<void>;
  /** A port for each interface, filtered before it is connected. A rejection leaves none. */
  attach(vmmId: string, interfaces: VmmInterface[]): Promise<Port[]>;
  /**
   * Removes the VMM's ports and rules, and any segment that is then unused. Safe to repeat. What the
   * kernel refuses is left for later: a tap that no QEMU has open carries nothing.
   */
  detach(vmmId: string): Promise<void>;
  /** After a restart: removes whatever belongs to none of these VMMs, and leaves theirs in use. */
  keepOnly(vmmIds: readonly string[]): Promise<void>;
  /** Replaces all peer lists. A list may come before or after their segment, and outlast the agent. */
  setPeers(peers: Peers, vxlanPort?: number): Promise<void>;
  storedPeers(): Peers;
}

export interface NetworkOptions {
  readonly stateDir: string;
  /** An address of this host. Without one, private segments do not leave it. */
  readonly tunnelAddress?: string;
  /** Without this, the sled uses the fleet's port. */
  readonly vxlanPort?: number;
  readonly account: Account;
  readonly log: Logger;
}

/** Changes nothing, and runs no `nft`, until an interface is attached. */
export async function openNetwork(options: NetworkOptions): Promise<Network> {
  const { tunnelAddress, account, log } = options;
  const address = tunnelAddress === undefined ? undefined : canonical(tunnelAddress);
  const pinned = VxlanPort.optional().parse(options.vxlanPort);
  const state = await State.open(join(options.stateDir, 'network'));
  const deps: NetworkDeps = {
    ...{ state, account, log, firewall: new FirewallMonitor(), faults: [] },
    get tunnel() {
      // An operator of release 0.1.0 sends no port.
      const port = pinned ?? state.fleetPort ?? LEGACY_VXLAN_PORT;
      return address === undefined ? undefined : { address, port };
    },
  };
  const listBridges = bridgeLister(log);
  const inTurn = pLimit(1);

  return {
    async capacity() {
      // Not awaited, so the result shows in the next report: a slow nft must not make the agent
      // look unreachable.
      if (inTurn.activeCount === 0)
        void inTurn(() => (deps.faults.length > 0 ? repair(deps) : checkFirewall(deps)));
      const { tunnel, tunnelError, firewall } = deps;
      return {
        bridges: await listBridges(),
        ...(tunnel && { tunnelAddress: tunnel.address, vxlanPort: tunnel.port }),
        problems: [
          ...(tunnel && tunnelError ? [tunnelDown(tunnel, tunnelError)] : []),
          ...(tunnel ? portProblems(pinned, state.fleetPort) : []),
          ...(deps.faults.length > 0 ? [networkFault(deps.faults)] : []),
          ...firewall.problems(),
        ],
      };
    },
    async vet(interfaces) {
      if (interfaces.length > 0) await planPorts(deps, randomUUID(), interfaces);
    },
    attach: async (vmmId, interfaces) =>
      interfaces.length === 0 ? [] : inTurn(() => attach(deps, vmmId, interfaces)),
    async detach(vmmId) {
      // A guest without interfaces does not wait for the network's tools.
      if (!state.ports?.some((port) => port.vmmId === vmmId)) return;
      await inTurn(() => keep(deps, (id) => id !== vmmId));
    },
    keepOnly: (vmmIds) => inTurn(() => keep(deps, (id) => vmmIds.includes(id))),
    storedPeers: () => state.peers,
    setPeers: (peers, fleetPort) =>
      inTurn(async () => {
        if (fleetPort !== undefined) await state.saveFleetPort(VxlanPort.parse(fleetPort));
        await state.savePeers(Peers.parse(peers));
        await converge(deps);
      }),
  };
}

function tunnelDown({ address, port }: Tunnel, error: string): HostProblem {
  const message =
    `The VXLAN tunnel from ${address}, UDP port ${port}, is down, so private subnets do not reach other sleds. ` +
    `If something else uses the port, stop it or give the operator another --vxlan-port. The error: ${error.slice(0, 500)}`;
  return { reason: 'TunnelDown', message };
}

function networkFault(faults: readonly string[]): HostProblem {
  const message =
    "A part of the guests' network cannot be brought up to date, so guests on it may fail to start, or " +
    `miss their peers. The agent keeps trying. The errors: ${faults.join('; ').slice(0, 800)}`;
  return { reason: 'NetworkFault', message };
}

/** Sleds on different ports cannot reach each other. */
function portProblems(pinned: number | undefined, fleet: number | undefined): HostProblem[] {
  if (pinned === undefined || fleet === undefined || pinned === fleet) return [];
  const message =
    `The agent's --vxlan-port is ${pinned}, but the fleet's port is ${fleet}, so private subnets do not ` +
    `reach sleds that follow the fleet. Remove the agent's flag, or give the operator --vxlan-port ${pinned}.`;
  return [{ reason: 'VxlanPortMismatch', message }];
}

async function attach(
  deps: NetworkDeps,
  vmmId: string,
  interfaces: VmmInterface[],
): Promise<Port[]> {
  const { state, log } = deps;
  const before = state.ports ?? [];
  // A VMM's config never changes, so a repeated call gets the ports of the first.
  let ports = before.filter((it) => it.vmmId === vmmId);
  if (ports.length === 0) {
    ports = await planPorts(deps, vmmId, interfaces);
    // Try nft before anything is stored, so that a host without nftables is left with nothing to
    // clean up.
    await listChains();
    await state.savePorts([...before, ...ports]);
  }
  try {
    await converge(deps, ports);
  } catch (error) {
    await keep(deps, (id) => id !== vmmId).catch((failure: unknown) => {
      log.warn({ vmmId, error: messageOf(failure) }, 'cannot undo a failed attach yet');
    });
    throw error;
  }
  return ports.map(({ tap, mac, mtu }) => ({ tap, mac, mtu }));
}

async function planPorts(
  deps: NetworkDeps,
  vmmId: string,
  interfaces: VmmInterface[],
): Promise<StoredPort[]> {
  const links = await listLinks();
  const taken = new Set([...links.keys(), ...(deps.state.ports ?? []).map(({ tap }) => tap)]);
  return interfaces.map(({ network, mac, ipv4, ipv6 }, index) => {
    if (!network) {
      throw new Error(`interface ${index} names no network: the operator is older than the agent`);
    }
    const { segment } = network;
    const mtu =
      segment.kind === 'private'
        ? privateMtu(links, deps.tunnel)
        : hostBridge(links, segment.bridge).mtu;
    const tap = claimTapName(taken);
    const port = StoredPort.safeParse({ vmmId, mac, ipv4, ipv6, segment, mtu, tap });
    if (port.success) return port.data;
    throw new Error(`interface ${index} is invalid: ${z.prettifyError(port.error)}`);
  });
}

async function keep(deps: NetworkDeps, isKept: (vmmId: string) => boolean): Promise<void> {
  const { state } = deps;
  if (!state.ports) return;
  await state.savePorts(state.ports.filter(({ vmmId }) => isKept(vmmId)));
  await repair(deps);
}

/** It never rejects: a fault shows as a problem of the sled, and each report tries again. */
async function repair(deps: NetworkDeps): Promise<void> {
  const isKnown = deps.faults.length > 0;
  await converge(deps).catch(() => undefined);
  if (deps.faults.length > 0 && !isKnown)
    deps.log.error({ faults: deps.faults }, 'cannot update the network');
}
