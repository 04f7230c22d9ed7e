import type { FastifyInstance, FastifyRequest } from 'fastify';
import { z } from 'zod';
import type { VmmExit } from '../../../api/vmm.js';
import { accept } from '../../server/refusal.js';
import { SledParams } from '../../server/routes.js';
import { Faults, InstanceName, SIM_PATH, type Victim } from '../../../agent-api/sim-protocol.js';
import type { ServedSleds } from '../driver.js';
import type { SimHost } from './host.js';
import type { SimState } from './state.js';

const HistoryQuery = z.object({ after: z.coerce.number().int().nonnegative().default(0) });

export function addSimRoutes(
  app: FastifyInstance,
  state: SimState,
  hostOf: (sled: string) => SimHost,
  sleds: ServedSleds,
): void {
  const sledOf = (request: FastifyRequest): string => accept(SledParams, request.params).sled;

  const strike = (
    request: FastifyRequest,
    reason: VmmExit['reason'],
  ): { victim: Victim | null } => {
    const guest = state.newestGuestOf(accept(InstanceName, request.body));
    if (!guest) return { victim: null };
    hostOf(guest.sled).guests.end(guest.vmm, reason);
    return { victim: { sled: guest.sled, vmm: guest.vmm } };
  };

  app.post(`${SIM_PATH}/crash`, (request) => strike(request, 'Crashed'));

  app.post(`${SIM_PATH}/guest-shutdown`, (request) => strike(request, 'GuestShutdown'));

  app.get(`${SIM_PATH}/history`, (request) => ({
    entries: state.historyPage(accept(HistoryQuery, request.query).after),
  }));

  app.get(`${SIM_PATH}/sleds`, () => ({ sleds: sleds.names() }));

  app.get(`${SIM_PATH}/launches`, () => ({
    launches: sleds.names().flatMap((sled) =>
      [...state.machine(sled).guests.values()].map(({ vmm, config }) => ({
        sled,
        vmm,
        launch: { ...config, userData: hostOf(sled).guests.userData.get(vmm) },
      })),
    ),
  }));

  app.get(`${SIM_PATH}/sleds/:sled/peers`, (request) => {
    const sled = sledOf(request);
    return { ...hostOf(sled).applied, generation: sleds.configGenerationOf(sled) };
  });

  const reboot = async (sled: string): Promise<object> => {
    hostOf(sled).guests.reboot();
    await sleds.recover(sled);
    return {};
  };

  app.post(`${SIM_PATH}/sleds/:sled/reboot`, (request) => reboot(sledOf(request)));

  app.post(`${SIM_PATH}/sleds/:sled/power-off`, (request) => {
    const sled = sledOf(request);
    hostOf(sled).faults.set({ partition: 'drop', poweredOff: true });
    return reboot(sled);
  });

  app.get(`${SIM_PATH}/sleds/:sled/faults`, (request) => hostOf(sledOf(request)).faults.current);

  app.patch(`${SIM_PATH}/sleds/:sled/faults`, (request) => {
    hostOf(sledOf(request)).faults.set(accept(Faults, request.body));
    return {};
  });

  app.delete(`${SIM_PATH}/sleds/:sled/faults`, (request) => {
    hostOf(sledOf(request)).faults.heal();
    return {};
  });
}
