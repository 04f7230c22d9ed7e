import { z } from 'zod';
import type { Peers } from '../../api/vmm.js';
import { UserError } from '../../util/errors.js';
import { SledName, type TlsCredentials } from '../protocol.js';
import {
  AppliedConfig,
  Faults,
  HISTORY_PAGE_SIZE,
  HistoryEntry,
  type InstanceName,
  type PartitionMode,
  SIM_PATH,
  SimLaunch,
  Victim,
} from '../sim-protocol.js';
import { AgentTransport, type Method } from './transport.js';

export type { Faults, HistoryEntry, InstanceName, PartitionMode, SimLaunch, Victim };

const TIMEOUT_MS = 15_000;

/** Injects faults into an agent with the sim driver. A sled can be given faults before its first use. */
export class SimClient {
  private readonly address: string;
  private readonly transport: AgentTransport;

  constructor({ address, tls }: { readonly address: string; readonly tls: TlsCredentials }) {
    this.address = address;
    this.transport = new AgentTransport(tls, TIMEOUT_MS);
  }

  /** Kills the instance's newest executing VMM. */
  crash(instance: InstanceName): Promise<Victim> {
    return this.strike('/crash', instance);
  }

  /** Has the guest in the instance's newest executing VMM power itself off. */
  guestShutdown(instance: InstanceName): Promise<Victim> {
    return this.strike('/guest-shutdown', instance);
  }

  /** Live VMMs vanish from the sled's list. Ended ones, remembered ids and disks survive. */
  reboot(sled: string): Promise<void> {
    return this.command('POST', `${sledPath(sled)}/reboot`);
  }

  /** The sled's guests vanish, as in a reboot, and the sled answers nothing until it is healed. */
  powerOff(sled: string): Promise<void> {
    return this.command('POST', `${sledPath(sled)}/power-off`);
  }

  /** Cuts the sled off from the operator. Its guests go on. */
  partition(sled: string, mode: PartitionMode = 'drop'): Promise<void> {
    return this.setFaults(sled, { partition: mode });
  }

  faults(sled: string): Promise<Faults> {
    return this.call('GET', `${sledPath(sled)}/faults`, Faults);
  }

  /** Changes the faults that are named, and leaves the others. */
  setFaults(sled: string, faults: Faults): Promise<void> {
    return this.command('PATCH', `${sledPath(sled)}/faults`, faults);
  }

  /** Ends a partition and every other fault. */
  heal(sled: string): Promise<void> {
    return this.command('DELETE', `${sledPath(sled)}/faults`);
  }

  /** The sleds that an operator has contacted. */
  async sleds(): Promise<string[]> {
    return (await this.call('GET', '/sleds', z.object({ sleds: z.array(SledName) }))).sleds;
  }

  /** When each VMM began and ceased to execute, oldest first, from past the sequence `after`. */
  async history(after = 0): Promise<HistoryEntry[]> {
    const history: HistoryEntry[] = [];
    for (;;) {
      const path = `/history?after=${history.at(-1)?.sequence ?? after}`;
      const { entries } = await this.call(
        'GET',
        path,
        z.object({ entries: z.array(HistoryEntry) }),
      );
      history.push(...entries);
      if (entries.length < HISTORY_PAGE_SIZE) return history;
    }
  }

  /** What each executing guest was started with. An agent restart forgets the user data. */
  async launches(): Promise<SimLaunch[]> {
    return (await this.call('GET', '/launches', z.object({ launches: z.array(SimLaunch) })))
      .launches;
  }

  /** The peer lists, VXLAN port and config generation that the sled has applied. */
  config(sled: string): Promise<AppliedConfig> {
    return this.call('GET', `${sledPath(sled)}/peers`, AppliedConfig);
  }

  async peers(sled: string): Promise<Peers> {
    return (await this.config(sled)).peers;
  }

  close(): Promise<void> {
    return this.transport.close();
  }

  private async strike(path: string, { namespace, name }: InstanceName): Promise<Victim> {
    const body = { namespace, name };
    const { victim } = await this.call('POST', path, z.object({ victim: Victim.nullable() }), body);
    if (victim) return victim;
    throw new UserError(`Instance ${namespace}/${name} is not running on any simulated sled.`);
  }

  private async command(method: Method, path: string, body?: object): Promise<void> {
    await this.call(method, path, z.object({}), body);
  }

  private call<Reply>(
    method: Method,
    path: string,
    reply: z.ZodType<Reply>,
    body?: object,
  ): Promise<Reply> {
    return this.transport.call(this.address, { method, path: SIM_PATH + path, body, reply });
  }
}

function sledPath(sled: string): string {
  return `/sleds/${encodeURIComponent(sled)}`;
}
