// What the database knows of one sled, and how a Sled object and an agent's report add up to it.
import { z } from 'zod';
import { parseMiB } from '../../api/schema/quantity.js';
import { FENCED_ANNOTATION, type Sled, SLED_POLICIES } from '../../api/sled/sled.js';
import { Capacity } from '../../api/vmm.js';
import { type SledRef, VmmState } from '../instance/record.js';
import {
  annotationFenceRequests,
  FenceSettings,
  NO_NODE,
  type NodeFacts,
  rememberedNode,
} from './fence.js';
import { BmcRecord, type BmcSettings, Outage } from './power.js';

/** The part of a sled's record that is copied from its object. */
export const SledSettings = z.object({
  objectUid: z.string(),
  address: z.string(),
  labels: z.record(z.string(), z.string()),
  /** That of the spec, unless `nodeDraining` overrides it. */
  policy: z.enum(SLED_POLICIES),
  deleting: z.boolean(),
  override: Capacity.partial(),
  ...FenceSettings.shape,
});
export type SledSettings = z.infer<typeof SledSettings>;

export const SledRecord = z.object({
  /** The UID of the object that it was recorded from. */
  id: z.string(),
  name: z.string(),
  /** Grows with each change of the settings, and each time that a fence request is decided. */
  version: z.number(),
  settings: SledSettings,
  agentId: z.string().optional(),
  driver: z.string().optional(),
  reported: Capacity.optional(),
  problem: z.object({ kind: z.string(), message: z.string() }).optional(),
  fenced: z.boolean().optional(),
  /** The rejected fence requests: those that were set when the agent answered. */
  disprovedMarks: z.array(z.string()).optional(),
  bmc: BmcRecord.optional(),
  outage: Outage.optional(),
  cpus: z.number(),
  memoryMiB: z.number(),
  usedCpus: z.number(),
  usedMemoryMiB: z.number(),
  pools: z
    .array(z.object({ name: z.string(), sizeMiB: z.number(), usedMiB: z.number() }))
    .default([]),
  vmms: z
    .array(
      z.object({
        id: z.string(),
        instanceId: z.string(),
        state: VmmState,
        generation: z.number(),
        role: z.string().optional(),
        hasPlatform: z.boolean().optional(),
      }),
    )
    .default([]),
});
export type SledRecord = z.infer<typeof SledRecord>;

/** The problem of a sled that has only just been recorded. */
export const UNCHECKED = { kind: 'unchecked', message: 'The agent has not been checked yet.' };

/**
 * The settings that the record should have, given the Sled of that name and what is known of its
 * Node. Gives nothing if there is neither an object nor a record.
 */
export function wantedSettings(
  sled: Sled | undefined,
  record: SledRecord | undefined,
  node: NodeFacts | 'unknown' = NO_NODE,
): SledSettings | undefined {
  const facts = node === 'unknown' ? rememberedNode(record?.settings) : node;
  // A drain outlasts its guard, so that nothing starts on the sled until the Node is uncordoned.
  const isDrainRequested = facts.isDrainRequested ?? record?.settings.nodeDraining;
  const wanted = sled && settingsOf(sled, { ...facts, isDrainRequested });
  if (!record) return wanted;
  if (record.settings.policy !== 'Expunged')
    return wanted ?? { ...record.settings, deleting: true };
  // Expunging is final. A new Sled of the same name gets its own record once this one is removed.
  return wanted?.objectUid === record.settings.objectUid
    ? { ...wanted, policy: 'Expunged' }
    : { ...record.settings, deleting: true };
}

function settingsOf({ metadata, spec }: Sled, node: NodeFacts): SledSettings {
  const marks = [
    ...annotationFenceRequests(metadata.annotations?.[FENCED_ANNOTATION]),
    ...node.fenceRequests,
  ];
  const isDraining = node.cordoned && node.isDrainRequested && spec.policy !== 'Expunged';
  const bmc = bmcSettingsOf(spec, node);
  return {
    objectUid: metadata.uid,
    address: spec.address,
    labels: metadata.labels,
    policy: spec.policy,
    deleting: metadata.deletionTimestamp !== undefined,
    ...(node.unread && { nodeUnread: true }),
    ...(node.cordoned && { cordoned: true }),
    ...(isDraining && { policy: 'Draining', nodeDraining: true }),
    ...(marks.length > 0 && { marks }),
    ...(bmc && { bmc }),
    override: overrideOf(spec),
  };
}

function bmcSettingsOf({ fencing }: Sled['spec'], { bmc }: NodeFacts): BmcSettings | undefined {
  const { redfish, powerOn = true } = fencing ?? {};
  if (redfish) return { url: redfish.url, secret: redfish.secretRef.name, powerOn };
  if (bmc) return { url: bmc.url, secret: bmc.secret, powerOn, fromNode: true };
  return fencing && { url: '', secret: '', powerOn };
}

function overrideOf({ capacity }: Sled['spec']): SledSettings['override'] {
  const { cpus, memory, pools, sharedStore } = capacity ?? {};
  return {
    ...(cpus !== undefined && { cpus }),
    ...(memory !== undefined && { memoryMiB: parseMiB(memory) }),
    ...(pools && { pools: pools.map(({ name, size }) => ({ name, sizeMiB: parseMiB(size) })) }),
    ...(sharedStore !== undefined && { sharedStoreMiB: parseMiB(sharedStore) }),
  };
}

export function effectiveCapacity(
  override: SledSettings['override'],
  reported: Capacity | undefined,
): Capacity {
  return { cpus: 0, memoryMiB: 0, vmmOverheadMiB: 0, pools: [], ...reported, ...override };
}

export function holdsAnything(sled: SledRecord): boolean {
  return sled.vmms.length > 0 || sled.pools.some(({ usedMiB }) => usedMiB > 0);
}

/** Where to call the sled's agent, and which agent must answer there. */
export function agentTargetOf({
  name,
  settings,
  agentId,
}: SledRecord): Pick<SledRef, 'name' | 'address' | 'agentId'> {
  return { name, address: settings.address, agentId };
}

/** Its host may be rebooting, or updating its firmware, so its silence is no sign of a fault. */
export function isInMaintenance({ vmms, settings }: SledRecord): boolean {
  return vmms.length === 0 && (settings.cordoned === true || settings.policy !== 'InService');
}
