import type { Peers, SledConfig } from '../../api/vmm.js';

/** What this operator knows of how far one sled has applied its desired state. */
export class ConfigProgress {
  /** Why the last attempt to send the document failed. */
  failure: string | undefined;
  /** The generation in force, by the agent's last report or reply. */
  generation = 0;
  private sent: SledConfig | undefined;
  /** The peers that are in force whether or not the last call took effect. */
  private peers = byVni([]);

  knows(vni: number, addresses: readonly string[]): boolean {
    const known = this.peers.get(vni);
    return addresses.every((address) => known?.has(address));
  }

  sending(config: SledConfig): void {
    this.sent = config;
    const next = byVni(config.peers);
    for (const [vni, addresses] of this.peers)
      for (const address of addresses) if (!next.get(vni)?.has(address)) addresses.delete(address);
    // The agent may have this document already, from before this operator started.
    if (this.generation === config.generation) this.applied(config);
  }

  applied({ peers }: SledConfig): void {
    this.peers = byVni(peers);
  }

  /**
   * A report is proof too, since an agent finishes applying a document after the call has timed
   * out. A generation that has gone back means that the agent lost its document, or that the report
   * is a moment old. Either way the document must be sent again.
   */
  reported(generation: number): 'unchanged' | 'advanced' | 'lost' {
    const last = this.generation;
    if (generation === last) return 'unchanged';
    this.generation = generation;
    // A document that this operator did not send may have any peers.
    this.peers = byVni(generation === this.sent?.generation ? this.sent.peers : []);
    return generation > last ? 'advanced' : 'lost';
  }
}

function byVni(peers: Peers): Map<number, Set<string>> {
  return new Map(peers.map(({ vni, addresses }) => [vni, new Set(addresses)]));
}
