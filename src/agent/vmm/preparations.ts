// Gets a sled ready for an instance's next launch, while its present guest still runs.
//
// Nothing here is journalled: after a restart of the agent, the operator's next poll begins again.
// Each outcome is given once, and the next poll checks afresh, so `ready` is never an old answer.
import { isDeepStrictEqual } from 'node:util';
import type { Preparation } from '../../agent-api/protocol.js';
import type { VmmConfig } from '../../api/vmm.js';
import { messageOf } from '../../util/errors.js';
import { waitAtMost } from '../../util/promises.js';
import type { Hypervisor } from '../drivers/driver.js';
import { cut } from '../state/reports.js';
import { isTransient } from '../transient.js';

export interface PreparationLimits {
  /** How long a poll waits for the outcome. */
  readonly waitMs: number;
  /** How long after the last poll a download goes on, and images are kept. */
  readonly keepMs: number;
  readonly maxEntries: number;
}

const LIMITS: PreparationLimits = { waitMs: 500, keepMs: 600_000, maxEntries: 1024 };

interface Entry {
  readonly id: string;
  readonly config: VmmConfig;
  readonly dropped: AbortController;
  readonly expiry: NodeJS.Timeout;
  /** The attempt whose outcome has not been given yet. */
  attempt?: Attempt;
}

interface Attempt {
  answer: Preparation;
  done?: Promise<void>;
}

export class Preparations {
  /** By instance, so that an instance's new preparation replaces its last. */
  private readonly entries = new Map<string, Entry>();

  constructor(
    private readonly hypervisor: Pick<Hypervisor, 'prepare'>,
    private readonly limits = LIMITS,
  ) {}

  async poll(id: string, config: VmmConfig): Promise<Preparation> {
    const entry = this.entryFor(id, config);
    if (!entry) {
      const message = `the sled is already preparing ${this.limits.maxEntries} restarts`;
      return { state: 'failed', message, transient: true };
    }
    entry.expiry.refresh();
    const attempt = (entry.attempt ??= this.begin(entry));
    await waitAtMost(this.limits.waitMs, attempt.done);
    const { answer } = attempt;
    if (answer.state !== 'preparing' && entry.attempt === attempt) entry.attempt = undefined;
    return answer;
  }

  close(): void {
    for (const instanceId of this.entries.keys()) this.drop(instanceId);
  }

  private entryFor(id: string, config: VmmConfig): Entry | undefined {
    const instanceId = config.instance.id;
    const known = this.entries.get(instanceId);
    if (known?.id === id && isDeepStrictEqual(known.config, config)) return known;
    this.drop(instanceId);
    if (this.entries.size >= this.limits.maxEntries) return undefined;
    const expiry = setTimeout(() => this.drop(instanceId), this.limits.keepMs).unref();
    const entry = { id, config, dropped: new AbortController(), expiry };
    this.entries.set(instanceId, entry);
    return entry;
  }

  private begin({ config, dropped: { signal } }: Entry): Attempt {
    const attempt: Attempt = { answer: { state: 'preparing' } };
    const onProgress = (progress: string): void => {
      attempt.answer = { state: 'preparing', message: cut(progress) };
    };
    attempt.done = this.hypervisor.prepare(config, signal, onProgress).then(
      () => {
        attempt.answer = { state: 'ready' };
      },
      (error: unknown) => {
        const transient = signal.aborted || isTransient(error) || undefined;
        attempt.answer = { state: 'failed', message: cut(messageOf(error)), transient };
      },
    );
    return attempt;
  }

  private drop(instanceId: string): void {
    const entry = this.entries.get(instanceId);
    this.entries.delete(instanceId);
    clearTimeout(entry?.expiry);
    entry?.dropped.abort(new Error('the preparation was replaced or has expired'));
  }
}
