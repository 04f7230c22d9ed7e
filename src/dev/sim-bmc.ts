// A Redfish BMC for simulated sleds, with one system for each. A reset powers the simulated sled off or on.
import { randomBytes } from 'node:crypto';
import { fastify } from 'fastify';
import { z } from 'zod';
import type { SimClient } from '../agent-api/client/sim-client.js';
import { digestOf } from '../api/schema/checksum.js';
import { createAuthority, issueCertificate } from './pki.js';
import { freePort, LOOPBACK } from './ports.js';

const SYSTEMS = '/redfish/v1/Systems';
const RESET = 'Actions/ComputerSystem.Reset';

const Params = z.object({ sled: z.string() });
const Reset = z.object({ ResetType: z.enum(['ForceOff', 'On']) });

export interface SimBmc {
  readonly origin: string;
  readonly port: number;
  /** What a Sled's `secretRef` needs. It is new at each start. */
  readonly secret: Record<'username' | 'password' | 'ca.crt', string>;
  readonly close: () => Promise<void>;
}

export async function startSimBmc(
  sim: Pick<SimClient, 'sleds' | 'faults' | 'powerOff' | 'heal'>,
  preferredPort?: number,
): Promise<SimBmc> {
  const authority = await createAuthority('sledyard-sim-bmc');
  const request = { commonName: 'bmc', usage: 'server', ipAddresses: [LOOPBACK] } as const;
  const https = await issueCertificate(authority, request);
  const [username, password] = ['sledyard', randomBytes(16).toString('hex')];
  const authorization = `Basic ${btoa(`${username}:${password}`)}`;

  const app = fastify({
    https,
    forceCloseConnections: true,
    routerOptions: { maxParamLength: 253 },
  });
  app.addHook('preHandler', async ({ headers, params }, reply) => {
    if (headers.authorization !== authorization) return reply.code(401).send();
    const sled = Params.safeParse(params).data?.sled ?? '';
    return (await sim.sleds()).includes(sled) ? undefined : reply.code(404).send();
  });
  app.get(`${SYSTEMS}/:sled`, async ({ params }) => {
    const { sled } = Params.parse(params);
    return {
      Id: sled,
      SerialNumber: digestOf(sled).slice(0, 12),
      PowerState: (await sim.faults(sled)).poweredOff ? 'Off' : 'On',
      Actions: { '#ComputerSystem.Reset': { target: `${SYSTEMS}/${sled}/${RESET}` } },
    };
  });
  app.post(`${SYSTEMS}/:sled/${RESET}`, async ({ params, body }, reply) => {
    const { sled } = Params.parse(params);
    const type = Reset.safeParse(body).data?.ResetType;
    if (!type) return reply.code(400).send();
    await (type === 'ForceOff' ? sim.powerOff(sled) : sim.heal(sled));
    return reply.code(204).send();
  });

  const port = await freePort(preferredPort);
  await app.listen({ host: LOOPBACK, port });
  return {
    origin: `https://${LOOPBACK}:${port}`,
    port,
    secret: { username, password, 'ca.crt': authority.cert },
    close: () => app.close(),
  };
}
