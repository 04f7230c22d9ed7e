// The one ComputerSystem behind a Redfish URL: what it is, whether it is on, and its power switch.
import { z } from 'zod';
import { isBlankUuid } from '../util/uuid.js';
import { BmcError } from './errors.js';
import { type BmcAccess, Link, Service } from './service.js';

export type { BmcAccess };

const MAX_LISTED = 8;

/** BMCs give null, an empty string or padding for what they do not know. */
const Text = z
  .string()
  .transform(
    (text) =>
      text
        .replace(/[^ -~]/g, '')
        .trim()
        .slice(0, 64) || undefined,
  )
  .optional()
  .catch(undefined);

const ServiceRoot = z.object({ Systems: Link });
const Collection = z.object({ Members: z.array(Link) });
const ComputerSystem = z.object({
  Id: Text,
  UUID: Text,
  SerialNumber: Text,
  PowerState: Text,
  Actions: z.object({
    '#ComputerSystem.Reset': z.object({
      target: z.string(),
      'ResetType@Redfish.AllowableValues': z.array(z.string()).optional().catch(undefined),
    }),
  }),
});

export interface System {
  /** Tells it from every other system, in words that a message can quote. */
  readonly identity: string;
  readonly uuid: string | undefined;
  /** `Other` is a change that is under way, or a state that the BMC does not give. */
  readonly power: 'On' | 'Off' | 'Other';
  /** That these resolve means only that the BMC has accepted the request. */
  readonly forceOff: (signal: AbortSignal) => Promise<unknown>;
  readonly powerOn: (signal: AbortSignal) => Promise<unknown>;
}

export class Bmc {
  private readonly service: Service;

  constructor(readonly access: BmcAccess) {
    this.service = new Service(access);
  }

  async readSystem(signal: AbortSignal): Promise<System> {
    const { data } = ComputerSystem.safeParse(await this.findSystem(signal));
    if (!data)
      throw new BmcError(
        'SystemNotFound',
        'The URL leads to no system that can be reset. Use a path such as /redfish/v1/Systems/1.',
      );
    const { target, 'ResetType@Redfish.AllowableValues': types = [] } =
      data.Actions['#ComputerSystem.Reset'];
    const power = data.PowerState === 'On' || data.PowerState === 'Off' ? data.PowerState : 'Other';
    // Some BMCs list only what makes sense in the present state.
    if (power === 'On' && types.length > 0 && !types.includes('ForceOff'))
      throw new BmcError('Unsupported', 'The system does not offer the reset type ForceOff.');

    const reset = (ResetType: string) => (within: AbortSignal) =>
      this.service.call('POST', target, { ResetType }, within);
    const uuid = isBlankUuid(data.UUID) ? undefined : data.UUID?.toLowerCase();
    return {
      identity: identityOf(data.Id, uuid, data.SerialNumber),
      uuid,
      power,
      forceOff: reset('ForceOff'),
      powerOn: reset(types.includes('ForceOn') && !types.includes('On') ? 'ForceOn' : 'On'),
    };
  }

  close(): Promise<void> {
    return this.service.close();
  }

  /** From the service root or the collection, goes on to the only system. It never guesses among several. */
  private async findSystem(signal: AbortSignal): Promise<unknown> {
    const get = (link: string): Promise<unknown> =>
      this.service.call('GET', link, undefined, signal);
    const first = await get(this.access.url);
    const systems = ServiceRoot.safeParse(first).data?.Systems;
    const found = systems === undefined ? first : await get(systems);
    const [only, ...others] = Collection.safeParse(found).data?.Members ?? [];
    if (only === undefined) return found;
    if (others.length === 0) return get(only);
    const paths = [only, ...others].slice(0, MAX_LISTED).map((path) => Text.parse(path));
    throw new BmcError(
      'SeveralSystems',
      `The BMC has ${others.length + 1} systems, such as ${paths.join(', ')}. Put this host's in the URL.`,
    );
  }
}

function identityOf(id = '', uuid: string | undefined, serial: string | undefined): string {
  const marks = [uuid && `UUID ${uuid}`, serial && `serial number ${serial}`].filter(Boolean);
  if (marks.length > 0) return `system ${id} (${marks.join(', ')})`;
  throw new BmcError(
    'Unsupported',
    'The system has neither a UUID nor a serial number, so it cannot be told from another.',
  );
}
