// User data goes from the spec or its Secret straight to the agent. The database never holds it.
//
// Secrets are read, never watched, so the operator needs no right to list them. It remembers only
// whether each instance's Secret was usable. One poller reads the unusable ones again, at a fixed
// rate for the whole fleet, and wakes their waiters when the answer changes.
import { setImmediate } from 'node:timers/promises';
import type { CloudInit } from '../../api/instance/guest.js';
import type { Instance } from '../../api/instance/instance.js';
import { InstanceReason } from '../../api/instance/reasons.js';
import { MAX_USER_DATA_BYTES } from '../../api/vmm.js';
import type { KubeClient } from '../../kube/client/client.js';
import { conditionFalse } from '../../lifecycle/conditions.js';
import type { Blockers } from '../../lifecycle/instance/readiness.js';
import type { InstanceRecord } from '../../lifecycle/instance/record.js';
import type { Store } from '../../store/index.js';
import type { Logger } from '../../util/log.js';
import { type Clock, sleep } from '../../util/time.js';
import { limitInTurns } from '../../util/turns.js';
import { Topic } from '../changes.js';
import type { Informer } from '../runtime/informer.js';
import { DONE, type Wait, wait } from '../runtime/result.js';
import { whySkipped, withoutBom } from './cloud-init.js';
import { type SecretRead, SecretReads } from '../runtime/secret-reads.js';

/** How long `check` trusts a Secret that was usable. */
const TRUST_MS = 30_000;
/** An unusable Secret is read less often the longer it has been so. */
const POLL = { minMs: 1000, maxMs: 30_000 };
/** The pause after each poll: 20 a second in all. */
const POLL_SPACING_MS = 50;
const IDLE_MS = 250;
/** Each caller holds a worker of the instances' queue, so a namespace's further callers come back later. */
const MAX_CALLERS = 256;
const BUSY_RETRY_MS = 1000;

export interface UserData {
  readonly kind: 'read';
  readonly base64: string | undefined;
}

type Reader = Pick<InstanceRecord, 'id' | 'namespace' | 'generation'>;
type SecretRef = NonNullable<CloudInit['secretRef']>;

/** What one generation of an instance found in its Secret. */
interface Verdict {
  readonly generation: number;
  readonly ref: SecretRef;
  readonly problem: string | undefined;
  readonly since: number;
  readonly expiresAt: number;
}

interface Namespace {
  readonly reads: SecretReads;
  /** By the instance's UID. */
  readonly verdicts: Map<string, Verdict>;
}

interface Deps {
  readonly client: KubeClient;
  readonly instances: Informer<Instance>;
  readonly store: { readonly instances: Pick<Store['instances'], 'noteUserData'> };
  readonly clock: Clock;
  readonly log: Logger;
}

export class UserDataReader {
  /** The wake-up key of an instance whose Secret has a new verdict. */
  readonly changed = new Topic<string>();
  private readonly namespaces = new Map<string, Namespace>();
  private readonly inTurn = limitInTurns(1);

  constructor(private readonly deps: Deps) {}

  /** Whether the user data would block a start. It reads the Secret once after an edit, and seldom again. */
  async check(
    reader: Reader,
    cloudInit: CloudInit | undefined,
    signal: AbortSignal,
  ): Promise<typeof DONE | Wait<Blockers>> {
    const verdict = this.verdictOf(reader);
    if (verdict && verdict.problem === undefined && this.now() < verdict.expiresAt) return DONE;
    if (!cloudInit?.secretRef) return DONE;
    const result = await this.read(reader, cloudInit, signal);
    return result.kind === 'read' ? DONE : result;
  }

  /** The user data as it is now. A Secret that is known to be unusable is left to the poller. */
  async read(
    reader: Reader,
    cloudInit: CloudInit | undefined,
    signal: AbortSignal,
  ): Promise<UserData | Wait<Blockers>> {
    const { userData, secretRef: ref } = cloudInit ?? {};
    if (!ref) return forLaunch(userData, 'utf8');
    const known = this.verdictOf(reader)?.problem;
    if (known !== undefined) return awaitSecret(reader.id, known);

    const { reads, verdicts } = this.namespace(reader.namespace);
    if (reads.callers >= MAX_CALLERS) return wait({ afterMs: BUSY_RETRY_MS });
    const { base64, problem } = valueOf(await reads.read(ref.name, signal), ref);
    const { id, generation } = reader;
    verdicts.set(id, this.renewed({ generation, ref, problem, since: this.now() }));
    return problem === undefined ? forLaunch(base64, 'base64') : awaitSecret(id, problem);
  }

  /** Records why cloud-init will skip the user data of this launch, or that it no longer will. */
  async noteLaunch(record: InstanceRecord, { base64 }: UserData): Promise<void> {
    // Parsing takes some milliseconds, so a burst of launches lets the event loop run between them.
    const check = async (data: string): Promise<string | undefined> => {
      await setImmediate();
      return whySkipped(Buffer.from(data, 'base64'));
    };
    const warning = base64 ? await this.inTurn(record.namespace, () => check(base64)) : undefined;
    if (warning !== record.userDataWarning)
      await this.deps.store.instances.noteUserData({ id: record.id, warning });
  }

  /** Namespaces take turns, each with the Secret that is most overdue. */
  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      let isIdle = true;
      for (const [name, namespace] of this.namespaces) {
        if (namespace.reads.callers > 0) continue;
        this.forgetUnused(namespace);
        if (namespace.verdicts.size === 0) this.namespaces.delete(name);
        const secret = this.mostOverdue(namespace);
        if (secret === undefined) continue;
        isIdle = false;
        void this.poll(namespace, secret, signal);
        await sleep(POLL_SPACING_MS, signal);
      }
      if (isIdle) await sleep(IDLE_MS, signal);
    }
  }

  private async poll(
    { reads, verdicts }: Namespace,
    name: string,
    signal: AbortSignal,
  ): Promise<void> {
    const secret = await reads.read(name, signal).catch((error: unknown) => {
      if (!signal.aborted) this.deps.log.warn({ err: error }, 'cannot read a Secret');
    });
    for (const [id, verdict] of verdicts) {
      if (verdict.ref.name !== name || verdict.problem === undefined) continue;
      const { problem } = secret ? valueOf(secret, verdict.ref) : verdict;
      verdicts.set(id, this.renewed({ ...verdict, problem }));
      if (problem !== verdict.problem) void this.changed.publish(wakeUpKey(id));
    }
  }

  private renewed(verdict: Omit<Verdict, 'expiresAt'>): Verdict {
    const now = this.now();
    const pollMs = Math.min(POLL.maxMs, Math.max(POLL.minMs, (now - verdict.since) / 4));
    return { ...verdict, expiresAt: now + (verdict.problem === undefined ? TRUST_MS : pollMs) };
  }

  /** An instance that was edited is reconciled anyway, and asks again if it still needs to. */
  private forgetUnused({ verdicts }: Namespace): void {
    const now = this.now();
    for (const [id, { generation, problem, expiresAt }] of verdicts) {
      const isCurrent = this.deps.instances.cache.byUid(id)?.metadata.generation === generation;
      if (!isCurrent || (problem === undefined && now >= expiresAt)) verdicts.delete(id);
    }
  }

  private mostOverdue({ verdicts }: Namespace): string | undefined {
    let [name, earliest]: [string | undefined, number] = [undefined, this.now()];
    for (const { ref, problem, expiresAt } of verdicts.values())
      if (problem !== undefined && expiresAt <= earliest) [name, earliest] = [ref.name, expiresAt];
    return name;
  }

  private verdictOf({ id, namespace, generation }: Reader): Verdict | undefined {
    const verdict = this.namespaces.get(namespace)?.verdicts.get(id);
    return verdict?.generation === generation ? verdict : undefined;
  }

  private namespace(name: string): Namespace {
    const namespace = this.namespaces.get(name) ?? {
      reads: new SecretReads(this.deps.client, name),
      verdicts: new Map<string, Verdict>(),
    };
    this.namespaces.set(name, namespace);
    return namespace;
  }

  private now(): number {
    return this.deps.clock().getTime();
  }
}

function forLaunch(text: string | undefined, encoding: BufferEncoding): UserData {
  return {
    kind: 'read',
    base64: text && withoutBom(Buffer.from(text, encoding)).toString('base64'),
  };
}

function wakeUpKey(uid: string): string {
  return `user-data/${uid}`;
}

function awaitSecret(uid: string, problem: string): Wait<Blockers> {
  const start = conditionFalse(InstanceReason.UserDataUnavailable, problem);
  return wait({ on: [wakeUpKey(uid)], isUrgent: true, blockers: { start } });
}

function valueOf(
  secret: SecretRead,
  { name, key }: SecretRef,
): { base64?: string; problem?: string } {
  if (secret === 'missing')
    return {
      problem: `Secret ${name} does not exist in this namespace. Create it, or change spec.cloudInit.`,
    };
  if (secret === 'forbidden')
    return {
      problem: `The operator may not read Secret ${name}. Ask an administrator, or use spec.cloudInit.userData.`,
    };
  const base64 = secret.get(key);
  if (base64 === undefined)
    return {
      problem: `Secret ${name} has no key ${key}. Add it, or change spec.cloudInit.secretRef.key.`,
    };
  const bytes = Buffer.byteLength(base64, 'base64');
  if (bytes <= MAX_USER_DATA_BYTES) return { base64 };
  return {
    problem: `Key ${key} of Secret ${name} holds ${bytes} bytes, and user data may have ${MAX_USER_DATA_BYTES}. Shorten it.`,
  };
}
