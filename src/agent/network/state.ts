// The interfaces that should be attached. The state is on disk before the kernel is changed, so
// that after a SIGKILL at any point the next agent knows that there is something to clean up.
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { VxlanPort } from '../../api/host.js';
import { Peers, VmmConfig, VmmNetwork } from '../../api/vmm.js';
import { replaceFile } from '../../util/files.js';
import { readJson } from '../files.js';
import { TAP_NAME } from './names.js';

/** One interface of a VMM. Each value that reaches a command or a rule has passed this schema. */
export const StoredPort = VmmConfig.shape.interfaces.element
  .pick({ mac: true, ipv4: true, ipv6: true })
  .extend({
    vmmId: z.string(),
    segment: VmmNetwork.shape.segment,
    tap: z.string().regex(TAP_NAME),
    mtu: z.int().positive(),
  });
export type StoredPort = z.infer<typeof StoredPort>;

export class State {
  private constructor(
    private readonly dir: string,
    /** Undefined once the kernel is known to be clean. An empty list means that a clean-up may be due. */
    public ports: readonly StoredPort[] | undefined,
    public peers: Peers,
    /** The fleet's VXLAN port, once an operator has named it. */
    public fleetPort: number | undefined,
  ) {}

  static async open(dir: string): Promise<State> {
    const ports = await readJson(join(dir, 'plugs.json'), z.array(StoredPort));
    const peers = await readJson(join(dir, 'peers.json'), Peers);
    const fleetPort = await readJson(join(dir, 'vxlan-port.json'), VxlanPort);
    return new State(dir, ports, peers ?? [], fleetPort);
  }

  async savePorts(ports: readonly StoredPort[]): Promise<void> {
    if (isDeepStrictEqual(ports, this.ports)) return;
    await this.write('plugs.json', ports);
    this.ports = ports;
  }

  async savePeers(peers: Peers): Promise<void> {
    if (isDeepStrictEqual(peers, this.peers)) return;
    await this.write('peers.json', peers);
    this.peers = peers;
  }

  async saveFleetPort(port: number): Promise<void> {
    if (port === this.fleetPort) return;
    await this.write('vxlan-port.json', port);
    this.fleetPort = port;
  }

  async markClean(): Promise<void> {
    await rm(this.rulesFile, { force: true });
    await rm(join(this.dir, 'plugs.json'), { force: true });
    this.ports = undefined;
  }

  get rulesFile(): string {
    return join(this.dir, 'rules.nft');
  }

  private write(name: string, value: unknown): Promise<void> {
    return replaceFile(join(this.dir, name), `${JSON.stringify(value)}\n`);
  }
}
