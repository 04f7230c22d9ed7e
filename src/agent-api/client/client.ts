import { stringify } from 'node:querystring';
import { featuresRequiredBy } from '../../api/features.js';
import { FIRST_HARDWARE_VERSION, hardwareVersionOf } from '../../api/hardware.js';
import type { SledConfig, VmmConfig, VmmLaunch, VmmReport } from '../../api/vmm.js';
import {
  AGENT_HEADER,
  type CancelRequest,
  type ChangesQuery,
  type ConsoleOutput,
  type ConsoleQuery,
  type DiskHome,
  FLEET_HEADER,
  type Identity,
  MAX_WAIT_MS,
  type PeersRequest,
  type Preparation,
  type ReceiveRequest,
  type RemovalResult,
  type SendRequest,
  type SledChanges,
  type SledInventory,
  type SledReport,
  SLEDS_PATH,
  type Ticket,
  type TlsCredentials,
} from '../protocol.js';
import { type Route, ROUTES } from '../routes.js';
import { AgentError } from './failures.js';
import { AgentTransport } from './transport.js';

export { AgentError, AgentFault, type AgentFailure } from './failures.js';
export type { Preparation, SledChanges, SledInventory, SledReport, TlsCredentials };

export interface SledTarget {
  readonly name: string;
  readonly address: string;
  /** If this is set, any other host at the address refuses the call and does nothing. */
  readonly agentId?: string;
}

export interface AgentClientOptions {
  readonly tls: TlsCredentials;
  readonly fleetId: string;
  readonly timeoutMs?: number;
}

interface RequestParts {
  readonly params?: { readonly id?: string };
  /** `waitMs` is how long a long poll may be held. */
  readonly query?: Readonly<Record<string, string | number>> & { readonly waitMs?: number };
  readonly body?: object;
}

/** A part of a request is required if its schema has any field. */
type PartIfAny<Name extends string, Fields> = [keyof Fields] extends [never]
  ? unknown
  : Readonly<Record<Name, Fields>>;

type Request<Params, Query, Body> = RequestParts &
  NoInfer<PartIfAny<'params', Params> & PartIfAny<'query', Query> & PartIfAny<'body', Body>>;

/**
 * The operator's client for every sled's agent. Each method makes one attempt and is safe to
 * repeat. It throws an `AgentError` on any failure, or the reason of `signal` if that aborts.
 */
export class AgentClient {
  private readonly transport: AgentTransport;
  private readonly fleetId: string;

  constructor({ tls, fleetId, timeoutMs = 5000 }: AgentClientOptions) {
    this.transport = new AgentTransport(tls, timeoutMs);
    this.fleetId = fleetId;
  }

  renewCertificates(tls: TlsCredentials): void {
    this.transport.renewCertificates(tls);
  }

  report(target: SledTarget, signal?: AbortSignal): Promise<SledReport> {
    return this.call(ROUTES.report, target, {}, signal);
  }

  /** A long poll: the VMMs that changed since `cursor`, or none after `waitMs`. */
  async changes(
    target: SledTarget,
    { cursor, waitMs }: ChangesQuery,
    signal?: AbortSignal,
  ): Promise<SledChanges> {
    const query = { cursor, waitMs: Math.min(waitMs, MAX_WAIT_MS) };
    const { sled, agentId, ...changes } = await this.call(
      ROUTES.changes,
      target,
      { query },
      signal,
    );
    return changes;
  }

  inventory(target: SledTarget, signal?: AbortSignal): Promise<SledInventory> {
    return this.call(ROUTES.inventory, target, {}, signal);
  }

  /**
   * Sends the sled's desired state, and resolves to the generation in force. A higher one than was
   * sent means that the agent ignored the document. It needs the feature `desired-state`.
   */
  async setConfig(target: SledTarget, config: SledConfig, signal?: AbortSignal): Promise<number> {
    return (await this.call(ROUTES.setConfig, target, { body: config }, signal)).configGeneration;
  }

  /** For an agent without `desired-state`. Of two calls in flight at once, either may win. */
  async setPeers(target: SledTarget, body: PeersRequest, signal?: AbortSignal): Promise<void> {
    await this.call(ROUTES.setPeers, target, { body }, signal);
  }

  /**
   * Begins or polls the preparation `id` of a launch. `ready` and `failed` are each given once, and
   * the next call checks again. It needs the feature `prepare`.
   */
  async prepareVmm(
    target: SledTarget,
    id: string,
    config: VmmConfig,
    signal?: AbortSignal,
  ): Promise<Preparation> {
    const request = { params: { id }, body: { ...config, requires: featuresRequiredBy(config) } };
    const { sled, agentId, ...answer } = await this.call(ROUTES.prepare, target, request, signal);
    return answer;
  }

  /** An id is launched at most once. A launch that fails is an `ended` report, not an error. */
  async startVmm(
    target: SledTarget,
    id: string,
    launch: VmmLaunch,
    signal?: AbortSignal,
  ): Promise<VmmReport> {
    const { vmm } = await withRequirements(target, launch, (isStrict, requires) => {
      const request = { params: { id }, body: { ...launch, requires } };
      return this.call(isStrict ? ROUTES.startStrict : ROUTES.start, target, request, signal);
    });
    return vmm;
  }

  /** An id that the sled has never seen gets a tombstone, so that a delayed launch cannot start it. */
  async stopVmm(target: SledTarget, id: string, signal?: AbortSignal): Promise<VmmReport> {
    return (await this.call(ROUTES.stop, target, { params: { id } }, signal)).vmm;
  }

  /** Creates the target of a migration. Like a launch, that happens at most once for an id. */
  async receiveVmm(
    target: SledTarget,
    id: string,
    { config, platform }: ReceiveRequest,
    signal?: AbortSignal,
  ): Promise<{ report: VmmReport; ticket?: Required<Ticket> }> {
    // An agent of 0.1.0 ignores `platform.cpuVendor`. Placement allows for that: see `missingPart`.
    const { vmm, ticket } = await withRequirements(target, config, (isStrict, requires) => {
      const request = { params: { id }, body: { config, platform, requires } };
      return this.call(isStrict ? ROUTES.receiveStrict : ROUTES.receive, target, request, signal);
    });
    const host = ticket?.host ?? new URL(target.address).hostname.replace(/^\[|\]$/g, '');
    return { report: vmm, ticket: ticket && { ...ticket, host } };
  }

  /** Begins a migration, if the VMM is running, is not already sending, and is at that generation. */
  async sendVmm(
    target: SledTarget,
    id: string,
    body: SendRequest,
    signal?: AbortSignal,
  ): Promise<VmmReport> {
    return (await this.call(ROUTES.send, target, { params: { id }, body }, signal)).vmm;
  }

  /** Makes the migration fail, begun or not, unless the guest has been handed over. */
  async cancelSend(
    target: SledTarget,
    id: string,
    { to, generation }: CancelRequest,
    signal?: AbortSignal,
  ): Promise<VmmReport> {
    const request = { params: { id }, body: { to, generation } };
    return (await this.call(ROUTES.cancelSend, target, request, signal)).vmm;
  }

  /** Tells the target that the source has handed the guest over, in case their own link was lost. */
  async resumeVmm(target: SledTarget, id: string, signal?: AbortSignal): Promise<VmmReport> {
    return (await this.call(ROUTES.resume, target, { params: { id } }, signal)).vmm;
  }

  /** Stops a target, unless it has taken the guest over. For when the source's outcome cannot be learned. */
  async abortIncoming(target: SledTarget, id: string, signal?: AbortSignal): Promise<VmmReport> {
    return (await this.call(ROUTES.abortIncoming, target, { params: { id } }, signal)).vmm;
  }

  /** `gone` proves that the VMM does not execute and never will. A live VMM is told to stop. */
  async releaseVmm(target: SledTarget, id: string, signal?: AbortSignal): Promise<RemovalResult> {
    return { gone: (await this.call(ROUTES.release, target, { params: { id } }, signal)).gone };
  }

  /** The disk is not `gone` while a live VMM has it open. Without `home`, every folder may have to answer. */
  async destroyDisk(
    target: SledTarget,
    id: string,
    signal?: AbortSignal,
    home?: DiskHome,
  ): Promise<RemovalResult> {
    const send = (query: Record<string, string>): Promise<RemovalResult> =>
      this.call(ROUTES.destroyDisk, target, { params: { id }, query }, signal);
    const query = home ? { [home.shared ? 'store' : 'pool']: home.pool } : {};
    const { gone } = await send(query).catch((error: unknown) => {
      // An older agent refuses the hint, and looks in every folder.
      if (home && error instanceof AgentError && error.kind === 'bad-reply') return send({});
      throw error;
    });
    return { gone };
  }

  /** A long poll: what an instance's serial port has printed, or nothing after `waitMs`. */
  readConsole(
    target: SledTarget,
    instanceId: string,
    { from, waitMs }: ConsoleQuery,
    signal?: AbortSignal,
  ): Promise<ConsoleOutput> {
    const query = { from, waitMs: Math.min(waitMs, MAX_WAIT_MS) };
    return this.call(ROUTES.readConsole, target, { params: { id: instanceId }, query }, signal);
  }

  /** Types at the serial port, so a repeat types twice. False if the guest takes no input now. */
  async writeConsole(
    target: SledTarget,
    instanceId: string,
    input: Buffer,
    signal?: AbortSignal,
  ): Promise<boolean> {
    const request = { params: { id: instanceId }, body: { data: input.toString('base64') } };
    return (await this.call(ROUTES.writeConsole, target, request, signal)).accepted;
  }

  /** Cuts every connection. Calls that are still open fail. */
  close(): Promise<void> {
    return this.transport.close();
  }

  private async call<Params, Query, Body, Reply extends Identity & { vmm?: VmmReport }>(
    route: Route<Params, Query, Body, Reply>,
    { name, address, agentId }: SledTarget,
    request: Request<Params, Query, Body>,
    signal?: AbortSignal,
  ): Promise<Reply> {
    const { params, query, body }: RequestParts = request;
    const path = route.path.replace(':id', encodeURIComponent(params?.id ?? ''));
    const search = stringify(query).replace(/^./, '?$&');
    const reply = await this.transport.call(
      address,
      {
        method: route.method,
        path: `${SLEDS_PATH}/${encodeURIComponent(name)}${path}${search}`,
        headers: { [FLEET_HEADER]: this.fleetId, [AGENT_HEADER]: agentId },
        body,
        reply: route.reply,
        waitMs: query?.waitMs,
      },
      signal,
    );
    if (reply.sled !== name || (agentId !== undefined && reply.agentId !== agentId)) {
      const message = `${address}: sled ${reply.sled} with agent id ${reply.agentId} answered instead`;
      throw new AgentError('wrong-sled', message);
    }
    if (reply.vmm && reply.vmm.id !== params?.id) {
      throw new AgentError('bad-reply', `${address}: the reply is about another VMM`);
    }
    return reply;
  }
}

/**
 * Sends a request that creates a VMM. An agent of 0.1.0 ignores unknown fields, `requires` included,
 * and would build the wrong machine. Placement avoids such an agent, but it may have been rolled back
 * since. So a config that needs anything newer goes by a strict route, which 0.1.0 lacks.
 */
async function withRequirements<Reply>(
  { address }: SledTarget,
  config: VmmConfig,
  send: (isStrict: boolean, requires?: string[]) => Promise<Reply>,
): Promise<Reply> {
  const features = featuresRequiredBy(config);
  const version = hardwareVersionOf(config);
  const needs = [
    ...(version === FIRST_HARDWARE_VERSION ? [] : [`hardware version ${version}`]),
    ...features.map((feature) => `the feature ${feature}`),
  ];
  if (needs.length === 0) return send(false);
  return send(true, features.length > 0 ? features : undefined).catch((cause: unknown) => {
    if (!(cause instanceof AgentError) || cause.kind !== 'not-found') throw cause;
    const message = `${address}: the agent is too old for ${needs.join(' and ')}`;
    throw new AgentError('not-found', message, { cause });
  });
}
