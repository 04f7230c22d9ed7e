import { isDeepStrictEqual } from 'node:util';
import type { InstanceSpec } from '../../api/instance/instance.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import { backoffMs } from '../../util/time.js';
import type { UserData } from './user-data.js';

const RETRY = { firstMs: 2000, maxMs: 300_000 };

interface Failure {
  readonly message: string;
  readonly count: number;
  readonly retryAt: number;
}

interface Entry {
  readonly generation: number;
  kept?: { readonly source: Source; readonly userData: UserData };
  failure?: Failure;
}

type Source = InstanceSpec['cloudInit'];
type Owner = Pick<InstanceRecord, 'id' | 'generation'>;

/** What restarts have prepared that the database does not store. An edit makes a failure void. */
export class Preparations {
  private readonly entries = new Map<string, Entry>();

  /** What the Secret held when the guest was stopped, in case it has gone by the next launch. */
  userDataOf({ id }: Owner, source: Source): UserData | undefined {
    const kept = this.entries.get(id)?.kept;
    return kept && isDeepStrictEqual(kept.source, source) ? kept.userData : undefined;
  }

  keepUserData({ id, generation }: Owner, source: Source, userData: UserData): void {
    this.entries.set(id, { generation, kept: { source, userData } });
  }

  /** The last failure of the agent to prepare the launch. A large image is not fetched again at once. */
  failureOf(record: Owner): Failure | undefined {
    return this.find(record)?.failure;
  }

  noteFailure(record: Owner, message: string, now: Date): Failure {
    const count = (this.failureOf(record)?.count ?? 0) + 1;
    const failure = { message, count, retryAt: now.getTime() + backoffMs(RETRY, count) };
    this.entries.set(record.id, { generation: record.generation, failure });
    return failure;
  }

  forget({ id }: Owner): void {
    this.entries.delete(id);
  }

  private find({ id, generation }: Owner): Entry | undefined {
    const entry = this.entries.get(id);
    return entry?.generation === generation ? entry : undefined;
  }
}
