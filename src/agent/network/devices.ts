// Creates or mends one device at a time. A device goes up last, so one that is up and in its
// bridge is complete, and is left alone.
import { writeFile } from 'node:fs/promises';
import { z } from 'zod';
import { unlessMissing } from '../../util/files.js';
import type { Account } from '../tool.js';
import type { Link, Links } from './links.js';
import { bridgeName, bridgeOf, isOurs, vxlanName } from './names.js';
import { hostBridge, privateMtu, type Segment, type Tunnel } from './segments.js';
import type { StoredPort } from './state.js';
import { query, runNetworkTool } from './tool.js';

/** A bridge without a MAC of its own takes the lowest of its ports' MACs, and no MAC is higher than this. */
const HIGHEST_MAC = 'fe:ff:ff:ff:ff:ff';
const NO_MAC = '00:00:00:00:00:00';
/** The forwarding entries for this MAC are the flood list. */
const FLOOD = '00:00:00:00:00:00';

const Entries = z.array(
  z.object({ ifname: z.string().optional(), mac: z.string(), dst: z.string().optional() }),
);

export async function ensureBridge(links: Links, vni: number): Promise<void> {
  const name = bridgeName(vni);
  const link = links.get(name);
  if (isConnected(link)) return;
  // With snooping, the bridge would itself join groups, and might withhold neighbour discovery.
  const settings = ['stp_state', 0, 'mcast_snooping', 0];
  if (!link) await ip('link', 'add', name, 'address', HIGHEST_MAC, 'type', 'bridge', ...settings);
  await connect(name, []);
}

export async function ensureVxlan(links: Links, vni: number, tunnel: Tunnel): Promise<void> {
  const name = vxlanName(vni);
  const mtu = privateMtu(links, tunnel);
  let link = links.get(name);
  if (link && !endsAt(link, tunnel)) {
    await removeDevice(name);
    link = undefined;
  }
  if (!link) {
    const settings = ['id', vni, 'local', tunnel.address, 'dstport', tunnel.port, 'learning'];
    await ip('link', 'add', name, 'address', HIGHEST_MAC, 'type', 'vxlan', ...settings);
  }
  if (isConnected(link, bridgeName(vni)) && link?.mtu === mtu) return;
  await connect(name, ['mtu', mtu, 'master', bridgeName(vni)]);
}

/** Sets where each VXLAN device sends frames: to the peer that it learned for a MAC, or else to all. */
export async function syncFloodLists(segments: readonly Segment[]): Promise<void> {
  if (segments.length === 0) return;
  const entries = await query('bridge', ['fdb', 'show'], Entries);
  const changes = segments.flatMap(({ vni, peers }) => {
    const device = vxlanName(vni);
    const missing = new Set(peers);
    const removals: string[] = [];
    for (const { ifname, mac, dst } of entries) {
      if (ifname !== device || dst === undefined) continue;
      if (!peers.includes(dst)) removals.push(`fdb del ${mac} dev ${device} dst ${dst} self\n`);
      else if (mac === FLOOD) missing.delete(dst);
    }
    const additions = [...missing].map((dst) => `fdb append ${FLOOD} dev ${device} dst ${dst}\n`);
    return [...removals, ...additions];
  });
  if (changes.length > 0)
    await runNetworkTool('bridge', ['-force', '-batch', '-'], changes.join(''));
}

/** The bridge is left to learn the guest's MAC: in a migration, two sleds have a tap for it. */
export async function ensureTap(links: Links, port: StoredPort, account: Account): Promise<void> {
  const { tap, segment, mtu } = port;
  const master = bridgeOf(port);
  const link = links.get(tap);
  if (isConnected(link, master)) return;
  const mac = segment.kind === 'private' ? HIGHEST_MAC : macFor(hostBridge(links, master), links);
  if (!link) await ip('tuntap', 'add', 'dev', tap, 'mode', 'tap', 'user', account.uid);
  await connect(tap, ['address', mac, 'mtu', mtu, 'master', master]);
}

export function removeDevice(name: string): Promise<void> {
  return ip('link', 'delete', 'dev', name);
}

/** A bridge with no other port takes its tap's MAC, so that tap is given the bridge's own MAC. */
function macFor({ ifname, address = NO_MAC }: Link, links: Links): string {
  const hasPorts = [...links.values()].some((it) => it.master === ifname && !isOurs(it.ifname));
  return hasPorts || address === NO_MAC ? HIGHEST_MAC : address;
}

function isConnected(link: Link | undefined, master?: string): boolean {
  return link !== undefined && link.flags.includes('UP') && link.master === master;
}

function endsAt(vxlan: Link, tunnel: Tunnel): boolean {
  const { local, local6, port } = vxlan.linkinfo?.info_data ?? {};
  return (local ?? local6) === tunnel.address && port === tunnel.port;
}

/** Without ARP and IPv6, the host has no address on the device and sends nothing through it. */
async function connect(name: string, settings: (string | number)[]): Promise<void> {
  const ipv6 = `/proc/sys/net/ipv6/conf/${name}`;
  await unlessMissing(writeFile(`${ipv6}/disable_ipv6`, '1'));
  // Enabling IPv6 on all devices undoes the line above, but not this one.
  await unlessMissing(writeFile(`${ipv6}/addr_gen_mode`, '1'));
  // Within one request, the kernel would bring the device up before it joined the bridge.
  await ip('link', 'set', 'dev', name, 'arp', 'off', ...settings);
  await ip('link', 'set', 'dev', name, 'up');
}

async function ip(...args: (string | number)[]): Promise<void> {
  await runNetworkTool('ip', args.map(String));
}
