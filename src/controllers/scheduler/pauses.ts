// A pass reads every sled, so a stream of requests that fit nowhere would keep the operator busy with
// a pass for each. After a refusal, a namespace's calls wait a little, and then share one pass.
import { groupBy } from '../../util/collections.js';

const MS_PER_REFUSAL = 50;
const MAX_MS = 500;

export class Pauses {
  private readonly byNamespace = new Map<string, Promise<unknown>>();

  /** Resolves when the namespace's pause ends. */
  of(namespace: string): Promise<unknown> | undefined {
    return this.byNamespace.get(namespace);
  }

  /** `refused` has the namespace of each call that a pass refused. */
  begin(refused: readonly string[]): void {
    for (const [namespace, { length }] of groupBy(refused, (one) => one)) {
      if (this.byNamespace.has(namespace)) continue;
      const ms = Math.min(MAX_MS, length * MS_PER_REFUSAL);
      const pause = new Promise((resolve) => setTimeout(resolve, ms));
      this.byNamespace.set(
        namespace,
        pause.then(() => this.byNamespace.delete(namespace)),
      );
    }
  }
}
