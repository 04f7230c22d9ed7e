// The names that are ours in a network namespace. Nothing under another name is ever changed.
import { randomBytes } from 'node:crypto';
import type { VmmNetwork } from '../../api/vmm.js';

/** Of our nftables tables, one in the `bridge` family and one in `inet`. */
export const TABLE = 'sledyard';

export const TAP_PREFIX = 'sytap-';
export const BRIDGE_PREFIX = 'sybr-';
const VXLAN_PREFIX = 'syvx-';

export const TAP_NAME = new RegExp(`^${TAP_PREFIX}[0-9a-f]{8}$`);
const SEGMENT_NAME = new RegExp(`^(${BRIDGE_PREFIX}|${VXLAN_PREFIX})[1-9][0-9]{0,7}$`);

export function bridgeName(vni: number): string {
  return `${BRIDGE_PREFIX}${vni}`;
}

/** The bridge that an interface joins. It stands for the interface's segment. */
export function bridgeOf({ segment }: Pick<VmmNetwork, 'segment'>): string {
  return segment.kind === 'private' ? bridgeName(segment.vni) : segment.bridge;
}

/** Of a private segment's bridge or VXLAN device. */
export function vniOf(device: string): number | undefined {
  return SEGMENT_NAME.test(device) ? Number(device.split('-')[1]) : undefined;
}

export function vxlanName(vni: number): string {
  return `${VXLAN_PREFIX}${vni}`;
}

/** Adds the name to `taken`. It is random, so that a late QEMU cannot open its successor's tap. */
export function claimTapName(taken: Set<string>): string {
  for (;;) {
    const name = `${TAP_PREFIX}${randomBytes(4).toString('hex')}`;
    if (taken.has(name)) continue;
    taken.add(name);
    return name;
  }
}

export function isOurs(device: string): boolean {
  return TAP_NAME.test(device) || SEGMENT_NAME.test(device);
}
