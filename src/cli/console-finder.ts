// Finds the sled that has an instance's console, and follows the guest through migrations.
import pLimit from 'p-limit';
import { type AgentClient, AgentError, type SledTarget } from '../agent-api/client/client.js';
import type { InstanceName } from '../agent-api/client/sim-client.js';
import type { ConsoleOutput } from '../agent-api/protocol.js';
import { type Sources, withAgents } from '../diagnostics/sources.js';
import type { InstanceRecord } from '../lifecycle/instance/record.js';
import { agentTargetOf } from '../lifecycle/sled/sled.js';
import type { Database } from '../store/db/database.js';
import { DatabaseUnavailable, explainFailure, lacksSchema } from '../store/db/errors.js';
import { readFleet } from '../store/db/fleet.js';
import { readRecords } from '../store/instances/records.js';
import { readRecordsNamed } from '../store/recovery/audit.js';
import { listSleds, readSleds } from '../store/sleds/sleds.js';
import { UserError } from '../util/errors.js';
import { sleep } from '../util/time.js';
import type { ConsolePort } from './console-terminal.js';

const SLEDS_AT_ONCE = 64;
const WHOLE_HISTORY = { from: 0, waitMs: 0 };
const RESUME_WAIT = { tries: 100, pauseMs: 100 };
const NO_OUTPUT = { from: Number.MAX_SAFE_INTEGER, waitMs: 0 };

/** A sled, and the VMM there if the instance has one. */
interface Place {
  readonly host: SledTarget;
  readonly id?: string;
}

interface Found {
  readonly sled: SledTarget;
  readonly history: ConsoleOutput;
}

export async function withConsole(
  sources: Sources,
  { namespace, name }: InstanceName,
  work: (port: ConsolePort, history: ConsoleOutput) => Promise<void>,
): Promise<void> {
  const title = `${namespace}/${name}`;
  try {
    const db = sources.database();
    const records = await readRecordsNamed(db, namespace, name);
    const record = records.find(({ intent }) => intent !== 'delete') ?? records[0];
    if (!record) throw new UserError(`There is no instance ${title}.`);

    await withAgents(sources, (await readFleet(db))?.id, async (agents) => {
      const { id, vmm } = record;
      const placed = vmm?.host.policy === 'Expunged' ? undefined : vmm;
      const found = placed ? await ask(agents, placed.host, id) : await findNewest(agents, db, id);
      if (!found) throw new UserError(`${title} is not running, and no sled has its output.`);
      const port = portOf(agents, db, record, placed ?? { host: found.sled });
      const isInTransit = !found.history.live && (await port.follow()).kind !== 'gone';
      await work(
        port,
        isInTransit ? { ...(await port.read(WHOLE_HISTORY)), live: true } : found.history,
      );
    });
  } catch (cause) {
    const isOutage = cause instanceof AgentError || cause instanceof DatabaseUnavailable;
    if (!isOutage && !lacksSchema(cause)) throw cause;
    const message = `Cannot reach the console of ${title}: ${explainFailure(cause)}`;
    throw new UserError(message, { cause });
  }
}

async function ask(agents: AgentClient, sled: SledTarget, instanceId: string): Promise<Found> {
  return { sled, history: await agents.readConsole(sled, instanceId, WHOLE_HISTORY) };
}

/** Nothing records where an instance last ran, so every sled that answers is asked. */
async function findNewest(
  agents: AgentClient,
  db: Database,
  instanceId: string,
): Promise<Found | undefined> {
  const limit = pLimit(SLEDS_AT_ONCE);
  const sleds = await readSleds(db, await listSleds(db));
  const answers = await Promise.all(
    sleds
      .flatMap((sled) => (sled?.agentId && sled.settings.policy !== 'Expunged' ? sled : []))
      .map((sled) => limit(() => ask(agents, agentTargetOf(sled), instanceId).catch(() => []))),
  );
  return answers
    .flat()
    .filter(({ history }) => history.writtenAt !== undefined)
    .sort((a, b) => (b.history.writtenAt ?? 0) - (a.history.writtenAt ?? 0))[0];
}

function portOf(
  agents: AgentClient,
  db: Database,
  { id, namespace, name }: InstanceRecord,
  first: Place,
): ConsolePort {
  let place = first;

  /** Where the guest is now. The source's report comes first: the database may lag behind a handover. */
  async function locate(signal?: AbortSignal): Promise<Place | undefined> {
    if (place.id === undefined) return undefined;
    const { vmms } = await agents.report(place.host, signal);
    const report = vmms.find((vmm) => vmm.id === place.id);
    if (report && report.outgoing?.state !== 'handed-over')
      return report.state === 'running' ? place : undefined;
    const [record] = await readRecords(db, [id]);
    if (!record) return undefined;
    const { vmm, incoming, lastExit } = record;
    if (vmm?.id === place.id) return report && incoming;
    return (report ?? lastExit?.reason === 'Migrated') ? vmm : undefined;
  }

  return {
    name: `${namespace}/${name}`,
    read: (query, signal) => agents.readConsole(place.host, id, query, signal),
    write: (input, signal) => agents.writeConsole(place.host, id, input, signal),
    async follow(signal) {
      const next = await locate(signal);
      if (!next) return { kind: 'gone' };
      if (next === place) return { kind: 'here' };
      place = next;
      let output = await agents.readConsole(place.host, id, NO_OUTPUT, signal);
      // The target resumes a moment after the source has ended.
      for (let tries = 1; !output.live && tries < RESUME_WAIT.tries; tries++) {
        await sleep(RESUME_WAIT.pauseMs, signal);
        output = await agents.readConsole(place.host, id, NO_OUTPUT, signal);
      }
      return { kind: 'moved', sled: place.host.name, from: output.next };
    },
  };
}
