// What a sled needs besides VMMs: one document, with a generation that the operator chooses.
//
// The document is applied first and stored second, so a generation is reported only once the host
// has it. It has a file of its own, because an agent of 0.1.0 takes a journal entry of an unknown
// type for damage, and could not be rolled back to.
import { rm } from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';
import pLimit from 'p-limit';
import { type Peers, SledConfig } from '../../api/vmm.js';
import { replaceFile } from '../../util/files.js';
import type { Host } from '../drivers/driver.js';
import { readJson } from '../files.js';

export interface DesiredStateDeps {
  readonly configFile: string;
  /** Whether the file must survive a loss of power. */
  readonly fsync: boolean;
  readonly host: Pick<Host, 'network'>;
  /** Aborts when the agent shuts down. */
  readonly closing: AbortSignal;
}

export class DesiredState {
  private inForce: SledConfig | undefined;
  private readonly serially = pLimit(1);

  constructor(private readonly deps: DesiredStateDeps) {}

  /** 0 if no document is in force. */
  get generation(): number {
    return this.inForce?.generation ?? 0;
  }

  /** Restores the stored document. Call it once, before the agent serves. */
  async load(): Promise<void> {
    const { configFile, host } = this.deps;
    // An unreadable file must not keep the agent from its guests: the operator sends the document again.
    const stored = await readJson(configFile, SledConfig).catch(() => undefined);
    if (!stored) return;
    const peers = host.network.storedPeers?.();
    if (!peers) await host.network.setPeers(stored.peers, stored.vxlanPort);
    // After a crash in `set`, or a rollback to 0.1.0, the host has newer peers than the document.
    // Applying the document would cut guests off, and reporting its generation would be untrue.
    if (!peers || isDeepStrictEqual(peers, stored.peers)) this.inForce = stored;
  }

  /** Resolves to the generation in force. An equal generation is applied again, which repairs drift. */
  set(config: SledConfig): Promise<number> {
    const { configFile, fsync, host, closing } = this.deps;
    return this.serially(async () => {
      if (config.generation < this.generation) return this.generation;
      await host.network.setPeers(config.peers, config.vxlanPort);
      if (isDeepStrictEqual(config, this.inForce)) return this.generation;
      // The state directory may belong to the next agent by now.
      closing.throwIfAborted();
      await replaceFile(configFile, `${JSON.stringify(config)}\n`, { fsync });
      this.inForce = config;
      return this.generation;
    });
  }

  /** For an operator of 0.1.0. Its peers replace those of the document, which is then no longer in force. */
  setUnversioned(peers: Peers, vxlanPort?: number): Promise<void> {
    return this.serially(async () => {
      if (this.inForce) await rm(this.deps.configFile, { force: true });
      this.inForce = undefined;
      await this.deps.host.network.setPeers(peers, vxlanPort);
    });
  }
}
