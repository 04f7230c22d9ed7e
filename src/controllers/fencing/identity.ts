// Whether the system behind a BMC is a sled's host. A wrong answer powers off a healthy host and
// runs the silent one's guests twice, so every sign of a mix-up counts.
import type { AgentClient } from '../../agent-api/client/client.js';
import { listSome } from '../../api/schema/prose.js';
import { SledReason } from '../../api/sled/reasons.js';
import {
  type BmcRecord,
  type BmcSettings,
  isSameUuid,
  knownIdentity,
  NOT_IDENTIFIED,
  type Obstacle,
} from '../../lifecycle/sled/power.js';
import { agentTargetOf, type SledRecord } from '../../lifecycle/sled/sled.js';
import type { System } from '../../redfish/bmc.js';
import { BmcError } from '../../redfish/errors.js';
import type { Store } from '../../store/index.js';
import { ping } from '../sled-monitor/signs-of-life.js';
import type { Bmcs } from './bmcs.js';

export interface IdentityDeps {
  readonly bmcs: Bmcs;
  readonly store: Pick<Store, 'sleds'>;
  readonly agents: AgentClient;
}

function wrongSystem(message: string): Obstacle {
  return { reason: SledReason.WrongSystem, message };
}

async function readSystem(
  { bmcs }: IdentityDeps,
  { name }: SledRecord,
  settings: BmcSettings,
  signal: AbortSignal,
): Promise<System | Obstacle> {
  try {
    return await bmcs.readSystem(name, settings, signal);
  } catch (error) {
    if (error instanceof BmcError) return { reason: error.kind, message: error.message };
    throw error;
  }
}

/** Checks the BMC of a sled whose agent answers. Gives nothing if the host has gone off meanwhile. */
export async function identify(
  deps: IdentityDeps,
  sled: SledRecord,
  settings: BmcSettings,
  signal: AbortSignal,
): Promise<BmcRecord | undefined> {
  const { url } = settings;
  const remembered = sled.bmc?.system;
  const system = await readSystem(deps, sled, settings, signal);
  if ('reason' in system) return { url, system: remembered, problem: system };

  const { identity, uuid, power } = system;
  const ownUuid = sled.reported?.systemUuid;
  const isConfirmed = ownUuid && uuid ? isSameUuid(ownUuid, uuid) : undefined;
  if (isConfirmed === false)
    return {
      url,
      problem: wrongSystem(
        `The BMC answers for ${identity}, but the agent's host has the UUID ${ownUuid ?? ''}. Correct the URL.`,
      ),
    };
  if (!isConfirmed && remembered?.url === url && remembered.identity !== identity)
    return { url, system: remembered, problem: otherSystem(identity, remembered.identity) };

  // The sled's record may be seconds old. Only an answer that follows the reading vouches for it.
  if (await ping(deps.agents, agentTargetOf(sled), signal)) return undefined;
  if (power === 'Off')
    return {
      url,
      problem: wrongSystem(
        `The BMC reports that ${identity} is off, but the agent answers. Correct the URL.`,
      ),
    };
  return {
    url,
    system: { identity, url, address: sled.settings.address },
    problem: await findTwins(deps, sled, identity),
  };
}

/** Reads the system of a sled that is silent, if it is still the one that was identified. */
export async function readKnownSystem(
  deps: IdentityDeps,
  sled: SledRecord,
  settings: BmcSettings,
  signal: AbortSignal,
): Promise<System | Obstacle> {
  const identity = knownIdentity(sled);
  if (identity === undefined) return sled.bmc?.problem ?? NOT_IDENTIFIED;
  const system = await readSystem(deps, sled, settings, signal);
  if ('reason' in system) return system;
  if (system.identity !== identity) return otherSystem(system.identity, identity);
  return (await findTwins(deps, sled, identity)) ?? system;
}

function otherSystem(found: string, remembered: string): Obstacle {
  return wrongSystem(
    `The BMC answers for ${found}, but the host was ${remembered}. Correct the URL. If the hardware was replaced, remove the sled's fencing and add it again.`,
  );
}

async function findTwins(
  { store }: IdentityDeps,
  sled: SledRecord,
  identity: string,
): Promise<Obstacle | undefined> {
  const others = (await store.sleds.ofSystem(identity)).filter((name) => name !== sled.name);
  if (others.length === 0) return undefined;
  return wrongSystem(
    `The BMC answers for ${identity}, and so does that of sled ${listSome(others)}. Correct the URL that is wrong.`,
  );
}
