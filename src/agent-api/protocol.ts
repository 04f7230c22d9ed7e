// The messages of the agent's HTTP API, as both ends parse them. routes.ts says which route takes which.
//
// Every schema ignores unknown fields, so that replies and stored state of a later release still
// parse. Requests are strict all the same: the server refuses one in which its schema ignored a field.
import { z } from 'zod';
import { VxlanPort } from '../api/host.js';
import {
  Capacity,
  ConfigGeneration,
  FeatureNames,
  Peers,
  VmmConfig,
  type VmmDisk,
  VmmLaunch,
  VmmPlatform,
  VmmReport,
} from '../api/vmm.js';

/** The common name of the one client certificate that an agent serves. */
export const OPERATOR_NAME = 'sledyard-operator';
/** The name in every agent's certificate. Hosts are told apart by `agentId`, not by TLS. */
export const AGENT_NAME = 'sledyard-agent';

/** PEM text: the fleet's authority, and the certificate and key of this end. */
export interface TlsCredentials {
  readonly ca: string;
  readonly cert: string;
  readonly key: string;
}

/** When a certificate is valid, in milliseconds since the epoch. */
export const Validity = z.object({ notBefore: z.number(), notAfter: z.number() });
export type Validity = z.infer<typeof Validity>;

export const SLEDS_PATH = '/v1/sleds';
export const FLEET_HEADER = 'sledyard-fleet-id';
export const AGENT_HEADER = 'sledyard-agent-id';

export const MAX_WAIT_MS = 60_000;
/** How long a client keeps an idle connection. The server's timeout is longer. */
export const CLIENT_KEEP_ALIVE_MS = 60_000;

export const MAX_SLED_NAME_LENGTH = 253;
export const SledName = z
  .string()
  .max(MAX_SLED_NAME_LENGTH)
  .regex(/^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$/, 'must be a Kubernetes object name');

export const Token = z.string().regex(/^[\w.:-]{1,128}$/);

export const ChangesQuery = z.object({
  cursor: z.string().max(128),
  waitMs: z.coerce.number().nonnegative(),
});
export type ChangesQuery = z.infer<typeof ChangesQuery>;

/** Every reply says which sled and agent it comes from. */
export const Identity = z.object({ sled: SledName, agentId: Token });
export type Identity = z.infer<typeof Identity>;

export const SledReport = Identity.extend({
  driver: z.string().max(63),
  capacity: Capacity,
  /** Where a long poll continues from this report. */
  cursor: Token,
  /** Every VMM, ended ones included until they are released. */
  vmms: z.array(VmmReport),
  /** The validity of the agent's certificate, or of its CA if that expires first. Absent from 0.1.0. */
  certificate: Validity.optional(),
  /** Of the `SledConfig` in force, or 0 if none is. Absent without the feature `desired-state`. */
  configGeneration: ConfigGeneration.optional(),
});
export type SledReport = z.infer<typeof SledReport>;

export const SledChanges = z.object({
  cursor: Token,
  /** The agent cannot say what changed since the cursor: take a full report. */
  reset: z.boolean(),
  vmms: z.array(VmmReport),
});
export type SledChanges = z.infer<typeof SledChanges>;

export const RemovalResult = z.object({ gone: z.boolean() });
export type RemovalResult = z.infer<typeof RemovalResult>;

export const StoredDisk = VmmConfig.shape.disks.element.extend({
  instance: VmmConfig.shape.instance,
});
export type StoredDisk = z.infer<typeof StoredDisk>;

/** Where a disk lies: in a pool, or in the shared store. */
export type DiskHome = Pick<VmmDisk, 'pool' | 'shared'>;

/** With one of these, a fault in another folder does not hold up a disk's destruction. */
export const DestroyQuery = z.object({
  pool: StoredDisk.shape.pool.optional(),
  store: StoredDisk.shape.pool.optional(),
});

/** A VMM has no config if it is a tombstone: the agent first heard of it by a stop. */
export const InventoryVmm = z.object({ report: VmmReport, config: VmmConfig.optional() });
export type InventoryVmm = z.infer<typeof InventoryVmm>;

export const SledInventory = Identity.extend({
  vmms: z.array(InventoryVmm),
  disks: z.array(StoredDisk),
});
export type SledInventory = z.infer<typeof SledInventory>;

/** The features that a request depends on. An agent that lacks one refuses the request. */
export const Requirements = z.object({ requires: FeatureNames.optional() });

export const LaunchRequest = VmmLaunch.extend(Requirements.shape);

export const PrepareRequest = VmmConfig.extend(Requirements.shape);

export const Preparation = z.object({
  state: z.enum(['preparing', 'ready', 'failed']),
  /** The progress, or why the launch would fail. */
  message: z.string().max(1024).optional(),
  /** The failure may pass by itself. */
  transient: z.boolean().optional(),
});
export type Preparation = z.infer<typeof Preparation>;

export const ReceiveRequest = z.object({
  config: VmmConfig,
  platform: VmmPlatform,
  ...Requirements.shape,
});
export type ReceiveRequest = z.infer<typeof ReceiveRequest>;

/** How a migration's source reaches its target. It holds a secret, so nothing stores it. */
export const Ticket = z.object({
  /** Absent if the source should dial the host of the agent's own address. */
  host: z
    .string()
    .regex(/^[\w.:%-]{1,253}$/)
    .optional(),
  port: z.int().min(1).max(65_535),
  /** Encrypts and authenticates this one migration. */
  key: z.string().regex(/^[0-9a-f]{64}$/),
});
export type Ticket = z.infer<typeof Ticket>;

export const CancelRequest = z.object({
  to: z.guid(),
  /** The source VMM's generation as the operator knows it. A stale request does nothing. */
  generation: z.int(),
});
export type CancelRequest = z.infer<typeof CancelRequest>;

export const SendRequest = CancelRequest.extend({ ticket: Ticket.required() });
export type SendRequest = z.infer<typeof SendRequest>;

export const PeersRequest = z.object({ peers: Peers, vxlanPort: VxlanPort.optional() });
export type PeersRequest = z.infer<typeof PeersRequest>;

export const ConsoleQuery = z.object({
  /** An offset into all that the instance ever printed on the sled. It is clamped to the retained history. */
  from: z.coerce.number().int().nonnegative(),
  waitMs: z.coerce.number().nonnegative(),
});
export type ConsoleQuery = z.infer<typeof ConsoleQuery>;

export const ConsoleOutput = z.object({
  data: z.base64(),
  /** The position after `data`. */
  next: z.int().nonnegative(),
  /** Whether a VMM of the instance runs on the sled, so that more output may come. */
  live: z.boolean(),
  /** In milliseconds since the epoch. Absent if the sled has no output of the instance. */
  writtenAt: z.number().optional(),
});
export type ConsoleOutput = z.infer<typeof ConsoleOutput>;

export const MAX_INPUT_BYTES = 16 * 1024;
export const ConsoleInput = z.object({ data: z.base64().max(MAX_INPUT_BYTES * 2) });

export const ErrorReply = z.object({
  code: z.enum(['BadRequest', 'Forbidden', 'NotFound', 'WrongSled', 'WrongFleet', 'Internal']),
  message: z.string().max(1024),
});
export type ErrorReply = z.infer<typeof ErrorReply>;
