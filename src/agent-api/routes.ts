// The agent's routes. The client, the server and the manual's list of routes are all made from this table.
import { z } from 'zod';
import { ConfigGeneration, SledConfig, VmmReport } from '../api/vmm.js';
import {
  CancelRequest,
  ChangesQuery,
  ConsoleInput,
  ConsoleOutput,
  ConsoleQuery,
  DestroyQuery,
  Identity,
  LaunchRequest,
  PeersRequest,
  Preparation,
  PrepareRequest,
  ReceiveRequest,
  RemovalResult,
  SendRequest,
  SledChanges,
  SledInventory,
  SledReport,
  Ticket,
} from './protocol.js';

export interface Route<Params = object, Query = object, Body = object, Reply = Identity> {
  readonly method: 'GET' | 'PUT' | 'POST' | 'DELETE';
  /** Relative to `/v1/sleds/SLED`. */
  readonly path: string;
  readonly description: string;
  readonly params: z.ZodType<Params>;
  readonly query: z.ZodType<Query>;
  readonly body: z.ZodType<Body>;
  readonly reply: z.ZodType<Reply>;
  /** Replaces the server's default limit. */
  readonly maxBodyBytes?: number;
}

/** A sled may have hundreds of segments, each with thousands of peers. */
const MAX_PEERS_BYTES = 16 * 1024 * 1024;

const NoFields: z.ZodType<object> = z.object({});
const VmmReply = Identity.extend({ vmm: VmmReport });
const RemovalReply = Identity.extend(RemovalResult.shape);

const PLAIN = { params: NoFields, query: NoFields, body: NoFields };
const BY_ID = { ...PLAIN, params: z.object({ id: z.guid() }) };
const VMM = { ...BY_ID, reply: VmmReply };
const LAUNCH = { ...VMM, method: 'PUT', body: LaunchRequest } as const;
const RECEIVE = {
  ...BY_ID,
  method: 'PUT',
  body: ReceiveRequest,
  // There is a ticket for as long as the target waits for the source to connect.
  reply: VmmReply.extend({ ticket: Ticket.optional() }),
} as const;

const routes = {
  report: {
    ...PLAIN,
    method: 'GET',
    path: '/report',
    description: "Gives the sled's capacity, features, config generation and VMMs.",
    reply: SledReport,
  },
  changes: {
    ...PLAIN,
    method: 'GET',
    path: '/changes',
    description: 'Long poll for the VMMs that have changed since `cursor`.',
    query: ChangesQuery,
    reply: Identity.extend(SledChanges.shape),
  },
  inventory: {
    ...PLAIN,
    method: 'GET',
    path: '/inventory',
    description: 'Lists every VMM with its config, and every disk.',
    reply: SledInventory,
  },
  setConfig: {
    ...PLAIN,
    method: 'PUT',
    path: '/config',
    description:
      "Applies and stores the sled's desired state, unless a higher generation is in force. Since 0.2.0.",
    body: SledConfig,
    maxBodyBytes: MAX_PEERS_BYTES,
    reply: Identity.extend({ configGeneration: ConfigGeneration }),
  },
  setPeers: {
    ...PLAIN,
    method: 'PUT',
    path: '/peers',
    description:
      'Replaces the peer lists, and resets the config generation to 0. For operators of 0.1.0.',
    body: PeersRequest,
    maxBodyBytes: MAX_PEERS_BYTES,
    reply: Identity,
  },
  prepare: {
    ...BY_ID,
    method: 'PUT',
    path: '/preparations/:id',
    description:
      'Fetches the images of a later launch, and checks what would make it fail. Needs the feature `prepare`.',
    body: PrepareRequest,
    reply: Identity.extend(Preparation.shape),
  },
  start: {
    ...LAUNCH,
    path: '/vmms/:id',
    description: 'Launches a VMM, at most once for an id.',
  },
  startStrict: {
    ...LAUNCH,
    path: '/vmms/:id/launch',
    description:
      'Launches a VMM that an agent of 0.1.0 must refuse, by lacking the route. Since 0.2.0.',
  },
  stop: {
    ...VMM,
    method: 'POST',
    path: '/vmms/:id/stop',
    description: 'Begins to stop a VMM. An unknown id gets a tombstone, and can never start.',
  },
  release: {
    ...BY_ID,
    method: 'DELETE',
    path: '/vmms/:id',
    description: 'Removes an ended VMM from the report, or begins to stop a live one.',
    reply: RemovalReply,
  },
  receive: {
    ...RECEIVE,
    path: '/vmms/:id/incoming',
    description: 'Creates the target of a migration, at most once for an id.',
  },
  receiveStrict: {
    ...RECEIVE,
    path: '/vmms/:id/receive',
    description:
      'Creates a target that an agent of 0.1.0 must refuse, by lacking the route. Since 0.2.0.',
  },
  resume: {
    ...VMM,
    method: 'POST',
    path: '/vmms/:id/incoming/resume',
    description: 'Tells a target that the source has handed the guest over.',
  },
  abortIncoming: {
    ...VMM,
    method: 'POST',
    path: '/vmms/:id/incoming/abandon',
    description: 'Stops a target, unless it has already taken the guest over.',
  },
  send: {
    ...VMM,
    method: 'PUT',
    path: '/vmms/:id/outgoing',
    description: 'Begins to migrate a running guest, if its VMM is at `generation`.',
    body: SendRequest,
  },
  cancelSend: {
    ...VMM,
    method: 'POST',
    path: '/vmms/:id/outgoing/cancel',
    description: 'Makes a migration fail, begun or not, unless the guest has been handed over.',
    body: CancelRequest,
  },
  destroyDisk: {
    ...BY_ID,
    method: 'DELETE',
    path: '/disks/:id',
    description:
      'Destroys a disk, unless a live VMM has it open. `pool` or `store` says where it lies.',
    query: DestroyQuery,
    reply: RemovalReply,
  },
  readConsole: {
    ...BY_ID,
    method: 'GET',
    path: '/consoles/:id',
    description: "Long poll for the output of an instance's serial port.",
    query: ConsoleQuery,
    reply: Identity.extend(ConsoleOutput.shape),
  },
  writeConsole: {
    ...BY_ID,
    method: 'POST',
    path: '/consoles/:id',
    description: "Types at an instance's serial port. The only route that is unsafe to repeat.",
    body: ConsoleInput,
    reply: Identity.extend({ accepted: z.boolean() }),
  },
} as const;

export type RouteName = keyof typeof routes;
export type PartOf<
  Name extends RouteName,
  Part extends 'params' | 'query' | 'body' | 'reply',
> = z.infer<(typeof routes)[Name][Part]>;

/** As a mapped type, so that code which is generic in the name keeps each route's types together. */
export const ROUTES: {
  readonly [Name in RouteName]: Route<
    PartOf<Name, 'params'>,
    PartOf<Name, 'query'>,
    PartOf<Name, 'body'>,
    PartOf<Name, 'reply'>
  >;
} = routes;

export const ROUTE_NAMES = Object.keys(ROUTES).filter((name): name is RouteName => name in ROUTES);
