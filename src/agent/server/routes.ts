// What the agent does for each route of the table in agent-api/routes.ts.
import type { FastifyInstance, FastifyReply } from 'fastify';
import { z } from 'zod';
import {
  AGENT_HEADER,
  FLEET_HEADER,
  type Identity,
  MAX_WAIT_MS,
  Requirements,
  SledName,
  SLEDS_PATH,
  Token,
  type Validity,
} from '../../agent-api/protocol.js';
import { type PartOf, ROUTE_NAMES, type RouteName, ROUTES } from '../../agent-api/routes.js';
import { type Feature, FEATURES, missingFeatures } from '../../api/features.js';
import { isObject } from '../../util/json.js';
import { accept, acceptStrictly, Refusal } from './refusal.js';
import type { ServedSled } from './sled.js';
import type { Sleds } from './sleds.js';

export const SledParams = z.object({ sled: SledName });
const Headers = z.object({ [FLEET_HEADER]: Token, [AGENT_HEADER]: Token.optional() });

type Fields<Name extends RouteName> = Omit<PartOf<Name, 'reply'>, keyof Identity>;

type Handler<Name extends RouteName> = (
  sled: ServedSled,
  request: { readonly [Part in 'params' | 'query' | 'body']: PartOf<Name, Part> },
  reply: FastifyReply,
) => Fields<Name> | Promise<Fields<Name>>;

type Handlers = { readonly [Name in RouteName]: Handler<Name> };

function createHandlers(certificate: () => Validity): Handlers {
  const start: Handler<'start'> = async (sled, { params, body: { requires, ...launch } }) => ({
    vmm: await sled.start(params.id, launch),
  });
  const receive: Handler<'receive'> = (sled, { params, body }) => sled.receive(params.id, body);
  return {
    report: async (sled) => ({ ...(await sled.report()), certificate: certificate() }),
    changes: (sled, { query }, reply) => sled.table.feed.poll(query, hangUpSignal(reply)),
    inventory: (sled) => sled.inventory(),
    setConfig: async (sled, { body }) => ({ configGeneration: await sled.desired.set(body) }),
    async setPeers(sled, { body }) {
      await sled.desired.setUnversioned(body.peers, body.vxlanPort);
      return {};
    },
    prepare: (sled, { params, body: { requires, ...config } }) => sled.prepare(params.id, config),
    start,
    startStrict: start,
    stop: async (sled, { params }) => ({ vmm: await sled.stop(params.id) }),
    release: (sled, { params }) => sled.release(params.id),
    receive,
    receiveStrict: receive,
    resume: async (sled, { params }) => ({ vmm: await sled.migrations.resume(params.id) }),
    abortIncoming: async (sled, { params }) => ({ vmm: await sled.migrations.abandon(params.id) }),
    send: async (sled, { params, body }) => ({ vmm: await sled.migrations.send(params.id, body) }),
    cancelSend: async (sled, { params, body }) => ({
      vmm: await sled.migrations.cancel(params.id, body),
    }),
    destroyDisk(sled, { params, query: { store, pool = store } }) {
      return sled.destroyDisk(
        params.id,
        pool === undefined ? undefined : { pool, shared: pool === store },
      );
    },
    readConsole(sled, { params, query: { from, waitMs } }, reply) {
      const query = { from, waitMs: Math.min(waitMs, MAX_WAIT_MS) };
      return sled.host.consoles.read(params.id, query, hangUpSignal(reply));
    },
    writeConsole: (sled, { params, body }) => ({
      accepted: sled.host.consoles.write(params.id, Buffer.from(body.data, 'base64')),
    }),
  };
}

export function addSledRoutes(
  app: FastifyInstance,
  sleds: Sleds,
  certificate: () => Validity,
): void {
  const handlers = createHandlers(certificate);
  for (const name of ROUTE_NAMES) addRoute(app, sleds, name, handlers[name]);
}

function addRoute<Name extends RouteName>(
  app: FastifyInstance,
  sleds: Sleds,
  name: Name,
  handle: Handlers[Name],
): void {
  const route = ROUTES[name];
  app.route({
    method: route.method,
    url: `${SLEDS_PATH}/:sled${route.path}`,
    bodyLimit: route.maxBodyBytes,
    async handler(request, reply) {
      const { sled: sledName } = accept(SledParams, request.params);
      const headers = accept(Headers, request.headers);
      checkFeatures(name, request.body, sleds.featuresOf(sledName));
      const parts = {
        params: accept(route.params, request.params),
        query: acceptStrictly(route.query, request.query),
        body: acceptStrictly(route.body, request.body ?? {}),
      };
      // Last, because it may bind the sled to a fleet, and a refused request must have no effect.
      const sled = sleds.admit(sledName, headers[FLEET_HEADER], headers[AGENT_HEADER]);
      return { ...sled.identity, ...(await handle(sled, parts, reply)) };
    },
  });
}

/** Only a simulated sled can lack these, and it then answers as an agent without the route does. */
const ROUTE_FEATURES: Partial<Record<RouteName, Feature>> = {
  setConfig: FEATURES.desiredState,
  prepare: FEATURES.prepare,
};

/** It runs before the body is parsed: a missing feature explains more than that feature's unknown fields. */
function checkFeatures(name: RouteName, body: unknown, features: readonly string[]): void {
  const needed = ROUTE_FEATURES[name];
  if (needed && !features.includes(needed)) {
    throw new Refusal('NotFound', `the agent lacks the feature ${needed}`);
  }
  if (!isObject(body) || body.requires === undefined) return;
  const missing = missingFeatures(accept(Requirements, body).requires, features);
  if (missing.length === 0) return;
  throw new Refusal('BadRequest', `the agent lacks the feature ${missing.join(', and ')}`);
}

/** Without a reason, each abort would build an error and its stack. */
const HUNG_UP = new Error('the caller has hung up');

/** Aborts once the reply is sent, or the caller has disconnected. */
export function hangUpSignal({ raw }: FastifyReply): AbortSignal {
  const controller = new AbortController();
  if (raw.destroyed) controller.abort();
  else raw.once('close', () => controller.abort(HUNG_UP));
  return controller.signal;
}
