// One instance, as each of the three sources has it.
import type { SledTarget } from '../../agent-api/client/client.js';
import type { Instance } from '../../api/instance/instance.js';
import { KINDS } from '../../api/kinds.js';
import { conditionOf } from '../../api/schema/conditions.js';
import { listSome, timestamp } from '../../api/schema/prose.js';
import type { VmmReport } from '../../api/vmm.js';
import { Resource } from '../../kube/client/resource.js';
import { isResuming } from '../../lifecycle/instance/next-step.js';
import { type InstanceRecord, vmmsOf } from '../../lifecycle/instance/record.js';
import { cooldownEnd, decideRestart, hasFailed } from '../../lifecycle/instance/restart.js';
import { readFleet } from '../../store/db/fleet.js';
import { type NamedRecord, readRecordsNamed } from '../../store/recovery/audit.js';
import { unique } from '../../util/collections.js';
import { UserError } from '../../util/errors.js';
import { attempt, type Reading, readInventories, type Sources } from '../sources.js';

export interface AgentView {
  readonly sled: string;
  readonly vmms: readonly VmmReport[];
}

export interface Inspection {
  readonly namespace: string;
  readonly name: string;
  /** Each is null where the source answered, and has nothing. */
  readonly object: Reading<Instance | null>;
  readonly record: Reading<NamedRecord | null>;
  readonly agent: Reading<AgentView | null>;
  /** The agents of its migration's target, and of any sled with one of its retired VMMs. */
  readonly otherAgents: readonly Reading<AgentView | null>[];
  /** Why the instance does or does not migrate. */
  readonly move: string;
  /** Why the instance will or will not be restarted automatically. */
  readonly restart: string;
}

/** Each is absent if its source has nothing, or could not be read. */
interface Found {
  readonly instance?: Instance;
  readonly record?: InstanceRecord;
}

export async function inspect(
  sources: Sources,
  { namespace, name }: { namespace: string; name: string },
  now: Date,
): Promise<Inspection> {
  const object = await attempt(
    async () =>
      (await new Resource(sources.cluster(), KINDS.instance).readLive({ namespace, name }))
        .object ?? null,
  );
  const uid = object.value?.metadata.uid;
  const record = await attempt(async () => {
    const named = await readRecordsNamed(sources.database(), namespace, name);
    if (uid) return named.find(({ id }) => id === uid) ?? null;
    return named.find(({ intent }) => intent !== 'delete') ?? named[0] ?? null;
  });
  if (object.value === null && record.value === null) {
    throw new UserError(
      `There is no instance ${namespace}/${name}, in the cluster or in the database.`,
    );
  }
  const found = { instance: object.value ?? undefined, record: record.value ?? undefined };
  const ask = (sled: string | undefined): Promise<Reading<AgentView | null>> =>
    attempt(() => askAgent(sources, sled, found));
  const [home, ...others] = sledsOf(found);
  const [agent, otherAgents] = await Promise.all([ask(home), Promise.all(others.map(ask))]);
  return {
    namespace,
    name,
    object,
    record,
    agent,
    otherAgents,
    move: explainMigration(found),
    restart: explainRestart(found, now),
  };
}

/** The sled of its VMM comes first. */
function sledsOf({ instance, record }: Found): (string | undefined)[] {
  if (record)
    return unique([record.vmm?.host.name, ...vmmsOf(record).map(({ host }) => host.name)]);
  const { sled, targetSled } = instance?.status ?? {};
  return targetSled === undefined ? [sled] : [sled, targetSled];
}

async function askAgent(
  sources: Sources,
  sled: string | undefined,
  { instance, record }: Found,
): Promise<AgentView | null> {
  const target = record
    ? vmmsOf(record).find(({ host }) => host.name === sled)?.host
    : await sledInCluster(sources, sled);
  if (!target) return null;
  if (target.policy === 'Expunged')
    throw new Error(`sled ${target.name} is expunged, so it is never contacted`);

  const fleetId = record
    ? (await readFleet(sources.database()))?.id
    : await sources.clusterFleetId();
  const inventory = (await readInventories(sources, fleetId, [target])).get(target.name);
  if (!inventory?.value) throw new Error(inventory?.error);
  const uid = record?.id ?? instance?.metadata.uid;
  return {
    sled: target.name,
    vmms: inventory.value.vmms
      .filter(({ config }) => config?.instance.id === uid)
      .map(({ report }) => report),
  };
}

async function sledInCluster(
  sources: Sources,
  name: string | undefined,
): Promise<(SledTarget & { policy: string }) | undefined> {
  if (name === undefined) return undefined;
  const { object } = await new Resource(sources.cluster(), KINDS.sled).readLive({ name });
  return object && { name, address: object.spec.address, policy: object.spec.policy };
}

function explainRestart({ instance, record }: Found, now: Date): string {
  if (!record) return 'Unknown without its record.';
  if (record.intent === 'delete') return 'No: it is being deleted.';
  if (record.intent === 'stop') return 'No: its user stopped it.';
  if (record.startRequested)
    return 'Not needed: a start has been asked for, and waits for no cooldown.';
  const isFailed = hasFailed(record);
  if (!record.vmm && !isFailed)
    return 'No: its guest shut down. Change spec.restartGeneration to start it.';
  const situation = isFailed ? 'It has failed' : 'It has not failed';
  if (!instance) return `${situation}. Its policy is unknown without its object.`;
  return `${situation}. ${outlook(instance, record, now)}`;
}

function outlook({ spec, status }: Instance, record: InstanceRecord, now: Date): string {
  // The operator's flags are not at hand, but the status shows their effect.
  const { enabled = true, cooldownExpirationTime = '' } = status.autoRestart ?? {};
  const cooldownStart = cooldownEnd(record, { enabled, cooldownMs: 0 })?.getTime() ?? NaN;
  const cooldownMs = Date.parse(cooldownExpirationTime) - cooldownStart || 0;
  const decision = decideRestart(spec, record, { enabled, cooldownMs }, now);
  switch (decision.kind) {
    case 'disabled':
      return decision.by === 'policy'
        ? 'A failure is final: spec.autoRestart.policy is Never.'
        : 'A failure is final: the operator runs with --auto-restart=false.';
    case 'cooling-down':
      return `Its cooldown prevents a restart until ${timestamp(decision.until)}.`;
    case 'backing-off':
      return `Its start failed for a cause that may pass, and is tried again at ${timestamp(decision.until)}.`;
    case 'due':
    case 'retry':
      return 'After a failure it restarts as soon as its VMM is proven gone and a sled has capacity.';
  }
}

/** Why an instance does or does not migrate. */
function explainMigration({ instance, record }: Found): string {
  // Only the operator knows of queues, backoffs and capacity, so its reason is taken from the
  // status.
  const moving = conditionOf(instance, 'Moving');
  const reported =
    moving &&
    `${moving.status === 'True' ? 'Under way' : `Not now (${moving.reason})`}. ${moving.message}`;
  if (!record) return reported ?? 'Unknown without its record.';
  const { vmm, incoming } = record;
  if (!vmm) return 'No: it is on no sled.';
  if (incoming) return `Under way, from ${vmm.host.name} to ${incoming.host.name}.`;
  if (isResuming(vmm))
    return `Under way: it has been handed over, and resumes on ${vmm.host.name}.`;
  if (vmm.host.policy !== 'Draining')
    return reported ?? `No: sled ${vmm.host.name} is not draining.${pinOf(record)}`;
  return (
    reported ?? `Sled ${vmm.host.name} is draining, and no migration has begun.${pinOf(record)}`
  );
}

function pinOf({ vmm }: InstanceRecord): string {
  const local = (vmm?.config.disks ?? []).filter(({ shared }) => !shared).map(({ name }) => name);
  return local.length === 0
    ? ''
    : ` Its Local disks (${listSome(local)}) keep it there through a drain.`;
}
